"""What a newcomer gets wrong: each mistake has one message with a remedy, and harms nothing."""

import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest

from hydrodask.cli import cluster_options, setting_options
from hydrodask.cli.app import main
from tests.support import run_cli

LEARN = "learn tracks.csv --out run --fps 10"
MISTAKES = {
    "learn trakcs.csv --out run": ("no such file", "trakcs.csv"),
    "learn --out run": ("Name a source",),
    "learn empty.csv --out run": ("empty.csv",),
    "learn snapshot.csv --out run --fps 10": ("1 frame", "longer record"),
    "learn odd.csv --out run --fps 10": ("no column for y", "--columns"),
    "learn untracked.csv --out run --fps 10 --fields rho,v": ("no ids", "--columns"),
    f"{LEARN} --dt 0.1": ("--fps", "--dt"),
    f"{LEARN} --sigma 0": ("above 0", "leave it out"),
    f"{LEARN} --sigma 300": ("no larger than the box", "--scale"),
    f"{LEARN} --window 40 400": ("runs from t = 0 to 2.9", "--window"),
    f"{LEARN} --boundary closed": ("periodic, wall or open",),
    f"{LEARN} --box 0,10": ("1 axes but the data have 2", "--box"),
    f"{LEARN} --fields rho,p": ("needs orientations", "--columns theta="),
    f"{LEARN} --add v:laplacian(v)": ("laplacian", "lap"),
    f"{LEARN} --add rho:grad(rho)": ("vector", "scalar"),
    f"{LEARN} --fix p:p=-0.009": ("no equation for 'p'", "rho"),
    f"{LEARN} --fix v=-1": ("Name the equation",),
    f"{LEARN} --degree 6 --derivatives 6": ("terms", "degree"),
    f"{LEARN} --tolerance wavelenght=0.2": ("wavelenght", "wavelength"),
    f"{LEARN} --config typo.toml": ("typo.toml", "Did you mean sigma?"),
    f"{LEARN} --config quoted.toml": ("Give sigma as a number",),
    f"{LEARN} --config tracks.csv": ("not valid TOML",),
    "learn tracks.csv --fps 10 --out thesis": ("already holds something else", "--out"),
    "learn tracks.csv --fps 10 --out tracks.csv": ("is a file", "--out"),
    f"{LEARN} --form strong": ("strong", "increments"),
    f"{LEARN} --time-limit 0": ("time limit", "positive"),
    "fit tracks.csv --out run": ("does not parse", "dt(rho)"),
    "fit --out run": ("Name the equations",),
    "fit dt(rho)=D*lap(rho) tracks.csv --out run --fix D": ("NAME=NUMBER",),
    "fit dt(u)=D*lap(u) tracks.csv --fps 10 --out run": ("'u'",),
    "validate absent.json tracks.csv --out run": ("no model file",),
    "study tracks.csv --out run": ("needs a column source",),
    "compare thesis thesis": ("holds no result",),
    "compare thesis": ("at least two",),
    "look tracks.csv --out tracks.csv": ("no name for a picture",),
    "demo --out thesis": ("already holds something else", "--out"),
    "import tracks.csv --fps 10 --out thesis": ("thesis", "--out"),
    "info tracks.csv": ("tracks.csv", "import"),
    "simulate tracks.csv --out run": ("not valid JSON",),
}


@pytest.fixture
def desk(tmp_path, monkeypatch):
    frame, identity = (each.ravel() for each in np.indices((30, 50)))
    start = np.random.default_rng(0).uniform(0, 10, (2, 50))
    rows = np.column_stack([frame, identity, *(start[:, identity] + 0.01 * frame)])
    for name, header, table in [
        ("tracks", "frame,id,x,y", rows),
        ("empty", "frame,id,x,y", rows[:0]),
        ("snapshot", "frame,id,x,y", rows[:50]),
        ("odd", "frame,id,x,height", rows),
        ("untracked", "frame,x,y", rows[:, [0, 2, 3]]),
    ]:
        np.savetxt(tmp_path / f"{name}.csv", table, "%g", ",", header=header, comments="")
    (tmp_path / "typo.toml").write_text("sigam = 2\n")
    (tmp_path / "quoted.toml").write_text('sigma = "2"\n')
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "report.html").write_text("three years of work")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("command", MISTAKES)
def test_one_message_and_nothing_changed(desk, monkeypatch, capsys, command):
    # Starting workers for each would take minutes; the test below goes through a real cluster.
    monkeypatch.setattr(cluster_options, "session", lambda **_: nullcontext())
    monkeypatch.setattr(setting_options, "start_fork_server", lambda: None)
    monkeypatch.setattr(sys, "argv", ["hydrodask", *command.split()])
    before = contents(desk)
    with pytest.raises(SystemExit) as exit:
        main()
    [message] = capsys.readouterr().err.splitlines()
    assert exit.value.code == 2
    for words in MISTAKES[command]:
        assert words in message
    assert contents(desk) == before


@pytest.mark.slow
def test_a_mistake_leaves_an_earlier_run_whole(desk):
    assert run_cli(*LEARN.split(), "--no-validate", "--no-report", "--workers", 1).returncode == 0
    before = contents(desk)
    done = run_cli(*LEARN.split(), "--sigma", 300, "--workers", 1)
    assert done.returncode == 2
    [message] = [line for line in done.stderr.splitlines() if not line.endswith(": done")]
    assert message.startswith("Error: σ must be")
    assert contents(desk) == before


@pytest.mark.slow
def test_help_imports_no_numerical_library():
    check = "import sys, hydrodask.cli.app; print({'numpy', 'dask', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "set()"
