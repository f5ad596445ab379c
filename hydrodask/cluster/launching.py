"""Starting MPI ranks: the launcher, the environment, and a fair share of the cores."""

import getpass
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from filelock import FileLock, Timeout

from hydrodask.arguments import whole_number
from hydrodask.cluster import supervisor
from hydrodask.cluster.isolation import loopback_prefix
from hydrodask.errors import InputError, RunError

POLL_SECONDS = 0.05
# What an enclosing MPI job leaves in the environment makes a new launcher exit in silence.
_INHERITED = ("OMPI_", "ORTE_", "PRTE_", "PMIX_", "PMI_", "HYDRA_", "HYDI_")
_NOT_ISOLATED = (
    "This system allows no private network namespace, so MPI listened on every network interface "
    "while Dedalus ran. On an untrusted network, put a firewall in front of it."
)


@dataclass(frozen=True)
class Launch:
    """`prefix` goes before the ranks' command. A `local` launch is our own, on this machine."""

    prefix: tuple[str, ...]
    ranks: int
    local: bool
    warnings: tuple[str, ...] = ()


def plan_launch(ranks: int, launcher: str | Sequence[str] | None) -> Launch:
    """Check a request. A launcher gets `-n RANKS` appended, unless it holds `{ranks}`."""
    whole_number("the number of ranks", ranks, least=1)
    launcher = launcher or dask.config.get("hydrodask.dedalus.launcher", None)
    local = not launcher
    if ranks > (cores := len(_core_names(local))):
        raise InputError(
            f"{ranks} ranks need {ranks} cores, but {cores} are granted. Use --ranks {cores}, or, "
            "for ranks on other machines, give --launcher and set DASK_HYDRODASK__DEDALUS__CORES."
        )
    try:
        words = shlex.split(launcher) if isinstance(launcher, str) else list(launcher or ())
    except ValueError as error:
        raise InputError(f"The launcher {launcher!r} cannot be read: {error}.") from None
    if ranks > 1 and not words:
        words = ["mpiexec"]
    if words and shutil.which(words[0]) is None:
        raise InputError(
            f"The launcher {words[0]!r} was not found. Install MPI, or give another --launcher."
        )
    if words and not any("{ranks}" in word for word in words):
        words += ["-n", "{ranks}"]
    words = [word.replace("{ranks}", str(ranks)) for word in words]
    isolation = loopback_prefix() if local else ()
    warnings = (_NOT_ISOLATED,) if isolation is None else ()
    return Launch((*(isolation or ()), *words), ranks, local, warnings)


@contextmanager
def launched(launch: Launch, command: Sequence[str], folder: Path) -> Iterator[subprocess.Popen]:
    """Run a command on its ranks once cores are free, with its output in `folder / "log"`."""
    with _reserved(launch), (folder / "log").open("wb") as log:
        process = subprocess.Popen(
            [sys.executable, "-P", supervisor.__file__, *launch.prefix, *command],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=subprocess.STDOUT,
            cwd=folder,
            env=_environment(launch, folder),
            start_new_session=True,
        )
        try:
            yield process
        finally:
            process.communicate()


def check_not_cancelled() -> None:
    """Dask cannot interrupt a running task, so a task that waits has to look."""
    if "distributed" not in sys.modules:
        return
    from distributed.worker import get_worker, thread_state

    if (key := getattr(thread_state, "key", None)) is not None:
        task = get_worker().state.tasks.get(key)
        if task is None or task.state == "cancelled":
            raise RunError("The task was cancelled.")


def _core_names(local: bool) -> list[str]:
    """One name per core granted, the same in every process that shares the core."""
    granted = dask.config.get("hydrodask.dedalus.cores", None)
    if not local and (granted := granted or os.environ.get("SLURM_NTASKS")):
        return [f"job{os.environ.get('SLURM_JOB_ID', '')}-{slot}" for slot in range(int(granted))]
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else range(CPU_COUNT)
    return [f"core-{core}" for core in cores[: min(CPU_COUNT, int(granted or CPU_COUNT))]]


@contextmanager
def _reserved(launch: Launch) -> Iterator[None]:
    """Hold a lock per rank. The system frees them if this process dies."""
    folder = Path(tempfile.gettempdir()) / f"hydrodask-cores-{_user()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    names = _core_names(launch.local)
    if launch.local and (threads := _threads_on_this_host()):
        # A cluster that was given part of a machine keeps to it, unless one run alone needs more.
        names = names[: max(threads, launch.ranks)]
    with ExitStack() as held:
        # One run collects at a time, so that two never wait for each other's cores.
        queue = FileLock(folder / "queue", thread_local=False)
        while not _acquired(queue):
            _pause()
        try:
            wanted = launch.ranks
            free = [FileLock(folder / name, thread_local=False) for name in names]
            while wanted:
                if lock := next(filter(_acquired, free), None):
                    held.callback(lock.release)
                    free.remove(lock)
                    wanted -= 1
                else:
                    _pause()
        finally:
            queue.release()
        yield


def _user() -> str:
    return str(os.getuid()) if hasattr(os, "getuid") else getpass.getuser()


def _threads_on_this_host() -> int | None:
    """Inside a task: the threads that its cluster has on this machine."""
    if "distributed" not in sys.modules:
        return None
    from distributed.comm import get_address_host
    from distributed.utils import sync
    from distributed.worker import get_worker, thread_state

    if getattr(thread_state, "key", None) is None:
        return None
    worker = get_worker()
    threads, host = sync(worker.loop, worker.scheduler.ncores), get_address_host(worker.address)
    return sum(count for address, count in threads.items() if get_address_host(address) == host)


def _acquired(lock: FileLock) -> bool:
    with suppress(Timeout):
        lock.acquire(blocking=False)
    return lock.is_locked


def _pause() -> None:
    check_not_cancelled()
    time.sleep(POLL_SECONDS)


def _environment(launch: Launch, folder: Path) -> dict[str, str]:
    # Inside an allocation, mpiexec would otherwise reach for its other nodes.
    dropped = (*_INHERITED, "SLURM_", "PBS_") if launch.local else _INHERITED
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(dropped)
    }
    environment |= dict.fromkeys(
        (
            "OMP_NUM_THREADS",
            "OPENBLAS_NUM_THREADS",
            "NUMEXPR_MAX_THREADS",
            "OMPI_ALLOW_RUN_AS_ROOT",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM",
        ),
        "1",
    )
    if launch.local:
        # Cores are counted here. Open MPI would ignore hardware threads, and bind every run to
        # the same first cores.
        environment |= {
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "OMPI_MCA_hwloc_base_binding_policy": "none",
            # A rank that spins while it waits would starve the others on a busy machine.
            "OMPI_MCA_mpi_yield_when_idle": "1",
            "OMPI_MCA_ess_singleton_isolated": "1",
            "OMPI_MCA_orte_tmpdir_base": str(folder),
            # The same for Open MPI 5.
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
            "PRTE_MCA_hwloc_default_binding_policy": "none",
            "PRTE_MCA_prte_tmpdir_base": str(folder),
        }
    return environment
