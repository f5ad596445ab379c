"""Each threshold in the estimators' own checks, from just below and just above.

The values are written out, so that a threshold cannot move without a test failing.
"""

import math
from dataclasses import dataclass
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from hydrodask.estimates.split import Stretch
from hydrodask.model.equation import Entry, Equation
from hydrodask.regression.fit import Fit, Problem
from hydrodask.regression.forms import from_candidates, held_out
from hydrodask.regression.forms.increments.checks import held_out_checks
from hydrodask.regression.forms.increments.finding import Finding, Offer
from hydrodask.regression.forms.increments.misfit import MIXED, PAST, ROUGH, STEP, Misfit
from hydrodask.regression.forms.increments.plan import Part
from hydrodask.regression.forms.tracks import checks
from hydrodask.regression.forms.tracks.effects import Channel, Effect
from hydrodask.regression.forms.tracks.memory import LAGS, Memory
from hydrodask.regression.forms.tracks.scales import Scales
from hydrodask.regression.forms.tracks.tally import FINITE_STEP, exact
from hydrodask.regression.moments import BlockLayout, Moments


def sides(passing, failing):
    return pytest.mark.parametrize(("value", "passes"), [(passing, True), (failing, False)])


def steps(monkeypatch, *, left=0.0, noise=0.0, roughness=0.0):
    """The checks of a law of one term, which leaves `left` of a foreseeable change of size 1."""
    columns = np.array([[1.0, math.sqrt(1 - left)], [0.0, math.sqrt(left)]])
    grams = np.zeros((1, 4, 2, 2))
    grams[0, [PAST, MIXED, STEP, ROUGH]] = columns.T @ columns
    monkeypatch.setattr(Misfit, "noise", lambda *_: noise)
    offer = Offer(Stub(field="u", terms=[Stub(pretty="u")]), np.ones(1), np.zeros(1))
    survey = Stub(smooth=False, roughness=roughness)
    finding = Finding(offer, survey, grams, np.array([Part.TEST]), 1.0, (0,))
    return {check.name.split()[0]: check for check in held_out_checks([finding])}


@sides(9.1, 8.9)
def test_a_law_must_predict_steps_beyond_chance(value, passes, monkeypatch):
    check = steps(monkeypatch, noise=1 / value)["steps"]
    assert (check.passed, check.otherwise) == (passes, "none")


@sides(4.1, 3.9)
def test_each_term_must_predict_beyond_chance(value, passes, monkeypatch):
    assert steps(monkeypatch, noise=1 / value)["terms"].passed == passes


@pytest.mark.parametrize(
    ("roughness", "passing", "failing"),
    [(0.0, 0.00099, 0.00101), (0.05, 0.0049, 0.0051), (1.0, 0.0199, 0.0201)],
)
def test_what_a_law_may_leave_grows_with_the_roughness(roughness, passing, failing, monkeypatch):
    assert steps(monkeypatch, left=passing, roughness=roughness)["left"].passed
    assert not steps(monkeypatch, left=failing, roughness=roughness)["left"].passed


@pytest.mark.parametrize(("left", "grade"), [(0.49, "approximate"), (0.51, "none")])
def test_a_law_that_leaves_half_is_none(left, grade, monkeypatch):
    assert steps(monkeypatch, left=left)["left"].otherwise == grade


@sides(0.120, 0.122)
def test_five_errors_of_misfit_are_put_down_to_chance(value, passes, monkeypatch):
    # Two directions give a misfit of 2 ± 2 times the noise, and 0.001 more is allowed.
    assert steps(monkeypatch, left=value, noise=0.01)["left"].passed == passes


@sides(0.49, 0.51)
def test_steps_in_which_chance_hides_half_show_nothing(value, passes, monkeypatch):
    found = steps(monkeypatch, left=value, noise=0.05)
    assert ("left" in found, "power" in found) == (passes, not passes)


STEPS, DRIFT = Channel("step", 0), Effect("gradient")
RECORD = Stub(species=[""], state="none", stride=1, turning="turn")


def draws(value, error=0.0):
    found = exact(value)
    found[FINITE_STEP] += error
    return found


@pytest.mark.parametrize(
    ("share", "error", "passes"),
    [(0.51, 0.0, True), (0.49, 0.0, False), (1.0, 0.99, True), (1.0, 1.01, False)],
)
def test_held_out_tracks_must_show_half_of_each_effect(share, error, passes):
    choice = Stub(rates={STEPS: {DRIFT: None}}, record=RECORD)
    fit = Stub(fitted={STEPS: {DRIFT: exact(1)}}, held_out={STEPS: {DRIFT: draws(share, error)}})
    assert checks.effects_earn_their_place(choice, fit).passed == passes


@sides(0.049, 0.051)
def test_a_further_effect_may_explain_a_twentieth(value, passes):
    @dataclass
    class Selector:
        share: float = 0.0

        def addition(self, chosen):
            return DRIFT if value > self.share else None

        def share_of(self, effect, chosen):
            return value

    choice = Stub(rates={STEPS: {}}, record=RECORD, selector=lambda *_: Selector())
    trial = Stub(sums={STEPS: Stub(effects=[DRIFT])})
    assert checks.nothing_much_is_left(choice, trial).passed == passes


@pytest.mark.parametrize(
    ("first", "last", "passes"),
    [(100, 149, True), (100, 151, False), (149, 100, True), (151, 100, False)],
)
def test_the_count_of_flickering_tracks_may_change_by_half(first, last, passes):
    record = Stub(stores=[Stub(count=np.array([first, 120, last]))])
    split = Stub(fit=[Stretch(0, 0, 2)], test=[Stretch(0, 2, 3)])
    faults = checks.count_is_explained(Stub(seen=Stub(flicker=True), record=record, split=split))
    assert (not faults) == passes


def memory(share, error=0.0, longest=16):
    sums = Stub(longest=longest, diffusivity=lambda _: np.outer(draws(share, error), LAGS >= 2))
    choice = Stub(
        record=RECORD, seen=Stub(interval=1), rates={}, scales=lambda _: Stub(transport=1)
    )
    return checks.steps_have_no_memory(choice, Stub(sums={("steps", 0): sums}))


@pytest.mark.parametrize(
    ("share", "grade"),
    [(0.099, None), (-0.099, None), (0.101, "approximate"), (-0.99, "approximate"), (1.01, "none")],
)
def test_memory_may_change_a_rate_by_a_tenth(share, grade):
    check = memory(share)
    assert (None if check.passed else check.otherwise) == grade


@sides(3.45, 3.55)
def test_memory_counts_only_beyond_chance(value, passes):
    assert memory(0.5, error=0.5 / value).passed == passes


@pytest.mark.parametrize(
    ("share", "clear", "passes"), [(0.099, 9, True), (0.101, 3.45, True), (0.101, 3.55, False)]
)
def test_diffusivities_may_vary_by_a_tenth_of_their_square(share, clear, passes):
    sums = Stub(disparity=lambda _: draws(share, share / clear))
    rates = {Channel("spread", 0): {Effect("one"): 1.0}}
    choice = Stub(
        record=RECORD, seen=Stub(interval=1), rates=rates, scales=lambda _: Stub(transport=1)
    )
    assert (not checks.particles_are_alike(choice, Stub(sums={("steps", 0): sums}))) == passes


@sides(0.29, 0.31)
def test_an_interaction_that_is_left_out_may_change_a_rate_by_three_tenths(value, passes):
    channel, push = Channel("step", 0), Effect("gradient", width=1.0)
    seen = Stub(density=(1.0,), places=np.zeros((2, 1)), extent=10, bounded=(False, False))
    chosen = Stub(
        record=RECORD, rates={channel: {push: 1}}, scales=lambda _: Scales(seen, 0, 0, 1, 1)
    )
    fit = Stub(whole={channel: {push: draws(value / 3, value / 3)}})
    assert (not checks.neighbours_are_settled(chosen, fit, Stub(rates={channel: {}}))) == passes


@sides(2, 1)
def test_memory_needs_tracks_that_reach_two_lags(value, passes):
    assert memory(0.0, longest=value).passed == passes


@sides(2.59, 2.57)
def test_a_candidates_term_must_be_clear_of_zero(value, passes):
    entries = {"u": Entry("u", 1.0, 0.01), "lap(u)": Entry("lap(u)", value, 1.0)}
    source = Stub(refit=lambda name, terms, bounds: Equation(name, tuple(map(entries.get, terms))))
    assert (
        "lap(u)" in from_candidates._pruned(source, "u", list(entries), {}).coefficients
    ) == passes


@sides(0.9, 0.899)
def test_the_users_least_r2_binds(value, passes):
    [check] = from_candidates._r2_checks({"u": Stub(r2_held_out=value)}, 0.9)
    assert (check.passed, check.otherwise) == (passes, "none")


def test_a_block_that_touches_a_held_out_forecast_is_not_fitted():
    # The forecasts of frames 10 to 19 start from frame 9.
    blocks = np.array([[0, 8.99], [0, 9], [19, 30], [19.01, 30]]).T
    clear = held_out._clear_of(Stretch(0, 10, 20), Stub(time=np.arange(31.0)), blocks)
    assert clear.tolist() == [True, False, False, True]


@sides(30, 29)
def test_a_lag_is_reached_by_thirty_pairs(value, passes):
    assert Memory(Stub(total=np.full((4, len(LAGS)), value))).reached.all() == passes


@sides(4.9, 5.1)
def test_what_is_left_is_noise_up_to_five_times_the_roughness(value, passes):
    grams = np.zeros((1, 4, 2, 2))
    grams[0, STEP, 1, 1], grams[0, ROUGH, 1, 1] = value, 1
    assert (Misfit(grams).smooth_rest(np.zeros(1)) < 0) == passes


@sides(0.0201, 0.0199)
def test_a_candidate_must_predict_a_fiftieth_of_the_rate(value, passes):
    assert (preferred([value] * 32) is not None) == passes


@sides(0.301, 0.299)
def test_one_that_predicts_three_tenths_needs_no_agreement_of_blocks(value, passes):
    assert (preferred([value + 2, value - 2] * 16) is not None) == passes


def preferred(explained):
    """The choice among one fit, which explains these shares of equal held-out blocks."""
    moments = Moments(np.tile(np.eye(2), (32, 1, 1)), np.ones(32), (BlockLayout(32, ()),))
    r2 = np.mean(explained)
    fit = Fit((0,), np.ones(1), np.zeros((1, 1)), r2, r2, 1 - np.array(explained), 0.0, ())
    return Problem(moments, pointwise=True).preferred([fit], "bic")
