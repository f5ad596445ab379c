"""The settings that say where work runs: keywords of `connect`, and keys of a [cluster] table."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict, cast, get_args, get_type_hints

from dask.utils import parse_bytes

from hydrodask.errors import InputError

KUBERNETES_PREFIX = "kubernetes://"
TLS_KEYS = ("tls_ca", "tls_cert", "tls_key")

# Below this a worker cannot even import NumPy and Numba, and would be restarted for ever.
_LEAST_MEMORY = 400e6
_APPLIES_TO = {
    "workers": ("local", "slurm", "kubernetes", "existing"),
    "memory": ("local", "slurm", "mpi"),
    "interface": ("slurm", "mpi"),
    **dict.fromkeys(("cores", "queue", "account", "walltime"), ("slurm",)),
    **dict.fromkeys(TLS_KEYS, ("existing", "slurm", "mpi")),
}


class ClusterOptions(TypedDict, total=False):
    """docs/clusters.md describes each key. None means not given."""

    scheduler: str | None
    workers: int | None
    memory: str | None
    timeout: float | int | None
    scratch: str | None
    tls_ca: str | None
    tls_cert: str | None
    tls_key: str | None
    interface: str | None
    cores: int | None
    queue: str | None
    account: str | None
    walltime: str | None


def cluster_kind(options: ClusterOptions) -> str:
    scheduler = options.get("scheduler")
    if scheduler is None:
        return "local"
    if scheduler.startswith(KUBERNETES_PREFIX):
        return "kubernetes"
    return scheduler if scheduler in ("local", "slurm", "mpi") else "existing"


def checked_options(given: Mapping[str, Any]) -> ClusterOptions:
    """The options that are set, or an error naming the first that cannot be right."""
    hints = get_type_hints(ClusterOptions)
    values: dict[str, Any] = {
        k: str(v) if isinstance(v, Path) else v for k, v in given.items() if v is not None
    }
    for key, value in values.items():
        if key not in hints:
            raise InputError(f"{key!r} is no cluster setting. They are: {', '.join(hints)}.")
        types = get_args(hints[key])
        if type(value) not in types or not (value if str in types else 0 < value < math.inf):
            expected = {str: "text", int: "a whole number from 1", float: "seconds above 0"}
            raise InputError(f"Expected {expected[types[0]]} for {key}, but got {value!r}.")
    options = cast(ClusterOptions, values)
    kind = cluster_kind(options)
    for key in values:
        if kind not in _APPLIES_TO.get(key, (kind,)):
            raise InputError(
                f"The setting {key} has no effect with --scheduler "
                f"{values.get('scheduler', 'local')}. Leave it out."
            )
    if "memory" in values:
        _check_memory(values["memory"])
    _check_tls(values)
    return options


def _check_memory(memory: str) -> None:
    try:
        enough = parse_bytes(memory) >= _LEAST_MEMORY
    except (ValueError, OverflowError):
        enough = False
    if not enough:
        raise InputError(
            f"Expected 400MB or more for each worker, but got {memory!r}. Write, for example, "
            "--memory 4GB."
        )


def _check_tls(values: Mapping[str, Any]) -> None:
    given = [key for key in TLS_KEYS if key in values]
    if given and len(given) < len(TLS_KEYS):
        raise InputError("TLS needs all three of --tls-ca, --tls-cert and --tls-key.")
    for key in given:
        if not Path(values[key]).is_file():
            raise InputError(f"{values[key]}: no such file. Check --{key.replace('_', '-')}.")
