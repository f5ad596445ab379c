"""Launchers that misbehave are small scripts here; the supervisor and the locks are real."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest

from hydrodask.cluster import launching
from hydrodask.cluster.launching import launched, plan_launch
from hydrodask.errors import InputError, RunError
from hydrodask.model.model import Model
from hydrodask.simulation import dedalus
from hydrodask.simulation.forecast import forecast
from tests.namespaces import loopback_only
from tests.simulation import cases
from tests.simulation.recordings import box

# Leaves a process behind in a session of its own, as MPI daemons do, and names both in a file.
STRAY = """
import os, pathlib, subprocess, sys, time
stray = subprocess.Popen(["sleep", "300"], start_new_session=True)
print("last words", flush=True)
pathlib.Path(sys.argv[1] + ".new").write_text(f"{os.getpid()} {stray.pid}")
os.rename(sys.argv[1] + ".new", sys.argv[1])
time.sleep(float(sys.argv[2]))
sys.exit(7)
"""


def run_with_stray(path, seconds, **options):
    case = cases.burgers("wall")
    launcher = [sys.executable, "-c", STRAY, str(path), str(seconds)]
    dedalus.integrate(case.model, case.exact(0), case.domain, [0, 1], launcher=launcher, **options)


def eventually(condition):
    for _ in range(2400):
        if condition():
            return True
        time.sleep(0.05)
    return False


def all_gone(path):
    return not any(psutil.pid_exists(int(pid)) for pid in path.read_text().split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seconds", "timeout", "message"), [(0, 300, "status 7"), (300, 3, "no progress")]
)
def test_a_failed_run_shows_its_log_and_leaves_nothing(
    real_dedalus, tmp_path, seconds, timeout, message
):
    with pytest.raises(RunError, match=f"(?s){message}.*last words"):
        run_with_stray(tmp_path / "pids", seconds, timeout=timeout)
    assert all_gone(tmp_path / "pids")


def test_a_cancelled_task_leaves_nothing(real_dedalus, client, tmp_path):
    future = client.submit(run_with_stray, tmp_path / "pids", 300)
    assert eventually((tmp_path / "pids").exists)
    assert not all_gone(tmp_path / "pids")
    future.cancel()
    assert eventually(lambda: all_gone(tmp_path / "pids"))


@pytest.mark.slow
def test_a_killed_parent_leaves_nothing(tmp_path):
    script = (
        "import pathlib, sys; from hydrodask.cluster.launching import Launch, launched\n"
        "with launched(Launch((), 1, True), sys.argv[2:], pathlib.Path(sys.argv[1])) as p: p.wait()"
    )
    command = [tmp_path, sys.executable, "-c", STRAY, tmp_path / "pids", "300"]
    with subprocess.Popen([sys.executable, "-c", script, *command]) as parent:
        started = eventually((tmp_path / "pids").exists)
        parent.kill()
    assert started
    assert eventually(lambda: all_gone(tmp_path / "pids"))


@pytest.mark.slow
def test_an_abandoned_run_stops_its_ranks(real_dedalus):
    before = set(psutil.Process().children(recursive=True))
    run = real_dedalus.start(*cases.chiral_in_a_box(6), [0, 0.01, 1e5], step=0.01, ranks=2)
    frames = iter(run)
    next(frames), next(frames)
    started = set(psutil.Process().children(recursive=True)) - before
    ranks = [each for each in started if each.cmdline()[-2:-1] == ["-P"] and not each.children()]
    assert len(ranks) == 2
    for rank in ranks:
        interfaces = Path(f"/proc/{rank.pid}/net/route").read_text().splitlines()[1:]
        assert not interfaces
        assert Path(f"/proc/{rank.pid}/ns/net").readlink() != Path("/proc/self/ns/net").readlink()
    run.close()
    assert not any(each.is_running() for each in started)


@pytest.mark.slow
def test_runs_wait_for_cores(tmp_path):
    def run(ranks):
        with launched(launching.Launch((), ranks, False), ["sleep", "0.2"], tmp_path) as process:
            active.append(ranks)
            loads.append(sum(active))
            process.wait()
            active.remove(ranks)

    active, loads = [], []
    with dask.config.set({"hydrodask.dedalus.cores": 3}), ThreadPoolExecutor(4) as pool:
        list(pool.map(run, [2, 2, 1, 3]))
        with pytest.raises(InputError, match="3 are granted"):
            plan_launch(4, "true")
    assert max(loads) == 3


def test_launchers_are_argument_lists():
    assert plan_launch(1, "env 'A=b; c'").prefix == ("env", "A=b; c", "-n", "1")
    assert plan_launch(1, ["env", "N={ranks}"]).prefix == ("env", "N=1")
    assert plan_launch(1, None).prefix == tuple(loopback_only())
    with pytest.raises(InputError, match="not found"):
        plan_launch(1, "no-such-launcher")


def test_the_user_is_told_when_there_is_no_namespace(monkeypatch):
    monkeypatch.setattr(launching, "loopback_prefix", lambda: None)
    assert "every network interface" in plan_launch(1, None).warnings[0]


def forecast_u(equation, end, tolerance=1e-4):
    frames, x, y = box("periodic", (0, 2 * np.pi, 8), (0, 2 * np.pi, 8))
    model, start = Model({"u": equation}, dimensions=2), {"u": 1 + 0.1 * np.sin(x + y)}
    times = np.linspace(0, end, 3)
    return forecast(model, start, frames, times, solver="dedalus", tolerance=tolerance)


@pytest.mark.slow
def test_candidates_fail_alone_and_leave_no_process(real_dedalus, client):
    def ranks():
        found = []
        for each in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                found += [each] * any("ranks/__main__" in word for word in each.cmdline())
        return found

    def stepping():
        with suppress(psutil.Error):
            return [each for each in ranks() if not each.children() and each.cpu_times().user > 0.2]

    # Long, but not so long that it would be given up before it loses its rank.
    lost = client.submit(forecast_u, "dx(u)", 2e4)
    assert eventually(stepping)
    stepping()[0].kill()
    sound, unstable = client.gather(client.map(forecast_u, ["lap(u)", "u^2"], [1, 9], [1e-4, 1e-2]))
    assert "died with exit status" in lost.result().failure
    assert "blew up" in unstable.failure
    assert sound.failure is None
    assert sound.values["u"][0, -1].max() == pytest.approx(1 + 0.1 * np.exp(-2), abs=1e-4)
    assert not ranks()
