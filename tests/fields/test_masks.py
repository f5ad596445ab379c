import numpy as np
import pytest
from scipy.special import jnp_zeros, jv

import hydrodask as hd
from hydrodask.domain import Domain
from hydrodask.fields.confinement import confine
from hydrodask.geometry.arenas import Disc
from hydrodask.storage.layout import field_dataset


def gridded(values, size=48, boundary="periodic", frames=60):
    """`values(t, x, y)` on a square of side 2π."""
    domain = Domain(((0, 2 * np.pi),) * 2, (boundary,) * 2)
    nodes, time = [domain.even_nodes(axis, size) for axis in (0, 1)], np.linspace(0, 2, frames)
    return field_dataset(
        {"u": values(*np.ix_(time, *nodes))}, time=time, nodes=nodes, domain=domain
    )


def drifting(t, x, y):
    """∂t u = -0.5 ∂x u + 0.1 Δu."""
    random, total = np.random.default_rng(1), 0
    for kx, ky in random.integers(-4, 5, (12, 2)):
        phase = kx * (x - 0.5 * t) + ky * y + random.uniform(0, 7)
        total = total + np.exp(-0.1 * (kx**2 + ky**2) * t) * np.cos(phase)
    return total


def in_a_dish(t, x, y):
    """∂t u = 0.1 Δu inside a wall of radius 3."""
    r, angle, total = np.hypot(x - np.pi, y - np.pi), np.arctan2(y - np.pi, x - np.pi), 2
    for m in range(4):
        for k in jnp_zeros(m, 2) / 3:
            total = total + np.exp(-0.1 * k**2 * t) * jv(m, k * r) * np.cos(m * angle + k)
    return np.where(r < 3, total, np.nan)


MASKS = {
    "disc": lambda t, x, y: np.hypot(x - np.pi, y - np.pi) > 2.8 + 0 * t,
    "moving": lambda t, x, y: np.hypot(x - 2 - t, y - 3) < 1,
    "dropouts": lambda t, x, y: np.random.default_rng(0).random(np.shape(t + x + y)) < 0.05,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mask", "noise"), [("disc", 0), ("disc", 0.01), ("moving", 0), ("dropouts", 0)]
)
def test_the_smooth_form_rests_only_on_what_is_known(mask, noise):
    fields = gridded(lambda *at: np.where(MASKS[mask](*at), np.nan, drifting(*at)))
    fields["u"] += noise * np.random.default_rng(2).standard_normal(fields.u.shape)
    fit = hd.discover(fields, add="u: dx(u)").refit("u", ["dx(u)", "lap(u)"])
    assert fit.coefficients == pytest.approx({"dx(u)": -0.5, "lap(u)": 0.1}, rel=0.002 + 3 * noise)


def test_an_outline_of_pixels_is_a_wall_only_if_the_fields_meet_it_as_one():
    dish = Domain.from_attrs(confine(gridded(in_a_dish, boundary="open")).attrs)
    view = confine(gridded(lambda *at: np.where(MASKS["disc"](*at), np.nan, drifting(*at))))
    assert isinstance(dish.arena, Disc)
    assert dish.arena.radius == pytest.approx(3, abs=0.05)
    assert dish.is_closed
    np.testing.assert_allclose(Domain.from_attrs(view.attrs).even_nodes(0, 48), view.x, atol=1e-12)
    assert Domain.from_attrs(view.attrs).rim.is_open
    assert Domain.from_attrs(confine(view, "box").attrs).arena is None
