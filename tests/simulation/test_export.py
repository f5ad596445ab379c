"""Exported scripts run in a Python that cannot import hydrodask."""

import ast
import os
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

import hydrodask as hd
from hydrodask.domain import Domain
from hydrodask.geometry.arenas import Disc
from hydrodask.geometry.sides import parse_side
from hydrodask.simulation.initial import noisy_state
from tests.namespaces import loopback_only
from tests.support import missing

WITHOUT_US = (
    "import runpy, sys; sys.modules['hydrodask'] = None; sys.argv.pop(0); "
    "runpy.run_path(sys.argv[0], run_name='__main__')"
)
TARGETS = ["dedalus", "py-pde"]


@pytest.fixture
def run(request, tmp_path):
    def run_script(model, target, start=None, **options):
        if target == "dedalus":
            request.getfixturevalue("real_dedalus")
        elif not find_spec("pde"):
            missing("py-pde is not installed")
        hd.export(model, target, tmp_path / "run.py", **options)
        arguments = []
        if start:
            np.savez(tmp_path / "start.npz", **start)
            arguments = [tmp_path / "start.npz"]
        command = [*loopback_only(), sys.executable, "-c", WITHOUT_US, tmp_path / "run.py"]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "NUMBA_DISABLE_JIT": "1"}
        done = subprocess.run(
            [*command, *arguments], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        with np.load(tmp_path / "run.npz") as frames:
            return dict(frames)

    return run_script


def gap(frames, fields, name):
    ours = fields[name].to_numpy()
    return np.linalg.norm(frames[name][-1] - ours[-1]) / np.linalg.norm(ours[-1] - ours[-1].mean())


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
def test_the_published_vortex_model_agrees_with_simulate(run, target):
    model, options = hd.Model.example("chiral-pde8"), {"box": [0, 50, 0, 50], "duration": 30}
    options["grid"] = 24
    start = noisy_state(model, Domain(((0, 50),) * 2, ("periodic",) * 2), (24, 24), noise=0.1)
    frames = run(model, target, start, interval=10, **options)
    fields = hd.simulate(model, start, interval=10, noise=0, **options)
    np.testing.assert_allclose(frames["time"], fields.time)
    np.testing.assert_allclose(frames["x"], fields.x, atol=1e-9)
    assert max(gap(frames, fields, name) for name in ("rho", "p")) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
def test_sides_formulas_and_awkward_names(run, target):
    """The steady state of ∂t u = u'' + sin(x), between a value and a flux."""
    model = hd.Model({"lambda": "lap(lambda) + sin(x)"}, dimensions=1)
    options = {"box": [0, 1], "boundary": "value:lambda=2/flux:lambda=0.5", "grid": 16}
    frames = run(model, target, duration=4, interval=1, **options)
    x = frames["x"]
    np.testing.assert_allclose(frames["lambda_"][-1], 2 + np.sin(x) + (0.5 - np.cos(1)) * x, 1e-3)


@pytest.mark.slow
def test_py_pde_mirrors_tensors_at_a_wall(run):
    equations = {
        "c": "-div(c*v) + curl(v)*cross(v,grad(c)) - ddot(Q,grad(v)) - c/(1+c) + dx(c)",
        "v": "-advect(v,v) + div(Q) + 0.1*lap(v) + dot(Q,v) - grad(c)",
        "Q": "traceless(grad(v)) + traceless(outer(v,v)) + 0.1*lap(Q)",
    }
    model = hd.Model(equations, fields={"c": 0, "v": 1, "Q": 2}, dimensions=2)
    x, y = np.meshgrid(
        np.arange(48) / 24 * np.pi, (np.arange(24) + 0.5) / 24 * np.pi, indexing="ij"
    )
    start = {"c": 1 + np.cos(x) * np.cos(y) / 2, "v": np.array([np.cos(y), np.sin(x) * np.sin(y)])}
    options = {"box": [0, 2 * np.pi, 0, np.pi], "boundary": "periodic,wall", "grid": (48, 24)}
    options |= {"duration": 1e-3, "interval": 1e-3}
    start["Q"] = np.zeros((2, 2, 48, 24))
    frames, fields = (
        run(model, "py-pde", start, **options),
        hd.simulate(model, start, noise=0, **options),
    )
    for name in equations:
        theirs, ours = (each[-1] - each[0] for each in (frames[name], fields[name].to_numpy()))
        assert np.linalg.norm(theirs - ours) < 0.02 * np.linalg.norm(ours)


@pytest.mark.slow
def test_a_flow_on_a_disc_with_a_pressure(run):
    disc = Domain(((0, 2),) * 2, ("wall",) * 2).with_arena(Disc(1, 1, 1), parse_side("value:u=0"))
    equations = {"u": "lap(u) + 4 - advect(v,u)", "v": "lap(v) + grad(u)"}
    model = hd.Model(equations, dimensions=2, geometry=disc, incompressible=("v",))
    frames = run(model, "dedalus", duration=2, interval=1, grid=8)
    assert np.abs(frames["u"][-1] - (1 - frames["r"] ** 2)).max() < 1e-3


@pytest.mark.parametrize("target", TARGETS)
def test_text_of_the_users_stays_text(tmp_path, target):
    label = 'coding: utf-7 """\nimport os\r\x0craise SystemExit'
    equations = {"np": "lap(np) + exit", "exit": "-exit*d3", "d3": "ﬁ", "ﬁ": "-np", "x": "x"}
    hd.export(hd.Model(equations, dimensions=2, info={"label": label}), target, tmp_path / "a.py")
    text = (tmp_path / "a.py").read_text()
    nodes = list(ast.walk(ast.parse(text)))
    assert not any(isinstance(node, ast.Raise) for node in nodes)
    stored = {
        node.id
        for node in nodes
        if isinstance(getattr(node, "ctx", 0), ast.Store) and hasattr(node, "id")
    }
    assert {"np_", "exit", "x_"} <= stored
    assert not {"np", "fi"} & stored
    assert "# The model's np is np_ here." in text


@pytest.mark.parametrize(
    ("target", "equation", "options", "named"),
    [
        ("dedalus", "contract('ijk,jk->i',grad(grad(v)),grad(v))", {}, "the term contract"),
        ("py-pde", "grad(div(perp(v)))", {"boundary": "wall"}, r"the term grad\(div\(perp"),
        ("fenics", "v", {}, "dedalus or py-pde"),
    ],
)
def test_what_a_target_cannot_express_is_named(tmp_path, target, equation, options, named):
    model = hd.Model({"v": equation}, fields={"v": 1}, dimensions=2)
    with pytest.raises(hd.InputError, match=named):
        hd.export(model, target, tmp_path / "a.py", **options)
    assert not list(tmp_path.iterdir())


def test_an_edited_script_is_kept_and_noise_is_named(tmp_path):
    model = hd.Model({"h": "lap(h)"}, dimensions=1, noise={"h": hd.Noise(0.1)})
    assert "noise of h is left out" in hd.export(model, "py-pde", tmp_path / "a.py")[-1]
    (tmp_path / "a.py").write_text("mine")
    with pytest.raises(hd.InputError, match="your edits"):
        hd.export(model, "py-pde", tmp_path / "a.py")
    assert (tmp_path / "a.py").read_text() == "mine"
