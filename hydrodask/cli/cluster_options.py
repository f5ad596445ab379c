"""The options that say where a command runs, and the session that acts on them."""

import logging
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from typing import TYPE_CHECKING, Annotated, Any, Unpack

from hydrodask.cli.console import progress_bars, say
from hydrodask.cli.forking import start_fork_server
from hydrodask.cli.panels import panel

if TYPE_CHECKING:
    from distributed import Client

    from hydrodask.cluster.options import ClusterOptions


_option = panel("Cluster")

Scheduler = Annotated[
    str | None,
    _option(
        "ADDRESS",
        "A Dask scheduler's address or file; or slurm, mpi, kubernetes://NAMESPACE/NAME. "
        "Without it, workers start on this machine.",
    ),
]
Workers = Annotated[
    int | None,
    _option("N", "Workers to start (one per core), to grow to on Slurm, or to wait for."),
]
Memory = Annotated[str | None, _option("SIZE", "Memory of each worker, such as 4GB.")]
TlsCa = Annotated[str | None, _option("FILE", "The certificate authority of a TLS cluster.")]
TlsCert = Annotated[str | None, _option("FILE", "Your certificate for a TLS cluster.")]
TlsKey = Annotated[str | None, _option("FILE", "The key of that certificate.")]


@contextmanager
def session(
    *,
    table: Mapping[str, Any] | None = None,
    paths: Iterable[str | PathLike[str]] = (),
    outputs: Iterable[str | PathLike[str]] = (),
    **options: "Unpack[ClusterOptions]",
) -> Iterator["Client"]:
    """Connect, check the workers, print the dashboard address and show progress.

    Options that are not None override `table`, the [cluster] table of a settings file. Under MPI
    every rank runs a command up to here, so lock and write nothing before.
    """
    import dask

    from hydrodask.cluster.checks import check_workers
    from hydrodask.cluster.connection import connect

    given = {key: value for key, value in options.items() if value is not None}
    wanted: Any = {**(table or {}), **given}
    with ExitStack() as stack:
        _tidy_logs(stack)
        _exit_on_termination(stack)
        if not wanted.get("scheduler") and start_fork_server():
            method = {"distributed.worker.multiprocessing-method": "forkserver"}
            stack.enter_context(dask.config.set(method))
        client = stack.enter_context(connect(**wanted))
        check_workers(paths, outputs=outputs)
        say(f"Dashboard: {client.dashboard_link}")
        stack.enter_context(progress_bars())
        yield client


def _tidy_logs(stack: ExitStack) -> None:
    """Dask logs a traceback for each failure that we go on to report in one line."""
    levels = dict.fromkeys(("distributed", "tornado", "bokeh", "asyncio"), logging.CRITICAL)
    for name, level in {**levels, "hydrodask.cluster": logging.INFO}.items():
        logger = logging.getLogger(name)
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(level)
    ours, handler = logging.getLogger("hydrodask.cluster"), logging.StreamHandler()
    ours.addHandler(handler)
    stack.callback(ours.removeHandler, handler)


def _exit_on_termination(stack: ExitStack) -> None:
    """Slurm and Kubernetes end a job with SIGTERM. Unwinding cancels the jobs that we queued."""
    if threading.current_thread() is threading.main_thread():
        before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        stack.callback(signal.signal, signal.SIGTERM, before)
