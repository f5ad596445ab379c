"""Move a regression's coefficients, within their errors, until the late pattern matches.

Terms that do little in a short step can decide what a pattern becomes, and regression leaves them
loose. Calibration fits the late amplitudes and wavelengths, so those are then no evidence.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from hydrodask.estimates.estimate import Check, Estimate, Question
from hydrodask.fitting.optimiser import minimise
from hydrodask.model.model import Model
from hydrodask.parallel import map_tasks
from hydrodask.regression.bounds import UNBOUNDED, Limits, parse_bounds
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.forms.from_candidates import stabilised
from hydrodask.validation.cases import Ground
from hydrodask.validation.long_run import late_frames, late_summary
from hydrodask.validation.options import Options
from hydrodask.validation.results import Calibration, Shift, Validation
from hydrodask.validation.trials import Statistic, Trial

BUDGET = 24
MOST_ERRORS = 4.0

_FITTED = ("std", "rms", "wavelength")
# A miss of one tolerance costs as much as a move of this many standard errors, or as one term.
_ERRORS_PER_TOLERANCE = 4.0
# A pattern's statistics are a rough function of the coefficients, so slopes are taken over half a
# standard error. The optimiser steps a ten-thousandth of the scale that it is given.
_SCALE = 5000.0
# For the same reason, the search ends once its steps are this short.
_LEAST_STEP = 0.1
# The error per step that statistics can bear. Five times this can bias an amplitude by 8%.
_SOLVER_TOLERANCE = 4e-4


def calibrated(
    found: Validation,
    candidates: Candidates,
    question: Question,
    grade: Callable[[Sequence[Estimate]], Validation],
) -> Validation:
    """The verdict on a calibrated model if that comes nearer to the late pattern, else `found`.

    Unless the user gives a budget, it is tried only where the law seems loose rather than wrong.
    """
    options = Options.of(question.settings)
    budget = BUDGET if options.budget is None else options.budget
    if not (budget and found.estimate) or found.best:
        return found
    if any(check.name == "long run" and check.passed for check in found.checks):
        return found
    if options.budget is None and not _seems_loose(found, bool(question.frames[0].sigma)):
        return found
    [runs] = map_tasks(
        "survey data", _Runs.of, [found.estimate], options, budget, question.deadline
    )
    bounds = parse_bounds(question.settings.get("bounds", ()), candidates.library)
    estimate = _search(stabilised(candidates, question), runs, bounds)
    second = grade([estimate]) if estimate else None
    if not (second and second.trial):
        return replace(found, simulations=runs.spent)
    marked = (replace(each, fitted=each.name in _FITTED) for each in second.trial.statistics)
    label = f"{second.trial.form} {len(found.trials)}, calibrated"
    trial = replace(second.trial, label=label, statistics=tuple(marked))
    trials = (*found.trials, trial)
    if second.grade == "none" or _miss(trial) >= _miss(found.trial):
        return replace(found, trials=trials, simulations=runs.spent)
    calibration = _described(trial.model, candidates, runs.targets)
    return replace(
        second,
        trials=trials,
        shown=len(found.trials),
        calibration=calibration,
        simulations=runs.spent,
        notes=[*second.notes, _note(calibration)],
    )


def _seems_loose(found: Validation, of_particles: bool) -> bool:
    """Whether it fails its long run but holds over short times: roughly, for particles."""
    failed = [check for check in found.checks if not check.passed]
    others = [check for check in failed if check.name != "long run"]
    return len(others) < len(failed) and not any(
        check.otherwise == "none" or (check.name.startswith("leftover") and not of_particles)
        for check in others
    )


class _SpentError(Exception):
    """The budget, the time or the progress has run out."""


@dataclass
class _Runs:
    """Long runs, within a budget, each reduced to its misses in units of the tolerances."""

    estimate: Estimate
    ground: Ground
    targets: Sequence[Statistic]
    least: Mapping[str, float]
    budget: int
    deadline: float
    spent: int = 0

    @classmethod
    def of(cls, estimate: Estimate, options: Options, budget: int, deadline: float) -> "_Runs":
        """The targets are those of the first held-out run. This runs in a task."""
        ground, run = Ground.of(estimate), estimate.split.test[0].run
        view = ground.views[run]
        data = late_summary(None, run, estimate.split, view, ground.survey, _SOLVER_TOLERANCE)
        assert data is not None
        targets = [
            Statistic(
                key, name, getattr(data[0][name], key), None, 0, options.tolerances[key], run=run
            )
            for name in estimate.model.equations
            for key in ("rms" if view.frames.ranks[name] else "std", "wavelength")
            if 0 < options.tolerances[key] < math.inf and getattr(data[0][name], key)
        ]
        return cls(estimate, ground, targets, data[1], budget if targets else 0, deadline)

    @property
    def uses_held_out_frames(self) -> bool:
        split, run = self.estimate.split, self.targets[0].run
        late = late_frames(split, run, len(self.estimate.frames[run].time))
        return any(s.run == run and s.start <= late[-1] and late[0] < s.stop for s in split.test)

    def misses(self, models: Sequence[Model]) -> np.ndarray:
        if self.spent + len(models) > self.budget or time.time() > self.deadline:
            raise _SpentError
        self.spent += len(models)
        return np.array(map_tasks("calibrate", self._misses, models))

    def _misses(self, model: Model) -> list[float]:
        run, survey = self.targets[0].run, self.ground.survey
        view, split = self.ground.views[run], self.estimate.split
        found = late_summary(model, run, split, view, survey, _SOLVER_TOLERANCE)
        if found is None:
            return [math.nan] * (len(self.targets) + 1)
        summary, lowest = found
        # Beyond a factor of ten, a decayed pattern says nothing more about the way back.
        ratios = (
            max(getattr(summary[each.field], each.name) / (each.data or 1), 0.1)
            for each in self.targets
        )
        misses = [
            math.log(ratio) / (each.tolerance or 1)
            for ratio, each in zip(ratios, self.targets, strict=True)
        ]
        # A density should keep above half the data's least, or another run would take it below
        # zero. Each twentieth of its mean beyond that is a miss of one tolerance.
        depth = sum(
            max(self.least.get(name, 0.0) / 2 - low, 0) / abs(0.05 * summary[name].mean)
            for name, low in lowest.items()
        )
        return [*misses, depth]


@dataclass
class _Misfit:
    """Coefficients = centre + axes @ z, where z counts standard errors of the regression."""

    start: Model
    centre: np.ndarray
    axes: np.ndarray
    limits: np.ndarray
    runs: _Runs
    tried: list[tuple[float, np.ndarray]] = field(default_factory=list)

    @classmethod
    def of(cls, estimate: Estimate, runs: _Runs, bounds: Limits) -> "_Misfit":
        assert estimate.covariance is not None
        equations = estimate.published.equations
        entries = [(name, entry) for name in equations for entry in equations[name].entries]
        centre = np.array([entry.coefficient for _, entry in entries])
        covariance = np.nan_to_num(estimate.covariance, posinf=0.0)
        errors = np.sqrt(np.diag(covariance))
        free = np.flatnonzero(errors)
        correlation = covariance[np.ix_(free, free)] / np.outer(errors[free], errors[free])
        strengths, directions = np.linalg.eigh(correlation)
        # The symmetric root does not depend on the signs that the eigenvectors happen to get.
        root = directions * np.sqrt(np.maximum(strengths, 0)) @ directions.T
        axes = np.diag(errors)[:, free] @ root
        allowed = [bounds.get(name, {}).get(str(e.term), UNBOUNDED) for name, e in entries]
        limits = np.clip(centre + MOST_ERRORS * np.outer([-1, 1], errors), *np.transpose(allowed))
        return cls(estimate.published, centre, axes, limits, runs)

    def moved(self, model: Model, z: np.ndarray) -> Model:
        """Any fit of the same terms, shifted as far as z shifts the published one."""
        shifts = iter((np.clip(self.centre + self.axes @ z, *self.limits) - self.centre).tolist())
        equations = {
            name: replace(
                equation,
                entries=tuple(
                    e
                    if e.fixed
                    else replace(e, coefficient=e.coefficient + by, regressed=e.coefficient)
                    for e, by in zip(equation.entries, shifts, strict=False)
                ),
            )
            for name, equation in model.equations.items()
        }
        return model.replace(equations=equations)

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        if len(points) == 1 and any(
            0 < np.linalg.norm(points[0] - z) < _LEAST_STEP for _, z in self.tried
        ):
            raise _SpentError
        misses = self.runs.misses([self.moved(self.start, z) for z in points])
        residuals = np.hstack([misses, points / _ERRORS_PER_TOLERANCE])
        costs = np.nan_to_num((residuals**2).sum(axis=1), nan=math.inf)
        self.tried += zip(costs.tolist(), points.copy(), strict=True)
        return residuals


def _search(starts: Sequence[Estimate], runs: _Runs, bounds: Limits) -> Estimate | None:
    """Run each start once, and then move the one that comes nearest for its length."""
    if not (starts := starts[: runs.budget]):
        return None
    try:
        misses = (runs.misses([each.published for each in starts]) ** 2).sum(axis=1)
    except _SpentError:
        return None
    if np.isnan(misses).all():
        return None
    lengths = [sum(len(one.entries) for one in each.model.equations.values()) for each in starts]
    best = int(np.nanargmin(misses + lengths))
    misfit = _Misfit.of(starts[best], runs, bounds)
    origin = np.zeros(misfit.axes.shape[1])
    misfit.tried.append((misses[best], origin))
    with suppress(_SpentError):
        minimise(misfit, origin, np.full(len(origin), _SCALE), gain=0.02)
    _, z = min(misfit.tried, key=lambda each: each[0])
    spoiled = runs.uses_held_out_frames
    sentence = (
        "It was calibrated on held-out frames. An earlier --window would leave others for that."
        if spoiled
        else "It was calibrated on frames that none of the forecasts above were scored on."
    )
    start = starts[best]
    return replace(
        start,
        model=misfit.moved(start.model, z),
        refitted=misfit.moved(start.published, z),
        checks=(*start.checks, Check("calibration", not spoiled, sentence)),
    )


def _miss(trial: Trial | None) -> float:
    statistics = trial.statistics if trial else ()
    shares = [s.error / (s.tolerance or math.inf) for s in statistics if s.name in _FITTED]
    return max(shares, default=math.inf)


def _described(model: Model, candidates: Candidates, targets: Sequence[Statistic]) -> Calibration:
    shifts = tuple(
        Shift(
            name,
            str(e.term),
            e.regressed,
            e.coefficient,
            e.stderr,
            (e.coefficient - e.regressed) / e.stderr,
        )
        for name, equation in model.equations.items()
        for e in equation.entries
        if e.regressed is not None and e.stderr
    )
    equations = model.equations
    return Calibration(
        shifts,
        {name: candidates.refit(name, each.coefficients).r2 for name, each in equations.items()},
        {name: candidates.score(each) for name, each in equations.items()},
        tuple(each.label for each in targets),
    )


def _note(calibration: Calibration) -> str:
    moved = max(calibration.shifts, key=lambda shift: abs(shift.errors))
    return (
        "The terms that saturate and damp the pattern were added, and calibration moved the "
        f"coefficients by up to {abs(moved.errors):.1f} standard errors ({moved.term}; at most "
        f"{MOST_ERRORS:g} are allowed). It fitted the {', '.join(calibration.fitted)}."
    )
