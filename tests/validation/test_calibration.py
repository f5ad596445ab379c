"""Stripes learned from their noisy early growth, which leaves the saturation loose."""

import numpy as np
import pytest

import hydrodask as hd
from hydrodask.validation.options import check_options
from hydrodask.validation.proposals import Proposal, stable_neighbour, within_bounds
from hydrodask.validation.region import MOST_ERRORS, MOST_R2_LOSS, Region
from tests.validation.records import library, stripes, with_noise

TERMS = ["u", "lap(u)", "lap(lap(u))", "u^3"]
OPTIONS = {"confirm": False, "budget": 120}


@pytest.fixture(scope="module")
def fields():
    return stripes()


@pytest.fixture(scope="module")
def candidates(fields):
    return hd.discover(with_noise(fields, 2e-3), library=library(TERMS), window=(0, 22), weak=True)


@pytest.fixture(scope="module")
def calibrated(candidates, fields):
    return hd.validate(candidates, fields, **OPTIONS)


def test_calibration_finds_the_saturation_that_regression_missed(candidates, fields, calibrated):
    assert hd.validate(candidates, fields, budget=0).best is None
    assert calibrated.best is not None, str(calibrated)
    future = hd.simulate(calibrated.best, fields, duration=200)
    assert float(future.u[-1].std()) == pytest.approx(float(fields.u[-1].std()), rel=0.05)
    assert 0 < calibrated.simulations <= OPTIONS["budget"]


def test_both_values_are_kept_and_fitted_statistics_are_marked(candidates, calibrated):
    regressed = candidates.refit("u", TERMS).coefficients
    for entry in calibrated.best.equations["u"].entries:
        assert entry.regressed == pytest.approx(regressed[str(entry.term)])
        assert abs(entry.coefficient - entry.regressed) <= MOST_ERRORS * entry.stderr * (1 + 1e-9)
    fitted = {each.name for each in calibrated.trial.statistics if each.fitted}
    assert fitted == {"std", "wavelength", "lasting", "forecast"}
    assert any(each.passed and not each.fitted for each in calibrated.trial.statistics)


def test_the_result_does_not_depend_on_the_workers(candidates, fields, request):
    options = OPTIONS | {"budget": 14}
    alone = hd.validate(candidates, fields, **options)
    request.getfixturevalue("client")
    assert alone.simulations == 14
    assert hd.validate(candidates, fields, **options).to_json() == alone.to_json()


def test_every_point_of_the_region_keeps_the_fit_and_the_bounds(candidates):
    equation = candidates.refit("u", TERMS)
    ceiling = equation.coefficients["u"] + equation.entries[0].stderr / 50
    bounds = check_options(candidates.library, bounds=f"u: u <= {ceiling}").bounds
    region = Region.of(candidates.model({"u": equation}), {"u": equation}, candidates, bounds)
    free = Region.of(region.base, {"u": equation}, candidates, {})
    steps = 20 * np.random.default_rng(0).normal(size=(50, region.size))
    moved = [region.model(region.confine(z)).equations["u"] for z in steps]
    assert max(each.coefficients["u"] for each in moved) <= ceiling
    assert (
        max(free.model(free.confine(z)).equations["u"].coefficients["u"] for z in steps) > ceiling
    )
    assert min(map(candidates.score, moved)) >= candidates.score(equation) - MOST_R2_LOSS


def test_bounds_refit_the_candidates_under_any_spelling(candidates):
    bounds = check_options(
        candidates.library, bounds=["u: u*u*u <= -9", "u: dx(dx(u)) >= -1"]
    ).bounds
    for each in within_bounds(candidates, bounds)["u"]:
        assert each.coefficients["u^3"] <= -9
        assert each.coefficients.get("lap(u)", 0) >= -1


def test_a_stable_neighbour_outlives_its_candidate(candidates, fields):
    linear = candidates.refit("u", TERMS[:3])
    neighbour = stable_neighbour(Proposal({"u": linear}, {"u": 0}), candidates, {})
    assert neighbour.label == "u 0, saturated"
    sizes = [
        float(hd.simulate(candidates.model(equations), fields).u[-1].std())
        for equations in ({"u": linear}, neighbour.equations)
    ]
    assert sizes[1] < 1 < 100 < sizes[0]
    assert stable_neighbour(neighbour, candidates, {}) is None
    assert neighbour.regressed["u"].coefficients["u^3"] <= 0


def test_a_pattern_that_has_not_levelled_off_is_pointed_out(fields, calibrated):
    early = fields.sel(time=slice(0, 45))
    exact = hd.discover(early, library=library(TERMS), window=(0, 35))
    validation = hd.validate(exact, early, budget=0, confirm=False)
    assert any("still growing" in warning for warning in validation.warnings)
    assert not any("still growing" in warning for warning in calibrated.warnings)
