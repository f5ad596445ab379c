"""Krogstad's fourth-order exponential Runge-Kutta step for u' = L u + N(u).

L is a small matrix per mode, stored (row, column, mode). Its φ functions, φ0 = exp and
φ(k+1)(z) = (φk(z) - 1/k!) / z, come from a Taylor series and repeated doubling. That needs no
eigenvectors, so it holds where L is defective, as at critical damping.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hydrodask.simulation.spectral.transforms import kernel

# Writes N(first argument) into the second.
Nonlinearity = Callable[[np.ndarray, np.ndarray], None]

_TAYLOR_RADIUS = 0.25
_TAYLOR_TERMS = 10  # 0.25**10 / 13! is below round-off

# The rows of a step's workspace.
STATE, SLOPE, _SLOPE_A, _SLOPE_B, _SLOPE_C, NEXT_SLOPE, NEXT_STATE, ERROR, BEND, _STAGE = range(10)
WORKSPACE_ROWS = 10
MATRICES = 8


@dataclass(frozen=True)
class Propagator:
    """The matrices of one step size."""

    step: float
    matrices: np.ndarray

    @classmethod
    def build(cls, linear: np.ndarray, step: float) -> "Propagator":
        identity = np.eye(len(linear))[:, :, None]
        norm = step * np.abs(linear).sum(axis=1).max()
        doublings = max(1, math.ceil(math.log2(max(norm / _TAYLOR_RADIUS, 1))))
        z = linear * (step / 2**doublings)
        phi3 = np.zeros_like(z)
        for power in reversed(range(_TAYLOR_TERMS)):
            phi3 = _product(z, phi3) + identity / math.factorial(power + 3)
        phi2 = _product(z, phi3) + identity / 2
        phi1 = _product(z, phi2) + identity
        # Doubling exp(z) - 1 rather than exp(z) keeps the digits of slow modes beside stiff ones.
        whole = np.stack([_product(z, phi1), phi1, phi2, phi3])
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(doublings):
                half, whole = whole, _doubled(whole)
            matrices = [
                half[0] + identity, step / 2 * half[1], step * half[2],
                whole[0] + identity, step * whole[1], step * whole[2], 4 * step * whole[3],
                step * (4 * whole[3] - whole[2]),
            ]  # fmt: skip
        return cls(step, np.stack(matrices))

    def advance(self, work: np.ndarray, nonlinearity: Nonlinearity) -> None:
        """From the rows STATE and SLOPE = N(STATE), fill NEXT_STATE, NEXT_SLOPE, ERROR and BEND.

        ERROR is the difference from the third-order step that has N(NEXT_STATE) for its last
        stage; the next step needs that value anyway. BEND is N's second difference over the step.
        """
        for stage, row in enumerate((_SLOPE_A, _SLOPE_B, _SLOPE_C)):
            _combine(stage, self.matrices, work)
            nonlinearity(work[_STAGE], work[row])
        _combine(3, self.matrices, work)
        nonlinearity(work[NEXT_STATE], work[NEXT_SLOPE])
        _combine(4, self.matrices, work)


@kernel
def _add_applied(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for row in range(out.shape[0]):
        for column in range(out.shape[0]):
            target, factor, source = out[row], matrix[row, column], vector[column]
            for mode in range(target.size):
                target[mode] += factor[mode] * source[mode]


@kernel
def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    out = np.zeros_like(right)
    size, _, modes = out.shape
    for row in range(size):
        for inner in range(size):
            for column in range(size):
                target, factor, source = out[row, column], left[row, inner], right[inner, column]
                for mode in range(modes):
                    target[mode] += factor[mode] * source[mode]
    return out


def _doubled(functions: np.ndarray) -> np.ndarray:
    """exp - 1, φ1, φ2 and φ3 at 2z from those at z."""
    excess, phi1, phi2, _ = functions
    doubled = np.stack([_product(excess, function) for function in functions])
    doubled += 2 * functions
    doubled[2] += phi1
    doubled[3] += phi1 / 2 + phi2
    doubled *= np.array([1, 1 / 2, 1 / 4, 1 / 8])[:, None, None, None]
    return doubled


@kernel
def _combine(stage: int, matrices: np.ndarray, work: np.ndarray) -> None:
    half_exp, half_phi1, half_phi2, exp, phi1, phi2, phi3, last_weight = 0, 1, 2, 3, 4, 5, 6, 7
    # Sums with real weights run over real and imaginary parts alike.
    flat = work.reshape(WORKSPACE_ROWS, -1).view(np.float64)
    n, a, b, c = flat[SLOPE], flat[_SLOPE_A], flat[_SLOPE_B], flat[_SLOPE_C]
    mix, points = flat[BEND], flat.shape[1]
    if stage == 0:
        work[_STAGE] = 0
        _add_applied(matrices[half_exp], work[STATE], work[_STAGE])
        _add_applied(matrices[half_phi1], work[SLOPE], work[_STAGE])
    elif stage == 1:
        for i in range(points):
            mix[i] = a[i] - n[i]
        _add_applied(matrices[half_phi2], work[BEND], work[_STAGE])
    elif stage == 2:
        work[NEXT_STATE] = 0
        _add_applied(matrices[exp], work[STATE], work[NEXT_STATE])
        _add_applied(matrices[phi1], work[SLOPE], work[NEXT_STATE])
        for i in range(points):
            flat[_STAGE, i] = flat[NEXT_STATE, i]
            mix[i] = 2 * (b[i] - n[i])
        _add_applied(matrices[phi2], work[BEND], work[_STAGE])
    elif stage == 3:
        for i in range(points):
            mix[i] = 2 * (a[i] + b[i]) - 3 * n[i] - c[i]
        _add_applied(matrices[phi2], work[BEND], work[NEXT_STATE])
        for i in range(points):
            mix[i] = n[i] - a[i] - b[i] + c[i]
        _add_applied(matrices[phi3], work[BEND], work[NEXT_STATE])
    else:
        for i in range(points):
            flat[_STAGE, i] = flat[NEXT_SLOPE, i] - c[i]
        work[ERROR] = 0
        _add_applied(matrices[last_weight], work[_STAGE], work[ERROR])
