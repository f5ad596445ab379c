"""The misfit of any subset of the columns, with their noise allowed for, and a search for the best.

Least squares takes noise in its columns for signal. That shrinks coefficients, and recruits terms
whose only use is to cancel the noise of others. If noise is expected to add N to a Gram matrix G,
then G - κ N is free of it for κ = 1. Taking instead the least κ that makes this singular is
limited-information maximum likelihood, which forgives a misjudged level of noise.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydrodask.regression.moments import least_squares, residual_power

Support = tuple[int, ...]

# The level of noise may be misjudged by this factor. What lies beyond that is no noise.
MOST_NOISE = 1.3
# Columns that are mostly noise cannot be told from it, and keep a share of it: this many standard
# errors of a variance, within these limits.
_KEPT_ERRORS, _KEPT_NOISE = 6, (0.1, 0.5)
# The search keeps this many supports of each size, and ends after this many sizes without a gain.
_BEAM, _PATIENCE = 6, 3
_BATCH_VALUES = 2**20
_MOST_SWAPS = 2000


@dataclass(frozen=True, eq=False)
class Misfit:
    """For a Gram matrix with the target last, summed over `rows` rows."""

    gram: np.ndarray
    noise: np.ndarray | None
    rows: float

    @cached_property
    def reference(self) -> np.ndarray:
        """Coefficients that leave about as much noise in the residual as the right ones do."""
        return least_squares(self.gram)

    def of(self, supports: Sequence[Support]) -> tuple[np.ndarray, np.ndarray]:
        """For supports of one size: the sum of squares by which to compare them, and κ."""
        index = np.array([(*support, -1) for support in supports])
        batches = np.array_split(index, math.ceil(index.size * index.shape[1] / _BATCH_VALUES))
        misfit, share = np.concatenate([self._batch(batch) for batch in batches], axis=1)
        return misfit, share

    def _batch(self, index: np.ndarray) -> np.ndarray:
        where = index[:, :, None], index[:, None, :]
        gram = self.gram[where]
        if self.noise is None:
            return np.array([residual_power(gram, least_squares(gram)), np.zeros(len(index))])
        noise = self.noise[where]
        margin = np.clip(_KEPT_ERRORS * math.sqrt(2 / self.rows), *_KEPT_NOISE)
        limit = (1 - margin) * _least_ratio(gram[:, :-1, :-1], noise[:, :-1, :-1])
        share = np.minimum(np.minimum(_least_ratio(gram, noise), limit), MOST_NOISE)
        coefficients = least_squares(gram - share[:, None, None] * noise)
        power, expected = residual_power(gram, coefficients), residual_power(noise, coefficients)
        ratio = np.minimum(
            power / np.maximum(expected, np.finfo(float).tiny + power / 1e3), MOST_NOISE
        )
        usual = residual_power(self.noise, self.reference)
        return np.array([np.maximum(power + ratio * (usual - expected), 0), share])


def best_subset(
    score: Callable[[Sequence[Support]], np.ndarray], columns: int, starts: Iterable[Support]
) -> Support:
    """The support of least score that a beam search finds, or single changes to one of `starts`.

    `score` takes supports of one size. Thresholding can miss the best support when columns are
    nearly dependent, since it judges each coefficient with all the others present.
    """
    beam: list[Support] = [()]
    best, least, stale = beam[0], float(score([()])[0]), 0
    while stale < _PATIENCE and len(beam[0]) < columns:
        grown = sorted({each for support in beam for each in _added(support, columns)})
        scores = score(grown)
        beam, stale = [grown[i] for i in np.argsort(scores, kind="stable")[:_BEAM]], stale + 1
        if scores.min() < least:
            best, least, stale = beam[0], scores.min(), 0
    return min(_descend(score, columns, start) for start in {best, *starts})[1]


def _descend(
    score: Callable[[Sequence[Support]], np.ndarray], columns: int, support: Support
) -> tuple[float, Support]:
    best = float(score([support])[0]), support
    while True:
        support = best[1]
        dropped = [support[:i] + support[i + 1 :] for i in range(len(support))]
        # In a large library only the terms that are missed least are offered a replacement.
        spare = np.argsort(score(dropped) if dropped else [])[: _MOST_SWAPS // max(columns, 1) + 1]
        swapped = [each for i in spare for each in _added(dropped[i], columns) if each != support]
        for moves in filter(None, (dropped, swapped, _added(support, columns))):
            scores = score(moves)
            if scores.min() < best[0] - 1e-6:
                best = float(scores.min()), moves[scores.argmin()]
        if best[1] == support:
            return best


def _added(support: Support, columns: int) -> list[Support]:
    return [tuple(sorted((*support, k))) for k in range(columns) if k not in support]


def _least_ratio(gram: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The least of wᵀ gram w / wᵀ noise w over all w, for each of a stack."""
    if not gram.shape[1]:
        return np.full(len(gram), np.inf)
    scale = np.sqrt(np.maximum(np.einsum("sii->si", gram), np.finfo(float).tiny ** 0.5))
    scale = scale[:, :, None] * scale[:, None, :]
    inverse = np.linalg.inv(np.linalg.cholesky(gram / scale + 1e-13 * np.eye(gram.shape[1])))
    largest = np.linalg.eigvalsh(inverse @ (noise / scale) @ inverse.swapaxes(1, 2))[:, -1]
    return 1 / np.maximum(largest, 1e-30)
