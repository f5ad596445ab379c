"""Least squares on a misfit that is costly, and that may fail for some values."""

import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import least_squares

# Solvers choose their own time steps, so a smaller difference would measure their errors.
DIFFERENCE = 1e-3
# An unknown near zero is moved as if it had this share of its natural size.
_LEAST_SIZE = 0.1
# A step below this share of the values ends the fit.
_LEAST_STEP = 1e-5
# One standard error moves the misfit by a part in the number of independent values, so a gain of
# this share is far less than that.
_LEAST_GAIN = 3e-4
_MOST_TRIALS = 40


class Residuals(Protocol):
    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Residuals (point, residual) for values (point, unknown). NaN where a model fails."""


@dataclass(frozen=True)
class Optimum:
    values: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    converged: bool

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


def minimise(
    misfit: Residuals,
    start: np.ndarray,
    scales: np.ndarray,
    *,
    gain: float = _LEAST_GAIN,
    trials: int = _MOST_TRIALS,
    deadline: float = np.inf,
) -> Optimum | None:
    """The best values near `start`, or None if the model fails there.

    `scales` are sizes at which each unknown matters, with the sign in which it is safe to move.
    """
    known: dict[bytes, np.ndarray] = {}

    def residuals(values: np.ndarray) -> np.ndarray:
        if values.tobytes() not in known:
            known[values.tobytes()] = misfit.evaluate(values[None])[0]
        return known[values.tobytes()]

    def stop_when_late(_: np.ndarray) -> None:
        if time.time() > deadline:
            raise StopIteration

    start = np.asarray(start, dtype=float)
    if not np.isfinite(residuals(start)).all():
        return None
    if not len(start):
        return Optimum(start, residuals(start), np.empty((len(residuals(start)), 0)), True)
    found = least_squares(
        residuals,
        start,
        lambda values: np.nan_to_num(jacobian(misfit, values, scales, residuals(values))),
        x_scale="jac",
        ftol=gain,
        xtol=_LEAST_STEP,
        gtol=None,
        max_nfev=trials,
        callback=stop_when_late,
    )
    return Optimum(found.x, found.fun, found.jac, found.status > 0)


def jacobian(
    misfit: Residuals, values: np.ndarray, scales: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """One-sided differences (residual, unknown). NaN for an unknown that fails on both sides."""
    sizes = np.maximum(np.abs(values), _LEAST_SIZE * np.abs(scales))
    steps = DIFFERENCE * np.copysign(sizes, scales)
    moved = misfit.evaluate(values + np.diag(steps))
    failed = ~np.isfinite(moved).all(axis=1)
    if failed.any():
        steps[failed] *= -1
        moved[failed] = misfit.evaluate((values + np.diag(steps))[failed])
    return ((moved - residuals) / steps[:, None]).T
