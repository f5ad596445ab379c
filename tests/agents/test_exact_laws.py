"""From generated particles to their known equations: the benchmark's cases, in a smaller box."""

import numpy as np
import pytest

import hydrodask as hd
from benchmarks.beyond_polar import CASES, TOLERANCE, solver_gap
from hydrodask.simulation.dedalus import dedalus_available
from tests.support import missing

pytestmark = pytest.mark.slow

SMALL = {"particles": 50_000, "side": 50}


def assert_law(candidates, law):
    for field, terms in law.items():
        learned = candidates.preferred[field].coefficients
        assert {term: learned.get(term) for term in terms} == pytest.approx(terms, rel=TOLERANCE)


@pytest.mark.parametrize("name", ["Chiral", "Two species", "Growing", "Run and tumble, 1D"])
def test_the_preferred_equations_hold_the_exact_law(name):
    _, candidates = CASES[name].learn(0, **SMALL)
    assert_law(candidates, CASES[name].law)


def test_head_tail_symmetric_order_decays_at_four_times_the_diffusion():
    _, candidates = CASES["Head-tail symmetric"].learn(0, particles=25_000, side=50)
    assert list(candidates.equations) == ["rho", "Q"]
    fit = candidates.refit("Q", ["Q", "lap(Q)", "traceless(grad(grad(rho)))"])
    assert fit.coefficients["Q"] == pytest.approx(-0.08, rel=TOLERANCE)


@pytest.fixture(scope="module")
def spatial():
    return CASES["Brownian, 3D"].learn(0, particles=50_000, side=25, pattern=17, duration=8)


def test_the_law_in_space_is_learned_and_predicts_the_particles(spatial):
    fields, candidates = spatial
    assert_law(candidates, CASES["Brownian, 3D"].law)
    forecast = hd.simulate(candidates.model(), fields.isel(time=0), duration=6, interval=6)
    start, end = fields.rho.sel(time=[0, 6]).to_numpy()
    assert np.abs(forecast.rho[-1].to_numpy() - end).max() < 0.1 * np.abs(end - start).max()


def test_both_solvers_run_the_model_learned_in_space(spatial):
    if not dedalus_available():
        missing("Dedalus is not installed")
    fields, candidates = spatial
    between_solvers, _ = solver_gap(fields, candidates.model(), 2.0)
    assert between_solvers < 1e-3
