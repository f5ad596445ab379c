"""Keep MPI, which listens on every interface it finds, inside a network with only loopback."""

from hydrodask.cluster.isolation import loopback_prefix
from tests.support import missing


def loopback_only(command=()):
    """The command, wrapped to run in a new network namespace. Skips where there can be none."""
    prefix = loopback_prefix()
    if prefix is None:
        missing("cannot make a loopback-only network namespace (unshare), so MPI is not started")
    return [*prefix, *map(str, command)]
