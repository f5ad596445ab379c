"""Least squares on the part of the steps that their past predicts.

Noise in a step is unrelated to what came before, so it adds to this misfit and does not move its
minimum. A true law has a small or negative R² on noisy steps, and R² is used nowhere.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

# Directions among the instruments that are weaker than this hold only rounding.
_DEPENDENT = 1e-11
_HALVES = 100
# The noise of a step is at most this many times its roughness. A random walk comes to 3.5.
_NOISE_PER_ROUGHNESS = 5.0
# The products: the step before with itself and with the step, the step with itself, its roughness
# with itself, and the step before with that roughness.
PAST, MIXED, STEP, ROUGH, CURVED = PRODUCTS = range(5)
# Simpson's rule errs by the fourth difference over 180, and a roughness is that over √140.
_ERROR_PER_ROUGHNESS = 140**0.5 / 180


class Misfit:
    """From each block's products of [terms, target], and the `fixed` coefficients."""

    def __init__(self, blocks: np.ndarray, fixed: np.ndarray | None = None) -> None:
        self.blocks, self.total = blocks, blocks.sum(axis=0)
        self.fixed = np.zeros(blocks.shape[-1] - 1) if fixed is None else fixed
        scale = _scale(self.total[PAST])
        values, vectors = np.linalg.eigh(self.total[PAST] / scale / scale[:, None])
        kept = values > _DEPENDENT * values.max(initial=0.0)
        self.whitening = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
        projected = self.whitening @ self.total[MIXED]
        self.columns, self.rate = projected[:, :-1], projected[:, -1]
        self.target = self.rate - self.columns @ self.fixed

    @property
    def directions(self) -> int:
        return len(self.whitening)

    @property
    def predictable(self) -> float:
        """The misfit of no law at all."""
        return float(self.rate @ self.rate)

    def __call__(self, coefficients: np.ndarray) -> float:
        return float(np.sum((self.rate - self.columns @ coefficients) ** 2))

    def solve(self, subset: Sequence[int]) -> np.ndarray:
        """The coefficients of all terms: the best for these, the fixed ones, and 0 for the rest."""
        coefficients, chosen = self.fixed.copy(), list(subset)
        coefficients[chosen] = _least_squares(self.columns[:, chosen], self.target)
        return coefficients

    def unexplained(self, coefficients: np.ndarray) -> float:
        """The share of the steps themselves that is left, predictable or not."""
        weights, plain = np.r_[-coefficients, 1.0], self.total[STEP]
        return float(weights @ plain @ weights / plain[-1, -1]) if plain[-1, -1] else 0.0

    def smooth_rest(self, coefficients: np.ndarray) -> float:
        """The share of the steps that is left, and too smooth in time to be noise."""
        rough, whole = self.total[ROUGH], self.total[STEP, -1, -1]
        noise = rough[-1, -1] + coefficients @ rough[:-1, :-1] @ coefficients
        return self.unexplained(coefficients) - _NOISE_PER_ROUGHNESS * float(noise / (whole or 1))

    def explained(self, coefficients: np.ndarray) -> float:
        """The share of the steps that this law predicts from their past."""
        whole = self.total[STEP, -1, -1]
        return float((self.predictable - self(coefficients)) / whole) if whole else 0.0

    @cached_property
    def richest(self) -> np.ndarray:
        """Ordinary least squares on all terms. It is biased, but its residual is the noise."""
        plain = self.total[STEP]
        scale = _scale(plain)
        unit = plain / scale / scale[:, None]
        found = np.linalg.lstsq(unit[:-1, :-1], unit[:-1, -1], rcond=_DEPENDENT)[0]
        return np.asarray(found / scale[:-1] * scale[-1])

    def noise(self, coefficients: np.ndarray) -> float:
        """What chance adds to the misfit in each direction, from the scatter between blocks."""
        moments = self.blocks[:, MIXED] @ np.r_[-coefficients, 1.0]
        moments = moments @ self.whitening.T
        scatter = moments - self._leverage @ moments.sum(axis=0)
        freedom = self.directions - np.sum(self._leverage**2)
        return float(np.sum(scatter**2) / freedom) if freedom > 0.5 else 0.0

    def covariance(self, subset: Sequence[int]) -> np.ndarray:
        """Of these terms' coefficients, by a jackknife over the blocks."""
        chosen, count = list(subset), len(self.blocks)
        scale = _scale(self.columns[:, chosen].T @ self.columns[:, chosen])
        weights = (self.columns[:, chosen] / scale).T @ self.whitening
        left = weights @ (self.total - self.blocks)[:, MIXED]
        target = left @ np.r_[-self.fixed, 1.0]
        found = (np.linalg.pinv(left[:, :, chosen] / scale) @ target[..., None])[..., 0] / scale
        found -= found.mean(axis=0)
        return np.asarray(found.T @ found * (count - 1) / count)

    def step_bias(self, subset: Sequence[int]) -> np.ndarray:
        """How far these coefficients are moved by what the quadrature misses between frames."""
        missed = self.whitening @ self.total[CURVED, :, :-1] @ self.solve(subset)
        return _ERROR_PER_ROUGHNESS * _least_squares(self.columns[:, list(subset)], missed)

    def votes(self, subset: Sequence[int], price: float) -> np.ndarray:
        """For each term, the share of halves of the blocks on which it is worth its price."""
        chosen, count = list(subset), len(self.blocks)
        scale = _scale(self.columns[:, chosen].T @ self.columns[:, chosen])
        mixed = self.whitening @ self.blocks[:, MIXED]
        own, target = mixed[:, :, chosen] / scale, mixed @ np.r_[-self.fixed, 1.0]
        # The halves are fixed, as the blocks are. Each counts double, to stand for the whole.
        orders = np.random.default_rng(0).permuted(np.tile(np.arange(count), (_HALVES, 1)), axis=1)
        halves = 2.0 * (orders < count / 2)
        inverse = np.linalg.pinv(np.tensordot(halves, own, 1))
        found = (inverse @ (halves @ target)[..., None])[..., 0]
        return np.asarray(np.mean(found**2 > price * np.sum(inverse**2, axis=2), axis=0))

    def sensitivity(self, subset: Sequence[int]) -> np.ndarray:
        """The covariance that a unit of misfit in each direction would give these coefficients."""
        columns = self.columns[:, list(subset)]
        scale = _scale(columns.T @ columns)
        inverse = np.linalg.pinv(columns / scale) / scale[:, None]
        return np.asarray(inverse @ inverse.T)

    @cached_property
    def _leverage(self) -> np.ndarray:
        own = self.blocks[:, PAST]
        return np.asarray(self.whitening @ own @ self.whitening.T)


def _scale(gram: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.diag(gram))
    return np.where(size > 0, size, 1.0)


def _least_squares(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    scale = _scale(columns.T @ columns)
    return np.asarray(np.linalg.lstsq(columns / scale, target, rcond=None)[0] / scale)
