"""Stability selection: the terms that STLSQ keeps in most halves of the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hydrodask.parallel import reduce_tasks
from hydrodask.regression.moments import least_squares
from hydrodask.regression.stlsq import standardise, threshold_path

SUBSAMPLES = 200
IMPORTANCE = 0.6
_FEWEST_THRESHOLDS = 40
_THRESHOLDS_PER_DECADE = 20
_MOST_DECADES = 8
# In multiplications: some tens of milliseconds, which is ten times what Dask spends on a task.
_WORK_PER_TASK = 10**8


@dataclass(frozen=True, eq=False)
class StabilityPath:
    """`importance[t, k]` is the share of subsamples in which term k survives `thresholds[t]`.

    Thresholds descend, and apply to coefficients of columns with a root mean square of 1.
    """

    thresholds: np.ndarray
    importance: np.ndarray

    def supports(self, least_importance: float) -> dict[tuple[int, ...], np.ndarray]:
        """Each distinct set of stable terms, sparsest first, with the best importances it had."""
        found: dict[tuple[int, ...], np.ndarray] = {}
        for importance in self.importance:
            support = tuple(np.flatnonzero(importance > least_importance).tolist())
            if support and (
                support not in found
                or importance[list(support)].min() > found[support][list(support)].min()
            ):
                found[support] = importance
        return dict(sorted(found.items(), key=lambda item: len(item[0])))


@dataclass(frozen=True, eq=False)
class Ballot:
    """One equation's standardised Gram matrices, thresholds, and halves (subsample, block)."""

    blocks: np.ndarray
    thresholds: np.ndarray
    members: np.ndarray

    @classmethod
    def draw(
        cls,
        blocks: np.ndarray,
        rows: float,
        *,
        subsamples: int,
        seed: int | np.random.Generator | None,
        thresholds: int | None = None,
    ) -> "Ballot":
        scale = standardise(blocks.sum(axis=0), rows)
        blocks = blocks * np.outer(scale, scale)
        path = _thresholds(blocks.sum(axis=0), rows, thresholds)
        return cls(blocks, path, draw_halves(len(blocks), subsamples, seed).astype(bool))

    def batches(self) -> list[slice]:
        work = len(self.thresholds) * self.blocks.shape[1] ** 3 + self.blocks.size
        size = max(1, _WORK_PER_TASK // work)
        return [slice(start, start + size) for start in range(0, len(self.members), size)]


def stability_paths(ballots: Sequence[Ballot]) -> list[StabilityPath]:
    """Run STLSQ on complementary halves of the blocks, for all equations in one graph."""
    batches = [(index, batch) for index, each in enumerate(ballots) for batch in each.batches()]
    votes = reduce_tasks("select terms", _votes, batches, _added, ballots) if batches else {}
    return [
        StabilityPath(ballot.thresholds, votes[index] / len(ballot.members))
        for index, ballot in enumerate(ballots)
    ]


def stability_path(blocks: np.ndarray, rows: float, **options: Any) -> StabilityPath:
    """The path of one equation. `options` are those of `Ballot.draw`."""
    return stability_paths([Ballot.draw(blocks, rows, **options)])[0]


def draw_halves(blocks: int, subsamples: int, seed: int | np.random.Generator | None) -> np.ndarray:
    """Membership (subsample, block), as 0 or 1. Each half is followed by its complement."""
    pairs = np.tile(np.arange(blocks), (math.ceil(subsamples / 2), 1))
    first = np.random.default_rng(seed).permuted(pairs, axis=1) < blocks // 2
    return np.stack([first, ~first], axis=1).reshape(-1, blocks)[:subsamples].astype(float)


def _votes(batch: tuple[int, slice], ballots: Sequence[Ballot]) -> dict[int, np.ndarray]:
    """How many of these halves keep each term, at each threshold."""
    index, subsamples = batch
    ballot, shape = ballots[index], ballots[index].blocks.shape
    grams = ballot.members[subsamples].astype(float) @ ballot.blocks.reshape(shape[0], -1)
    path = threshold_path(grams.reshape(-1, *shape[1:]), np.array(ballot.thresholds))
    return {index: (path != 0).sum(axis=0)}


def _added(first: dict[int, np.ndarray], second: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    return first | {index: first.get(index, 0) + votes for index, votes in second.items()}


def _thresholds(gram: np.ndarray, rows: float, count: int | None) -> np.ndarray:
    """From where no lone term survives, down to where the whole library does."""
    highest = max(np.abs(gram[:-1, -1]).max() / rows, np.finfo(float).tiny ** 0.5)
    weakest = np.abs(least_squares(gram)).min()
    lowest = np.clip(weakest / 30, highest * 10.0**-_MOST_DECADES, highest / 100)
    wanted = math.ceil(_THRESHOLDS_PER_DECADE * math.log10(highest / lowest) - 1e-6)
    return np.geomspace(highest, lowest, count or max(_FEWEST_THRESHOLDS, wanted))
