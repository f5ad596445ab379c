import json
import os
import signal
import socket
import threading
from contextlib import nullcontext
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.request import ProxyHandler, build_opener

import dask
import psutil
import pytest

import hydrodask
from hydrodask.cluster.checks import check_workers
from hydrodask.cluster.connection import connect
from hydrodask.errors import InputError, RunError
from hydrodask.parallel import map_tasks, worker_memory, worker_slots
from hydrodask.storage.scratch import scratch_path
from tests.cluster.services import (
    LOOPBACK,
    certificates,
    is_running,
    listening_hosts,
    on_private_disk,
    running,
    separate_cluster,
    worker_command,
)


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """A separate scheduler with no workers: its file and address."""
    with separate_cluster(tmp_path_factory.mktemp("scheduler"), workers=0) as found:
        yield found


@pytest.fixture
def closed_port():
    """A port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind((LOOPBACK, 0))
        yield held.getsockname()[1]


def fetch(url):
    with build_opener(ProxyHandler({})).open(url) as page:
        return page.read()


@pytest.mark.slow
def test_a_local_cluster_stays_on_loopback_reports_a_deadly_task_and_leaves_nothing():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        connect(workers=1, memory="1GB") as client,
    ):
        (worker,) = map(psutil.Process, client.run(os.getpid).values())
        assert listening_hosts(os.getpid()) == {LOOPBACK}
        assert client.dashboard_link.startswith(f"http://{LOOPBACK}:")
        for page in ("status", "", "workers"):
            assert b"bokeh" in fetch(client.dashboard_link.removesuffix("status") + page)
        assert (worker_slots(), worker_memory()) == (1, 400_000_000)
        with connect() as inner:
            assert inner is client
        with pytest.raises(RunError, match=r"Exploding: .* memory"):
            map_tasks("Exploding", os._exit, [1])
    assert not is_running(worker)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "whole number from 1"),
        ({"workers": "two"}, "whole number from 1"),
        ({"worker": 2}, "no cluster setting"),
        ({"memory": "lots"}, "--memory 4GB"),
        ({"memory": "4"}, "--memory 4GB"),
        ({"queue": "long"}, "no effect with --scheduler local"),
        ({"scheduler": "slurm", "tls_ca": "ca.pem"}, "all three"),
        ({"scheduler": "slrum"}, "'slrum' is none of these"),
        ({"scheduler": "absent.json", "timeout": 0.1}, "none of these"),
        ({"scheduler": "carrier://pigeon"}, "No Dask scheduler answers"),
        (
            {"scheduler": "slurm", **dict.fromkeys(("tls_ca", "tls_cert", "tls_key"), __file__)},
            "must be PEM files",
        ),
    ],
)
def test_a_wrong_setting_is_one_message(options, message):
    with pytest.raises(InputError, match=message), connect(**options):
        pass


@pytest.mark.slow
@pytest.mark.parametrize("deaths", [1, 3])
def test_a_worker_that_dies_as_it_starts_is_tried_three_times(deaths, tmp_path):
    (lives := tmp_path / "lives").mkdir()
    (script := tmp_path / "dying.py").write_text(
        "import os, tempfile\n"
        f"if len(os.listdir({str(lives)!r})) < {deaths}:\n"
        f"    tempfile.mkstemp(dir={str(lives)!r})\n"
        "    os._exit(9)\n"
    )
    refusal = pytest.raises(RunError, match="--workers") if deaths == 3 else nullcontext()
    with (
        dask.config.set({"distributed.worker.preload": [str(script)]}),
        refusal,
        connect(workers=1),
    ):
        assert map_tasks("negate", abs, [-1]) == [1]
    assert len(list(lives.iterdir())) == deaths


def test_an_unreachable_scheduler_is_one_message(closed_port):
    address = f"{LOOPBACK}:{closed_port}"
    with (
        pytest.raises(InputError, match="No Dask scheduler"),
        connect(scheduler=address, timeout=0.3),
    ):
        pass
    with (
        pytest.raises(InputError, match="needs certificates"),
        connect(scheduler=f"tls://{address}"),
    ):
        pass


@pytest.mark.slow
def test_certificates_for_a_scheduler_without_tls_are_one_message(scheduler, tmp_path):
    options = {"scheduler": scheduler[0], "timeout": 0.5, **certificates(tmp_path)}
    with pytest.raises(InputError, match="same TLS certificates or none"), connect(**options):
        pass


@pytest.mark.slow
def test_a_scheduler_without_workers_is_reported(scheduler):
    with pytest.raises(RunError, match="0 of 1"), connect(scheduler=scheduler[1], timeout=2):
        pass


@pytest.mark.slow
def test_a_scheduler_that_dies_is_one_message(tmp_path):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        separate_cluster(tmp_path, workers=1) as (file, _),
        pytest.raises(RunError, match="scheduler went away"),
        connect(scheduler=file) as client,
    ):
        map_tasks("Killing", os.kill, [client.run_on_scheduler(os.getpid)], signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "message"),
    [
        ("raise ImportError", "lacks hydrodask"),
        ("__version__ = '0.0.1'", f"has hydrodask 0.0.1, but .* {hydrodask.__version__}"),
    ],
)
def test_a_worker_without_this_hydrodask_is_reported(scheduler, tmp_path, package, message):
    (tmp_path / "hydrodask.py").write_text(package)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    command = worker_command(scheduler[0])
    with (
        running(command, tmp_path / "log", cwd=tmp_path, env=environment),
        connect(scheduler=scheduler[0]),
        pytest.raises(InputError, match=message),
    ):
        check_workers()


@pytest.mark.slow
def test_a_worker_that_cannot_see_a_path_is_reported(scheduler, tmp_path):
    hidden = tmp_path / "hidden"
    (hidden / "source").mkdir(parents=True)
    command = on_private_disk(hidden, "1m", worker_command(scheduler[0]))
    with running(command, tmp_path / "log"), connect(scheduler=scheduler[0], scratch=hidden):
        check_workers([tmp_path / "log"], outputs=[tmp_path / "new" / "run"])
        with pytest.raises(InputError, match=r"1 of 1 workers cannot see .*source"):
            check_workers([hidden / "source"])
        with pytest.raises(InputError, match="cannot see or write to"):
            check_workers(outputs=[hidden])
        assert [entry.name for entry in hidden.iterdir()] == ["source"]
        with pytest.raises(InputError, match=r"hydrodask\.scratch"):
            scratch_path("fields.zarr")


@pytest.fixture
def kubernetes_api(scheduler, tmp_path, monkeypatch):
    """A stand-in API server, whose one DaskCluster is the real scheduler."""
    port = int(scheduler[1].rpartition(":")[2])
    ready = [{"type": kind, "status": "True"} for kind in ("Ready", "ContainersReady")]
    pod = {"containers": [{"image": "hydrodask", "args": []}]}
    objects = {
        "daskclusters": {
            "spec": {"worker": {"replicas": 1, "spec": pod}, "scheduler": {"spec": pod}}
        },
        "pods": {"status": {"phase": "Running", "conditions": ready}},
        "services": {
            "spec": {
                "type": "LoadBalancer",
                "selector": {"app": "scheduler"},
                "ports": [{"name": name, "port": port} for name in ("tcp-comm", "http-dashboard")],
            },
            "status": {"loadBalancer": {"ingress": [{"ip": LOOPBACK}]}},
        },
    }
    pods = {"name": "pods", "singularName": "pod", "kind": "Pod", "namespaced": True}
    discovery = {"gitVersion": "v1.33.0", "groups": [], "versions": ["v1"], "resources": [pods]}
    methods = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            methods.append(self.command)
            parts = self.path.partition("?")[0].strip("/").split("/")
            kind = next((part for part in parts if part in objects), None)
            name = "fish-scheduler" if kind == "services" else "fish"
            body = {**objects.get(kind, {}), "metadata": {"name": name, "namespace": "lab"}}
            if parts[-1] in (*objects, "daskworkergroups"):
                body = {"items": [body], "metadata": {}}
            elif kind is None:
                body = discovery
            self.send_response(404 if "absent" in parts else 200)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        do_DELETE = do_POST = do_PATCH = do_GET

        def log_message(self, *_):
            pass

    with HTTPServer((LOOPBACK, 0), Handler) as server:
        config = {
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "clusters": [
                {"name": "test", "cluster": {"server": f"http://{LOOPBACK}:{server.server_port}"}}
            ],
            "users": [{"name": "test", "user": {"token": "dummy"}}],
        }
        (tmp_path / "kubeconfig").write_text(json.dumps(config))
        monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
        monkeypatch.setenv("no_proxy", LOOPBACK)
        monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield methods
        server.shutdown()


@pytest.mark.slow
def test_a_kubernetes_cluster_is_joined_and_left_as_it_was(scheduler, kubernetes_api, tmp_path):
    with running(worker_command(scheduler[0]), tmp_path / "log") as worker:
        with connect(scheduler="kubernetes://lab/fish"):
            assert map_tasks("Where", lambda _: os.getpid(), [0]) == [worker.pid]
        with (
            pytest.raises(InputError, match="Cannot join kubernetes://lab/absent"),
            connect(scheduler="kubernetes://lab/absent"),
        ):
            pass
    assert set(kubernetes_api) == {"GET"}
