"""How far a law's forecasts lie from the data, over all shots of all runs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hydrodask.estimates.estimate import Unsuited
from hydrodask.fitting.law import ParametricLaw
from hydrodask.fitting.shots import Shot
from hydrodask.fitting.uncertainty import BLOCKS, Groupings
from hydrodask.model.model import Model
from hydrodask.parallel import map_tasks, worker_slots
from hydrodask.simulation.choice import VOLUMES
from hydrodask.simulation.forecast import Forecast, forecast

# Neighbouring nodes of a large grid say much the same.
_MOST_SCORED_NODES = 2**12
# The automatic solver, but with few of the costly spectral steps. A candidate that needs more than
# this is far faster than the frames can show.
HASTY, _HASTY_STEPS = "hasty", 500


@dataclass(frozen=True, eq=False)
class Comparison:
    """Shots, and the fields that are scored on them.

    Residuals are scaled so that persistence has a sum of squares of 1, equal for all fields.
    """

    shots: tuple[Shot, ...]
    weights: Mapping[str, float]
    solver: str = "auto"

    @classmethod
    def of(
        cls, shots: Sequence[Shot], names: Sequence[str], like: "Comparison | None" = None
    ) -> "Comparison":
        """`like` gives the solver, and the weight of a field that stands still in these shots."""
        weights = {}
        for name in names:
            change = np.linalg.norm(cls(tuple(shots), {name: 1.0}).persistence)
            if not change and like is not None:
                weights[name] = like.weights[name]
                continue
            if not change:
                raise Unsuited(
                    f"{name} does not change from frame to frame, so the data cannot determine its "
                    "equation. Leave that equation out, or use frames in which it changes."
                )
            weights[name] = 1 / float(change * math.sqrt(len(names)))
        return cls(tuple(shots), weights, like.solver if like else "auto")

    def residuals(self, models: Sequence[Model | None]) -> np.ndarray:
        """Shaped (model, residual), with NaN for a model that fails."""
        groups = np.array_split(np.arange(len(self.shots)), min(worker_slots(), len(self.shots)))
        parts = [[self.shots[index] for index in group] for group in groups]
        if len(parts) == 1:
            return _residuals(parts[0], models, self.weights, self.solver)
        return np.hstack(
            map_tasks("fit forecasts", _residuals, parts, models, self.weights, self.solver)
        )

    def failure(self, model: Model) -> str | None:
        """Why the model's forecasts fail, if they do."""
        return next(
            filter(None, (predict(model, shot, self.solver).failure for shot in self.shots)), None
        )

    def probed(self, probe: int) -> "Comparison":
        return replace(self, shots=tuple(shot.probed(probe) for shot in self.shots))

    @cached_property
    def persistence(self) -> np.ndarray:
        starts = (
            {name: shot.measured.arrays[name][shot.places[:1]] for name in self.weights}
            for shot in self.shots
        )
        pairs = zip(self.shots, starts, strict=True)
        return np.concatenate([scorer_of(shot, self.weights).gaps(start) for shot, start in pairs])

    @cached_property
    def groupings(self) -> Groupings:
        """Residuals may be alike within a period of time, a part of the box, or a run.

        Few shots make few periods, and are then also cut along x.
        """
        count = len(self.shots)
        along = [scorer_of(shot, self.weights).along for shot in self.shots]
        sizes, places = list(map(len, along)), np.concatenate(along)
        periods = np.repeat(np.arange(count) * min(count, BLOCKS) // count, sizes)
        tiles = math.ceil(BLOCKS / count)
        runs = np.repeat([shot.stretch.run for shot in self.shots], sizes)
        return periods * tiles + (places * tiles).astype(int), (places * BLOCKS).astype(int), runs

    @cached_property
    def noise(self) -> float:
        """The sum of squares of the white noise in the starting frames, scaled like residuals."""
        total = 0.0
        for shot in self.shots:
            arrays = shot.measured.arrays
            noisy = {n: arrays[n][shot.places[1:]] + shot.noise(n) for n in self.weights}
            total += np.sum(scorer_of(shot, self.weights).gaps(noisy) ** 2)
        return float(total)


@dataclass(frozen=True)
class Objective:
    law: ParametricLaw
    comparison: Comparison

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        return self.comparison.residuals([self.law.model(values) for values in points])

    def probed(self, probe: int) -> "Objective":
        return replace(self, comparison=self.comparison.probed(probe))

    @property
    def groupings(self) -> Groupings:
        return self.comparison.groupings


class _Scorer:
    """The values of one shot that are scored, and their weights."""

    def __init__(self, shot: Shot, weights: Mapping[str, float]) -> None:
        excerpt = shot.measured
        volumes = _volumes(shot)
        self._picks = {}
        along = []
        for name, weight in weights.items():
            values = excerpt.arrays[name]
            targets = values[shot.places[1:]]
            known = np.isfinite(targets) & np.isfinite(values[shot.places[0]]) & (volumes > 0)
            factors = weight * np.sqrt(np.broadcast_to(volumes, known.shape)[known])
            self._picks[name] = (known, targets[known], factors)
            along.append(np.nonzero(known)[-volumes.ndim])
        place = np.concatenate(along)
        # From 0 to 1, by the weight of the nodes before.
        shares = volumes.reshape(len(volumes), -1).sum(axis=1)
        self.along = ((np.cumsum(shares) - shares / 2) / shares.sum())[place]

    def gaps(self, predicted: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [
                (np.broadcast_to(predicted[name], known.shape)[known] - targets) * factors
                for name, (known, targets, factors) in self._picks.items()
            ]
        )


def _volumes(shot: Shot) -> np.ndarray:
    """The weight of each node. It is zero where an open side hands the forecast the answer."""
    domain, nodes = shot.measured.domain, shot.measured.nodes
    volumes = math.prod(np.ix_(*(np.gradient(each) for each in nodes))) * domain.inside(nodes)
    stride = math.ceil((volumes.size / _MOST_SCORED_NODES) ** (1 / len(nodes)))
    for axis, each in enumerate(nodes):
        kept = np.arange(len(each)) % stride == 0
        kept[: shot.pinned] &= not domain.side(axis, 0).is_open
        kept[-shot.pinned :] &= not domain.side(axis, 1).is_open
        np.moveaxis(volumes, axis, 0)[~kept] = 0
    if not volumes.any():
        raise Unsuited("The grid has no node between its open sides. Use a finer one.")
    return volumes / volumes.sum()


def _residuals(
    shots: Sequence[Shot], models: Sequence[Model | None], weights: Mapping[str, float], solver: str
) -> np.ndarray:
    working = [model is not None for model in models]
    blocks = []
    for shot in shots:
        scorer = scorer_of(shot, weights)
        block = np.full((len(models), len(scorer.along)), np.nan)
        for index, model in enumerate(models):
            if model is not None and working[index]:
                found = predict(model, shot, solver)
                working[index] = found.failure is None
                if working[index]:
                    block[index] = scorer.gaps({n: found.values[n][0, 1:] for n in weights})
        blocks.append(block)
    return np.hstack(blocks)


def scorer_of(shot: Shot, weights: Mapping[str, float]) -> _Scorer:
    key = tuple(weights.items())
    if key not in shot.memo:
        shot.memo[key] = _Scorer(shot, weights)
    return shot.memo[key]


def predict(model: Model, shot: Shot, solver: str = "auto") -> Forecast:
    given = shot.given
    start = {name: given.arrays[name][shot.places[0]] for name in model.equations}
    start |= {f"dt({name})": shot.rate(name) for name in model.orders}
    if solver != HASTY:
        return forecast(model, start, given, shot.times, solver=solver)
    found = forecast(model, start, given, shot.times, max_steps=_HASTY_STEPS)
    if found.failure and found.solver == VOLUMES:
        return forecast(model, start, given, shot.times)
    return found
