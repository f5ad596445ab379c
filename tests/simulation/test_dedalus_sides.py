"""Dedalus on Chebyshev and disc bases, against closed forms and against the built-in solvers."""

import numpy as np
import pytest
from scipy.special import jn_zeros, jnp_zeros, jv, jvp

from hydrodask import Model
from hydrodask.domain import Domain, parse_boundary
from hydrodask.estimates.frames import GridFrames
from hydrodask.geometry.arenas import Disc, parse_arena
from hydrodask.geometry.sides import parse_side
from hydrodask.simulation.forecast import forecast
from hydrodask.storage.fields import as_field_store
from hydrodask.storage.layout import field_dataset

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("real_dedalus")]

BOX, DISC = ((-1.3, 2.9), (1.0, 5.2)), Disc(0.8, 3.1, 2.0)
TIMES = np.array([10.0, 10.5, 11.0])


def domain_of(boundary, arena=None):
    if arena:
        return Domain(BOX, ("wall",) * 2).with_arena(arena, parse_side(boundary))
    return Domain(BOX, parse_boundary(boundary, 2))


def frames_of(domain, fields, size=32, times=TIMES):
    """`fields(t, x, y)` gives arrays, with t from the start and x and y from the centre."""
    nodes = [domain.even_nodes(axis, size) for axis in (0, 1)]
    x, y = np.meshgrid(nodes[0] - DISC.x, nodes[1] - DISC.y, indexing="ij")
    states = [fields(time - times[0], x, y) for time in times]
    inside = np.where(domain.inside(nodes), 1, np.nan)
    arrays = {name: np.array([each[name] for each in states]) * inside for name in states[0]}
    return GridFrames(as_field_store(field_dataset(arrays, time=times, nodes=nodes, domain=domain)))


def run(model, frames, solver="dedalus", **options):
    start = {name: values[0] for name, values in frames.read(0, 1).items()}
    result = forecast(model, start, frames, frames.time[[0, -1]], solver=solver, **options)
    assert result.failure is None, result.failure
    return {name: values[0] for name, values in result.values.items()}


def gap(ours, theirs):
    """The rms difference at the end, as a share of how much the fields changed."""
    assert all((np.isnan(ours[name][-1]) == np.isnan(theirs[name][-1])).all() for name in ours)
    return max(
        np.sqrt(
            np.nansum((each[-1] - theirs[name][-1]) ** 2) / np.nansum((each[-1] - each[0]) ** 2)
        )
        for name, each in ours.items()
    )


def model_of(equations, **options):
    return Model(equations, dimensions=2, **options)


def test_sound_in_a_dish():
    """No term diffuses, so the wall holds the normal flow and nothing else."""
    k = jnp_zeros(2, 1)[0] / 2

    def wave(t, x, y):
        r, angle = np.hypot(x, y), np.arctan2(y, x)
        radial, around = (
            jvp(2, k * r) * np.cos(2 * angle),
            -2 * jv(2, k * r) / (k * r) * np.sin(2 * angle),
        )
        flow = (radial + 1j * around) * np.exp(1j * angle) * -np.sin(k * t + 1)
        return {
            "rho": 3 + jv(2, k * r) * np.cos(2 * angle) * np.cos(k * t + 1),
            "p": [flow.real, flow.imag],
        }

    frames = frames_of(domain_of("wall", DISC), wave, 24, np.array([0.0, 2.5]))
    model = model_of({"rho": "-div(p)", "p": "-grad(rho)"})
    assert gap(run(model, frames, tolerance=1e-4), frames.read(0, 2)) < 0.005


def test_a_disc_held_at_a_value():
    k = jn_zeros(1, 1)[0] / 2

    def mode(t, x, y):
        r = np.hypot(x, y)
        return {"u": 0.7 + np.exp(-0.2 * k**2 * t) * jv(1, k * r) * y / r}

    frames = frames_of(domain_of("value:u=0.7", DISC), mode)
    assert gap(run(model_of({"u": "0.2*lap(u)"}), frames), frames.read(0, 3)) < 0.001


def test_a_value_a_flux_and_walls_meet_in_the_corners_of_a_box():
    def mode(t, x, y):
        x, y, k = x + 2.1, y + 2.1, np.pi / 4.2
        wave = np.sin(k * x / 2) * np.cos(2 * k * y) * np.exp(-0.3 * 4.25 * k**2 * t)
        return {"u": 1 + 2 * x + wave}

    frames = frames_of(domain_of("value:u=1/flux:u=0.6,wall"), mode, 20)
    assert gap(run(model_of({"u": "0.3*lap(u)"}), frames, ranks=2), frames.read(0, 3)) < 0.001


def test_open_sides_follow_the_recording():
    def front(t, x, y):
        return {"u": 1 - np.tanh(y - 1.5 - t) + 0 * x}

    frames = frames_of(domain_of("periodic,open"), front, 24, times=np.linspace(0, 1, 21))
    model = model_of({"u": "-u*dy(u) + 0.5*lap(u)"})
    assert gap(run(model, frames, tolerance=1e-4), frames.read(0, 21)) < 0.005


def blobs(t, x, y):
    bump = np.exp(-2 * (x - 0.3) ** 2 - 3 * (y + 0.2) ** 2)
    return {"rho": 1 + bump, "p": [0.5 * bump, x * bump]}


FLOCK = {
    "rho": "-div(p) + 0.05*lap(rho) + 0.02*lap(rho^2)",
    "p": "0.3*rho*p - dot(p,p)*p + 0.7*perp(p) - 0.5*grad(rho) - 0.4*advect(p,p) + 0.1*lap(p)",
}


@pytest.mark.parametrize(
    ("boundary", "arena"),
    [("wall", None), ("periodic,value:rho=1:p=0/flux:rho=0.05", None), ("wall", DISC)],
    ids=["box", "channel", "disc"],
)
def test_the_solvers_agree(boundary, arena):
    """Finite volumes need more cells than Dedalus needs modes."""
    domain, model, times = domain_of(boundary, arena), model_of(FLOCK), np.array([0.0, 1.0])
    theirs = run(
        model, frames_of(domain, blobs, 24, times), ranks=2 if arena else 1, tolerance=1e-3
    )
    ours = run(model, frames_of(domain, blobs, 72, times), "builtin")
    same = (..., slice(0 if domain.periodic[0] else 1, None, 3), slice(1, None, 3))
    assert gap(theirs, {name: values[same] for name, values in ours.items()}) < 0.01


def test_every_operator_means_the_same_in_both_solvers():
    def waves(t, x, y):
        a, b = np.sin(2 * np.pi * x / 4.2 + 1), np.cos(2 * np.pi * (x + y) / 4.2)
        q = [[a * b, a + b], [a + b, -a * b]]
        return {"c": 1 + 0.3 * a * b, "v": [b, -b], "Q": 0.3 * np.array(q)}

    model = model_of(
        {
            "c": "curl(v) + cross(v,grad(c)) - ddot(Q,grad(v)) - c/(1+c) + sin(3*t) + max(c,0.5)",
            "v": "-advect(v,v) + div(Q) + c*ex + 0.1*lap(v) + dot(Q,v)",
            "Q": "traceless(grad(v)) + perp(Q) - dx(Q) + traceless(outer(v,v)) + 0.1*lap(Q)",
        },
        incompressible=("v",),
    )
    frames = frames_of(domain_of("periodic"), waves, 24, np.array([2.0, 2.3]))
    assert gap(run(model, frames, tolerance=1e-4), run(model, frames, "spectral")) < 0.002


@pytest.mark.parametrize(
    ("equation", "domain", "named"),
    [
        ("dx(dx(dx(u)))", domain_of("value:0,periodic"), "the term dx(dx(dx(u)))"),
        ("atan2(u,x)", domain_of("periodic"), "the term atan2(u,x)"),
        ("lap(u)", domain_of("wall", parse_arena("POLYGON ((0 2, 2 2, 1 4, 0 2))")), "a polygon"),
    ],
)
def test_what_dedalus_cannot_express_is_named(equation, domain, named):
    frames = frames_of(domain, lambda t, x, y: {"u": x + y})
    start = {"u": frames.read(0, 1)["u"][0]}
    assert (
        named in forecast(model_of({"u": equation}), start, frames, TIMES, solver="dedalus").failure
    )


def test_a_pressure_between_walls_that_hold_the_flow():
    """Poiseuille's flow under a push, and a shear wave that decays on it."""

    def flow(t, x, y):
        wave = np.sin(np.pi * y / 2.1) * np.exp(-0.5 * (np.pi / 2.1) ** 2 * t)
        return {"v": [2.1**2 - y**2 + wave, 0 * x]}

    model = model_of({"v": "-advect(v,v) + 0.5*lap(v) + ex + ey"}, incompressible=("v",))
    frames = frames_of(domain_of("periodic,value:0"), flow, 16)
    assert gap(run(model, frames), frames.read(0, 3)) < 0.005
