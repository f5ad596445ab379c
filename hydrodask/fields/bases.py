"""Spectral bases along one axis: Fourier, cosine and sine, and Chebyshev."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from pyfftw.interfaces import scipy_fft as fftw
from scipy.interpolate import make_interp_spline

from hydrodask.domain import Domain

SPLINE_DEGREE = 5


def apply_along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """Multiply one axis of `values` by a matrix, with no transposed copy."""
    before, size, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
    if after:
        result = matrix @ values.reshape(*before, size, -1)
    else:
        result = values.reshape(-1, size) @ matrix.T
    return result.reshape(*before, len(matrix), *after)


def chebyshev_coefficients(values: np.ndarray, axis: int) -> np.ndarray:
    """Coefficients of T_n from values at the ascending Chebyshev roots."""
    return _cosine_coefficients(np.flip(values, axis), axis)


def chebyshev_values(modes: int, points: np.ndarray) -> np.ndarray:
    """T_n at points of [-1, 1], shaped (point, mode)."""
    return np.cos(np.arccos(np.clip(points, -1, 1))[:, None] * np.arange(modes))


def _cosine_coefficients(values: np.ndarray, axis: int) -> np.ndarray:
    coefficients = fftw.dct(values, type=2, axis=axis) / values.shape[axis]
    coefficients[(slice(None),) * axis + (0,)] /= 2
    return coefficients


@dataclass(frozen=True, eq=False)
class Basis:
    """The basis of one axis, for values given at `nodes`.

    Coefficients are real and ordered by wavenumber. Nodes other than the basis's own are carried
    over by a spline of degree 5. Modes above `cutoff`, an angular wavenumber, are dropped.
    """

    domain: Domain
    axis: int
    nodes: np.ndarray
    cutoff: float = np.inf

    @classmethod
    def for_each_axis(
        cls, domain: Domain, nodes: Sequence[np.ndarray], cutoffs: Sequence[float] | None = None
    ) -> list["Basis"]:
        limits = cutoffs or [np.inf] * domain.dimensions
        return [cls(domain, i, np.asarray(nodes[i]), limits[i]) for i in range(domain.dimensions)]

    @property
    def periodic(self) -> bool:
        return self.domain.periodic[self.axis]

    @property
    def mirrored(self) -> bool:
        return self.domain.mirrored[self.axis]

    @property
    def cut(self) -> bool:
        return self.domain.cut[self.axis]

    @cached_property
    def native(self) -> bool:
        own = self.domain.nodes(self.axis, len(self.nodes))
        return bool(np.abs(self.nodes - own).max() < 1e-9 * self._length)

    def wavenumbers(self, parity: int = 1) -> np.ndarray:
        """The angular wavenumber of each kept mode; for Chebyshev, at the centre of the axis."""
        index = np.arange(len(self.nodes), dtype=float)
        if self.periodic:
            # The lone cosine at the Nyquist wavenumber has no derivative on the grid.
            wavenumbers = 2 * np.pi * np.ceil(index[: len(index) - 1 + len(index) % 2] / 2)
        elif self.mirrored:
            wavenumbers = np.pi * (index if parity > 0 else index[1:])
        else:
            wavenumbers = 2 * (index if self.native else np.arange(np.pi / 2 * len(index) // 1))
        return wavenumbers[wavenumbers <= self.cutoff * self._length * (1 + 1e-9)] / self._length

    def analyse(self, values: np.ndarray, axis: int, parity: int = 1) -> np.ndarray:
        """Replace one axis of `values` by the coefficients of the kept modes."""
        if not (self.native or self._uniform_period):
            values = self._to_own_nodes(values, axis, parity)
        if self.periodic:
            spectrum = np.moveaxis(fftw.rfft(values, axis=axis), axis, -1) / values.shape[axis]
            pairs = 2 * np.ascontiguousarray(spectrum.conj()).view(float)
            pairs[..., 1] = pairs[..., 0] / 2
            coefficients = np.moveaxis(pairs[..., 1:], -1, axis)
        elif self.cut:
            coefficients = chebyshev_coefficients(values, axis)
        elif parity > 0:
            coefficients = _cosine_coefficients(values, axis)
        else:
            coefficients = fftw.dst(values, type=2, axis=axis) / values.shape[axis]
        return coefficients.take(np.arange(len(self.wavenumbers(parity))), axis)

    def synthesis(self, points: np.ndarray, order: int = 0, parity: int = 1) -> np.ndarray:
        """The matrix (point, mode) that gives the exact derivative of this order."""
        k = self.wavenumbers(parity)
        if self.cut:
            series = chebyshev.chebder(np.eye(len(k)), order, scl=2 / self._length)
            return (
                chebyshev_values(len(series), 2 * (points - self._lower) / self._length - 1)
                @ series
            )
        index = np.arange(len(k))
        sine = (index > 0) & (index % 2 == 0) if self.periodic else parity < 0
        origin = self.nodes[0] if self._uniform_period else self._lower
        return k**order * np.cos((points[:, None] - origin) * k + (order - sine * 1) * np.pi / 2)

    @property
    def _lower(self) -> float:
        return self.domain.bounds[self.axis][0]

    @property
    def _length(self) -> float:
        return self.domain.lengths[self.axis]

    @cached_property
    def _uniform_period(self) -> bool:
        spacing = self._length / len(self.nodes)
        return self.periodic and np.allclose(np.diff(self.nodes), spacing, 1e-5, 0)

    def _to_own_nodes(self, values: np.ndarray, axis: int, parity: int) -> np.ndarray:
        nodes, size = self.nodes, len(self.nodes)
        lower, upper = self.domain.bounds[self.axis]
        if self.periodic:
            nodes = np.concatenate([nodes - self._length, nodes, nodes + self._length])
            values = np.concatenate([values] * 3, axis)
        elif self.mirrored:
            nodes = np.concatenate([2 * lower - nodes[::-1], nodes, 2 * upper - nodes[::-1]])
            mirror = parity * np.flip(values, axis)
            values = np.concatenate([mirror, values, mirror], axis)
        else:
            size *= 2
        # A node on the edge coincides with its own image.
        distinct = np.flatnonzero(np.diff(nodes, prepend=-np.inf) > 1e-6 * self._length / size)
        degree = min(SPLINE_DEGREE, len(distinct) - 1)
        spline = make_interp_spline(nodes[distinct], values.take(distinct, axis), degree, axis=axis)
        return spline(self.domain.nodes(self.axis, size))
