"""Forecast held-out frames with each model, beside the empty explanations.

Forecasts come in chains. Those of one chain share no frame, so their errors are independent, and
each tells the challenger what to expect of the next.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hydrodask.comparison.baselines import LOCAL, PERSISTENCE, empty_forecasts
from hydrodask.comparison.leftover import ChallengerSums, Leftover, predictors_from
from hydrodask.comparison.sharpening import sharpened, smoothed_back
from hydrodask.comparison.survey import Survey
from hydrodask.comparison.view import View
from hydrodask.estimates.estimate import Estimate
from hydrodask.estimates.frames import Arrays, Frames
from hydrodask.estimates.split import SHORTEST_STRETCH, Split
from hydrodask.simulation.forecast import forecast

MODEL = "model"

# Forecasts in one task. Each chain spends one more on its lead.
_CHAIN = 6
# Forecasts for each horizon. Small grids get more, since each of theirs says and costs less.
_FORECASTS = (18, 72)
_VALUES = 2**15
# A step this many times the usual one is a gap in the record.
_GAP = 5.0


@dataclass(frozen=True)
class Chain:
    """Frames from which to forecast. The `lead` is not scored, and need not be held out."""

    run: int
    horizon: int
    starts: tuple[int, ...]
    lead: int | None
    disjoint: bool


@dataclass(frozen=True)
class FieldForecast:
    """One forecast of one field.

    `errors` are squared, by explanation and tile. The pairs are of the data and then the model:
    `gained` is the net change over the sum of its sizes, and `negative` the share of the mass
    that lies below zero.
    """

    span: float
    errors: Mapping[str, np.ndarray]
    products: ChallengerSums | None
    gained: tuple[float, float]
    negative: tuple[float, float]


@dataclass
class Forecasts:
    """Every outcome of one model, by field and horizon, or else why it could not run."""

    outcomes: dict[str, dict[int, list[FieldForecast]]] = field(default_factory=dict)
    failure: str | None = None
    solver: str | None = None
    overdrawn: float = 0.0

    def add(self, other: "Forecasts") -> None:
        self.failure, self.solver = self.failure or other.failure, self.solver or other.solver
        self.overdrawn = max(self.overdrawn, other.overdrawn)
        for name, by_horizon in other.outcomes.items():
            for horizon, found in by_horizon.items():
                self.outcomes.setdefault(name, {}).setdefault(horizon, []).extend(found)

    def span(self, name: str, horizon: int) -> float:
        return float(np.mean([each.span for each in self.outcomes[name][horizon]]))

    def errors(self, name: str, horizon: int) -> dict[str, np.ndarray]:
        """Shaped (forecasts, tiles). Of the uniform and the local mean, the better one counts."""
        found = self.outcomes[name][horizon]
        shared = [key for key in found[0].errors if all(key in each.errors for each in found)]
        errors = {key: np.array([each.errors[key] for each in found]) for key in shared}
        for local, uniform in LOCAL.items():
            errors[uniform] = min(errors[uniform], errors.pop(local), key=np.sum)
        return errors

    def ratio(self, name: str, horizon: int, to: str = PERSISTENCE) -> float:
        """The model's rms error over that of another explanation."""
        errors = self.errors(name, horizon)
        own, other = errors[MODEL].sum(), errors[to].sum()
        return math.sqrt(own / other) if other else math.inf if own else 1.0

    def leftovers(self, name: str) -> dict[int, Leftover]:
        found = {
            horizon: Leftover.of([each.products for each in outcomes if each.products])
            for horizon, outcomes in self.outcomes[name].items()
        }
        return {horizon: each for horizon, each in found.items() if each}


def judged_fields(estimate: Estimate) -> list[str]:
    return [name for name in estimate.model.equations if name not in estimate.closure]


def plan_chains(runs: Sequence[Frames], split: Split, survey: Survey) -> list[Chain]:
    nodes = math.prod(map(len, runs[0].nodes))
    wanted = math.ceil(np.clip(_VALUES / nodes, *_FORECASTS) / _CHAIN)
    chains = []
    for horizon in survey.horizons:
        possible = list(_chains(runs, split, horizon, survey.lookback))
        count = math.ceil(wanted * _CHAIN / np.mean([len(c.starts) for c in possible] or [1]))
        places = np.unique(((np.arange(count) + 0.5) * len(possible) / count).astype(int))
        chains += [possible[place] for place in places if possible]
    return chains


def _chains(runs: Sequence[Frames], split: Split, horizon: int, lookback: int) -> Iterator[Chain]:
    for stretch in split.test:
        steps = np.diff(runs[stretch.run].time)
        # A few snapshots have no frame to spare, and their steps are as uneven as they come.
        few = len(stretch) < SHORTEST_STRETCH
        gaps = np.zeros(len(steps), bool) if few else steps > _GAP * np.median(steps)
        stride = 1 if few else horizon + 1 + lookback
        starts = range(max(stretch.start - 1, lookback), stretch.stop - horizon, stride)
        usable = [at for at in starts if not gaps[at - lookback : at + horizon].any()]
        for part in np.array_split(usable, math.ceil(len(usable) / _CHAIN)) if usable else ():
            lead = int(part[0]) - stride
            led = not few and lead >= lookback and not gaps[lead - lookback : part[0]].any()
            yield Chain(stretch.run, horizon, tuple(part.tolist()), lead if led else None, not few)


@dataclass(frozen=True)
class _Step:
    """One field over one forecast, with all that does not depend on the model."""

    view: View
    start: np.ndarray
    target: np.ndarray
    known: np.ndarray
    span: float
    errors: Mapping[str, np.ndarray]
    predictors: Sequence[np.ndarray]


def run_chain(
    chain: Chain, estimates: Sequence[Estimate], view: View, survey: Survey
) -> list[Forecasts]:
    """The forecasts of each estimate along one chain. This runs in a task."""
    frames, horizon = view.frames, chain.horizon
    results = [Forecasts() for _ in estimates]
    views = {name: survey.view(view, name) for each in estimates for name in judged_fields(each)}
    before: list[dict[str, tuple[_Step, np.ndarray]]] = [{} for _ in estimates]
    for index in chain.starts if chain.lead is None else (chain.lead, *chain.starts):
        first, last = frames.read_pair(index, index + horizon)
        state, times = survey.start(view, index, first), frames.time[[index, index + horizon]]
        targets, steps = {name: view.even(values) for name, values in last.items()}, {}
        for name, own in views.items():
            start, target, span = view.even(state[name]), targets[name], float(np.ptp(times))
            known = own.known([view.even(first[name]), target])
            rates = survey.rates[horizon][name]
            empty = empty_forecasts(own, (start, target, span), survey.means[name], rates)
            errors = {key: own.squared_error(target - each, known) for key, each in empty.items()}
            predictors = predictors_from(view, targets, name)
            steps[name] = _Step(own, start, target, known, span, errors, predictors)
        for estimate, result, earlier in zip(estimates, results, before, strict=True):
            ends = {} if result.failure else _advance(estimate, state, view, times, result)
            for name, values in ends.items():
                # Where the model gives no value, it is taken to expect no change.
                step = steps[name]
                end = np.where(np.isfinite(values), values, step.start)
                if index != chain.lead and step.known.any():
                    outcome = _outcome(step, end, earlier.get(name) if chain.disjoint else None)
                    result.outcomes.setdefault(name, {}).setdefault(horizon, []).append(outcome)
                earlier[name] = step, end
    return results


def _outcome(
    step: _Step, end: np.ndarray, earlier: tuple[_Step, np.ndarray] | None
) -> FieldForecast:
    error, change, products = step.target - end, step.target - step.start, None
    if earlier:
        last, last_end = earlier
        predictors = [last.target - last_end, last_end - last.start, *last.predictors]
        size = float(last.errors[PERSISTENCE].sum())
        products = ChallengerSums.of(step.view, predictors, error, change, step.known, size)
    return FieldForecast(
        step.span,
        {**step.errors, MODEL: step.view.squared_error(error, step.known)},
        products,
        (_gained(change), _gained(np.where(np.isfinite(change), end - step.start, 0.0))),
        (max(negative_share(step.start), negative_share(step.target)), negative_share(end)),
    )


def _advance(
    estimate: Estimate, state: Arrays, view: View, times: np.ndarray, result: Forecasts
) -> Arrays:
    frames = view.frames
    sharp = sharpened(frames, state) if estimate.unsmoothed else None
    found = forecast(estimate.model, sharp or state, frames, times)
    result.solver = found.solver
    if found.failure:
        result.failure = f"A forecast from t = {times[0]:.4g} fails. {found.failure}"
        return {}
    result.overdrawn = max(result.overdrawn, found.overdrawn)
    ends = {name: found.values[name][0, -1] for name in judged_fields(estimate)}
    return {n: view.even(smoothed_back(frames, end) if sharp else end) for n, end in ends.items()}


def _gained(change: np.ndarray) -> float:
    change = np.nan_to_num(change).reshape(len(change), -1)
    total = np.abs(change).sum()
    return float(np.abs(change.sum(axis=1)).sum() / total) if total else 0.0


def negative_share(density: np.ndarray) -> float:
    total = np.nansum(np.abs(density))
    return float(-np.nansum(np.minimum(density, 0)) / total) if total else 0.0
