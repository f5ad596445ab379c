"""Each new kind of physics against a closed form, in both built-in solvers."""

import numpy as np
import pytest

from hydrodask import Model, Noise, Signal
from hydrodask.simulation.forecast import forecast
from tests.simulation.recordings import Recording, box

TAU = 2 * np.pi
both = pytest.mark.parametrize(("solver", "error"), [("spectral", 1e-4), ("volumes", 1e-2)])


def last(model, start, frames, end, name, **options):
    result = forecast(model, start, frames, [0, end], **options)
    assert result.failure is None
    return result.values[name][0, -1]


@both
def test_a_damped_wave(solver, error):
    frames, x = box("wall", (-1.3, TAU - 1.3, 48))
    model = Model({"u": "4*lap(u) - 0.2*dt(u)"}, orders={"u": 2}, dimensions=1)
    shape = np.cos(1.5 * (x + 1.3))
    found = last(model, {"u": shape, "dt(u)": -0.1 * shape}, frames, 2, "u", solver=solver)
    assert np.abs(found - shape * np.exp(-0.2) * np.cos(2 * np.sqrt(9 - 0.01))).max() < error


@both
@pytest.mark.parametrize("boundary", ["periodic", "wall"])
def test_taylor_green_vortices_need_their_pressure(solver, error, boundary):
    frames, x, y = box(boundary, (0, TAU, 32), (0, TAU, 32))
    model = Model({"v": "-advect(v,v) + 0.1*lap(v)"}, incompressible="v")
    v = np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])
    found = last(model, {"v": v}, frames, 1, "v", solver=solver)
    assert np.abs(found - v * np.exp(-0.2)).max() < error


def test_a_beltrami_flow_in_three_dimensions():
    frames, x, y, z = box("periodic", *[(0, TAU, 8)] * 3)
    model = Model({"v": "-advect(v,v) + 0.1*lap(v)"}, incompressible="v", dimensions=3)
    v = np.array([np.sin(z) + np.cos(y), np.sin(x) + np.cos(z), np.sin(y) + np.cos(x)])
    assert np.abs(last(model, {"v": v}, frames, 1, "v") - v * np.exp(-0.1)).max() < 1e-6


@both
def test_a_relation_is_substituted(solver, error):
    frames, x = box("periodic", (0, TAU, 48))
    model = Model({"rho": "-div(j)"}, relations={"j": "2*rho*ex - 0.3*grad(rho)"}, dimensions=1)
    found = last(model, {"rho": 2 + np.sin(x)}, frames, 1, "rho", solver=solver)
    assert np.abs(found - 2 - np.exp(-0.3) * np.sin(x - 2)).max() < error


def test_a_relation_that_holds_its_own_field_is_solved():
    frames, x = box("periodic", (0, TAU, 16))
    model = Model({"u": "-c"}, relations={"c": "lap(c) + u"}, dimensions=1)
    found = last(model, {"u": 1 + np.sin(2 * x)}, frames, 1, "u")
    assert np.abs(found - np.exp(-1) - np.exp(-1 / 5) * np.sin(2 * x)).max() < 1e-4


@both
def test_formulas_signals_and_inputs_follow_time(solver, error):
    empty, x = box("periodic", (0, TAU, 48))
    time = np.array([0, 0.3, 2])
    frames = Recording(empty.domain, empty.nodes, time, c=np.outer(time, np.cos(x)))
    model = Model(
        {"u": "u*cos(t)*sin(x) + u*c + u*on", "w": "1/w"},
        fields={"u": 0, "w": 0, "c": 0},
        dimensions=1,
        derived={"on": Signal((0, 0.5, 1), (0, 1, 0))},
    )
    start = {"u": np.ones(48), "w": 2 + np.cos(x)}
    values = forecast(model, start, frames, [0, 1], solver=solver).values
    exact = np.exp(np.sin(1) * np.sin(x) + np.cos(x) / 2 + 0.5)
    assert np.abs(values["u"][0, -1] - exact).max() < error
    assert np.abs(values["w"][0, -1] - np.sqrt(start["w"] ** 2 + 2)).max() < error


@pytest.mark.parametrize("solver", ["spectral", "volumes"])
@pytest.mark.parametrize("boundary", ["periodic", "wall"])
def test_diffusing_particles_keep_poisson_statistics(solver, boundary):
    frames, x, _ = box(boundary, (0, 8, 15), (0, 8, 15))
    model = Model({"rho": "0.5*lap(rho)"}, noise={"rho": Noise(1.0, True, "rho")})
    start, times = {"rho": np.full(x.shape, 400.0)}, np.arange(120) / 2
    runs = [forecast(model, start, frames, times, seed=s, solver=solver) for s in (1, 1, None)]
    rho = runs[0].values["rho"][0]
    assert rho[20:].var() == pytest.approx(400 * (15 / 8) ** 2, rel=0.05)
    assert np.abs(rho.mean(axis=(1, 2)) - 400).max() < 1e-9
    assert np.array_equal(runs[1].values["rho"][0], rho)
    assert np.ptp(runs[2].values["rho"]) < 1e-9


@pytest.mark.parametrize("solver", ["spectral", "volumes"])
def test_a_noisy_oscillator_has_its_temperature(solver):
    frames, x = box("periodic", (0, 5, 201))
    model = Model({"u": "-4*u - dt(u)"}, orders={"u": 2}, noise={"u": Noise(0.3)}, dimensions=1)
    start = {"u": 0 * x, "dt(u)": 0 * x}
    result = forecast(model, start, frames, np.arange(30), seed=0, members=2, solver=solver)
    u = result.values["u"]
    assert u[:, 8:].var() == pytest.approx(0.09 / (2 * 4) * 201 / 5, rel=0.07)
    assert abs(np.corrcoef(u[:, 8:].reshape(2, -1))[0, 1]) < 0.1


@pytest.mark.parametrize("solver", ["spectral", "volumes"])
@pytest.mark.parametrize("equation", ["-lap(u)", "u^3", "1e9*u*dx(u) + 1e6*dx(lap(u))"])
def test_an_unsound_model_fails_with_a_sentence(solver, equation):
    frames, x = box("periodic", (0, TAU, 32))
    model = Model({"u": equation}, dimensions=1)
    result = forecast(model, {"u": np.exp(np.sin(x))}, frames, [0, 100], solver=solver)
    assert result.failure.startswith(("The simulation blew up at", "The simulation stalled at"))
    assert np.isnan(result.values["u"][0, -1]).all()


@pytest.mark.parametrize(
    ("equation", "boundary", "least", "solver"),
    [
        ("lap(rho) + rho - rho^2", "wall", 0.03, "spectral"),
        ("lap(rho) + rho - rho^2", "wall", 0.01, "volumes"),
        ("lap(rho)", "periodic", 0, "spectral"),
        ("lap(rho)", "wall/open", 1, "volumes"),
        ("-rho*dx(rho)", "periodic", 1, "volumes"),
        ("sin(x)*rho", "periodic", 1, "spectral"),
        ("sin(x)*rho", "wall", 1, "volumes"),
        ("dx(x*rho) + lap(rho)", "periodic", 1, "volumes"),
    ],
)
def test_the_solver_suits_the_terms_and_the_data(equation, boundary, least, solver):
    frames, x = box(boundary, (0, TAU, 64))
    start = {"rho": 1 + least + np.cos(x)}
    assert forecast(Model({"rho": equation}, dimensions=1), start, frames, [0]).solver == solver
