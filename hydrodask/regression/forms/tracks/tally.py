"""Sums kept by block of time and by group of particles, and the errors that their scatter gives.

A number that has an error is an array of draws: its value, and then that value moved by each
independent source of error in turn. Any formula applied to the draws carries the errors along.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from hydrodask.regression.forms.tracks.pieces import BLOCKS, GROUPS

# Fitted and held-out data each have their own blocks.
_TIMES = slice(1, 1 + 2 * BLOCKS)
_GROUPS = slice(_TIMES.stop, _TIMES.stop + GROUPS)
FINITE_STEP = _GROUPS.stop
FINITE_RANGE = FINITE_STEP + 1
DRAWS = FINITE_RANGE + 1


@dataclass(frozen=True)
class Tally:
    """`sums` has a row for each block of time and then for each group, as `counts` has."""

    sums: np.ndarray
    counts: np.ndarray

    @classmethod
    def blank(cls, *shape: int) -> "Tally":
        return cls(np.zeros((2 * BLOCKS + GROUPS, *shape)), np.zeros(2 * BLOCKS + GROUPS))

    @classmethod
    def of(cls, values: np.ndarray, block: np.ndarray, group: np.ndarray) -> "Tally":
        """The sums of each row of `values`, whose columns belong to these blocks and groups."""
        cell = block * GROUPS + group
        cells = np.array([np.bincount(cell, row, 2 * BLOCKS * GROUPS) for row in (None, *values)])
        cells = cells.reshape(-1, 2 * BLOCKS, GROUPS)
        both = np.hstack([cells.sum(axis=2), cells.sum(axis=1)])
        return cls(both[1:].T, both[0])

    def include(self, block: int, group: int, sums: np.ndarray, count: float) -> None:
        for row in (block, 2 * BLOCKS + group):
            self.sums[row] += sums
            self.counts[row] += count

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.sums + other.sums, self.counts + other.counts)

    def part(self, *index: object) -> "Tally":
        return Tally(self.sums[(slice(None), *index)], self.counts)  # type: ignore[arg-type]

    @property
    def total(self) -> np.ndarray:
        return self.sums[: 2 * BLOCKS].sum(axis=0)

    @property
    def count(self) -> float:
        return float(self.counts[: 2 * BLOCKS].sum())

    def jackknife(self, statistic: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Draws, on the first axis, of a statistic that maps a stack of sums to a stack of values.

        They are widened by Student's factor, so that 1.96 errors hold the truth 95% of the time.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            values = statistic(np.concatenate([self.total[None], self.total - self.sums]))
        draws = np.repeat(values[:1].astype(float), DRAWS, axis=0)
        for rows in (_TIMES, _GROUPS):
            used = rows.start + np.flatnonzero(self.counts[rows.start - 1 : rows.stop - 1])
            if (count := len(used)) > 1:
                widening = np.sqrt(1 - 1 / count) * stdtrit(count - 1, 0.975) / ndtri(0.975)
                draws[used] += widening * np.nan_to_num(values[used].mean(axis=0) - values[used])
        return draws


def exact(value: float) -> np.ndarray:
    return np.full(DRAWS, float(value))


def error(draws: np.ndarray) -> np.ndarray:
    """The larger of the two jackknives, together with the systematic errors."""
    times, groups, systematic = (np.sum(part**2, axis=0) for part in _deviations(draws))
    return np.sqrt(np.maximum(times, groups) + systematic)


def covariance(draws: np.ndarray) -> np.ndarray:
    """For draws shaped (draw, number). Its diagonal is the square of `error`."""
    times, groups, systematic = (part.T @ part for part in _deviations(draws))
    both = np.diag(times + groups)
    scale = np.sqrt(np.maximum(np.diag(times), np.diag(groups)) / np.where(both > 0, both, 1))
    return (times + groups) * np.outer(scale, scale) + systematic


def _deviations(draws: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(draws[rows] - draws[0] for rows in (_TIMES, _GROUPS, slice(FINITE_STEP, None)))
