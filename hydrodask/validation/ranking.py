"""The order of the trials, and the choice among them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hydrodask.validation.bench import Attempt, Bench
from hydrodask.validation.calibration import ENSEMBLE, SKILL, choose_targets, search
from hydrodask.validation.judging import DECAYED
from hydrodask.validation.proposals import settled, stable_neighbour, varied, within_bounds
from hydrodask.validation.region import Region
from hydrodask.validation.trials import BLEW_UP, CALIBRATED, ILL_POSED, REJECTED, Trial

RULE = (
    "A model is acceptable if it is well-posed, runs for twice the record without blowing up or "
    "making a density negative, and either follows the whole record or beats persistence in a "
    "short forecast and matches every late statistic within its tolerance. Of the acceptable "
    "models that forecast about as well as the best, the one with the fewest terms is chosen."
)

# A forecast is much worse than the best if its error exceeds this factor and this margin.
_WORSE = (2.0, 0.02)
_FINALISTS = 4
# The default budget, and the steps times nodes that it may cost: several minutes of one core.
BUDGET, _WORK = 192, 10**9
# Amplitudes and wavelengths within this share of their tolerance need no calibration.
_CLOSE = 1 / 3


def screen(bench: Bench) -> list[Attempt]:
    """Try every candidate of every field once, and stable neighbours of those that run away.

    The field that the regression explains least goes first, beside the others' settled equations.
    Each further field is then varied in the best model so far.
    """
    equations = within_bounds(bench.candidates, bench.options.bounds)
    indices = {name: settled(each) for name, each in equations.items()}
    attempts: list[Attempt] = []
    for name in _least_explained_first(bench):
        if attempts:
            indices = dict(min(_set_aside(attempts), key=_merit).proposal.indices)
        known = [attempt.proposal.indices for attempt in attempts]
        fresh = [each for each in varied(equations, indices, name) if each.indices not in known]
        attempts += bench.run("simulate candidates", [bench.prepare(each) for each in fresh])
    attempts += bench.run("simulate neighbours", _neighbours(bench, _set_aside(attempts)))
    return _set_aside(attempts)


def affordable(attempts: Sequence[Attempt]) -> int:
    """The default budget: less where runs are costly, and none if too few to be of use."""
    works = [attempt.work for attempt in attempts if attempt.trial.distance is not None]
    # Calibration's runs are twice as long as these.
    budget = min(BUDGET, int(_WORK / (2 * np.median(works or [1]) or 1)))
    return budget if budget >= 3 * ENSEMBLE else 0


def calibrate(bench: Bench, attempts: Sequence[Attempt], budget: int) -> tuple[list[Attempt], int]:
    """Final trials of calibrated models, and the simulations that were spent on finding them."""
    options, spent = bench.options, 0
    random = np.random.default_rng(options.seed)
    calibrated: list[Attempt] = []
    for start in _starts(bench, attempts):
        left = budget - spent
        if left < (3 * ENSEMBLE if spent else 1):
            break
        model, regressed = start.trial.model, start.proposal.regressed
        region = Region.of(bench.model(regressed), regressed, bench.candidates, options.bounds)
        targets = choose_targets(model, bench.coarse, options.tolerances)
        if not (region.size and targets):
            continue
        found = search(
            region, targets, bench.coarse, start=region.locate(model), budget=left, random=random
        )
        spent += found.simulations
        label = f"{start.trial.label}, calibrated"
        trial = replace(bench.prepare(start.proposal).trial, label=label, origin=CALIBRATED)
        finalists = [
            Attempt(start.proposal, replace(trial, model=region.model(z)), targets)
            for z in found.points[: min(_FINALISTS, math.ceil(left / (2 * ENSEMBLE)))]
        ]
        if finalists:
            tried = bench.run("check calibrated models", finalists, final=True)
            calibrated.append(min(tried, key=lambda each: (not each.trial.accepted, each.misfit)))
            if calibrated[-1].trial.accepted:
                break
    return calibrated, spent


def choose(bench: Bench, attempts: Sequence[Attempt]) -> tuple[list[Attempt], int | None]:
    """Give acceptable models their final run, in order, until one passes.

    If none does, the closest gets one too, to be filmed. The index is of that model or the chosen.
    """
    attempts = list(attempts)
    simulated = [index for index, attempt in enumerate(attempts) if attempt.trial.solver]
    while simulated:
        index = min(simulated, key=lambda index: _merit(attempts[index]))
        leader = attempts[index]
        if not leader.trial.final:
            [attempts[index]] = bench.run("run final trial", [leader], final=True)
        if attempts[index].trial.accepted or not leader.trial.accepted:
            return attempts, index
    return attempts, None


def _least_explained_first(bench: Bench) -> list[str]:
    equations = bench.candidates.equations
    return sorted(equations, key=lambda name: max(one.r2_held_out for one in equations[name]))


def _neighbours(bench: Bench, attempts: Sequence[Attempt]) -> list[Attempt]:
    """Those that are new, and sparser than any model that has passed."""
    sparsest = min((a.trial.complexity for a in attempts if a.trial.accepted), default=math.inf)
    seen = {_terms(attempt.trial) for attempt in attempts if not _runs_away(attempt.trial)}
    neighbours = []
    for attempt in (each for each in attempts if _runs_away(each.trial)):
        if proposal := stable_neighbour(attempt.proposal, bench.candidates, bench.options.bounds):
            neighbour = bench.prepare(proposal)
            if _terms(neighbour.trial) not in seen and neighbour.trial.complexity < sparsest:
                seen.add(_terms(neighbour.trial))
                neighbours.append(neighbour)
    return neighbours


def _merit(attempt: Attempt) -> tuple[float, ...]:
    """Lowest is best: the acceptable by their terms, then the others by distance or survival."""
    trial = attempt.trial
    if trial.accepted:
        # Calibration is only asked of a model that needs it, so its result goes first.
        return 0, trial.complexity, trial.origin != CALIBRATED, trial.distance or 0.0
    if trial.distance is not None:
        decays = min(_amplitudes(trial), default=1.0) < DECAYED
        return 1, decays, trial.distance, trial.complexity
    return (2, -trial.end_time, trial.complexity) if trial.end_time is not None else (3,)


def _starts(bench: Bench, attempts: Sequence[Attempt]) -> list[Attempt]:
    """The models worth calibrating, in turn."""
    best = min(attempts, key=_merit)
    if best.trial.accepted:
        matched = (s for s in best.trial.statistics if s.name in ("std", "rms", "wavelength"))
        return [best] * any(s.tolerance and s.error > _CLOSE * s.tolerance for s in matched)
    # Moving coefficients within their errors will not mend an equation that predicts nothing.
    if not any(_predicts(attempt.trial) for attempt in attempts):
        return []
    # The richest equation of the least explained field has the most freedom. Richer equations for
    # the other fields add more dimensions to search than they are worth.
    simulated = [attempt for attempt in attempts if attempt.trial.solver]
    first, usual = _least_explained_first(bench)[0], simulated[0].trial.candidates
    walk = [a for a in simulated if {**a.trial.candidates, first: 0} == {**usual, first: 0}]
    richest = min(walk, key=lambda attempt: (-attempt.trial.complexity, _merit(attempt)))
    return [richest, *sorted(simulated, key=_merit)[:2]]


def _predicts(trial: Trial) -> bool:
    """Whether it clearly beats persistence, or explains most of the change in the window."""
    forecasts = [each for each in trial.statistics if each.name == "forecast"]
    skilful = all(s.tolerance is None or s.error <= SKILL * s.tolerance for s in forecasts)
    return (bool(forecasts) and skilful) or (bool(trial.solver) and min(trial.r2.values()) > 0.5)


def _forecast_error(trial: Trial) -> float:
    return max(each.error for each in trial.statistics if each.name == "forecast")


def _set_aside(attempts: Sequence[Attempt]) -> list[Attempt]:
    """Reject the acceptable models that forecast much worse than another acceptable one."""
    result = list(attempts)
    errors = {i: _forecast_error(a.trial) for i, a in enumerate(attempts) if a.trial.accepted}
    factor, margin = _WORSE
    for index, error in errors.items():
        leader = min(errors, key=errors.__getitem__)
        if error > factor * errors[leader] + margin:
            reason = (
                f"its short forecast has {error:.2g} of the error of persistence, and that of "
                f"{attempts[leader].trial.label} only {errors[leader]:.2g}"
            )
            trial = replace(attempts[index].trial, outcome=REJECTED, reason=reason)
            result[index] = replace(attempts[index], trial=trial)
    return result


def _amplitudes(trial: Trial) -> list[float]:
    """The model's amplitudes over the data's, for those that failed."""
    failed = (s for s in trial.statistics if s.name in ("std", "rms") and s.passed is False)
    return [each.model / each.data for each in failed if each.data and each.model is not None]


def _runs_away(trial: Trial) -> bool:
    return trial.outcome in (BLEW_UP, ILL_POSED) or max(_amplitudes(trial), default=0.0) > 2


def _terms(trial: Trial) -> frozenset[tuple[str, str]]:
    equations = trial.model.equations
    return frozenset((name, term) for name in equations for term in equations[name].coefficients)
