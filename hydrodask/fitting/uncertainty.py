"""Errors that respect correlated residuals, and the removal of the bias that noise leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hydrodask.fitting.optimiser import DIFFERENCE, Optimum, jacobian

# Differences give the effect of each unknown to about their own size, so two effects that agree to
# that cannot be told apart.
INDISTINCT = DIFFERENCE
# An unknown is named as one of those if it has this share in the change that has no effect.
_INVOLVED = 0.1
# The correction for noise is one step along a curve, and is trusted to this share.
_TRUSTED = 0.25
# Noise with less than this share of the change's mean square moves nothing by more than that.
_SLIGHT_NOISE = 1e-3
# Probes are repeated until they cover this many residuals.
_PROBED_RESIDUALS = 2000
_MOST_PROBES = 8
# Enough blocks for an error to be good to a fifth, and few enough for each to stand alone.
BLOCKS = 12

# Ways to put residuals into groups that are independent of each other, as a label for each. The
# errors are those of whichever way gives the largest, and the correlations those of the first.
Groupings = tuple[np.ndarray, ...]


class Probeable(Protocol):
    def evaluate(self, points: np.ndarray) -> np.ndarray: ...

    def probed(self, probe: int) -> "Probeable": ...

    @property
    def groupings(self) -> Groupings: ...


@dataclass(frozen=True)
class FittedValues:
    """`shift` is what removing the bias of noise added to the values."""

    values: np.ndarray
    covariance: np.ndarray
    shift: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


def finish(misfit: Probeable, optimum: Optimum, scales: np.ndarray, noise: float) -> FittedValues:
    """The optimum without the bias of noisy starts and sides, and with its covariance.

    Least squares favours a law that damps the noise it is given. Adding the same noise once more,
    with both signs, doubles that pull. So twice the plain normal equations less the noisier ones
    are, to second order in the noise, those of clean data.
    """
    values, shift = optimum.values, np.zeros(len(optimum.values))
    terms = [(1.0, optimum.jacobian, optimum.residuals)]
    if noise > _SLIGHT_NOISE and len(values):
        count = int(np.clip(_PROBED_RESIDUALS // len(optimum.residuals), 1, _MOST_PROBES))
        noisier = []
        for probe in range(1, count + 1):
            pair = [_linearised(misfit.probed(sign * probe), values, scales) for sign in (1, -1)]
            if all(np.isfinite(part).all() for each in pair for part in each):
                noisier += pair
        corrected = [(2.0, *terms[0][1:]), *((-1 / len(noisier), *each) for each in noisier)]
        curvature, slope = _normal_equations(corrected, slice(None))
        # Where the noise outweighs the signal, nothing is left to correct with.
        if noisier and np.linalg.eigvalsh(_unit_diagonal(curvature, optimum.jacobian))[0] > 0:
            shift = -_solve(curvature, slope)
            terms = [(weight, matrix, gaps + matrix @ shift) for weight, matrix, gaps in corrected]
    blocks, *others = misfit.groupings
    covariance = _jackknife(terms, blocks)
    if covariance is None:
        covariance = _independent(optimum)
    for other in (*(_jackknife(terms, labels) for labels in others), _independent(optimum)):
        if other is not None:
            with np.errstate(all="ignore"):
                factors = np.sqrt(np.fmax(np.diag(other) / np.diag(covariance), 1))
            factors[~np.isfinite(factors)] = 1
            covariance = covariance * np.outer(factors, factors)
    return FittedValues(values + shift, covariance + _TRUSTED**2 * np.outer(shift, shift), shift)


def indistinct(matrix: np.ndarray, within: float = INDISTINCT) -> np.ndarray:
    """Which columns are zero, or can be traded against each other with no effect."""
    norms = np.linalg.norm(matrix, axis=0)
    if not norms.all():
        return norms == 0
    unit = matrix / norms
    squares, directions = np.linalg.eigh(unit.T @ unit)
    return (np.abs(directions[:, squares < within**2]) > _INVOLVED).any(axis=1)


def excess(worse: np.ndarray, better: np.ndarray, groupings: Groupings) -> tuple[float, float]:
    """By how much one sum of squares exceeds another, and the standard error of that.

    The two forecasts differ by a known amount. What is left to chance is how that lines up with
    the better one's errors.
    """
    if not np.isfinite(worse).all():
        return np.inf, 0.0
    chance = 2 * (worse - better) * better
    sums = (np.bincount(labels, chance)[np.unique(labels)] for labels in groupings)
    scatter = max((np.var(each, ddof=1) * len(each) for each in sums if len(each) > 1), default=0)
    return float(worse @ worse - better @ better), float(np.sqrt(max(scatter, chance @ chance)))


_Terms = Sequence[tuple[float, np.ndarray, np.ndarray]]


def _linearised(
    misfit: Probeable, values: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    residuals = misfit.evaluate(values[None])[0]
    return jacobian(misfit, values, scales, residuals), residuals


def _normal_equations(terms: _Terms, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    curvature = np.sum([w * matrix[rows].T @ matrix[rows] for w, matrix, _ in terms], axis=0)
    slope = np.sum([w * matrix[rows].T @ gaps[rows] for w, matrix, gaps in terms], axis=0)
    return curvature, slope


def _jackknife(terms: _Terms, labels: np.ndarray) -> np.ndarray | None:
    """From the steps that leaving out each group would make. None if one group is indispensable."""
    steps = []
    for label in np.unique(labels):
        curvature, slope = _normal_equations(terms, labels != label)
        if (np.linalg.eigvalsh(_unit_diagonal(curvature, terms[0][1])) < INDISTINCT**2).any():
            return None
        steps.append(_solve(curvature, slope))
    centred = np.array(steps) - np.mean(steps, axis=0)
    return centred.T @ centred * (len(steps) - 1) / len(steps)


def _independent(optimum: Optimum) -> np.ndarray:
    """The textbook covariance, which no honest one falls below."""
    rows, unknowns = optimum.jacobian.shape
    curvature = optimum.jacobian.T @ optimum.jacobian
    return _solve(curvature, np.eye(unknowns)) * optimum.cost / max(rows - unknowns, 1)


def _unit_diagonal(curvature: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-150)
    return curvature / np.outer(norms, norms)


def _solve(curvature: np.ndarray, right: np.ndarray) -> np.ndarray:
    # Unknowns differ in size by many powers of ten.
    norms = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-300))
    outer = np.outer(norms, norms)
    return np.linalg.pinv(curvature / outer, hermitian=True) / outer @ right
