"""Real services for tests, each started on loopback and stopped by its process id."""

import json
import os
import secrets
import select
import shutil
import socket
import socketserver
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from unittest import mock

import psutil

from tests.support import missing

LOOPBACK = "127.0.0.1"


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def wait_until(condition, what, seconds=120, *, every=0.2):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(every)
    return outcome


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def listening_hosts(pid):
    """The addresses on which a process and its descendants accept connections."""
    root = psutil.Process(pid)
    sockets = [
        c for p in (root, *root.children(True)) if is_running(p) for c in p.net_connections()
    ]
    return {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN}


@contextmanager
def running(command, log, **options):
    with log.open("a") as output:
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=subprocess.STDOUT, **options
        )
    try:
        yield process
    finally:
        family = psutil.Process(process.pid).children(True) if process.poll() is None else []
        process.kill()
        process.wait()
        for member in filter(is_running, family):
            try:
                member.kill()
            except psutil.NoSuchProcess:
                continue


def certificates(folder):
    """A self-signed pair, as the three TLS settings."""
    from distributed import Security

    folder.mkdir(parents=True, exist_ok=True)
    pair = Security.temporary()
    cert, key = folder / "cert.pem", folder / "key.pem"
    cert.write_text(pair.tls_client_cert)
    key.write_text(pair.tls_client_key)
    return {"tls_ca": str(cert), "tls_cert": str(cert), "tls_key": str(key)}


def as_flags(options):
    return [
        part for key, value in options.items() for part in (f"--{key.replace('_', '-')}", value)
    ]


def worker_command(scheduler_file, *flags):
    return [
        *(sys.executable, "-m", "distributed.cli.dask_worker", "--scheduler-file", scheduler_file),
        *("--host", LOOPBACK, "--dashboard-address", f"{LOOPBACK}:0", "--no-dashboard"),
        *("--nthreads", 1, "--no-nanny", *flags),
    ]


@contextmanager
def separate_cluster(folder, *, workers, tls=None):
    """A scheduler and workers in processes of their own. Yields its scheduler file and address."""
    file, log = folder / "scheduler.json", folder / "dask.log"
    flags = []
    if tls:
        flags = ["--protocol", "tls", "--tls-ca-file", tls["tls_ca"]]
        flags += ["--tls-cert", tls["tls_cert"], "--tls-key", tls["tls_key"]]
    scheduler = [
        *(sys.executable, "-m", "distributed.cli.dask_scheduler", "--scheduler-file", file),
        *("--host", LOOPBACK, "--port", 0, "--dashboard-address", f"{LOOPBACK}:0"),
        *("--no-dashboard", *flags),
    ]
    with ExitStack() as stack:
        for command in [scheduler, *[worker_command(file, *flags)] * workers]:
            stack.enter_context(running(command, log, cwd=folder))
        wait_until(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler")
        yield file, json.loads(file.read_text())["address"]


@contextmanager
def s3_bucket(folder):
    """An empty bucket served by moto. This process and its children are pointed at it."""
    import s3fs

    port = free_port()
    environment = {
        "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{port}",
        "AWS_ENDPOINT_URL_S3": f"http://{LOOPBACK}:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": LOOPBACK,
        "no_proxy": LOOPBACK,
    }
    command = [sys.executable, "-m", "moto.server", "-H", LOOPBACK, "-p", port]
    with mock.patch.dict(os.environ, environment), running(command, folder / "moto.log") as server:
        os.environ.pop("AWS_PROFILE", None)
        wait_until(lambda: listening_hosts(server.pid), "moto")
        s3fs.S3FileSystem.clear_instance_cache()
        s3fs.S3FileSystem().mkdir("bucket")
        try:
            yield "s3://bucket"
        finally:
            s3fs.S3FileSystem.clear_instance_cache()


class _Relay(socketserver.ThreadingTCPServer):
    """Passes connections on to a port of loopback, or drops them all while it is cut."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__((LOOPBACK, 0), None)
        self._port, self._up = port, True

    def cut(self):
        self._up = False

    def mend(self):
        self._up = True

    def finish_request(self, request, _):
        with suppress(OSError), socket.create_connection((LOOPBACK, self._port)) as server:
            while True:
                for side in select.select([request, server], [], [])[0]:
                    if not (self._up and (data := side.recv(2**16))):
                        return
                    (server if side is request else request).sendall(data)


@contextmanager
def s3_relay():
    """Within `s3_bucket`: reach the server through a relay, so that it can go away and return."""
    import s3fs

    with _Relay(int(os.environ["AWS_ENDPOINT_URL"].rpartition(":")[2])) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        url = f"http://{LOOPBACK}:{relay.server_address[1]}"
        with mock.patch.dict(os.environ, AWS_ENDPOINT_URL=url, AWS_ENDPOINT_URL_S3=url):
            s3fs.S3FileSystem.clear_instance_cache()
            try:
                yield relay
            finally:
                relay.shutdown()
                s3fs.S3FileSystem.clear_instance_cache()


_SLURM_CONF = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=2
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
"""

# Slurm binds to whatever its host's name resolves to, so each daemon gets to be "localhost".
_AS_LOCALHOST = (
    *("unshare", "--uts", sys.executable, "-I", "-S", "-c"),
    "import os, socket, sys; socket.sethostname('localhost'); os.execvp(sys.argv[1], sys.argv[1:])",
)


def slurm_says(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


@contextmanager
def one_node_slurm(folder):
    """Slurm with a private munge key. This process and its children are pointed at it."""
    tools = ("munged", "slurmctld", "slurmd", "sbatch", "unshare")
    if not all(map(shutil.which, tools)):
        missing("Slurm is not installed (slurmctld slurmd slurm-client munge)")
    if os.geteuid() or subprocess.run([*_AS_LOCALHOST, "true"], check=False).returncode:
        missing("starting Slurm needs root")
    key, conf, log = folder / "munge.key", folder / "slurm.conf", folder / "slurm.log"
    key.touch(mode=0o600)
    key.write_bytes(secrets.token_bytes(128))
    ports = {"controller_port": free_port(), "node_port": free_port()}
    conf.write_text(_SLURM_CONF.format(folder=folder, **ports))
    munge = ["munged", "--foreground", "--force", f"--key-file={key}"]
    munge += [f"--socket={folder}/munge.socket", f"--pid-file={folder}/munge.pid"]
    munge += [f"--seed-file={folder}/munge.seed"]
    for name in ("state", "spool"):
        (folder / name).mkdir()
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, SLURM_CONF=str(conf)))
        stack.enter_context(running(munge, log))
        wait_until((folder / "munge.socket").exists, "munge")
        for daemon in ("slurmctld", "slurmd"):
            process = stack.enter_context(running([*_AS_LOCALHOST, daemon, "-D"], log, cwd=folder))
            hosts = wait_until(lambda pid=process.pid: listening_hosts(pid), daemon, 30)
            assert hosts == {LOOPBACK}
        wait_until(lambda: slurm_says("sinfo", "-h", "-o", "%t") == "idle", "an idle node", 60)
        try:
            yield
        finally:
            slurm_says("scancel", "--partition=main")
            wait_until(lambda: not slurm_says("squeue", "-h"), "an empty queue")


def on_private_disk(folder, size, command):
    """The command, wrapped so that it alone sees an empty disk of this size at `folder`."""
    script = 'mount -t tmpfs -o "size=$1" tmpfs "$2" && shift 2 && exec "$@"'
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", size, folder]
    probe = [*map(str, prefix), "true"]
    if not shutil.which("unshare") or subprocess.run(probe, check=False).returncode:
        missing("cannot mount a private tmpfs (unshare)")
    return [*map(str, prefix), *map(str, command)]
