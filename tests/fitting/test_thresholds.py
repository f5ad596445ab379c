"""Each threshold in the checks of fitted forecasts, from just below and just above.

The values are written out, so that a threshold cannot move without a test failing.
"""

import math
from contextlib import nullcontext
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.estimates.estimate import Unsuited
from hydrodask.fitting import named, relations, search
from hydrodask.fitting.diagram import wave_notes
from hydrodask.fitting.equations import parse_equations
from hydrodask.fitting.expanding import build_law
from hydrodask.fitting.held_out import CHOOSING, clearly_worse
from hydrodask.fitting.optimiser import Optimum
from hydrodask.fitting.runs import check_replicates
from hydrodask.fitting.uncertainty import FittedValues
from hydrodask.fitting.velocities import Velocities

ONE_GROUP = (np.zeros(2, int),)


def sides(passing, failing):
    return pytest.mark.parametrize(("value", "passes"), [(passing, True), (failing, False)])


def refused(expected, kind=InputError, match=None):
    return pytest.raises(kind, match=match) if expected else nullcontext()


@pytest.mark.parametrize(
    ("options", "passing", "failing"), [({}, 2.01, 1.99), ({"errors": CHOOSING}, 1.51, 1.49)]
)
def test_a_worse_forecast_must_be_beyond_chance(options, passing, failing):
    def is_worse(errors):
        # From 1 to 1 + d, the square rises by d (2 + d), and chance moves it by 2 d.
        worse = np.array([2 * errors - 1, 0])
        return clearly_worse(worse, np.array([1.0, 0]), ONE_GROUP, **options)

    assert is_worse(passing)
    assert not is_worse(failing)


@pytest.mark.parametrize(("own", "passing", "failing"), [(1, 0.051, 0.049), (0, 1.01e-4, 0.99e-4)])
def test_a_worse_forecast_must_be_worse_by_enough(own, passing, failing):
    better = np.array([own, 0.0])
    assert clearly_worse(np.array([own, math.sqrt(passing)]), better, ONE_GROUP)
    assert not clearly_worse(np.array([own, math.sqrt(failing)]), better, ONE_GROUP)


@sides(0.249, 0.251)
def test_a_richer_model_may_remove_a_quarter_of_the_error(value, passes):
    residuals = np.sqrt([[1 - value, value], [1 - value, 0]])
    parts = Stub(test=Stub(residuals=lambda _: residuals, groupings=ONE_GROUP))
    [check] = search._challenge(Stub(model_of=str), None, [Stub(cost=0)], parts)
    assert check.passed == passes


@pytest.mark.parametrize(
    ("error", "shift", "idle"), [(0.51, 1.01, True), (0.49, 1.01, False), (0.51, 0.99, False)]
)
def test_a_term_is_idle_if_it_is_loose_and_came_from_noise(error, shift, idle):
    fit = FittedValues(np.ones(1), np.array([[error**2]]), np.array([shift]))
    assert bool(search._check_unbiased(Stub(unknowns=("D",)), fit)) == idle


@pytest.mark.parametrize(
    ("cost", "passing", "failing"), [(1, 0.099, 0.101), (2e-5, 9.9e-6, 1.01e-5)]
)
def test_a_fit_has_come_to_rest_if_a_step_gains_under_a_tenth(cost, passing, failing):
    def is_settled(gain):
        optimum = Optimum(np.ones(1), np.sqrt([gain, cost - gain]), np.eye(2)[:, :1], True)
        return named._check_settled(optimum).passed

    assert is_settled(passing)
    assert not is_settled(failing)


def check_determined(slopes):
    objective = Stub(law=Stub(unknowns=("a", "b")), evaluate=lambda points: points @ slopes.T)
    named._check_determined(objective, Optimum(np.ones(2), slopes.sum(1), slopes, True), np.ones(2))


@sides(1.01e-7, 0.99e-7)
def test_an_unknown_must_move_the_forecasts(value, passes):
    with refused(not passes, match="cannot determine b: the forecasts"):
        check_determined(np.diag([1, value]))


@sides(1.01e-3, 0.99e-3)
def test_two_unknowns_must_move_them_differently(value, passes):
    with refused(not passes, match="a and b apart"):
        check_determined(np.array([[1, 1], [0, math.sqrt(2) * value]]))


def velocity_checks(left, variance):
    held = Stub(pieces=[0], motion=1.0, variance=variance, predicted=str, gaps=lambda _: left**0.5)
    return [check.passed for check in relations._check_velocities(None, held)]


@sides(0.49, 0.51)
def test_a_relation_must_give_half_of_the_squared_velocity(value, passes):
    assert velocity_checks(value, 1.0)[0] == passes


@sides(0.099, 0.101)
def test_a_relation_may_leave_a_tenth_of_the_variance(value, passes):
    assert velocity_checks(0.5 * value, 0.5)[1] == passes
    # A velocity that hardly varies is held to the error of a solver instead.
    assert velocity_checks(1e-4 * value, 0.0)[1] == passes


def grid(*nodes):
    domain = Domain(((0, 1),) * len(nodes), ("wall",) * len(nodes))
    return Stub(ranks={"u": 0}, domain=domain, attrs={}, sigma=None, nodes=nodes)


@sides(1.09, 1.11)
def test_replicates_need_one_spacing_along_every_axis(value, passes):
    x = np.arange(8.0)
    with refused(not passes, Unsuited, "Along y"):
        assert len(check_replicates([grid(x, x), grid(x[:-1], value * x)])) == 1


@pytest.mark.parametrize(("least", "measured"), [(0.47, True), (0.51, False)])
def test_a_jam_alone_gives_neither_the_free_speed_nor_the_peak(least, measured):
    # The flow peaks at rho = 0.5. Beyond that, any free speed above 1.5 gives the same velocities.
    text = "dt(rho) = -div(rho*v); v = min(a, b/abs(rho) - c)*ex"
    law = build_law(parse_equations(text), {"rho": 0, "v": 1}, 1)
    known = {"a": 1.5, "b": 1.0, "c": 0.5}
    fit = FittedValues(np.array([known[n] for n in law.unknowns]), 1e-4 * np.eye(3), np.zeros(3))
    rho = np.linspace(least, 1, 100)[None]
    arrays = {"rho": rho, "v": np.minimum(1.5, 1 / rho - 0.5)[None]}
    frames = Stub(nodes=(np.arange(100.0),), time=np.zeros(1))
    piece = Stub(run=0, frames=frames, time=frames.time, arrays=arrays)
    sample, info = Velocities((piece,), {"v": "rho"}), {"means": {}, "field_units": {}}
    [note], figures = wave_notes(law, fit, sample, info)
    assert figures["rho"]["wave_speed"] == pytest.approx(-0.5)
    assert figures["rho"].get("free_speed") == (1.5 if measured else None)
    assert ("peak_flow" in figures["rho"]) == measured
    assert ("no free flow was recorded" in note) != measured
