"""One estimate on trial: what it is judged on, what has been found, and the grade so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hydrodask.comparison.baselines import PERSISTENCE
from hydrodask.comparison.bulk import bulk_of
from hydrodask.comparison.significance import advantage, negligible
from hydrodask.comparison.survey import Survey, survey
from hydrodask.comparison.view import View
from hydrodask.estimates.estimate import Check, Curve, Estimate, Grade, Rival
from hydrodask.validation.confirmation import Confirmation
from hydrodask.validation.forecasts import MODEL, Forecasts
from hydrodask.validation.long_run import LongRun
from hydrodask.validation.trials import Statistic

GRADES: tuple[Grade, ...] = ("validated", "approximate", "none")


@dataclass(frozen=True, eq=False)
class Ground:
    """What estimates share that are judged on the same frames and wavelengths."""

    views: tuple[View, ...]
    survey: Survey

    @classmethod
    def of(cls, estimate: Estimate) -> "Ground":
        """This runs in a task."""
        shortest = estimate.shortest_wavelength
        limit = 2 * math.pi / shortest if shortest else math.inf
        runs = [bulk_of(frames) for frames in estimate.frames]
        found = survey(runs, estimate.split, limit, list(estimate.model.orders))
        return cls(tuple(View(frames, limit) for frames in runs), found)


@dataclass(eq=False)
class Case:
    """`runs` are its long runs, which only a finalist has."""

    estimate: Estimate
    ground: Ground
    checks: list[Check] = field(default_factory=list)
    rivals: list[Rival] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    forecasts: Forecasts = field(default_factory=Forecasts)
    stability: dict[str, Any] = field(default_factory=dict)
    runs: list[LongRun] = field(default_factory=list)
    statistics: list[Statistic] = field(default_factory=list)
    confirmation: Confirmation | None = None

    @property
    def failed(self) -> list[Check]:
        """The gravest first."""
        failed = (check for check in self.checks if not check.passed)
        return sorted(failed, key=lambda check: -GRADES.index(check.otherwise))

    @property
    def grade(self) -> Grade:
        return self.failed[0].otherwise if self.failed else "validated"

    @property
    def terms(self) -> int:
        return sum(len(each.entries) for each in self.estimate.model.all_equations.values())

    @property
    def ran(self) -> bool:
        return bool(self.forecasts.outcomes) and not self.forecasts.failure

    @property
    def distance(self) -> float | None:
        """Its error over that of persistence, as a mean over fields and horizons."""
        if not self.ran:
            return None
        found = self.forecasts
        return float(
            np.mean([found.ratio(n, h) for n in found.outcomes for h in found.outcomes[n]])
        )


def leader(cases: Sequence[Case]) -> Case:
    """The better grade wins, then the clearly better forecast, and only then the shorter law."""
    grade = min((case.grade for case in cases), key=GRADES.index)
    equals = [case for case in cases if case.grade == grade]
    equals = [case for case in equals if case.ran] or equals
    # A law that is handed a field from the recording forecasts better for that alone, so it gives
    # way to one that says what that field does.
    evolved = {name for case in equals for name in case.estimate.model.all_equations}
    equals = [c for c in equals if evolved.isdisjoint(c.estimate.model.supplied)] or equals
    return min(
        equals,
        key=lambda case: (
            sum(_lead(other, case) > _lead(case, other) for other in equals if other is not case),
            case.terms,
            not case.estimate.model.noise,
            case.distance or 0.0,
        ),
    )


def _lead(case: Case, other: Case) -> float:
    """The largest clear advantage of one over the other, in any field and at any horizon."""
    if not (case.ran and other.ran):
        return 0.0
    names = case.forecasts.outcomes.keys() & other.forecasts.outcomes.keys()
    if case.ground is not other.ground:
        return max((_less_left(case.forecasts, other.forecasts, name) for name in names), default=0)
    leads = [0.0]
    for name in names:
        for horizon in case.forecasts.outcomes[name]:
            ours, theirs = (each.forecasts.errors(name, horizon) for each in (case, other))
            gain = advantage(ours[MODEL], theirs[MODEL], negligible(ours[MODEL], ours[PERSISTENCE]))
            leads.append(gain.mean if gain.clear else 0.0)
    return max(leads)


def _less_left(ours: Forecasts, theirs: Forecasts, name: str) -> float:
    """Errors on different fields of one recording cannot be compared, but shares can."""
    found = [list(each.leftovers(name).values()) for each in (ours, theirs)]
    if not all(found):
        return 0.0
    own, other = (max(each, key=lambda left: left.share - left.margin) for each in found)
    gain = other.share - max(own.share, 0.0) - math.hypot(own.margin, other.margin)
    return max(gain - float(negligible(own.share, 1.0)), 0.0)
