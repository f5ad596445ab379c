"""The order of the trials, and the choice among them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from hydrodask.validation.bench import Attempt, Bench
from hydrodask.validation.calibration import ENSEMBLE, choose_targets, search
from hydrodask.validation.proposals import settled, stable_neighbour, varied, within_bounds
from hydrodask.validation.region import Bounds, Region
from hydrodask.validation.trials import (
    BLEW_UP,
    CALIBRATED,
    ILL_POSED,
    REJECTED,
    UNEXPLAINED,
    Trial,
)

RULE = (
    "A model is acceptable if it is well-posed, runs for twice the record without blowing up or "
    "making a density negative, and either follows the whole record or beats persistence in a "
    "short forecast and matches every late statistic within its tolerance. Of the acceptable "
    "models that forecast about as well as the best, the one with the fewest terms is chosen."
)

# A forecast is much worse than the best if its error exceeds this factor and this margin.
_WORSE = (2.0, 0.02)
_FINALISTS = 8
# Amplitudes and wavelengths within this share of their tolerance need no calibration.
_CLOSE = 1 / 3


def screen(bench: Bench, bounds: Bounds) -> list[Attempt]:
    """Try every candidate of every field once, and stable neighbours of those that run away.

    The field that the regression explains least goes first, beside the others' settled equations.
    Each further field is then varied in the best model so far.
    """
    equations = within_bounds(bench.candidates, bounds)
    indices = {name: settled(each) for name, each in equations.items()}
    attempts: list[Attempt] = []
    for name in sorted(equations, key=lambda name: equations[name][-1].r2_held_out):
        if attempts:
            indices = dict(min(attempts, key=_merit).proposal.indices)
        known = [attempt.proposal.indices for attempt in attempts]
        fresh = [each for each in varied(equations, indices, name) if each.indices not in known]
        attempts += bench.run("Simulating candidates", [bench.prepare(each) for each in fresh])

    sparsest = min((a.trial.complexity for a in attempts if a.trial.accepted), default=math.inf)
    seen, neighbours = (
        {_terms(attempt.trial) for attempt in attempts if not _runs_away(attempt)},
        [],
    )
    for attempt in filter(_runs_away, attempts):
        if proposal := stable_neighbour(attempt.proposal, bench.candidates, bounds):
            neighbour = bench.prepare(proposal)
            if _terms(neighbour.trial) not in seen and neighbour.trial.complexity < sparsest:
                seen.add(_terms(neighbour.trial))
                neighbours.append(neighbour)
    return _set_aside(attempts + bench.run("Simulating neighbours", neighbours))


def calibrate(
    bench: Bench, attempts: Sequence[Attempt], bounds: Bounds, *, budget: int, seed: int
) -> tuple[list[Attempt], int]:
    """Final trials of calibrated models, and the simulations that were spent on finding them."""
    random, spent = np.random.default_rng(seed), 0
    calibrated: list[Attempt] = []
    for start in _starts(attempts):
        if budget - spent < (3 * ENSEMBLE if spent else 1):
            break
        model = start.trial.model
        region = Region.of(model, start.proposal.equations, bench.candidates, bounds)
        targets = choose_targets(model, bench.coarse, bench.tolerances)
        if not (region.size and targets):
            continue
        found = search(region, targets, bench.coarse, budget=budget - spent, random=random)
        spent += found.simulations
        label = f"{start.trial.label}, calibrated"
        finalists = [
            Attempt(
                start.proposal,
                replace(start.trial, label=label, origin=CALIBRATED, model=region.model(z)),
                targets,
            )
            for z in found.points[: min(_FINALISTS, math.ceil(budget / (2 * ENSEMBLE)))]
        ]
        if finalists:
            tried = bench.run("Checking calibrated models", finalists, final=True)
            calibrated.append(min(tried, key=lambda each: (not each.trial.accepted, each.misfit)))
            if calibrated[-1].trial.accepted:
                break
    return calibrated, spent


def choose(bench: Bench, attempts: Sequence[Attempt]) -> tuple[list[Attempt], int | None]:
    """Give the leading model its final run until one passes. The index is of the best or closest."""
    attempts = list(attempts)
    simulated = [index for index, attempt in enumerate(attempts) if attempt.trial.solver]
    while simulated:
        index = min(simulated, key=lambda index: _merit(attempts[index]))
        if attempts[index].trial.final:
            return attempts, index
        hopeful = attempts[index].trial.accepted
        before = attempts[index].trial
        [attempts[index]] = bench.run("Running the final trial", [attempts[index]], final=True)
        if not hopeful:
            # A model that was set aside for its forecast does not come back by default.
            if attempts[index].trial.accepted and all(
                s.passed is not False for s in before.statistics
            ):
                attempts[index] = replace(attempts[index], trial=before)
            return attempts, index
    return attempts, None


def _merit(attempt: Attempt) -> tuple[float, ...]:
    """Lowest is best: the acceptable by their terms, then the others by distance or survival."""
    trial = attempt.trial
    if trial.accepted:
        # Calibration is only asked of a model that needs it, so its result goes first.
        return 0, trial.complexity, trial.origin != CALIBRATED, trial.distance or 0.0
    if trial.distance is not None:
        return 1, _decays(trial), trial.distance, trial.complexity
    return (2, -trial.end_time, trial.complexity) if trial.end_time is not None else (3,)


def _starts(attempts: Sequence[Attempt]) -> list[Attempt]:
    """The models worth calibrating, in turn."""
    best = min(attempts, key=_merit)
    if best.trial.accepted:
        matched = (s for s in best.trial.statistics if s.name in ("std", "rms", "wavelength"))
        return [best] * any(s.tolerance and s.error > _CLOSE * s.tolerance for s in matched)
    # Moving coefficients within their errors will not mend a useless forecast.
    if not any(_forecasts(attempt.trial) for attempt in attempts):
        return []
    simulated = [a for a in attempts if a.trial.outcome not in (ILL_POSED, UNEXPLAINED)]
    # The first field to be varied has the most freedom in its richest equation.
    first, *_ = sorted(simulated[0].trial.r2, key=lambda name: simulated[0].trial.r2[name])
    others = {name: i for name, i in simulated[0].trial.candidates.items() if name != first}
    walk = [a for a in simulated if others.items() <= a.trial.candidates.items()]
    richest = min(walk, key=lambda attempt: (-attempt.trial.complexity, _merit(attempt)))
    return [richest, richest, *sorted(simulated, key=_merit)]


def _forecasts(trial: Trial) -> bool:
    verdicts = [each.passed for each in trial.statistics if each.name == "forecast"]
    return bool(verdicts) and False not in verdicts


def _forecast_error(trial: Trial) -> float:
    return max(_errors(trial, ["forecast"]))


def _errors(trial: Trial, names: Iterable[str]) -> list[float]:
    return [each.error for each in trial.statistics if each.name in names]


def _set_aside(attempts: list[Attempt]) -> list[Attempt]:
    """Reject the acceptable models that forecast much worse than another acceptable one."""
    accepted = [attempt.trial for attempt in attempts if attempt.trial.accepted]
    if not accepted:
        return attempts
    leader = min(accepted, key=_forecast_error)
    least, (factor, margin) = _forecast_error(leader), _WORSE
    for index, attempt in enumerate(attempts):
        if (
            attempt.trial.accepted
            and (error := _forecast_error(attempt.trial)) > factor * least + margin
        ):
            reason = (
                f"forecast error {error:.2g} of persistence, where {leader.label} has {least:.2g}"
            )
            trial = replace(attempt.trial, outcome=REJECTED, reason=reason)
            attempts[index] = replace(attempt, trial=trial)
    return attempts


def _amplitudes(trial: Trial) -> list[float]:
    """The model's amplitudes over the data's, for those that failed."""
    failed = (s for s in trial.statistics if s.name in ("std", "rms") and s.passed is False)
    return [each.model / each.data for each in failed if each.data and each.model is not None]


def _decays(trial: Trial) -> bool:
    return min(_amplitudes(trial), default=1.0) < 0.25


def _runs_away(attempt: Attempt) -> bool:
    trial = attempt.trial
    return trial.outcome in (BLEW_UP, ILL_POSED) or max(_amplitudes(trial), default=0.0) > 2


def _terms(trial: Trial) -> frozenset[tuple[str, str]]:
    equations = trial.model.equations
    return frozenset((name, term) for name in equations for term in equations[name].coefficients)
