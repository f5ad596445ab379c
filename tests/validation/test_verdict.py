"""Hand-typed laws on records whose true laws are known. Each check fails in some test."""

import numpy as np
import pandas as pd
import pytest

import hydrodask as hd
from hydrodask.comparison.bulk import Bulk, bulk_of
from hydrodask.domain import Domain
from hydrodask.estimates.estimate import Check, Estimate, Rival
from hydrodask.estimates.frames import GridFrames, ParticleFrames
from hydrodask.estimates.split import Split
from hydrodask.model.model import Noise
from hydrodask.storage.fields import as_field_store
from hydrodask.storage.particles import as_particle_store
from hydrodask.validation.cases import Ground
from hydrodask.validation.long_run import late_summary
from hydrodask.validation.verdict import is_better, judge, unjudged
from tests.regression.increments.systems import bumps, ring, solved
from tests.validation.records import burgers, record, with_noise

RING = [(0, 2 * np.pi)]
X, K = np.arange(64) * np.pi / 32, np.arange(33)
BURGERS = "-u*dx(u) + 0.1*lap(u)"


def estimate(law, runs, *, noise=None, orders=None, **more):
    runs = runs if isinstance(runs, list) else [runs]
    frames = tuple(
        each if isinstance(each, ParticleFrames) else GridFrames(as_field_store(each))
        for each in runs
    )
    ranks = frames[0].ranks
    laws = law if isinstance(law, dict) else {next(iter(ranks)): law}
    model = hd.Model(laws, fields=ranks, dimensions=1, noise=noise, orders=orders)
    return Estimate(model, "typed", frames, Split.choose(frames), **more)


def judged(law, runs, tolerances=None, **more):
    return judge([estimate(law, runs, **more)], {"confirm": False, "tolerances": tolerances})


def failed(validation):
    return {check.name for check in validation.checks if not check.passed}


def linear(rates, time=None, name="u", level=0.0, seed=0):
    """Six modes that each change at their own complex rate."""
    time = np.linspace(0, 3, 61) if time is None else time
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(33))
    modes = 8 * phases * ((K > 0) & (K < 7)) / np.maximum(K, 1)
    values = level + np.fft.irfft(modes * np.exp(np.outer(time, rates * (K < 7))))
    return record({name: values}, time, RING)


@pytest.fixture(scope="module")
def rough():
    """The steady state of ∂t u = 0.1 Δu + 0.2 ξ, stepped exactly."""
    random, kept = np.random.default_rng(0), np.exp(-0.1 * K**2 * 0.05)
    variance = 0.2**2 / (2 * 0.1 * np.maximum(K, 1) ** 2) * (K > 0) / (X[1] - X[0])
    white = np.fft.rfft(random.normal(size=(1500, 64))) * np.sqrt(variance)
    for index in range(1, len(white)):
        white[index] = kept * white[index - 1] + np.sqrt(1 - kept**2) * white[index]
    return record({"u": np.fft.irfft(white)}, 0.05 * np.arange(1500), RING)


@pytest.mark.slow
def test_a_law_that_is_diffusion_or_decay_does_not_lose_to_itself():
    assert judged("0.1*lap(u)", linear(-0.1 * K**2)).grade == "validated"
    assert judged("-0.5*u", linear(-0.5 + 0 * K)).grade == "validated"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "rates", "check"),
    [
        ("dx(u) + 1e-6*lap(u)", -1j * K, "u against persistence"),
        ("0.1*lap(u)", -0.5 + 0 * K, "u against decay"),
        ("-0.3*u", -0.1 * K**2, "u against diffusion"),
    ],
)
def test_an_empty_explanation_that_does_better_leaves_no_model(law, rates, check):
    result = judged(law, linear(rates))
    assert result.grade == "none" and check in failed(result)
    assert result.best is None and result.sentence.startswith("No model, because")


@pytest.mark.slow
def test_the_aliasing_of_a_coarse_grid_is_no_missing_term():
    (x, d), time = ring(24), np.linspace(0, 6, 121)
    u = solved(lambda _, u: 0.03 * d(u, 2) + 3 * (u - u**3) + 0.84 * d(u), 2 * bumps(x, 0), time)
    law, fronts = "0.03*lap(u) + 3*u - 3*u^3 + {}*dx(u)", record({"u": u}, time, RING)
    assert judged(law.format(0.84), fronts).grade == "validated"
    assert "leftover of u" in failed(judged(law.format(0.7), fronts))


@pytest.mark.slow
def test_a_line_between_open_sides_is_an_empty_explanation():
    time, x = np.linspace(0, 6, 61)[:, None], np.linspace(0, 1, 16)
    line = np.sin(2 * time) * x + np.cos(3 * time) * (1 - x)
    result = judged("0.3*lap(u)", record({"u": line}, time[:, 0], [(0, 1)], "open", [x]))
    assert result.grade == "none" and "u against sides" in failed(result)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["5*lap(u)", "-100*u"])
@pytest.mark.parametrize("frames", [5, 60])
def test_pure_noise_and_shuffled_frames_give_no_model(law, frames):
    fields, random = burgers(np.linspace(0, 8, frames)), np.random.default_rng(0)
    shuffled = fields.isel(time=random.permutation(frames)).assign_coords(time=fields.time)
    for data in (with_noise(0 * fields, 1.0).assign_attrs(fields.attrs), shuffled):
        result = judged(law, data)
        assert result.grade == "none" and "u against mean" in failed(result)


@pytest.mark.slow
def test_a_still_record_tests_nothing():
    assert "do not change" in judged("1e-30*u", linear(0 * K)).sentence


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "grade"), [(1.02, "validated"), (1.05, "approximate")])
def test_clean_data_allow_an_error_of_three_percent(speed, grade):
    result = judged(f"-{speed}*dx(u) + 1e-6*lap(u)", linear(-1j * K))
    assert result.grade == grade and failed(result) <= {"leftover of u"}
    [left] = (check.value for check in result.checks if check.name == "leftover of u")
    assert left == pytest.approx((speed - 1) ** 2, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "passes"), [(1.0, True), (1.07, True), (1.2, False)])
def test_noise_of_measurement_allows_a_tenth(speed, passes):
    fields = with_noise(linear(-1j * K, np.linspace(0, 6, 121)), 0.05)
    result = judged(f"-{speed}*dx(u) + 1e-6*lap(u)", fields)
    assert ("leftover of u" not in failed(result)) == passes
    assert speed > 1 or result.grade == "validated"


@pytest.mark.slow
def test_a_law_with_noise_is_judged_by_its_drift_and_its_statistics(rough):
    true = judged("0.1*lap(u)", rough, noise={"u": Noise(0.2)})
    assert true.grade == "validated", true.sentence
    assert {"Structure factor of u", "Relaxation time of u"} == {c.title for c in true.curves}
    loud = judged("0.1*lap(u)", rough, noise={"u": Noise(0.5)})
    assert loud.grade == "approximate"
    assert {"structure factor of u", "variance of steps of u"} <= failed(loud)
    assert "relaxation time of u" in failed(judged("0.02*lap(u)", rough, noise={"u": Noise(0.09)}))


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "passes"), [(1.25, True), (1.4, False)])
def test_a_law_of_particles_may_be_off_by_three_tenths(speed, passes):
    fields = linear(-1j * K, np.linspace(0, 0.6, 61)).assign_attrs(sigma=0.1)
    assert ("leftover of u" not in failed(judged(f"-{speed}*dx(u)", fields))) == passes


@pytest.mark.slow
def test_brownian_particles_need_the_noise_of_counting():
    steps = np.random.default_rng(0).normal(0, 0.1, (400, 3000))
    x = (np.random.default_rng(1).uniform(0, 100, 3000) + steps.cumsum(axis=0)) % 100
    table = pd.DataFrame({"time": np.repeat(np.arange(400.0), 3000), "x": x.ravel()})
    particles = hd.read(table, box=[0, 100], boundary="periodic")
    store = as_particle_store(particles)
    frames = ParticleFrames.of(store, Domain.from_attrs(store.attrs), 0.15, "rho")
    true = judged("0.005*lap(rho)", frames, noise={"rho": Noise(0.1, True, "rho")})
    assert true.grade == "validated", true.sentence
    unconserved = judged("0.005*lap(rho)", frames, noise={"rho": Noise(0.3, False, "rho")})
    assert "number variance of rho" in failed(unconserved)


def test_a_few_snapshots_with_noise_are_approximate_at_best():
    time = np.array([0, 0.5, 1.5, 2, 4])
    runs = [with_noise(linear(-0.1 * K**2, time, seed=n), 0.01, n) for n in range(3)]
    result = judged("0.1*lap(u)", runs)
    assert result.split.by == "run" and result.grade == "approximate"
    assert failed(result) == {"leftover of u"} and "too few" in result.sentence


@pytest.mark.parametrize(("speed", "passes"), [(0.5, True), (0.46, False)])
def test_a_few_clean_snapshots_excuse_no_error_as_noise(speed, passes):
    fields = linear(-0.1 * K**2 - 0.5j * K, np.linspace(0, 0.6, 4))
    assert ("leftover of u" not in failed(judged(f"0.1*lap(u) - {speed}*dx(u)", fields))) == passes


@pytest.mark.slow
def test_a_second_rate_starts_from_earlier_frames():
    waves = linear(1j * K) + linear(-1j * K, seed=1)
    waves = waves.assign_attrs(linear(0 * K).attrs)
    assert judged("lap(u)", waves, orders={"u": 2}).grade == "validated"
    assert judged("0.8*lap(u)", waves, orders={"u": 2}).grade == "approximate"


@pytest.mark.slow
@pytest.mark.parametrize(("source", "passes"), [(1e-4, True), (0.02, False)])
def test_a_model_must_conserve_what_the_data_do(source, passes):
    fields = linear(-0.1 * K**2, name="rho", level=1.0)
    result = judged(f"0.1*lap(rho) + {source}*rho", fields)
    assert ("conservation of rho" not in failed(result)) == passes
    assert (result.grade != "none") == passes


@pytest.mark.slow
def test_a_density_must_stay_positive():
    time = np.linspace(0, 6, 61)[:, None]
    bump = np.exp(4 * np.cos(X - time) - 4)
    fields = record({"rho": bump}, time[:, 0], RING)
    assert "positivity of rho" not in failed(judged("-dx(rho) + 1e-6*lap(rho)", fields))
    assert "positivity of rho" in failed(judged("-dx(rho) + 0.2*dx(lap(rho))", fields))


@pytest.mark.slow
def test_ill_posed_laws_are_not_run_unless_only_beyond_their_claim():
    fields, law = linear(-0.1 * K**2), "0.1*lap(u) + 1e-5*lap(lap(u))"
    result = judged(law, fields)
    assert (result.grade, result.trial.outcome, result.scores) == ("none", "ill-posed", ())
    assert "well-posed" not in failed(judged(law, fields, shortest_wavelength=0.5))


@pytest.mark.slow
def test_a_forecast_that_blows_up_leaves_no_model():
    result = judged("50*u^3 + 0.1*lap(u)", linear(-0.1 * K**2))
    assert (result.grade, result.trial.outcome) == ("none", "blew up")


@pytest.mark.slow
def test_only_the_claimed_wavelengths_are_scored():
    fields = linear(np.where(K < 3, -0.1 * K**2, -1j * K))
    assert judged("0.1*lap(u)", fields).grade != "validated"
    assert judged("0.1*lap(u)", fields, shortest_wavelength=2.5).grade == "validated"


@pytest.mark.slow
def test_a_closure_is_judged_through_the_other_fields():
    fields = linear(-0.1 * K**2).assign(w=linear(-1j * K).u)
    laws = {"u": "0.1*lap(u)", "w": "-w"}
    assert judged(laws, fields).grade == "none"
    assert judged(laws, fields, closure=("w",)).grade == "validated"


@pytest.mark.slow
def test_the_users_tolerances_bind():
    fields, law = linear(-0.1 * K**2), "0.102*lap(u)"
    assert judged(law, fields).grade == "validated"
    strict = judged(law, fields, {"std": 0.001})
    assert failed(strict) == {"long run"} and "std of u" in strict.sentence
    assert failed(judged(law, fields, {"forecast": 0.001})) == {"longest forecast of u"}
    assert failed(judged(law, fields, {"lasting": 0.01})) == {"long run"}


@pytest.mark.slow
def test_a_model_without_the_noise_that_keeps_the_pattern_fails_its_long_run(rough):
    assert "long run" in failed(judged("0.1*lap(u)", rough))


@pytest.mark.slow
def test_an_estimates_own_checks_and_rivals_count():
    fields = burgers()
    own = judged(BURGERS, fields, checks=(Check("terms", False, "A term is idle."),))
    assert own.grade == "approximate" and own.sentence.endswith("A term is idle.")
    other = hd.Model({"u": "-dx(u)"}, dimensions=1)
    assert judged(BURGERS, fields, rivals=(Rival(other, differs=False),)).grade == "validated"
    rivalled = judged(BURGERS, fields, rivals=(Rival(other),))
    assert rivalled.grade == "approximate" and str(other) in rivalled.sentence
    assert rivalled.to_json()["rivals"] == [other.to_json()]


@pytest.mark.slow
def test_an_exact_law_beats_a_shorter_one_and_a_shorter_one_wins_a_tie():
    fields = linear(-0.1 * K**2 - 0.002j * K)
    laws = ["0.1*lap(u)", "0.1*lap(u) - 0.002*dx(u) + 1e-9*u^3", "0.1*lap(u) - 0.002*dx(u)"]
    assert judged(laws[0], fields).grade == "validated"
    assert judge([estimate(law, fields) for law in laws], {"confirm": False}).shown == 2


@pytest.mark.slow
def test_verdicts_are_ordered_by_grade_and_then_by_forecast():
    fields = burgers()
    exact, near, far = (judged(f"-{a}*u*dx(u) + 0.1*lap(u)", fields) for a in (1, 0.9, 0.6))
    assert is_better(exact, near) and is_better(near, far) and not is_better(near, near)
    untested = unjudged(estimate(BURGERS, fields))
    assert untested.grade == "none" and untested.closest and is_better(far, untested)


@pytest.mark.parametrize(("height", "gathers"), [(0.5, False), (5.0, True)])
def test_a_layer_of_particles_at_a_wall_is_left_to_the_recording(height, gathers):
    y = (np.arange(32) + 0.5) / 32
    rho = np.ones((4, 32, 32)) + height * (np.minimum(y, 1 - y) < 0.05)
    fields = record({"rho": rho}, np.arange(4.0), [(0, 1)] * 2, "wall").assign_attrs(sigma=0.03)
    fields["rho"].attrs["density"] = 1
    frames = bulk_of(GridFrames(as_field_store(fields)))
    assert isinstance(frames, Bulk) == frames.domain.has_open_side == gathers


def test_the_layer_at_a_wall_does_not_leak_into_the_statistics_of_the_bulk():
    rho = np.full((40, 40, 40), 500.0)
    rho[:, 1:-1, 1:-1] = 10
    fields = record({"rho": rho}, np.arange(40.0), [(0, 1)] * 2, "wall").assign_attrs(sigma=0.03)
    fields["rho"].attrs["density"] = 1
    frames = (GridFrames(as_field_store(fields)),)
    model, split = hd.Model({"rho": "1e-4*lap(rho)"}), Split.choose(frames)
    ground = Ground.of(Estimate(model, "typed", frames, split, shortest_wavelength=0.3))
    summary, _ = late_summary(None, 0, split, ground.views[0], ground.survey, 1e-3)
    assert (summary["rho"].mean, summary["rho"].std) == pytest.approx((10, 0), abs=1e-9)
