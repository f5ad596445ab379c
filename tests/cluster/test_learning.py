"""`learn` gives one result wherever it runs, and whatever dies on the way."""

import os
import shutil
import signal
import subprocess
import sys
from importlib.util import find_spec

import dask
import psutil
import pytest

import hydrodask as hd
from benchmarks.crash import (
    finished_files,
    interrupt,
    kill_and_resume,
    outcome,
    wait_for_group_to_end,
)
from benchmarks.swimmers import SIDE, coefficients, learn_command, write_npz, write_store
from hydrodask.cli.forking import start_fork_server
from hydrodask.cluster.connection import connect
from hydrodask.parallel import watch_progress
from hydrodask.storage import files
from hydrodask.storage.stores import open_store
from tests.cluster import services
from tests.namespaces import loopback_only
from tests.support import missing

pytestmark = pytest.mark.slow

FRAMES, PARTICLES = 120, 1000
DOMAIN = {"box": [0, SIDE, 0, SIDE], "boundary": "periodic", "arena": "box"}
SETTINGS = {**DOMAIN, "sigma": 5, "chiral": True}
QUICK = {**SETTINGS, "validate": False, "report": False}
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def learned(out):
    return coefficients(files.read_bytes(files.join(out, "candidates.json")))


def succeed(command, **options):
    done = subprocess.run(command, check=False, timeout=600, **PIPES, **options)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("source") / "swimmers.npz"
    write_npz(path, FRAMES, PARTICLES)
    return path


@pytest.fixture(scope="module")
def local_run(source, tmp_path_factory):
    """On threads, with no cluster."""
    out = tmp_path_factory.mktemp("local") / "run"
    hd.learn(source, out=out, **QUICK)
    assert learned(out)["rho", 0, "div(p)"] == pytest.approx(-1, abs=0.01)
    return out


@pytest.fixture
def expected(local_run):
    return pytest.approx(learned(local_run), rel=1e-9)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def command(source, out):
    """Many small chunks, so that there is time to interfere."""
    return lambda *more: learn_command(source, out, "--arena", "box", "--chunk-frames", 2, *more)


def some_chunks_exist(out):
    return len(list(out.glob("fields.zarr/p/c.*"))) >= 3


def test_an_arena_with_an_obstacle_is_the_same_on_workers(source, tmp_path, request):
    (arena := tmp_path / "arena.wkt").write_text(
        "POLYGON ((0 0, 0 100, 100 100, 100 0, 0 0), (38 35, 43 35, 43 40, 38 40, 38 35))"
    )
    settings = {**QUICK, "arena": str(arena), "chunk_frames": 30}
    hd.learn(source, out=tmp_path / "threads", **settings)
    request.getfixturevalue("client")
    hd.learn(source, out=tmp_path / "workers", **settings)
    assert learned(tmp_path / "workers") == pytest.approx(learned(tmp_path / "threads"), rel=1e-9)


def test_on_a_separate_scheduler_over_tls(command, out, expected, tmp_path):
    tls = services.certificates(tmp_path / "tls")
    with services.separate_cluster(tmp_path, workers=2, tls=tls) as (file, address):
        assert address.startswith("tls://")
        succeed(command("--scheduler", file, "--workers", 2, *services.as_flags(tls)))
        with connect(scheduler=address, **tls) as client:
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert len(done) == 2
        assert all(done.values())
        stranger = services.certificates(tmp_path / "stranger")
        with (
            pytest.raises(hd.InputError, match="same TLS certificates"),
            connect(scheduler=address, timeout=1, **stranger),
        ):
            pass
    assert learned(out) == expected


def test_on_slurm(command, out, expected, tmp_path, tmp_path_factory):
    config = tmp_path / "cluster.toml"
    config.write_text('[cluster]\nscheduler = "slurm"\ninterface = "lo"\nmemory = "2GB"\n')
    with services.one_node_slurm(tmp_path_factory.mktemp("slurm")):
        succeed(command("--config", config, "--workers", 2), cwd=tmp_path)
        assert not services.slurm_says("squeue", "-h", "--states=pending,running")
        with (
            pytest.raises(hd.InputError, match="invalid partition"),
            connect(scheduler="slurm", interface="lo", queue="absent"),
        ):
            pass
    assert learned(out) == expected
    assert "tls://127.0.0.1" in (tmp_path / "slurm-1.out").read_text()
    assert not list(tmp_path.glob(".hydrodask-tls-*"))


def test_a_slurm_job_of_several_workers_is_replaced_when_it_ends(tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("jobs"))
    with (
        services.one_node_slurm(tmp_path_factory.mktemp("slurm")),
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}),
        connect(scheduler="slurm", interface="lo", cores=2, workers=2, memory="1GB") as client,
    ):
        first = client.submit(os.getenv, "SLURM_JOB_ID", pure=False).result()
        services.slurm_says("scancel", first)
        services.wait_until(lambda: not client.nthreads(), "the job to end")
        assert client.submit(os.getenv, "SLURM_JOB_ID", pure=False).result(timeout=120) != first


def test_under_mpi_over_tls(command, out, expected, tmp_path):
    if not (shutil.which("mpiexec") and find_spec("dask_mpi")):
        missing("MPI or the mpi extra is not installed")
    tls = services.as_flags(services.certificates(tmp_path / "tls"))
    config = tmp_path / "cluster.toml"
    config.write_text('[cluster]\ninterface = "lo"\n')
    ranks = ["mpiexec", "--allow-run-as-root", "--oversubscribe", "-n", 4]
    succeed(loopback_only([*ranks, *command("--scheduler", "mpi", "--config", config, *tls)]))
    assert learned(out) == expected


def test_from_s3_to_s3(expected, tmp_path):
    with services.s3_bucket(tmp_path) as bucket:
        write_store(f"{bucket}/swimmers.zarr", FRAMES, PARTICLES)
        flags = ("--arena", "box", "--workers", 1)
        succeed(learn_command(f"{bucket}/swimmers.zarr", f"{bucket}/run", *flags))
        assert learned(f"{bucket}/run") == expected
        assert open_store(f"{bucket}/run/fields.zarr").sizes["time"] == FRAMES


def test_a_worker_killed_in_each_stage_changes_nothing(source, tmp_path):
    settings = {**SETTINGS, "chunk_frames": 10, "report": False, "budget": 0, "confirm": False}
    calm = hd.learn(source, out=tmp_path / "calm", **settings)
    killed = {}
    # As under the command, new workers are forks that need not import the package again.
    method = "forkserver" if start_fork_server() else "spawn"
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": method}),
        connect(workers=2) as client,
    ):

        def kill_one(stage, done, total):
            # Once the stage is under way, unless its one task is all there is.
            if stage not in killed and done == min(1, total - 1):
                client.wait_for_workers(2, timeout=120)
                states = client.run(
                    lambda dask_worker: (dask_worker.state.executing_count, os.getpid()),
                    on_error="ignore",
                )
                killed[stage] = max(states.values())[1]
                os.kill(killed[stage], signal.SIGKILL)

        with watch_progress(kill_one):
            stormy = hd.learn(source, out=tmp_path / "stormy", **settings)
    assert len(set(killed.values())) >= 4, killed
    assert learned(tmp_path / "stormy") == pytest.approx(learned(tmp_path / "calm"), rel=1e-9)
    assert stormy.verdict == calm.verdict


@pytest.mark.parametrize(
    ("stage", "victim"), [("coarse-graining", "command"), ("evaluating terms", "all")]
)
def test_a_killed_command_resumes(command, out, expected, stage, victim):
    recovery = kill_and_resume(
        command("--workers", 1), out, lambda now: now == stage and some_chunks_exist(out), victim
    )
    assert recovery.killed
    assert recovery.finished > 0
    assert recovery.redone == 0
    assert learned(out) == expected


def test_a_run_whose_scheduler_is_killed_resumes(source, out, expected, tmp_path):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        services.separate_cluster(tmp_path, workers=1) as (file, _),
        pytest.raises(hd.RunError, match="scheduler went away"),
        connect(scheduler=file) as client,
    ):
        scheduler = client.run_on_scheduler(os.getpid)

        def kill(stage, done, total):
            if (stage, done) == ("coarse-grain", 3):
                os.kill(scheduler, signal.SIGKILL)

        with watch_progress(kill):
            hd.learn(source, out=out, chunk_frames=2, **QUICK)
    before = finished_files(out)
    hd.learn(source, out=out, chunk_frames=2, **QUICK)
    assert before
    assert before.items() <= finished_files(out).items()
    assert learned(out) == expected


def test_kills_in_dedalus_and_in_the_report_leave_the_same_result(tmp_path, pytestconfig):
    if not find_spec("dedalus"):
        missing("Dedalus is not installed")
    source = pytestconfig.rootpath / "tests" / "golden" / "release-0.1" / "burgers.zarr"
    learn = [sys.executable, "-m", "hydrodask", "learn", source, "--workers", 1, "--out"]
    calm, out = tmp_path / "calm", tmp_path / "run"
    succeed(loopback_only([*learn, calm]))
    command = loopback_only([*learn, out])
    for stage, victim in (("Dedalus", "command"), ("report", "all")):
        assert interrupt(command, out, stage.__eq__, victim) == (True, stage)
    succeed(command)
    assert outcome(out) == outcome(calm)
    assert (out / "model.json").exists()


def test_a_second_run_is_turned_away_and_ctrl_c_leaves_no_process(command, source, out, expected):
    with subprocess.Popen(command("--workers", 2), start_new_session=True, **PIPES) as first:
        services.wait_until(lambda: some_chunks_exist(out), "the first chunks", every=0.02)
        os.killpg(first.pid, signal.SIGSTOP)
        try:
            assert len(psutil.Process(first.pid).children()) >= 2
            with pytest.raises(hd.InputError, match="Another run is writing"):
                hd.learn(source, out=out, **QUICK)
        finally:
            os.killpg(first.pid, signal.SIGINT)
            os.killpg(first.pid, signal.SIGCONT)
        assert "Traceback" not in first.communicate()[1]
    assert first.returncode == 130
    wait_for_group_to_end(first.pid, seconds=5)
    hd.learn(source, out=out, chunk_frames=2, **QUICK)
    assert learned(out) == expected


def test_a_damaged_chunk_stops_the_run_and_spares_its_results(source, out, expected):
    hd.learn(source, out=out, **QUICK)
    next(out.glob("fields.zarr/p/c.*")).write_bytes(b"bit rot")
    with pytest.raises(hd.RunError, match=r"fields\.zarr is damaged"):
        hd.learn(source, out=out, window=(5, 45), **QUICK)
    assert learned(out) == expected
    shutil.rmtree(out / "fields.zarr")
    hd.learn(source, out=out, **QUICK)
    assert learned(out) == expected


def fill_the_disk(source, out):
    """Runs in a process of its own, whose disk has room for one run but not a finer one."""
    hd.learn(source, out=out, **QUICK)
    before = learned(out)
    with pytest.raises(hd.RunError, match="disk is full"):
        hd.learn(source, out=out, **{**QUICK, "sigma": 1.5})
    assert learned(out) == before
    assert open_store(f"{out}/fields.zarr").load().sigma == 5


def test_a_full_disk_stops_the_run_and_spares_its_results(source, out, pytestconfig):
    script = f"import sys, {__name__} as tests; tests.fill_the_disk(*sys.argv[1:])"
    python = [sys.executable, "-c", script, source, out]
    succeed(services.on_private_disk(out.parent, "20m", python), cwd=pytestconfig.rootpath)
