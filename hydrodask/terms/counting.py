"""How many independent terms there are, from characters of the symmetry group.

The derivatives of a field F span F ⊗ Sym(V), with character χ_F(g) / det(1 - t g), where t
counts derivatives. Products are symmetric powers of that, and the number of terms that transform
like a given tensor is the group average of the product of the two characters. No term is built,
so a library can be sized before any work.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hydrodask.terms.expression import MAX_DERIVATIVES
from hydrodask.terms.space import FieldSpec

# Characters are trigonometric polynomials of lower degree than this, so the average is exact.
_ANGLES = 96


@dataclass(frozen=True)
class Shape:
    rank: int
    traceless: bool = False


@dataclass(frozen=True)
class Group:
    """Rotations and reflections in some dimension or, if not `isotropic`, nothing but identity."""

    dimensions: int
    isotropic: bool = True


def count_terms(
    group: Group,
    shape: Shape,
    factors: Sequence[tuple[tuple[FieldSpec, ...], int]],
    *,
    chiral: bool,
    units: int = 0,
    divergences: bool = False,
) -> list[int]:
    """The number of independent terms of one parity, for each number of derivatives.

    Each of `factors` is some fields and how many factors are drawn from them. A term may also
    hold a constant unit vector `units` times, or fewer by an even number.
    """
    eigenvalues, weights = _elements(group)
    weights = weights * _character(eigenvalues, shape, chiral) * _unit_powers(group, units)
    series = _one(len(weights))
    for specs, degree in factors:
        series = _times(series, _symmetric_power(group, specs, degree))
    counts = weights @ series
    if divergences:
        # Fluxes, less the fluxes without divergence, and so on down the exact sequence of forms.
        determinant = _one(len(weights))
        for axis in eigenvalues.T:
            determinant[:, 1:] -= axis[:, None] * determinant[:, :-1]
        counts = counts - weights @ _times(series, determinant)
        counts *= any(degree for _, degree in factors)
    return [round(count) for count in counts.real]


@lru_cache
def _elements(group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, shaped (classes, dimensions), and Haar weights of the conjugacy classes."""
    if not group.isotropic:
        return np.ones((1, group.dimensions), complex), np.ones(1)
    if group.dimensions == 1:
        return np.array([[1], [-1]], complex), np.full(2, 0.5)
    turn = np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)
    if group.dimensions == 2:
        rotations = np.column_stack([turn, turn.conj()])
        return np.vstack([rotations, [1, -1]]), np.append(np.full(_ANGLES, 0.5 / _ANGLES), 0.5)
    rotations = np.column_stack([turn, turn.conj(), np.ones(_ANGLES)])
    return np.vstack([rotations, -rotations]), np.tile((1 - turn.real) / (2 * _ANGLES), 2)


def _character(eigenvalues: np.ndarray, shape: Shape, pseudo: bool) -> np.ndarray:
    trace = eigenvalues.sum(axis=1)
    sign = eigenvalues.prod(axis=1) if pseudo else 1
    if shape.traceless:
        return sign * ((trace**2 + (eigenvalues**2).sum(axis=1)) / 2 - 1)
    return sign * trace**shape.rank


def _gradients(eigenvalues: np.ndarray, length: int) -> np.ndarray:
    """The first coefficients of 1 / det(1 - t g): the characters of Sym^k(V)."""
    series = _one(len(eigenvalues), length)
    for axis in eigenvalues.T:
        for k in range(1, length):
            series[:, k] += axis * series[:, k - 1]
    return series


@lru_cache
def _unit_powers(group: Group, units: int) -> np.ndarray:
    return _gradients(_elements(group)[0], units + 1)[:, -1]


@lru_cache(maxsize=512)
def _symmetric_power(group: Group, specs: tuple[FieldSpec, ...], degree: int) -> np.ndarray:
    """By Newton's identity, n h_n(g) = Σ_m χ(g^m) h_(n-m)(g)."""
    eigenvalues = _elements(group)[0]
    if degree == 0:
        return _one(len(eigenvalues))
    total = np.zeros_like(_one(len(eigenvalues)))
    for m in range(1, degree + 1):
        power = eigenvalues**m
        fields = np.sum([_character(power, shape_of(spec), spec.pseudo) for spec in specs], axis=0)
        jets = np.zeros_like(total)
        jets[:, ::m] = fields[:, None] * _gradients(power, MAX_DERIVATIVES // m + 1)
        total += _times(jets, _symmetric_power(group, specs, degree - m))
    return total / degree


def shape_of(spec: FieldSpec) -> Shape:
    return Shape(spec.rank, traceless=spec.rank == 2)


def _one(classes: int, length: int = MAX_DERIVATIVES + 1) -> np.ndarray:
    series = np.zeros((classes, length), complex)
    series[:, 0] = 1
    return series


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    length = left.shape[1]
    result = np.zeros_like(left)
    for k in range(length):
        result[:, k:] += left[:, k, None] * right[:, : length - k]
    return result
