"""The fitted and the held-out shots, and the tests that compare laws on them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hydrodask.comparison.significance import NEGLIGIBLE
from hydrodask.estimates.estimate import Check, Grade, Question, Unsuited
from hydrodask.estimates.split import Split, Stretch
from hydrodask.fitting.law import ParametricLaw
from hydrodask.fitting.objective import Comparison, Objective
from hydrodask.fitting.optimiser import jacobian
from hydrodask.fitting.shots import choose_horizon, plan_shots
from hydrodask.fitting.uncertainty import Groupings, excess
from hydrodask.model.model import Model

# Standard errors by which one forecast must beat another: by chance about one time in forty.
SIGNIFICANT = 2.0
# On the fitted frames this is three standard errors of the added coefficient, which one useless
# term among twenty reaches about one time in twenty.
CHOOSING = 1.5
# Less than this share of the squared error that remains is no reason to prefer a law. Nor is less
# than the solver's own error, here as a share of persistence's squared error.
_SLIGHT_GAIN = 0.05
SOLVER_ERROR = NEGLIGIBLE**2


@dataclass(frozen=True)
class Comparisons:
    """The same fields, scored on the part to fit, on the part held out, and on everything."""

    split: Split
    fit: Comparison
    test: Comparison | None
    whole: Comparison

    @classmethod
    def of(cls, question: Question, model: Model, solver: str = "auto") -> "Comparisons":
        """For this model, or for any made of some of its terms."""
        runs, split, names = question.frames, question.split, list(model.equations)
        terms = (entry.term for each in model.all_equations.values() for entry in each.entries)
        order = max((term.derivative_order for term in terms), default=0)
        pinned = max((order + 1) // 2, 1 + bool(model.incompressible))
        if max(map(len, split.fit), default=0) < 2:
            raise Unsuited(
                "A forecast needs a frame to start from and a later one to meet, and no run has "
                "two. Record at least three times, or widen --window."
            )
        horizon = choose_horizon(runs, split.fit, names)
        fit = replace(
            Comparison.of(plan_shots(runs, split.fit, horizon, pinned), names), solver=solver
        )
        # A start is given and not predicted, so it need not be held out itself.
        held = [replace(each, start=each.start - (split.by == "time")) for each in split.test]
        test = plan_shots(runs, held, horizon, pinned)
        whole = plan_shots(runs, whole_runs(split), horizon, pinned)
        return cls(
            split,
            fit,
            Comparison.of(test, names, fit) if test else None,
            Comparison.of(whole, names, fit),
        )

    def describe(self) -> str:
        shots = self.whole.shots
        span = np.median([np.ptp(shot.times) for shot in shots])
        unit = shots[0].frames.attrs.get("time_unit") or "in time"
        count = f"{len(shots)} forecasts" if len(shots) > 1 else "one forecast"
        return f"Fitted by {count} of about {span:.3g} {unit}, each from a measured frame."


def clearly_worse(
    worse: np.ndarray, better: np.ndarray, groupings: Groupings, errors: float = SIGNIFICANT
) -> bool:
    """Whether one law's residuals exceed another's by more than chance, and by enough to matter."""
    gain, error = excess(worse, better, groupings)
    return gain > max(errors * error, _SLIGHT_GAIN * float(better @ better), SOLVER_ERROR)


def check_terms(model: Model, parts: Comparisons, useless: Grade) -> tuple[Check, ...]:
    """For each free term, whether held-out forecasts are worse without it.

    The other coefficients make up for it as well as they can. A term whose loss costs nothing
    at all leaves the grade `useless`.
    """
    law = ParametricLaw.of(model)
    if parts.test is None or not law.unknowns:
        return ()
    values = np.array([model.all_equations[f].coefficients[term] for f, term in law.coefficients])
    objective = Objective(law, parts.fit)
    sizes = np.where(values != 0, values, 1e-12)
    slopes = np.nan_to_num(jacobian(objective, values, sizes, objective.evaluate(values[None])[0]))
    points = [values]
    for index, unit in enumerate(np.eye(len(values), dtype=bool)):
        without = np.where(unit, 0.0, values)
        others = slopes[:, ~unit] * sizes[~unit]
        without[~unit] += (
            sizes[~unit] * np.linalg.lstsq(others, slopes[:, index] * values[index])[0]
        )
        points += [without, np.where(unit, 0.0, values)]
    own, *reduced = Objective(law, parts.test).evaluate(np.array(points))
    if not np.isfinite(own).all():
        return ()
    checks = []
    for index, (name, term) in enumerate(law.coefficients):
        # Making up for a large term in one linear step may overshoot.
        rest = min(reduced[2 * index : 2 * index + 2], key=_cost)
        ratio = math.sqrt(_cost(rest) / _cost(own)) if _cost(own) else math.inf
        passed = clearly_worse(rest, own, parts.test.groupings)
        effect = f"err {ratio:.3g} times as much" if math.isfinite(ratio) else "fail"
        checks.append(
            Check(
                f"term {name}: {term}",
                passed,
                f"Without {term}, held-out forecasts of {name} {effect}"
                + ("." if passed else ", which is too little to show that the term is there."),
                "approximate" if ratio > 1 else useless,
                ratio if math.isfinite(ratio) else None,
            )
        )
    return tuple(checks)


def _cost(residuals: np.ndarray) -> float:
    return float(np.nan_to_num(residuals @ residuals, nan=np.inf, posinf=np.inf))


def whole_runs(split: Split) -> list[Stretch]:
    stretches = (*split.fit, *split.test)
    by_run = [[each for each in stretches if each.run == run] for run in range(len(split.runs))]
    return [
        Stretch(own[0].run, min(each.start for each in own), max(each.stop for each in own))
        for own in by_run
        if own
    ]
