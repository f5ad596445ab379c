"""The page and the figures after real validations."""

from dataclasses import replace

import numpy as np
import pytest

import hydrodask as hd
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


def test_an_accepted_model_stands_with_every_trial(line, accepted, tmp_path):
    page = validated_report(tmp_path / "r.html", *line, accepted)
    assert "A model passed validation" in page.text("top")
    assert "The model validated ∂tu = −0.7" in page.text("equations")
    assert len(accepted.trials) > 1
    for trial in accepted.trials:
        assert f"{trial.label} {trial.complexity} {trial.outcome} built-in" in page.text(
            "validation"
        )
        assert trial.reason in page.text("validation")
    assert "Spectra of data and model" in page.pictures
    assert page.not_numbers == []


def test_a_rejected_model_never_looks_accepted(line, undamped, tmp_path):
    candidates, validation = undamped
    assert validation.closest
    assert not validation.best
    page = validated_report(tmp_path / "r.html", line[0], candidates, validation)
    assert "No model passed validation" in page.text("top")
    assert ("body", {"class": "rejected"}) in page.tags
    assert "validated" not in page.text("equations")
    assert validation.trial.reason in page.text("equations")
    assert "fails" in page.text("validation")
    assert [line.get_label() for line in validation.plot().axes[0].lines] == [
        "data",
        "rejected model",
    ]


def test_nothing_fit_to_simulate_is_not_validated(line, undamped, tmp_path):
    fields, candidates = line[0], undamped[0]
    validation = hd.validate(candidates, fields, tolerances={"r2": 0.9999}, confirm=False)
    page = validated_report(tmp_path / "r.html", fields, candidates, validation)
    assert "No model passed validation" in page.text("top")
    assert "they are not a model. not validated" in page.text("equations")
    for draw in (validation.plot, lambda: figures.spectra(validation)):
        with pytest.raises(hd.InputError, match="No model, because"):
            draw()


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


def test_a_fit_within_bounds_is_marked_as_not_free(line, accepted, tmp_path):
    bounded = hd.validate(line[1], line[0], bounds="u: dx(dx(u)) >= 0.051", budget=0, confirm=False)
    for validation, marked in ((accepted, False), (bounded, True)):
        text = validated_report(tmp_path / "r.html", *line, validation).text("equations")
        assert ("no free fit" in text) == marked


def test_the_curves_of_an_exact_model_are_the_closed_form(accepted):
    last = accepted.plot().axes[-1]
    for curve in last.lines:
        x, u = curve.get_data()
        assert u == pytest.approx(drifting(np.array([4.0]), x)[0], abs=1e-3)
    data, model = figures.spectra(accepted).axes[0].lines
    assert model.get_ydata()[:3] == pytest.approx(data.get_ydata()[:3], rel=1e-2)
