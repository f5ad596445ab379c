"""The finite-volume solver against exact solutions, and against the spectral solver."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0, jn_zeros, jnp_zeros, jv, jvp

from hydrodask import Model
from hydrodask.geometry.arenas import Disc, parse_arena
from hydrodask.geometry.sides import parse_side
from hydrodask.model.derived import evaluate
from hydrodask.simulation.forecast import forecast
from hydrodask.simulation.volumes.machine import FUNCTIONS
from hydrodask.terms import formula
from tests.simulation.recordings import Recording, box

TAU = 2 * np.pi


def run(equations, start, frames, times, tolerance=None, **model):
    model = Model(equations, dimensions=len(frames.nodes), **model)
    result = forecast(model, start, frames, times, solver="volumes", tolerance=tolerance)
    assert result.failure is None
    return {name: values[0] for name, values in result.values.items()}


def burgers(t, x):
    """Cole and Hopf's solution of u_t = -u u_x + 0.1 u_xx."""
    wave = 0.8 * np.exp(-0.1 * t)
    return 0.2 * wave * np.sin(x) / (1 + wave * np.cos(x))


def soliton(t, x):
    return 0.5 / np.cosh(0.5 * (x - t)) ** 2


def cosine(rate):
    return lambda t, x: 2 + np.exp(-rate * t) * np.cos(2 * x)


@pytest.mark.parametrize(
    ("equation", "exact", "boundary", "bounds", "order"),
    [
        ("0.1*lap(u)", cosine(0.4), "wall", (0, TAU), 4),
        ("-0.05*lap(lap(u))", cosine(0.8), "wall", (0, TAU), 4),
        ("-dx(u)", lambda t, x: np.tanh(x - t), "open", (-3, 3), 2),
        ("-u*dx(u) + 0.1*lap(u)", burgers, "periodic", (0, TAU), 2),
        ("-u*dx(u) + 0.1*lap(u)", burgers, "open", (1, 4.5), 2),
        ("-u*dx(u) + 0.1*lap(u)", burgers, "value:0", (0, np.pi), 2),
        ("-6*u*dx(u) - dx(lap(u))", soliton, "open", (-5, 6), 2),
        ("-0.05*lap(lap(u))", cosine(0.8), "open", (0.3, 4), 2),
    ],
)
def test_the_error_falls_with_the_order_of_the_scheme(equation, exact, boundary, bounds, order):
    errors, time = [], np.linspace(0, 1, 201)
    for cells in (24, 48):
        empty, x = box(boundary, (*bounds, cells))
        frames = Recording(empty.domain, empty.nodes, time, u=exact(time[:, None], x))
        found = run({"u": equation}, {"u": exact(0, x)}, frames, [0, 1], 1e-9)["u"][-1]
        errors.append(np.sqrt(np.mean((found - exact(1, x)) ** 2)))
    assert errors[1] < 2e-3
    assert np.log2(errors[0] / errors[1]) > order - 0.25


def test_nodes_that_crowd_at_open_sides():
    domain, time = box("open", (1, 4.5, 4))[0].domain, np.linspace(0, 2, 41)
    x = domain.nodes(0, 48)
    frames = Recording(domain, [x], time, u=burgers(time[:, None], x))
    found = run({"u": "-u*dx(u) + 0.1*lap(u)"}, {"u": burgers(0, x)}, frames, time[::8])["u"]
    assert np.abs(found - frames.fields["u"][::8]).max() < 1e-3


def test_a_jam_enters_from_downstream_at_the_speed_of_its_shock():
    empty, x = box("open", (0, 10, 100))
    time = np.array([0, 1e-6, 10])
    # The far side jams. Waves leave through the near one, so its values must not matter.
    rho = np.array([0.7 + 0 * x, *[np.where(x > 5, 0.95, 0.8)] * 2])
    frames = Recording(empty.domain, empty.nodes, time, rho=rho)
    law = {"relations": {"v": "s*ex"}, "derived": {"s": "1 - abs(rho)"}}
    found = run({"rho": "-div(rho*v)"}, {"rho": rho[0]}, frames, [0, 8], **law)["rho"][-1, 1:]
    front = 9.9 + (1 - 0.7 - 0.95) * 8
    assert np.abs(found - np.where(x > front, 0.95, 0.7)[1:])[abs(x - front)[1:] > 0.3].max() < 2e-3
    assert 0.7 - 1e-3 < found.min() < found.max() < 0.95 + 1e-9


def test_a_green_light_opens_a_fan():
    frames, x = box("wall", (-2, 2, 160))
    start = {"rho": np.where(x < 0, 1.0, 0.0)}
    found = run({"rho": "-dx(rho) + dx(rho^2)"}, start, frames, [0, 1])["rho"]
    assert np.abs(found[-1] - np.clip((1 - x) / 2, 0, 1)).mean() < 3e-3
    assert found.min() >= 0
    assert found[-1].sum() == pytest.approx(80, rel=1e-13)


def test_a_dam_breaks_as_stoker_found():
    frames, x = box("value:q=0", (-2, 2, 200))
    equations = {"rho": "-dx(q)", "q": "-dx(q^2/rho) - 0.5*dx(rho^2)"}
    rho = run(equations, {"rho": np.where(x < 0, 2.0, 1.0), "q": 0 * x}, frames, [0, 1])["rho"][-1]
    assert np.abs(rho[(x > -0.5) & (x < 1.2)] - 1.45384).max() < 5e-3
    assert x[np.argmax(rho < 1.227)] == pytest.approx(1.33557, abs=0.03)


def test_a_front_advances_into_empty_space():
    frames, x = box("wall", (-4, 4, 160))

    def barenblatt(t):
        return np.maximum(1 - x**2 / (12 * t ** (2 / 3)), 0) / t ** (1 / 3)

    found = run({"rho": "lap(rho^2)"}, {"rho": barenblatt(0.05)}, frames, [0.05, 0.5])["rho"]
    assert np.abs(found[-1] - barenblatt(0.5)).mean() < 1e-3
    assert found.min() >= 0
    assert found[-1, np.abs(x) > 3.1].max() < 1e-9
    assert found[-1].sum() == pytest.approx(found[0].sum(), rel=1e-13)


def test_a_flux_out_of_empty_cells_is_reported():
    frames, x = box("periodic", (0, TAU, 32))
    model = Model({"rho": "-div(p)", "p": "0"}, dimensions=1)
    start = {"rho": 1 + 0 * x, "p": np.sin(x)[None]}
    early, late = (forecast(model, start, frames, [0, t], solver="volumes") for t in (0.9, 2))
    assert (early.overdrawn, early.warnings) == (0, ())
    assert late.overdrawn > 0.1
    assert "drew on empty cells" in late.warnings[0]
    assert late.values["rho"].min() >= 0
    assert late.values["rho"][0, -1].mean() == pytest.approx(1, rel=1e-13)


def test_given_values_and_fluxes_reach_their_steady_state_however_stiff():
    frames, x = box("flux:3/value:2", (1, 2, 200))
    model = Model({"u": "6*lap(u)"}, dimensions=1)
    result = forecast(model, {"u": 0 * x}, frames, [0, 2], max_steps=10_000)
    # Plain explicit steps would number a million.
    error = np.abs(result.values["u"][0, -1] - (2 + (2 - x) / 2))
    # Beside a given flux the mirror image has a kink, which the first cells feel.
    assert error[:5].max() < 0.1 * 0.5 / 200
    assert error[5:].max() < 1e-8


@pytest.mark.parametrize("rim", ["wall", "value:0"])
def test_a_mode_of_a_disc_decays_at_its_rate(rim):
    empty, x, y = box("wall", (-1.1, 1.1, 48), (-1.1, 1.1, 48))
    frames = Recording(empty.domain.with_arena(Disc(0, 0, 1), parse_side(rim)), empty.nodes)
    r, k = np.hypot(x, y), jnp_zeros(1, 1)[0] if rim == "wall" else jn_zeros(0, 1)[0]
    mode = np.where(r < 1, jv(1, k * r) * x / r if rim == "wall" else j0(k * r), np.nan)
    found = run({"u": "lap(u)"}, {"u": mode}, frames, [0, 1 / k**2])["u"][-1]
    assert np.array_equal(np.isnan(found), r > 1)
    assert np.nanmax(np.abs(found - mode / np.e)) < 0.005 * np.nanmax(mode)


def dish(cells):
    empty, x, y = box("wall", (-1, 1, cells), (-1, 1, cells))
    frames = Recording(empty.domain.with_arena(Disc(0, 0, 1)), empty.nodes)
    return frames, np.hypot(x, y), np.arctan2(y, x)


def test_a_swirl_slips_along_a_curved_wall():
    (frames, r, angle), k = dish(32), jnp_zeros(1, 1)[0]
    p = jv(1, k * r) * np.array([-np.sin(angle), np.cos(angle)])
    found = run({"p": "lap(p)"}, {"p": p}, frames, [0, 1 / k**2])["p"][-1]
    assert np.nanmax(np.abs(found - p / np.e)) < 0.01 * p.max()


def test_sound_rings_in_a_dish():
    (frames, r, angle), k = dish(32), jnp_zeros(2, 1)[0]
    shape = jv(2, k * r) * np.cos(2 * angle)
    flow = jvp(2, k * r) * np.cos(2 * angle) - 2j * jv(2, k * r) / (k * r) * np.sin(2 * angle)
    flow *= -np.sin(1) * np.exp(1j * angle)
    start = {"rho": 3 + shape * np.cos(1), "p": np.array([flow.real, flow.imag])}
    rho = run({"rho": "-div(p)", "p": "-grad(rho)"}, start, frames, [0, 1.2])["rho"]
    assert np.nanmax(np.abs(rho[-1] - 3 - shape * np.cos(1.2 * k + 1))) < 0.015 * shape.max()
    assert np.nanmean(rho[-1]) == pytest.approx(np.nanmean(rho[0]), rel=1e-13)


@pytest.mark.parametrize("turning", ["", "- 1e-9*div(perp(p))"], ids=["smooth wall", "steps"])
def test_rough_sound_in_a_dish_gains_no_energy(turning):
    frames, r, _ = dish(20)
    start = {"rho": np.random.default_rng(0).normal(20, 1, r.shape), "p": np.array([0 * r] * 2)}
    found = run({"rho": f"-div(p) {turning}", "p": "-grad(rho)"}, start, frames, [0, 30], 1e-3)
    energy = np.nanvar(found["rho"], axis=(1, 2)) + 2 * np.nanmean(found["p"] ** 2, axis=(1, 2, 3))
    assert energy[1] < energy[0]


def test_a_drift_into_a_curved_wall_settles_as_boltzmann_says():
    frames, r, angle = dish(32)
    rho = run({"rho": "lap(rho) + 2*dy(rho)"}, {"rho": 1 + 0 * r}, frames, [0, 4])["rho"][-1]
    level = rho * np.exp(2 * r * np.sin(angle))
    assert np.nanstd(level) < 0.01 * np.nanmean(level)


def test_swimmers_keep_their_mass_around_an_obstacle():
    empty, x, y = box("periodic,wall", (0, 8, 32), (0, 6, 24))
    arena = parse_arena("POLYGON ((0 0, 8 0, 8 6, 0 6, 0 0), (3 2, 5.2 2.4, 4 4.3, 3 2))")
    frames = Recording(replace(empty.domain, arena=arena), empty.nodes)
    equations = {"rho": "-div(p)", "p": "-0.3*p - 0.5*grad(rho)"}
    start = {"rho": 1 + np.exp(-((x - 1.5) ** 2) - (y - 3) ** 2), "p": np.zeros((2, *x.shape))}
    rho = run(equations, start, frames, [0, 5, 100])["rho"]
    assert np.ptp(np.nansum(rho, axis=(1, 2))) < 1e-10
    assert np.nanstd(rho[-1]) < 0.05 * np.nanstd(rho[0])


def test_a_flow_seen_through_a_window():
    empty, x, y = box("open", (0.4, 3.9, 28), (1, 4, 24))
    time = np.linspace(0, 1, 41)
    t = time[:, None, None]
    vortices = np.stack([np.sin(x - t) * np.cos(y), -np.cos(x - t) * np.sin(y)], axis=1)
    v = vortices * np.exp(-0.1 * t[:, None]) + np.array([1, 0])[:, None, None]
    frames = Recording(empty.domain, empty.nodes, time, v=v)
    found = run(
        {"v": "-advect(v,v) + 0.05*lap(v)"}, {"v": v[0]}, frames, [0, 1], incompressible="v"
    )
    assert np.abs(found["v"][-1] - v[-1]).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("boundary", "cells"), [("periodic,wall", 32), ("periodic,wall,wall", 16)])
def test_vectors_and_tensors_agree_with_the_spectral_solver(boundary, cells):
    dimensions = boundary.count(",") + 1
    frames, x, y, *_ = box(
        boundary, (0, TAU, 2 * cells), *[(0, np.pi, cells // 2)] * (dimensions - 1)
    )
    equations = {
        "rho": "-div(p) + 0.1*div(div(Q)) + 0.1*lap(rho^2)",
        "p": "-0.5*grad(rho) - div(Q) - advect(p,p) - dot(p,p)*p + 0.2*grad(div(p))",
        "Q": "-Q - traceless(grad(p)) + traceless(outer(p,p)) - 0.001*lap(lap(Q))",
    }
    p = np.zeros((dimensions, *x.shape))
    p[:2] = 0.3 * np.sin(x) * np.cos(y), 0.2 * np.cos(x + 1) * np.sin(y)
    start = {"rho": 1 + 0.3 * np.cos(x) * np.cos(y), "p": p, "Q": np.zeros((dimensions, *p.shape))}
    model = Model(equations, dimensions=dimensions)
    ours, theirs = (forecast(model, start, frames, [0, 0.5], solver=s) for s in ("volumes", "auto"))
    assert theirs.solver == "spectral"
    for name, values in theirs.values.items():
        error = (ours.values[name] - values)[0, -1].std() / values[0, -1].std()
        assert error < 0.01 * (32 / cells) ** 2, name


def test_the_machine_computes_every_function_as_numpy_does():
    assert set(formula.FUNCTIONS) < set(FUNCTIONS)
    frames, x = box("wall", (0.1, 1.4, 8))
    texts = [f"{f}({'x,0.7' if n == 2 else 'x-0.05'})" for f, n in formula.FUNCTIONS.items()]
    for text in [*texts, "-x^pi/(2+x)*3"]:
        found = run({"u": "s"}, {"u": 0 * x}, frames, [0, 1], derived={"s": text})["u"][-1]
        np.testing.assert_allclose(found, evaluate(text, {}, frames.nodes, 0), rtol=1e-12)


def test_the_result_is_smooth_enough_in_a_coefficient_for_finite_differences():
    frames, x = box("wall", (0, 1900, 38))
    start = {"rho": 500.0 * (np.abs(x - 950) > 300)}
    model = Model({"rho": "500*lap(rho) + 0.05*rho - 3e-5*rho^2"}, dimensions=1)
    models = [model.with_coefficients({"rho": {"lap(rho)": 500 + k / 2}}) for k in range(20)]
    ends = np.array([forecast(m, start, frames, [0, 24, 48]).values["rho"][0, -1] for m in models])
    slopes = np.diff(ends, axis=0)
    assert np.abs(np.diff(slopes, axis=0)).max() < 0.02 * np.abs(slopes).max()
