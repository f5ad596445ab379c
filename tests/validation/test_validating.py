import json
from dataclasses import replace

import numpy as np
import pytest

import hydrodask as hd
from hydrodask.estimates.estimate import Question
from hydrodask.estimates.frames import GridFrames
from hydrodask.regression.forms.from_candidates import estimates_of
from hydrodask.storage.fields import as_field_store
from hydrodask.validation.results import Validation
from tests.support import missing
from tests.validation.records import (
    BURGERS_TERMS,
    VISCOSITY,
    burgers,
    library,
    record,
    stripes,
    with_noise,
)

TRUTH = {"u*dx(u)": -1.0, "dx(dx(u))": VISCOSITY}


def validated(fields, terms, *, discovery=None, **options):
    candidates = hd.discover(fields, library=terms, **discovery or {})
    return hd.validate(candidates, fields, **{"confirm": False} | options)


def coefficients(validation, name="u"):
    assert validation.best is not None, str(validation)
    return validation.best.equations[name].coefficients


@pytest.fixture(scope="module")
def learned():
    fields = burgers()
    return hd.discover(fields, library=library(BURGERS_TERMS), window=(0, 4)), fields


@pytest.fixture(scope="module")
def validation(learned):
    return hd.validate(*learned, confirm=False)


def test_a_decaying_run_is_validated(validation):
    assert coefficients(validation) == pytest.approx(TRUTH, rel=1e-2)
    assert validation.grade == "validated" and validation.sentence.startswith("Validated")
    assert validation.trial.final and validation.trial.end_time == pytest.approx(8)
    assert validation.simulations == 0 and validation.calibration is None
    assert not validation.warnings and not validation.rivals
    assert all(trial.reason for trial in validation.trials)
    for data, model in ("data", "simulation"), ("held_out", "forecast"):
        ours, theirs = (getattr(validation, key).frames["u"] for key in (model, data))
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_saving_keeps_everything(validation, tmp_path):
    validation.save(tmp_path / "validation.json")
    loaded = Validation.load(tmp_path / "validation.json")
    assert loaded.to_json() == validation.to_json()
    assert loaded.best == validation.best
    np.testing.assert_equal(vars(loaded.simulation), vars(validation.simulation))
    assert (loaded.grade, loaded.checks) == ("validated", validation.checks)
    assert json.loads((tmp_path / "validation.json").read_text())["rivals"] == []
    table = loaded.to_pandas()
    assert table[table.chosen].complexity.tolist() == [2]
    for trial in validation.trials:
        json.dumps([each.to_json() for each in trial.statistics], allow_nan=False)

    (tmp_path / "validation.npz").write_bytes(b"other")
    with pytest.raises(hd.InputError, match="does not belong"):
        Validation.load(tmp_path / "validation.json")


def test_text_stays_text_in_a_notebook():
    page = Validation("<b>no</b>", "rule", {}, warnings=["<script>"])._repr_html_()
    assert "<script>" not in page and "&lt;b&gt;no" in page


@pytest.mark.parametrize("terms", [["u"], ["u", "u^3"], ["dx(dx(u))"], ["dx(u)", "dx(dx(u))"]])
def test_a_library_without_the_true_terms_validates_nothing(terms):
    result = validated(burgers(), library(terms))
    assert result.best is None and result.grade != "validated"


def test_the_judged_fit_does_not_see_the_held_out_frames():
    # In the middle third, which is held out, the same motion is played at half the speed.
    time = np.linspace(0, 8, 59)
    slowed = burgers(time - np.clip(time - 8 / 3, 0, 8 / 3) / 2).assign_coords(time=time)
    candidates = hd.discover(slowed, library=library(list(TRUTH)), cutoff=20)
    frames = GridFrames(as_field_store(slowed))
    estimate = estimates_of(candidates, Question((frames,)))[0]
    assert estimate.model.equations["u"].coefficients == pytest.approx(TRUTH, rel=0.01)
    assert estimate.refitted.equations["u"].coefficients != pytest.approx(TRUTH, rel=0.03)


@pytest.mark.slow
def test_a_term_whose_error_bar_covers_zero_is_dropped():
    fields = with_noise(burgers(np.linspace(0, 8, 201)), 0.002)
    candidates = hd.discover(fields, library=library(BURGERS_TERMS), weak=True)
    richest = candidates.refit("u", BURGERS_TERMS)
    assert any(abs(entry.coefficient) < entry.stderr for entry in richest.entries)
    offered = replace(candidates, equations={"u": (richest,)})
    assert coefficients(hd.validate(offered, fields, confirm=False)).keys() == TRUTH.keys()


@pytest.mark.slow
def test_a_run_is_unseen_by_its_identity(learned):
    first, second, third = (burgers(strength=each) for each in (2.0, 1.0, 1.5))
    both = hd.discover([first, second], library=library(list(TRUTH)))
    split = hd.validate(both, second, confirm=False).split
    assert split.fit and split.by == "stretch"
    split = hd.validate(learned[0], third, confirm=False).split
    assert not split.fit and [len(each) for each in split.test] == [81]


@pytest.mark.slow
def test_a_model_is_judged_as_it_stands(validation):
    again = hd.validate(validation.best, burgers(), confirm=False)
    assert again.grade == "validated" and "no test on unseen data" in again.warnings[0]
    assert not hd.validate(validation.best, burgers(strength=1.0), confirm=False).warnings
    wrong = validation.best.with_coefficients({"u": {"dx(dx(u))": 0.12}})
    result = hd.validate(wrong, burgers(), confirm=False)
    assert result.grade == "approximate"
    assert result.closest.equations["u"].coefficients["dx(dx(u))"] == 0.12


@pytest.mark.slow
def test_one_mode_cannot_tell_decay_from_diffusion():
    time, x = np.linspace(0, 1, 61), np.arange(16) * np.pi / 8
    fields = record({"u": np.exp(-time)[:, None] * np.sin(x)}, time, [(0, 2 * np.pi)])
    result = validated(fields, library(["u"]))
    assert result.grade == "approximate"
    assert any("∂x² u" in str(each.model) or "Δu" in str(each.model) for each in result.rivals)


@pytest.mark.slow
def test_a_bound_is_kept_and_named(learned):
    result = hd.validate(*learned, bounds="u: dx(dx(u)) >= 0.101", confirm=False)
    assert result.closest.equations["u"].coefficients["dx(dx(u))"] == pytest.approx(0.101)
    assert any("sits on its bound" in warning for warning in result.warnings)


@pytest.mark.slow
def test_rows_resampled_one_by_one_are_held_out_too():
    result = validated(burgers(), library(list(TRUTH)), discovery={"resampling": "points"})
    assert coefficients(result) == pytest.approx(TRUTH, rel=1e-2) and result.split.fit


@pytest.mark.slow
def test_calibration_finds_the_amplitude_that_regression_leaves_loose():
    fields, terms = stripes(), library(["u", "lap(u)", "lap(lap(u))", "u^3"])
    noisy = with_noise(fields, 2e-4)
    candidates = hd.discover(noisy, library=terms, window=(0, 22), weak=True)
    assert hd.validate(candidates, noisy, budget=0, confirm=False).best is None
    result = hd.validate(candidates, noisy, confirm=False)
    assert result.grade != "none" and 0 < result.simulations <= 24, str(result)
    future = hd.simulate(result.closest, fields, duration=200)
    assert float(future.u[-1].std()) == pytest.approx(float(fields.u[-1].std()), rel=0.1)
    assert {each.name for each in result.trial.statistics if each.fitted} == {"std", "wavelength"}
    assert max(abs(shift.errors) for shift in result.calibration.shifts) <= 4 + 1e-9


def test_shuffled_frames_give_no_model_without_simulating():
    fields = burgers()
    order = np.random.default_rng(0).permutation(fields.sizes["time"])
    result = validated(
        fields.isel(time=order).assign_coords(time=fields.time), library(BURGERS_TERMS)
    )
    assert result.verdict.startswith("No model, because")
    assert result.closest is None and not any(trial.solver for trial in result.trials)


@pytest.mark.slow
def test_white_noise_is_not_asked_of_the_model():
    fields = with_noise(burgers(np.linspace(0, 8, 201)), 0.01)
    result = validated(fields, library(BURGERS_TERMS), discovery={"weak": True}, budget=0)
    assert coefficients(result) == pytest.approx(TRUTH, rel=0.1)
    assert any("white noise" in note for note in result.notes)


@pytest.mark.slow
def test_uneven_times_and_several_runs():
    time = np.sort(np.random.default_rng(0).uniform(0, 8, 150))
    result = validated([burgers(time), burgers(strength=1.0)], library(BURGERS_TERMS))
    assert coefficients(result) == pytest.approx(TRUTH, rel=2e-2)
    assert {each.run for each in result.trial.statistics} == {0, 1}


@pytest.mark.slow
def test_a_model_must_fit_every_run(learned):
    slower = burgers().assign_coords(time=np.linspace(0, 24, 81))
    assert hd.validate(learned[0], [learned[1], slower]).best is None


@pytest.mark.slow
def test_masked_places_are_left_out(learned):
    candidates, fields = learned
    masked = fields.copy(deep=True)
    masked["u"][:, 3:5] = np.nan
    result = hd.validate(candidates, masked, confirm=False, budget=0)
    assert coefficients(result).keys() == TRUTH.keys()
    assert np.isnan(result.simulation.frames["u"][:, 3:5]).all()
    assert all(np.isfinite(each.error) for each in result.trial.statistics)


def test_open_sides_follow_the_data():
    time, x = np.linspace(0, 2, 41), np.linspace(-8, 8, 96)
    width = 1 + 4 * 0.2 * time[:, None]
    u = np.exp(-(x**2) / width) / np.sqrt(width)
    fields = record({"u": u}, time, [(-8, 8)], "open", [x])
    result = validated(fields, library(["u", "dx(dx(u))"]))
    assert coefficients(result) == pytest.approx({"dx(dx(u))": 0.2}, rel=1e-2)
    assert any("open sides" in note for note in result.notes)


@pytest.mark.slow
def test_a_supplied_field_drives_the_model():
    time, x = np.linspace(0, 6, 61)[:, None], np.arange(16) * np.pi / 8
    drive = np.cos(x - time)
    u = (np.cos(x - time) - np.sin(x - time)) / 2 + np.exp(-time) * np.sin(2 * x)
    fields = record({"u": u, "c": drive}, time[:, 0], [(0, 2 * np.pi)])
    result = validated(fields, library(["u", "c"], {"u": 0, "c": 0}))
    assert coefficients(result) == pytest.approx({"u": -1, "c": 1}, rel=1e-2)
    assert result.trial.end_time == 6
    assert any("followed the data" in note for note in result.notes)


@pytest.mark.slow
def test_sound_between_walls_in_three_dimensions():
    time = np.linspace(0, 4, 41)[:, None, None, None]
    x, y, z = np.meshgrid(*[(np.arange(6) + 0.5) * np.pi / 6] * 3, indexing="ij")
    phase = np.sqrt(3) * time
    rho = 1 + 0.3 * np.cos(phase) * np.cos(x) * np.cos(y) * np.cos(z)
    shapes = [np.sin(a) * np.cos(b) * np.cos(c) for a, b, c in ((x, y, z), (y, z, x), (z, x, y))]
    p = np.stack([0.3 / np.sqrt(3) * np.sin(phase) * shape for shape in shapes], axis=1)
    fields = record({"rho": rho, "p": p}, time.ravel(), [(0, np.pi)] * 3, "wall")
    terms = {"rho": ["div(p)", "lap(rho)"], "p": ["p", "grad(rho)"]}
    result = validated(fields, library(terms, {"rho": 0, "p": 1}, 3))
    assert coefficients(result, "rho") == pytest.approx({"div(p)": -1}, rel=1e-2)
    assert coefficients(result, "p") == pytest.approx({"grad(rho)": -1}, rel=1e-2)
    assert result.trial.stability["sound_speed"] == pytest.approx(1, rel=1e-2)


@pytest.mark.slow
def test_a_tensor_field_relaxes():
    time = np.linspace(0, 2, 41)[:, None, None]
    x, y = np.meshgrid(*[np.arange(8) * np.pi / 4] * 2, indexing="ij")
    a, b = np.exp(-0.7 * time) * np.cos(x), np.exp(-1.3 * time) * np.sin(2 * y)
    tensor = np.moveaxis(np.array([[a, b], [b, -a]]), 2, 0)
    fields = record({"Q": tensor}, time.ravel(), [(0, 2 * np.pi)] * 2)
    result = validated(fields, library({"Q": ["Q", "lap(Q)"]}, {"Q": 2}, 2))
    assert coefficients(result, "Q") == pytest.approx({"Q": -0.5, "lap(Q)": 0.2}, rel=1e-2)


def test_an_ill_posed_candidate_is_never_simulated():
    fields = burgers()
    backwards = fields.isel(time=slice(None, None, -1)).assign_coords(time=fields.time)
    result = validated(backwards, library(list(TRUTH)), budget=0)
    true = next(t for t in result.trials if t.complexity == 2)
    assert (true.outcome, true.solver) == ("ill-posed", None)
    assert result.best is None


@pytest.mark.slow
def test_diffusivity_is_kept_by_the_model(learned):
    result = hd.validate(*learned, diffusivity=1e-4, confirm=False)
    assert result.best.info["diffusivity"] == 1e-4


@pytest.mark.slow
def test_dedalus_confirms_the_choice(learned):
    from hydrodask.simulation.dedalus import dedalus_available

    if not dedalus_available():
        missing("Dedalus is not installed")
    confirmation = hd.validate(*learned).confirmation
    assert confirmation.agrees and 0 < confirmation.difference < 1e-2, confirmation.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerances": {"colour": 1}}, "no tolerance 'colour'"),
        ({"tolerances": {"std": float("nan")}}, "number from 0"),
        ({"tolerances": 0.1}, "names with numbers"),
        ({"budget": -1}, "whole number"),
        ({"seed": 0.5}, "whole number"),
        ({"diffusivity": -1}, "finite number"),
        ({"confirm": "no"}, "true or false"),
        ({"bounds": "u: u^3 = 0"}, "Cannot read the bound"),
        ({"bounds": "u: u^3 < much"}, "Cannot read the bound"),
        ({"bounds": "u: u^5 <= 0"}, "no term"),
        ({"bounds": "w: u <= 0"}, "'w'"),
        ({"bounds": ["u: u <= 0", "u: u >= 1"]}, "leave no value"),
    ],
)
def test_bad_options_are_refused(learned, options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.validate(*learned, **options)


def test_wrong_data_are_refused(learned):
    candidates, fields = learned
    with pytest.raises(hd.InputError, match="candidates are for u"):
        hd.validate(candidates, fields.rename(u="w"))
    with pytest.raises(hd.InputError, match="candidates from hd"):
        hd.validate(fields, candidates)
    with pytest.raises(hd.InputError, match="2 frames"):
        hd.validate(candidates, fields.isel(time=slice(2)))
