"""Each threshold of the verdict, from just below and just above.

The values are written out, so that a threshold cannot move without a test failing.
"""

import math
from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest

import hydrodask as hd
from hydrodask.comparison.baselines import Means
from hydrodask.comparison.bulk import Bulk, bulk_of
from hydrodask.comparison.fluctuations import Profile
from hydrodask.comparison.leftover import ChallengerSums, Leftover
from hydrodask.comparison.significance import advantage, negligible
from hydrodask.comparison.statistics import Summary
from hydrodask.comparison.survey import Survey, survey
from hydrodask.comparison.view import View
from hydrodask.domain import Domain
from hydrodask.estimates.estimate import Check
from hydrodask.estimates.frames import Frames
from hydrodask.estimates.split import Split, Stretch
from hydrodask.validation import acceptance, confirmation, noise, physical, skill
from hydrodask.validation.forecasts import FieldForecast, Forecasts, plan_chains
from hydrodask.validation.long_run import LongRun, Measurement, late_frames
from hydrodask.validation.options import Options
from hydrodask.validation.verdict import is_better

OPTIONS = Options.of({})
ADVECTION = hd.Model({"u": "dx(u)"}, fields={"u": 0}, dimensions=1)
NO_SURVEY = Survey((1,), {}, {}, {}, {}, (), {})


def sides(passing, failing):
    return pytest.mark.parametrize(("value", "passes"), [(passing, True), (failing, False)])


class Held(Frames):
    """One field in memory, on a unit box."""

    time = domain = nodes = ranks = densities = attrs = identity = None

    def __init__(self, values, *, name="u", rank=0, sigma=None, boundary="periodic", time=None):
        shape = values.shape[1 + rank :]
        self.values, self.sigma, self.ranks = values, sigma, {name: rank}
        self.time = np.arange(len(values), dtype=float) if time is None else time
        self.domain = Domain(((0, 1),) * len(shape), (boundary,) * len(shape))
        self.nodes = tuple(self.domain.nodes(axis, size) for axis, size in enumerate(shape))
        self.densities = (name,) if name == "rho" else ()

    def read(self, start, stop, names=None):
        return dict.fromkeys(self.ranks, self.values[start:stop])


def forecasts(*, gained=(0.0, 0.0), negative=(0.0, 0.0), overdrawn=0.0, **squares):
    """Eight forecasts of u with these squared errors, which are 1 unless given."""
    keys = ("model", "persistence", "mean", "decay", "diffusion")
    errors = {key: np.broadcast_to(squares.get(key, 1.0), 8)[:, None] for key in keys}
    errors |= {"local mean": errors["mean"], "local decay": errors["decay"]}
    found = [
        FieldForecast(1.0, {key: each[i] for key, each in errors.items()}, None, gained, negative)
        for i in range(8)
    ]
    return Forecasts({"u": {1: found}}, overdrawn=overdrawn)


def against(key, found):
    return dict(skill.skill_checks(ADVECTION, "u", found))[key]


@sides(3.01, 2.99)
def test_a_clear_gain_is_one_that_chance_gives_once_in_a_hundred(value, passes):
    # Student's t with seven degrees of freedom passes 2.998 that often.
    shares = 0.1 * (value / math.sqrt(7) + np.array([1, -1] * 4))[:, None]
    assert advantage(1 - shares, 1 + shares, 0 * shares).clear == passes


@sides(5, 6)
def test_tiles_are_blocks_only_below_six_forecasts(value, passes):
    shares = np.full((value, 4), 0.1)
    shares[0] = -0.05
    assert advantage(1 - shares, 1 + shares, 0 * shares).clear == passes


@pytest.mark.parametrize(
    ("own", "passing", "failing"),
    [(0.1, 1.01e-4, 0.99e-4), (1e-7, 1e-5, 0.98e-5), (0.0, 1.01e-6, 0.99e-6)],
)
def test_a_gain_must_exceed_the_error_of_a_solver_unless_the_law_is_exact(own, passing, failing):
    assert failing < negligible(own, 1.0) < passing
    assert against("diffusion", forecasts(model=own, diffusion=own + passing)).passed
    assert not against("diffusion", forecasts(model=own, diffusion=own + failing)).passed


@pytest.mark.parametrize(("ratio", "grade"), [(0.79, "approximate"), (0.81, "none")])
@pytest.mark.parametrize("key", ["persistence", "mean"])
def test_an_unclear_win_over_no_law_needs_a_fifth_less_error(key, ratio, grade):
    check = against(key, forecasts(model=ratio**2 * np.array([2.0, 0.0] * 4)))
    assert (check.passed, check.otherwise) == (False, grade)


@pytest.mark.parametrize(("squared", "grade"), [(0.9999, "approximate"), (1.001, "none")])
def test_a_tie_with_diffusion_is_approximate_and_a_loss_is_nothing(squared, grade):
    check = against("diffusion", forecasts(model=squared, persistence=2.0))
    assert (check.passed, check.otherwise) == (False, grade)


@sides(0.99, 1.01)
def test_the_longest_forecast_may_not_lose_to_persistence(value, passes):
    most = OPTIONS.tolerances["forecast"]
    assert skill.longest_check("u", forecasts(model=value**2), most).passed == passes


@sides(0.9e-24, 1.1e-24)
def test_a_change_within_rounding_is_none(value, passes):
    found = replace(NO_SURVEY, means={"u": Means(np.ones(1), np.ones(4))})
    assert skill.is_still(forecasts(model=0.0, persistence=value), "u", found) == passes


def leftover_passes(whole, share=None, margin=0.0, sigma=None):
    found = forecasts(model=whole)
    if share is not None:
        found.leftovers = lambda _: {1: Leftover(share, margin)}
    return skill.leftover_check(
        Stub(frames=[Stub(sigma=sigma)], model=ADVECTION), "u", found
    ).passed


@pytest.mark.parametrize(
    ("noise", "sigma", "passing", "failing"),
    [
        (0.0, None, 0.00099, 0.00101),
        (0.005, None, 0.0049, 0.0051),
        (0.1, None, 0.0099, 0.0101),
        (0.1, 1.0, 0.089, 0.091),
    ],
)
def test_what_a_law_may_leave_grows_with_the_noise(noise, sigma, passing, failing):
    assert leftover_passes(noise + passing, passing, sigma=sigma)
    assert not leftover_passes(noise + failing, failing, sigma=sigma)


@sides(0.0099, 0.0101)
def test_noise_hides_no_term_if_the_error_does_not_grow_with_the_horizon(value, passes):
    found, longest = forecasts(model=0.04, persistence=0.05), forecasts(model=0.04 + value)
    found.outcomes["u"][16] = longest.outcomes["u"][1]
    found.leftovers = lambda _: {1: Leftover(0.0, 0.5)}
    estimate = Stub(frames=[Stub(sigma=None)], model=ADVECTION)
    assert skill.leftover_check(estimate, "u", found).passed == passes


@sides(0.00099, 0.00101)
def test_with_no_leftover_to_measure_no_error_is_excused(value, passes):
    assert leftover_passes(value, sigma=1.0) == passes


@sides(0.249, 0.251)
def test_data_that_could_hide_a_quarter_validate_nothing(value, passes):
    assert leftover_passes(0.9, 0.0, margin=value) == passes


@sides(4, 3)
def test_a_change_is_foreseeable_only_beyond_chance(value, passes):
    # n equal forecasts lie sqrt(n (n - 1) / 2) errors from zero: 2.45 and 1.73, about 2.33.
    sums = ChallengerSums(np.ones((1, 1, 1)), np.ones((1, 1, 2)), 1.0)
    assert (Leftover.of([sums] * value) is not None) == passes


def physical_faults(densities=(), **options):
    ground = Stub(views=[View(Held(np.zeros((2, 8))))], survey=Stub(densities=densities))
    checks = physical.physical_checks("u", forecasts(**options), ground, OPTIONS)
    return [check.name for check in checks if not check.passed]


@pytest.mark.parametrize(
    ("data", "model", "passes"),
    [(0.00101, 0.5, True), (0.00099, 0.5, False), (0.0, 0.0199, True), (0.0, 0.0201, False)],
)
def test_conservation_is_asked_where_the_data_show_it(data, model, passes):
    assert physical_faults(gained=(data, model)) == ([] if passes else ["conservation of u"])


@sides(0.049, 0.051)
def test_forecasts_may_put_a_twentieth_of_a_density_below_zero(value, passes):
    faults = [] if passes else ["positivity of u"]
    assert physical_faults(["u"], negative=(0.1, 0.1 + value)) == faults
    assert physical_faults(["u"], overdrawn=value) == faults


def posedness(law, claimed=None, **options):
    model = hd.Model({"u": law}, fields={"u": 0}, dimensions=1, **options)
    estimate = Stub(published=model, frames=[Held(np.zeros((2, 8)))], shortest_wavelength=claimed)
    return physical.posedness(estimate, NO_SURVEY)


@sides(3.1, 3.2)
def test_an_ill_posed_law_must_grow_fastest_well_within_its_claim(value, passes):
    # λ = 2k² - k⁴ + k⁶/1000 peaks at a wavelength of 2π, and runs away far beyond it.
    law = {"lap(u)": -2.0, "lap(lap(u))": -1.0, "lap(lap(lap(u)))": -1e-3}
    assert posedness(law, value)[0].passed == passes


def test_an_added_diffusivity_damps_a_second_rate_as_it_does_in_the_solvers():
    # λ = k - k²/10 peaks at k = 5. As a stiffness, the diffusivity would leave λ = 0.95 k.
    check, found = posedness("-1*lap(u)", orders={"u": 2}, info={"diffusivity": 0.1})
    assert check.passed
    assert found["growth_rate"] == pytest.approx(2.5)
    assert found["fastest_wavelength"] == pytest.approx(2 * np.pi / 5, rel=1e-3)


def measured(largest=1.0, negative=0.0, **changes):
    summary = Summary(1.0, 1.0, 1.0, 1.0, np.ones(5), np.arange(4.0), 0.0)
    return Measurement(
        {"u": replace(summary, **changes)}, {}, {}, {"u": negative}, {"u": largest}, None
    )


def long_run(model, data=None, trajectory=1.0):
    return LongRun(0, data or measured(), model, {"u": (1.0, trajectory)}, {}, None, None, "", 1.0)


def compared(*members, rank=0, white=0.0, options=OPTIONS):
    view = View(Held(np.zeros((2, *[1] * rank, 8)), rank=rank))
    estimate, found = Stub(model=ADVECTION, closure=()), replace(NO_SURVEY, noise={"u": white})
    return acceptance.compare(members, estimate, view, found, options)


def missed(*members, **options):
    return [each.name for each in compared(*members, **options) if each.passed is False]


@pytest.mark.parametrize(
    ("name", "rank", "passing", "failing"),
    [
        ("mean", 0, 1.249, 1.251),
        ("std", 0, 1.149, 1.151),
        ("wavelength", 0, 1.149, 1.151),
        ("rms", 1, 1.249, 1.251),
    ],
)
def test_late_statistics_have_their_tolerances(name, rank, passing, failing):
    assert missed(long_run(measured(**{name: passing})), rank=rank) == []
    assert missed(long_run(measured(**{name: failing})), rank=rank) == [name]


@sides(0.099, 0.101)
def test_a_run_that_follows_the_record_needs_no_statistics(value, passes):
    assert missed(long_run(measured(std=2.0), trajectory=value)) == ([] if passes else ["std"])


@sides(0.0099, 0.0101)
def test_a_faded_pattern_has_no_wavelength_to_match(value, passes):
    run = long_run(measured(std=value, wavelength=2.0), measured(std=value))
    assert missed(run) == ([] if passes else ["wavelength"])


@sides(0.51, 0.49)
def test_nor_has_one_that_is_less_than_twice_the_noise(value, passes):
    run = long_run(measured(wavelength=2.0))
    assert missed(run, white=value**2) == ([] if passes else ["wavelength"])


@pytest.mark.parametrize("name", ["v", "j"])
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
@sides(0.68, 0.67)
def test_counting_noise_excuses_a_flow_alike_in_any_unit(name, unit, value, passes):
    # With 36 particles in a kernel, twice the noise is a third of the flow: 0.672² + 1/9 = 0.75².
    sigma = 0.1
    density = Summary(36 / (2 * math.sqrt(math.pi) * sigma), 0, 0, 0, np.ones(5), np.ones(4), 0)

    def flowing(rms):
        summary = {"rho": density, name: replace(density, rms=rms * unit)}
        return Measurement(summary, {}, {}, {}, {name: unit}, None)

    run = LongRun(0, flowing(1.0), flowing(value), {name: (1.0, 1.0)}, {}, None, None, "", 1.0)
    view = View(Held(np.zeros((2, 1, 8)), name=name, rank=1, sigma=sigma))
    model = hd.Model({name: f"lap({name})"}, fields={name: 1}, dimensions=1)
    found = acceptance.compare([run], Stub(model=model, closure=()), view, NO_SURVEY, OPTIONS)
    assert [each.passed for each in found if each.name == "rms"] == [passes]


@sides(1.28, 1.29)
def test_the_recording_may_lie_one_deviation_beyond_the_other_runs(value, passes):
    # They deviate by 0.1, and the tolerance grows by what that and the nearest run explain.
    members = [long_run(measured(wavelength=value + step)) for step in (0.166, 0.066, -0.034)]
    assert missed(*members) == ([] if passes else ["wavelength"])
    [check] = acceptance.long_run_checks(members[:1], compared(*members), OPTIONS)
    assert check.passed == passes


@pytest.mark.parametrize(("tolerance", "faults"), [(0.51, []), (0.49, ["peaks"])])
def test_one_peak_is_compared_as_if_it_were_two(tolerance, faults):
    options = Options.of({"tolerances": {"peaks": tolerance}})
    assert missed(long_run(measured(peaks=2), measured(peaks=1)), options=options) == faults


@pytest.mark.parametrize(
    ("what", "passing", "failing", "grade"),
    [("largest", 19.9, 20.1, "none"), ("negative", 0.049, 0.051, "approximate")],
)
def test_a_long_run_must_stay_in_bounds(what, passing, failing, grade):
    [sound], [unsound] = (
        acceptance.long_run_checks([long_run(measured(**{what: value}))], [], OPTIONS)
        for value in (passing, failing)
    )
    assert (sound.passed, unsound.passed, unsound.otherwise) == (True, False, grade)


@sides(4, 3)
def test_the_last_quarter_serves_only_if_enough_of_it_was_not_fitted(value, passes):
    split = Split((Stretch(0, 40, 100 - value),), (Stretch(0, 20, 40),), ("run",), "stretch")
    assert late_frames(split, 0, 100)[-1] == (99 if passes else 39)


@pytest.mark.parametrize(
    ("factor", "passes"), [(1.49, True), (1.51, False), (1 / 1.49, True), (1 / 1.51, False)]
)
def test_noise_may_be_off_by_half(factor, passes):
    data, boxes = np.tile([[2.0], [0.2], [2.0], [0.6]], (3, 1, 1)), np.ones((3, 1, 4))
    bands, boxes = (np.array([each, factor * each]) for each in (data, boxes))
    slower = np.array([data, data])
    slower[1, :, 3] = 0.2 + 0.4 * factor
    sample = noise.Sample({"u": bands, "v": slower}, {"u": boxes}, np.ones(1), 1.0)
    failed = {check.name for check, _ in noise.noise_checks([sample]) if not check.passed}
    of_u = {"structure factor of u", "variance of steps of u", "number variance of u"}
    assert failed == (
        set() if passes else of_u | {"relaxation time of v", "variance of steps of v"}
    )


@pytest.mark.parametrize(("ratio", "counted"), [(9.9, 9.9), (10.1, 10), (1 / 10.1, 10)])
def test_an_octave_is_off_by_ten_at_most(ratio, counted):
    profile = Profile(np.ones(1), np.array([ratio]), np.zeros(1))
    assert profile.factor(np.ones(1)) == pytest.approx(counted)


@sides(10, 9)
def test_noise_is_compared_on_stretches_of_ten_frames(value, passes):
    split = Stub(test=[Stretch(0, 0, value)])
    estimate = Stub(split=split, model=Stub(noise=True), frames=[Held(np.zeros((10, 8)))])
    assert bool(noise.noisy_stretches(estimate)) == passes


@sides(4.9, 5.1)
def test_no_forecast_crosses_a_step_of_five_times_the_usual(value, passes):
    time = np.arange(12.0) + (value - 1) * (np.arange(12) > 4)
    runs = [Held(np.zeros((12, 8)), time=time)]
    chains = plan_chains(runs, Split.unfitted(runs), NO_SURVEY)
    assert any(4 in chain.starts for chain in chains) == passes


@sides(0.79, 0.81)
def test_an_approximate_model_yields_to_one_with_a_fifth_less_error(value, passes):
    def verdict(ratio):
        checks = [Check("u against persistence", True, "", value=ratio)]
        return Stub(grade="approximate", best=None, trial=Stub(checks=checks), checks=checks)

    assert is_better(verdict(0.5 * value), verdict(0.5)) == passes
    # Beating persistence at all counts too.
    assert is_better(verdict(value + 0.2), verdict(1.1)) == passes


@sides(0.0099, 0.0101)
def test_solvers_must_agree_to_a_hundredth(value, passes, monkeypatch):
    def run(model, start, frames, times, solver="auto", **_):
        speed = 1 + value * (solver == "dedalus")
        return Stub(failure=None, values={"u": np.outer(speed * times, [1] * 8)[None]})

    monkeypatch.setattr(confirmation, "forecast", run)
    runs = [Held(np.zeros((4, 8)))]
    estimate = Stub(split=Split.unfitted(runs), published=ADVECTION)
    ground = Stub(views=[View(runs[0])], survey=NO_SURVEY)
    assert confirmation.confirm_model(estimate, ground.views, ground.survey, 1).agrees == passes


def surveyed(modes, name="u", level=0.0):
    runs = [Held(level + np.fft.irfft(modes), name=name)]
    return survey(runs, Split.unfitted(runs), math.inf, ())


def turning(memory, nodes=64, frames=4):
    """Modes of equal power, whose correlation over one frame is `memory`."""
    wavenumber = np.arange(nodes // 2 + 1)
    phases = np.exp(1j * np.arccos(memory) * np.arange(frames))
    return np.outer(phases, (wavenumber > 0) & (wavenumber < nodes // 2))


@sides(0.19, 0.21)
def test_short_waves_are_noise_if_they_forget_within_a_frame(value, passes):
    assert bool(surveyed(turning(value, 256)).noise) == passes


@pytest.mark.parametrize(
    ("ratio", "flat"), [(1.9, True), (2.1, False), (0.52, True), (0.48, False)]
)
def test_short_waves_are_noise_if_their_spectrum_is_flat(ratio, flat):
    modes = turning(0.0, 256) * np.where(np.arange(129) <= 96, math.sqrt(ratio), 1)
    assert bool(surveyed(modes).noise) == flat


@sides(32, 24)
def test_a_coarse_grid_cannot_show_white_noise(value, passes):
    assert bool(surveyed(turning(0.0, value)).noise) == passes


@pytest.mark.parametrize(("kept", "longest"), [(0.49, 2), (0.51, 4)])
def test_horizons_end_where_half_of_the_correlation_is_lost(kept, longest):
    # Over two frames the correlation is 2c² - 1, if it is c over one.
    memory = (kept + math.sqrt(kept**2 + 8)) / 4
    assert surveyed(turning(memory, frames=16)).horizons[-1] == longest


@pytest.mark.parametrize(("frames", "longest"), [(12, 4), (31, 4), (32, 8)])
def test_the_longest_horizon_fits_four_times_into_the_held_out_frames(frames, longest):
    assert surveyed(turning(0.9999, frames=frames)).horizons[-1] == longest


@sides(1.99, 2.01)
def test_a_field_that_swings_below_minus_its_mean_is_no_density(value, passes):
    modes = np.tile([0, 4 * value, 0, 0, 0], (4, 1))
    assert bool(surveyed(modes, "rho", level=1.0).densities) == passes


@pytest.mark.parametrize(
    ("sigma", "layer", "gathers"),
    [(1 / 24, 1.51, True), (1 / 24, 1.49, False), (0.083, 9, True), (0.084, 9, False)],
)
def test_a_layer_is_left_out_if_it_is_dense_and_leaves_a_quarter(sigma, layer, gathers):
    density = np.full((4, 16, 16), float(layer))
    edge = round(48 * sigma)
    density[:, edge:-edge, edge:-edge] = 1
    frames = Held(density, name="rho", sigma=sigma, boundary="wall")
    assert isinstance(bulk_of(frames), Bulk) == gathers


@pytest.mark.parametrize(("sigma", "unscored"), [(None, 2), (0.0199, 6), (0.0201, 7)])
def test_two_nodes_or_three_kernel_widths_at_an_open_side_are_not_scored(sigma, unscored):
    assert View(Held(np.zeros((1, 100)), sigma=sigma, boundary="open")).scored.argmax() == unscored


def test_three_nodes_around_a_hole_are_not_scored():
    values = np.where(np.arange(32) == 10, np.nan, 1.0)[None]
    assert np.flatnonzero(~View(Held(values)).known([values])).tolist() == [7, 8, 9, 10, 11, 12, 13]


@sides(1.49, 1.51)
def test_a_start_keeps_waves_up_to_half_beyond_the_cut(value, passes):
    wave = np.cos(2 * np.pi * np.arange(8) / 8)
    found = replace(NO_SURVEY, cutoffs={"u": 2 * np.pi / value})
    kept = found.denoised(View(Held(wave[None])), {"u": wave})["u"]
    np.testing.assert_allclose(kept, wave * passes, atol=1e-12)
