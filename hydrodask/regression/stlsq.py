"""Sequentially thresholded least squares, from Gram matrices alone."""

import numpy as np

from hydrodask.compiling import njit

# Below this share of its own power, a column is a combination of the earlier ones.
DEPENDENT = 1e-11


def standardise(gram: np.ndarray, rows: float) -> np.ndarray:
    """The factor per column that gives it a root mean square of 1; the target keeps its units."""
    power = np.diag(gram)[:-1] / rows
    return np.append(1 / np.sqrt(np.where(power > 0, power, 1.0)), 1.0)


@njit(cache=True, nogil=True)
def _solve(gram: np.ndarray, active: np.ndarray, factor: np.ndarray, result: np.ndarray) -> None:
    """Least squares on the active columns, by Cholesky. A dependent column gets 0."""
    index = np.flatnonzero(active)
    size, target = index.size, gram.shape[0] - 1
    reduced = np.zeros(size)
    for i in range(size):
        for j in range(i + 1):
            value = gram[index[i], index[j]]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = value * factor[j, j]
            else:
                # The diagonal is kept inverted, so that 0 switches a column off.
                factor[i, i] = value**-0.5 if value > DEPENDENT * gram[index[i], index[i]] else 0.0
        value = gram[index[i], target]
        for k in range(i):
            value -= factor[i, k] * reduced[k]
        reduced[i] = value * factor[i, i]
    result[:] = 0.0
    for i in range(size - 1, -1, -1):
        value = reduced[i]
        for k in range(i + 1, size):
            value -= factor[k, i] * result[index[k]]
        result[index[i]] = value * factor[i, i]


@njit(cache=True, nogil=True)
def threshold_path(grams: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """STLSQ coefficients (gram, threshold, term), for thresholds in descending order."""
    terms = grams.shape[1] - 1
    path = np.zeros((grams.shape[0], thresholds.size, terms))
    factor, full = np.empty((terms, terms)), np.empty(terms)
    for sample in range(grams.shape[0]):
        _solve(grams[sample], np.ones(terms, dtype=np.bool_), factor, full)
        largest_dropped = np.inf
        for step in range(thresholds.size):
            coefficients = path[sample, step]
            if thresholds[step] > largest_dropped:
                # Every decision of the previous fit stands at this threshold too.
                coefficients[:] = path[sample, step - 1]
                continue
            coefficients[:] = full
            active = np.ones(terms, dtype=np.bool_)
            largest_dropped, changed = 0.0, True
            while changed:
                changed = False
                for term in range(terms):
                    if active[term] and abs(coefficients[term]) < thresholds[step]:
                        largest_dropped = max(largest_dropped, abs(coefficients[term]))
                        active[term], changed = False, True
                if changed:
                    _solve(grams[sample], active, factor, coefficients)
    return path
