"""Stability selection: the terms that STLSQ keeps in most halves of the data."""

import math
from dataclasses import dataclass

import numpy as np

from hydrodask.parallel import map_tasks
from hydrodask.regression.moments import least_squares
from hydrodask.regression.stlsq import standardise, threshold_path

SUBSAMPLES = 200
IMPORTANCE = 0.6
_FEWEST_THRESHOLDS = 40
_THRESHOLDS_PER_DECADE = 20
_MOST_DECADES = 8
_BATCH = 50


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


def stability_path(
    blocks: np.ndarray,
    rows: float,
    *,
    subsamples: int,
    seed: int | np.random.Generator | None,
    thresholds: int | None = None,
) -> StabilityPath:
    """Run STLSQ on complementary halves of the blocks' Gram matrices."""
    scale = standardise(blocks.sum(axis=0), rows)
    blocks = blocks * np.outer(scale, scale)
    path = _thresholds(blocks.sum(axis=0), rows, thresholds)
    members = draw_halves(len(blocks), subsamples, seed)
    grams = (members @ blocks.reshape(len(blocks), -1)).reshape(-1, *blocks.shape[1:])
    batches = np.array_split(grams, math.ceil(subsamples / _BATCH))
    survivals = np.sum(map_tasks("select terms", _survivals, batches, path), axis=0)
    return StabilityPath(path, survivals / subsamples)


def draw_halves(blocks: int, subsamples: int, seed: int | np.random.Generator | None) -> np.ndarray:
    """Membership (subsample, block), as 0 or 1. Each half is followed by its complement."""
    pairs = np.tile(np.arange(blocks), (math.ceil(subsamples / 2), 1))
    first = np.random.default_rng(seed).permuted(pairs, axis=1) < blocks // 2
    return np.stack([first, ~first], axis=1).reshape(-1, blocks)[:subsamples].astype(float)


def _survivals(grams: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    return (threshold_path(np.array(grams), np.array(thresholds)) != 0).sum(axis=0)


def _thresholds(gram: np.ndarray, rows: float, count: int | None) -> np.ndarray:
    """From where no lone term survives, down to where the whole library does."""
    highest = max(np.abs(gram[:-1, -1]).max() / rows, np.finfo(float).tiny ** 0.5)
    weakest = np.abs(least_squares(gram)).min()
    lowest = np.clip(weakest / 30, highest * 10.0**-_MOST_DECADES, highest / 100)
    wanted = math.ceil(_THRESHOLDS_PER_DECADE * math.log10(highest / lowest) - 1e-6)
    return np.geomspace(highest, lowest, count or max(_FEWEST_THRESHOLDS, wanted))
