import numpy as np
import pytest

from hydrodask import Library
from hydrodask.estimates.estimate import Unsuited
from hydrodask.fitting import relations, search
from hydrodask.fitting.held_out import clearly_worse
from tests.fitting.records import closing_gap, line, question

SNAPSHOTS = np.array([0, 10, 24, 33, 48.0])


@pytest.mark.slow
def test_few_uneven_snapshots_give_the_law():
    runs = [closing_gap(SNAPSHOTS, seed=seed, noise=0.01) for seed in range(3)]
    [found] = search.estimate(question(*runs))
    expected = {"rho": 0.05, "rho^2": -0.05 / 1500, "dx(dx(rho))": 600}
    assert found.published.equations["rho"].coefficients == pytest.approx(expected, rel=0.05)
    assert all(check.passed for check in found.checks)


@pytest.mark.slow
def test_the_users_library_narrows_the_search():
    library = Library({"rho": ["lap(rho)", "rho^2", "rho^3"]}, fields={"rho": 0}, dimensions=1)
    runs = [closing_gap(SNAPSHOTS, seed=seed, noise=0.01) for seed in range(2)]
    edits = {"remove": "rho: rho^2", "fix": "rho: rho = 0.05"}
    [found] = search.estimate(question(*runs, library=library, **edits))
    coefficients = found.published.equations["rho"].coefficients
    assert set(coefficients) == {"lap(rho)", "rho", "rho^3"}
    assert coefficients["rho"] == 0.05


@pytest.mark.parametrize(("size", "clear"), [(0.15, False), (0.5, True)])
def test_a_gain_must_matter(size, clear):
    better, difference = np.random.default_rng(0).normal(size=(2, 6000))
    assert clearly_worse(better + size * difference, better, (np.arange(6000) // 500,)) == clear


def traffic(speed_noise=0.0):
    """∂t ρ + ∂x(ρ V) = 0 with V = 2 - ρ, along its characteristics and before any shock."""
    x, time = np.arange(64) * 100 / 64, np.linspace(0, 14, 60)
    origin = np.linspace(-100, 200, 6000)
    start = 0.9 + 0.35 * np.sin(2 * np.pi * origin / 100)
    rho = np.array([np.interp(x, origin + (2 - 2 * start) * t, start) for t in time])
    noise = speed_noise * np.random.default_rng(0).normal(size=rho.shape)
    return line(time, x, rho=rho, vx=2 - rho + noise)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "whole"), [(0.0, True), (0.5, False)])
def test_a_relation_leaves_the_density_as_the_only_state(noise, whole):
    [found] = relations.estimate(question(traffic(noise)))
    model = found.published
    assert model.equations["rho"].coefficients == {"div(rho*v)": -1}
    assert model.relations["v"].coefficients == pytest.approx({"ex": 2, "rho*ex": -1}, rel=0.04)
    assert model.info["waves"]["rho"]["peak_flow"] == pytest.approx(1, rel=0.04)
    assert [check.passed for check in found.checks] == [True, whole]
    diagram = found.curves[1]
    np.testing.assert_allclose(diagram.fitted, [x * (2 - x) for x in diagram.x], rtol=0.04)


def test_a_velocity_with_a_life_of_its_own_has_no_relation():
    x, time = np.arange(32) * 2 * np.pi / 32, np.linspace(0, 20, 60)[:, None]
    sound = {"rho": 1 + 0.1 * np.cos(x) * np.cos(time), "vx": 0.1 * np.sin(x) * np.sin(time)}
    with pytest.raises(Unsuited, match="No short formula"):
        relations.estimate(question(line(time.ravel(), x, **sound)))
