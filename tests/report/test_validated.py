"""The page and the figures after real validations."""

from dataclasses import replace

import numpy as np
import pytest

import hydrodask as hd
from hydrodask.estimates.estimate import Curve, Rival
from hydrodask.pipeline.search import Attempt
from hydrodask.report import figures
from hydrodask.validation.results import Calibration, Shift
from tests.report.records import drifting, report


def validated_report(path, fields, candidates, validation):
    return report(path, fields, candidates, validation=validation, verdict=validation.verdict)


@pytest.fixture(scope="module")
def accepted(line):
    fields, candidates = line
    return hd.validate(candidates, fields, budget=0, confirm=False)


@pytest.fixture(scope="module")
def undamped(line):
    """Candidates that lack the diffusion, and their validation."""
    fields, candidates = line
    candidates = hd.discover(fields, library=candidates.library.remove("u", "dx(dx(u))", "u"))
    return candidates, hd.validate(candidates, fields, budget=0, confirm=False)


@pytest.mark.slow
def test_an_accepted_model_stands_with_every_trial(line, accepted, tmp_path):
    page = validated_report(tmp_path / "r.html", *line, accepted)
    assert "A model passed validation" in page.text("top")
    assert "The model validated ∂tu = −0.7" in page.text("equations")
    assert len(accepted.trials) > 1
    for trial in accepted.trials:
        assert f"{trial.label} {trial.complexity} {trial.outcome}" in page.text("validation")
        assert trial.reason in page.text("validation")
    assert "Spectra of data and model" in page.pictures
    assert page.not_numbers == []


@pytest.mark.slow
def test_an_approximate_model_never_looks_validated(line, undamped, tmp_path):
    candidates, validation = undamped
    page = validated_report(tmp_path / "r.html", line[0], candidates, validation)
    assert "An approximate model" in page.text("top")
    assert ("body", {"class": "approximate"}) in page.tags
    assert "validated" not in page.text("equations")
    failed = next(check for check in validation.checks if not check.passed)
    assert f"fails {failed.sentence}" in page.text("validation")


@pytest.mark.slow
def test_a_rejected_model_is_no_model(line, tmp_path):
    validation = hd.validate(hd.Model({"u": "0.7*dx(u)"}, dimensions=1), line[0], confirm=False)
    page = validated_report(tmp_path / "r.html", line[0], None, validation)
    assert "No model passed validation" in page.text("top")
    assert ("body", {"class": "rejected"}) in page.tags
    assert f"Do not use them as a model. {validation.trial.reason}" in page.text("equations")
    assert not {"candidates", "sides", "settings"} & set(page.sections)


@pytest.mark.slow
def test_all_the_physics_of_a_model_is_shown_with_rivals_curves_and_advice(
    line, accepted, tmp_path
):
    model = hd.Model(
        {"u": "lap(u) - 0.1*dt(u) - s*w"},
        dimensions=1,
        orders={"u": 2},
        relations={"w": "2*u"},
        derived={"s": "sin(x)"},
        noise={"u": hd.Noise(0.25, conserved=True)},
    )
    curve = Curve("Speed", "density", "speed", (1, 2), (3, np.nan), (0.1, np.nan), (3, 2))
    rival = Rival(hd.Model({"u": "0.125*lap(u^2)"}, dimensions=1))
    trial = replace(accepted.trial, model=model, curves=(curve,), rivals=(rival,))
    validation = replace(accepted, trials=(trial,), shown=0)
    tried = [Attempt("tracks", "There are <b>no</b> tracks.", "none", 0.5)]
    options = {"validation": validation, "advice": ["Record longer."], "tried": tried}
    page = report(tmp_path / "r.html", line[0], None, **options)
    for words in ("∂ttu =", "+ 0.25 ∇·ξ", "w = 2", "s = sin(x)"):
        assert words in page.text("equations")
    assert "0.125" in page.text("rivals")
    assert "Record longer." in page.text("top")
    assert "tracks none 0.5 There are <b>no</b> tracks." in page.text("search")
    assert "Curves of the model over the data" in page.pictures
    assert page.not_numbers == []


@pytest.mark.slow
def test_calibrated_values_and_fitted_statistics_are_marked(line, accepted, tmp_path):
    trial, model = accepted.trial, accepted.best.with_coefficients({})
    drift, *others = model.equations["u"].entries
    moved = replace(drift, coefficient=-0.72, regressed=-0.7, stderr=0.02)
    model.equations["u"] = replace(model.equations["u"], entries=(moved, *others))
    statistics = tuple(replace(each, fitted=each.name == "std") for each in trial.statistics)
    shift = Shift("u", "dx(u)", -0.7, -0.72, 0.02, -1.0)
    validation = replace(
        accepted,
        trials=(replace(trial, model=model, statistics=statistics),),
        shown=0,
        calibration=Calibration((shift,), {"u": 1.0}, {"u": 0.999}, ("std of u",)),
    )
    page = validated_report(tmp_path / "r.html", *line, validation)
    assert "validated, calibrated ∂tu = −0.72(2)" in page.text("equations")
    assert "−0.72(2) −0.70(2)" in page.text("equations")
    # The R² shown is that of the moved coefficients, not the regression's.
    assert "R² is 0.999" in page.text("equations")
    row = page.text("validation").split("std of u ")[1].split()
    assert row[4:8] == ["fitted,", "so", "no", "evidence"]


def test_the_curves_of_an_exact_model_are_the_closed_form(accepted):
    (last,) = accepted.plot(times=4).axes
    assert len(last.lines) == 2
    for curve in last.lines:
        x, u = curve.get_data()
        assert u == pytest.approx(drifting(np.array([4.0]), x)[0], abs=1e-3)
    data, model = figures.spectra(accepted).axes[0].lines
    assert model.get_ydata()[:3] == pytest.approx(data.get_ydata()[:3], rel=1e-2)
