"""Starting a Dask cluster or joining one, and leaving nothing behind."""

import asyncio
import json
import logging
import os
import signal
import ssl
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any, Unpack

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster, Security, comm
from distributed.core import Status

from hydrodask.cluster.dashboard import add_dashboard_on_demand
from hydrodask.cluster.environment import WORKER_ENVIRONMENT
from hydrodask.cluster.options import (
    KUBERNETES_PREFIX,
    ClusterOptions,
    checked_options,
    cluster_kind,
)
from hydrodask.cluster.slurm_jobs import JOB_NAME, replacing_ended_jobs
from hydrodask.errors import InputError, RunError, UnreachableError, import_extra
from hydrodask.parallel import active_client

_LOOPBACK = "127.0.0.1"
_DASHBOARD = f"{_LOOPBACK}:8787"
_CONNECT_SECONDS = 10
_STARTS = 3
_FIRST_WORKER_SECONDS = 3600
_LOCAL_CONFIG = {
    **{f"distributed.nanny.pre-spawn-environ.{n}": v for n, v in WORKER_ENVIRONMENT.items()},
    "distributed.worker.profile.enabled": False,
    # At Dask's 20 ms, checking that the event loops are alive takes a twentieth of a core.
    "distributed.admin.tick.interval": "500ms",
    # A paused worker waits for stored results to leave, but it is the task that holds the memory.
    "distributed.worker.memory.pause": False,
    # After 15 s Dask gives up on a restarting worker for good. On a busy machine it is only late.
    "distributed.deploy.lost-worker-timeout": "1h",
}


@contextmanager
def connect(**options: Unpack[ClusterOptions]) -> Iterator[Client]:
    """A client with at least one worker. What this starts, it stops.

    With no scheduler and no size given, a client that is already there is used. Under MPI only
    one rank returns; the others serve it and then exit.
    """
    options = checked_options(options)
    with ExitStack() as stack:
        if scratch := options.get("scratch"):
            stack.enter_context(dask.config.set({"hydrodask.scratch": scratch}))
        client = None if options.keys() & {"scheduler", "workers", "memory"} else active_client()
        if client is None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"Port \d+ is already in use")
                client = _STARTERS[cluster_kind(options)](stack, options)
        yield client


def _start_local(stack: ExitStack, options: ClusterOptions) -> Client:
    stack.enter_context(dask.config.set(_LOCAL_CONFIG))
    with _interrupts_deferred():
        cluster = _local_cluster(options)
        stack.callback(cluster.close)
        add_dashboard_on_demand(cluster.scheduler)
        return stack.enter_context(Client(cluster))


def _local_cluster(options: ClusterOptions, tries: int = _STARTS) -> LocalCluster:
    """Dask replaces a worker that dies, but gives up if one does so before it has joined."""
    try:
        return LocalCluster(
            n_workers=options.get("workers") or CPU_COUNT,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=_DASHBOARD,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            **({"memory_limit": options["memory"]} if "memory" in options else {}),
        )
    except RuntimeError as error:
        if tries > 1:
            return _local_cluster(options, tries - 1)
        raise RunError(
            f"The workers failed to start {_STARTS} times ({error.__cause__ or error}). Check that "
            "memory is free, or ask for fewer with --workers."
        ) from error


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Workers inherit the blocked signal, so Ctrl-C reaches only us and we stop them in order."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Started later, it would lift the block.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _join_existing(stack: ExitStack, options: ClusterOptions) -> Client:
    timeout = options.get("timeout") or _CONNECT_SECONDS
    address = _scheduler_address(str(options["scheduler"]), timeout)
    security = _security(options)
    if security and "://" not in address:
        address = f"tls://{address}"
    configured = dask.config.get("distributed.comm.tls.ca-file")
    if address.startswith("tls://") and not (security or configured):
        raise InputError(f"{address} needs certificates. Give --tls-ca, --tls-cert and --tls-key.")
    try:
        asyncio.run(_knock(address, timeout, security or Security()))
    except (OSError, ValueError, RuntimeError) as error:
        raise (UnreachableError if isinstance(error, OSError) else InputError)(
            f"No Dask scheduler answers at {address} ({error.__cause__ or error}). Check that it "
            "is running, the address, and that both sides use the same TLS certificates or none."
        ) from error
    client = stack.enter_context(Client(address, security=security))
    return _wait_for_workers(client, options, options.get("workers") or 1)


async def _knock(address: str, timeout: float, security: Security) -> None:
    """A Client that failed to connect keeps a thread, and stalls the process when collected."""
    arguments = security.get_connection_args("client")
    await (await comm.connect(address, timeout=timeout, **arguments)).close()


def _scheduler_address(scheduler: str, timeout: float) -> str:
    """An address as it is, or the one in a scheduler file, which may be about to appear."""
    if "://" in scheduler or scheduler.rpartition(":")[2].isdigit():
        return scheduler
    deadline = time.monotonic() + (timeout if scheduler.endswith(".json") else 0)
    while True:
        try:
            return str(json.loads(Path(scheduler).read_text())["address"])
        except (OSError, ValueError, LookupError, TypeError):
            if time.monotonic() >= deadline:
                raise (UnreachableError if scheduler.endswith(".json") else InputError)(
                    "Expected an address such as tls://host:8786, a Dask scheduler file, slurm, "
                    f"mpi or {KUBERNETES_PREFIX}NAMESPACE/NAME for --scheduler, but {scheduler!r} "
                    "is none of these."
                ) from None
            time.sleep(0.1)


def _start_slurm(stack: ExitStack, options: ClusterOptions) -> Client:
    jobqueue = import_extra("dask_jobqueue", extra="cluster", purpose="Running on Slurm")
    site = dask.config.get("jobqueue.slurm")
    cores = options.get("cores") or site.get("cores") or 1
    memory = options.get("memory")
    job_memory = f"{parse_bytes(memory) * cores}B" if memory else site.get("memory")
    # Compute nodes must reach the scheduler, and so can everyone else on them.
    security = _security(options) or _security(_certificate_for_one_run(stack))
    arguments = ["--no-dashboard", "--dashboard-address", f"{_LOOPBACK}:0"]
    passed = ("queue", "account", "walltime", "interface")
    try:
        cluster = jobqueue.SLURMCluster(
            cores=cores,
            processes=cores,
            memory=job_memory or f"{4 * cores}GB",
            job_name=JOB_NAME,
            security=security,
            scheduler_options={"dashboard_address": _DASHBOARD, **site["scheduler-options"]},
            worker_extra_args=[*arguments, *site["worker-extra-args"]],
            silence_logs="critical",
            **{key: value for key, value in options.items() if key in passed},
        )
        stack.callback(cluster.close)
        cluster.sync(_submit_first_job, cluster)
    except (OSError, ValueError, RuntimeError) as error:
        cause = str(error.__cause__ or error).strip().rpartition("stderr:\n")[2]
        raise InputError(
            f"Slurm started no worker: {' '.join(cause.split())}. Check that sbatch works here, "
            "and the queue, account, memory and interface."
        ) from error
    client = _wait_for_workers(stack.enter_context(Client(cluster)), options, 1)
    # Scale down slowly: the pause between two stages is far shorter than a wait in the queue.
    maximum = max(cores, options.get("workers") or 8 * cores)
    cluster.adapt(minimum=cores, maximum=maximum, wait_count=60)
    stack.enter_context(replacing_ended_jobs(cluster))
    return client


def _certificate_for_one_run(stack: ExitStack) -> ClusterOptions:
    """A self-signed pair in a private folder that the jobs can see, removed afterwards."""
    import_extra("cryptography", extra="cluster", purpose="Running on Slurm")
    shared = os.path.expandvars(dask.config.get("jobqueue.slurm.shared-temp-directory") or ".")
    try:
        folder = tempfile.TemporaryDirectory(
            prefix=".hydrodask-tls-", dir=Path(shared).expanduser()
        )
    except OSError as error:
        raise InputError(
            f"Cannot keep this run's certificate in {shared!r} ({error.strerror}). Start from a "
            "folder that you can write to and the compute nodes can see."
        ) from error
    cert, key = (Path(folder.name) / name for name in ("cert.pem", "key.pem"))
    stack.enter_context(folder)
    pair = Security.temporary()
    cert.write_text(pair.tls_client_cert)
    key.write_text(pair.tls_client_key)
    return {"tls_ca": str(cert), "tls_cert": str(cert), "tls_key": str(key)}


async def _submit_first_job(cluster: Any) -> None:
    """Left to the background, a refusal by Slurm would only be logged, and we would wait."""
    cluster.scale(jobs=1)
    try:
        await cluster
    except BaseException:
        # The cluster would refuse to close over a job that never started.
        for job in cluster.workers.values():
            job.status = Status.failed
        raise


def _start_mpi(stack: ExitStack, options: ClusterOptions) -> Client:
    dask_mpi = import_extra("dask_mpi", extra="mpi", purpose="Running under MPI")
    world = import_extra("mpi4py.MPI", extra="mpi", purpose="Running under MPI").COMM_WORLD
    if world.size < 3:
        raise InputError(
            f"--scheduler mpi needs 3 or more ranks (scheduler, this program, workers), but has "
            f"{world.size}. Start the command with mpiexec -n N or srun."
        )
    security = _security(options)
    if security:
        # dask-mpi takes certificates from Dask's configuration only.
        pair = {"cert": options["tls_cert"], "key": options["tls_key"]}
        tls = {"ca-file": options["tls_ca"], "scheduler": pair, "worker": pair, "client": pair}
        stack.enter_context(dask.config.set({f"distributed.comm.tls.{k}": tls[k] for k in tls}))
    # dask-mpi sets the address for good. This puts back what was there.
    stack.enter_context(dask.config.set(scheduler_address=None))
    is_client = dask_mpi.initialize(
        interface=options.get("interface"),
        protocol="tls" if security else None,
        memory_limit=options.get("memory") or "auto",
        dashboard_address=_DASHBOARD,
        worker_options={"dashboard_address": f"{_LOOPBACK}:0"},
        exit=False,
    )
    if not is_client:
        raise SystemExit(0)
    client = Client()
    stack.callback(client.shutdown)
    return _wait_for_workers(client, options, world.size - 2)


def _join_kubernetes(stack: ExitStack, options: ClusterOptions) -> Client:
    operator = import_extra(
        "dask_kubernetes.operator", extra="kubernetes", purpose="Running on Kubernetes"
    )
    from dask_kubernetes.operator.kubecluster.kubecluster import CreateMode

    target = str(options["scheduler"])
    namespace, _, name = target.removeprefix(KUBERNETES_PREFIX).rpartition("/")
    try:
        cluster = operator.KubeCluster(
            name=name,
            namespace=namespace or None,
            create_mode=CreateMode.CONNECT_ONLY,
            shutdown_on_close=False,
            resource_timeout=options.get("timeout"),
            quiet=True,
        )
    except Exception as error:  # The Kubernetes client's errors share no base class.
        raise UnreachableError(
            f"Cannot join {target} ({str(error) or type(error).__name__}). Check your kubeconfig, "
            "and that the DaskCluster exists: kubectl apply -k deploy/kubernetes"
        ) from error
    stack.callback(cluster.close)
    client = stack.enter_context(Client(cluster))
    return _wait_for_workers(client, options, options.get("workers") or 1)


def _security(options: ClusterOptions) -> Security | None:
    if "tls_ca" not in options:
        return None
    ca, cert, key = (
        str(Path(str(path)).absolute())
        for path in (options["tls_ca"], options["tls_cert"], options["tls_key"])
    )
    try:
        ssl.create_default_context(cafile=ca).load_cert_chain(cert, key)
    except OSError as error:
        raise InputError(
            f"Cannot use the TLS files ({error}). They must be PEM files, and the key must belong "
            "to the certificate."
        ) from error
    pairs: dict[str, Any] = {}
    for role in ("client", "scheduler", "worker"):
        pairs |= {f"tls_{role}_cert": cert, f"tls_{role}_key": key}
    return Security(require_encryption=True, tls_ca_file=ca, **pairs)


def _wait_for_workers(client: Client, options: ClusterOptions, count: int) -> Client:
    timeout = options.get("timeout") or _FIRST_WORKER_SECONDS
    deadline = time.monotonic() + timeout
    if len(client.nthreads()) < count:
        logging.getLogger(__name__).info("Waiting for workers to join.")
    while (present := len(client.nthreads())) < count:
        if time.monotonic() > deadline:
            raise RunError(
                f"{present} of {count} workers joined within {timeout:g} s. Look at the workers' "
                "logs and the queue, or raise timeout in the [cluster] table."
            )
        time.sleep(0.1)
    return client


_STARTERS = {
    "local": _start_local,
    "existing": _join_existing,
    "slurm": _start_slurm,
    "mpi": _start_mpi,
    "kubernetes": _join_kubernetes,
}
