"""Derivatives on a run's grid, and the waves on which an equation is tested.

A fully periodic grid has exact derivatives. Any other has finite differences, and a window that
closes wherever they would touch an edge, a wall or a hole. Nothing is assumed beyond them.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import SuperLU, splu

from hydrodask.estimates.frames import Frames

# Radians per node up to which a wave is differentiated within 1%, and its products do not alias.
_RESOLVED = {True: 2 * np.pi / 3, False: 1.2}
# Fields of particles are distorted this many kernel widths from an edge.
_KERNEL_REACH = 2.5
# The window opens over this share of the shortest side, so that it spreads a wave little.
_RAMP = 0.15
_STENCILS = (9, 7, 5)
# The order of the differences that the filter for open grids penalises. A higher one rings.
_FILTER_ORDER = 4
# Its edge is soft, so it halves waves only this far beyond those that it should keep.
_FILTER_EDGE = 1.3


class Lattice:
    """`valid` marks the nodes that hold data."""

    def __init__(self, frames: Frames, valid: np.ndarray | None = None) -> None:
        self.nodes = [np.asarray(each, float) for each in frames.nodes]
        self.shape = tuple(map(len, self.nodes))
        self.axes = tuple(range(-len(self.shape), 0))
        self.domain = frames.domain
        self.margin = _KERNEL_REACH * (frames.sigma or 0.0)
        inside = self.domain.inside(self.nodes)
        self.valid = inside if valid is None else valid & inside
        self.whole = bool(self.valid.all())
        self.spectral = self.whole and all(self.domain.periodic)
        self.spacing = [np.ptp(each) / max(len(each) - 1, 1) for each in self.nodes]

    @cached_property
    def waves(self) -> list[np.ndarray]:
        """Each axis's wavenumbers, shaped to broadcast against a transform."""
        *leading, last = zip(self.shape, self.spacing, strict=True)
        each = [fft.fftfreq(*axis) for axis in leading] + [fft.rfftfreq(*last)]
        return [2 * np.pi * k for k in np.ix_(*each)]

    @cached_property
    def wavenumber(self) -> np.ndarray:
        return np.sqrt(sum(k**2 for k in self.waves))

    @property
    def longest(self) -> float:
        """The wavenumber of the longest wave."""
        return 2 * np.pi / max(n * h for n, h in zip(self.shape, self.spacing, strict=True))

    @property
    def resolved(self) -> float:
        """The highest wavenumber that can be differentiated."""
        return _RESOLVED[self.spectral] / max(self.spacing)

    @cached_property
    def window(self) -> np.ndarray:
        if self.spectral:
            return np.ones(self.shape)
        ramp = _RAMP * min(n * h for n, h in zip(self.shape, self.spacing, strict=True))
        window = np.ones(self.shape)
        for axis, nodes in enumerate(self.nodes):
            if not self.domain.periodic[axis]:
                depth = np.minimum(nodes - nodes[0], nodes[-1] - nodes) - self.margin
                opening = _opening(depth / max(_RAMP * np.ptp(nodes), 3 * self.spacing[axis]))
                # Crowded nodes must not count for more than the room that they stand for.
                share = opening * np.gradient(nodes) / self.spacing[axis]
                window = window * share.reshape((-1,) + (1,) * (len(self.shape) - axis - 1))
        if not self.whole:
            clear = self._clear(self._stencil) & self.domain.inside(self.nodes, self.margin)
            window = window * _opening(self._depth(clear) / ramp)
        return window

    def transform(self, values: np.ndarray) -> np.ndarray:
        windowed = values if self.spectral else values * self.window
        return np.asarray(fft.rfftn(windowed, axes=self.axes))

    @cached_property
    def scale(self) -> float:
        """Times this, the transform of white noise of unit strength has unit power."""
        return math.sqrt(math.prod(self.spacing) / max(np.sum(self.window**2), 1e-300))

    def inverse(self, spectrum: np.ndarray) -> np.ndarray:
        return np.asarray(fft.irfftn(spectrum, self.shape, axes=self.axes))

    def symbol(self, orders: Sequence[int]) -> np.ndarray:
        """What a derivative multiplies each wave by."""
        symbol = np.ones(self.wavenumber.shape, complex)
        for k, order, h in zip(self.waves, orders, self.spacing, strict=True):
            # The shortest wave of an even grid has no direction, and so no odd derivative.
            lone = np.isclose(np.abs(k) * h, np.pi) & bool(order % 2)
            symbol = symbol * np.where(lone, 0, (1j * k) ** order)
        return symbol

    def derivative(self, values: np.ndarray, orders: Sequence[int]) -> np.ndarray:
        if not any(orders):
            return values
        if self.spectral:
            return self.inverse(self.transform(values) * self.symbol(orders))
        for axis, order in enumerate(orders):
            if order:
                width = max(self._stencil, order + 1 + order % 2)
                matrix = _differences(tuple(self.nodes[axis]), self._period(axis), order, width)
                values = _along(values, self.axes[axis], matrix.dot)
        return values

    def low_pass(self, values: np.ndarray, highest: float) -> np.ndarray:
        """Without the waves above `highest`. A grid with holes is left as it is."""
        if self.spectral:
            return self.inverse(self.transform(values) * (self.wavenumber <= highest))
        for axis, (size, h) in enumerate(zip(self.shape, self.spacing, strict=True)):
            halved = _FILTER_EDGE * highest * h
            if self.whole and halved < np.pi and size > 2 * _FILTER_ORDER:
                penalty = (2 * np.sin(halved / 2)) ** (-2 * _FILTER_ORDER)
                values = _along(values, self.axes[axis], _smoother(size, penalty).solve)
        return values

    def _period(self, axis: int) -> float | None:
        return self.domain.lengths[axis] if self.domain.periodic[axis] else None

    @cached_property
    def _stencil(self) -> int:
        """The widest that leaves most of the nodes their own neighbours."""
        enough = self.valid.sum() / 2
        fitting = (n for n in _STENCILS if 3 * n <= min(self.shape))
        return next((n for n in fitting if self._clear(n).sum() >= enough), _STENCILS[-1])

    def _clear(self, stencil: int) -> np.ndarray:
        """Where a derivative of a product of derivatives meets no hole."""
        modes = ["wrap" if wraps else "nearest" for wraps in self.domain.periodic]
        return np.asarray(ndimage.minimum_filter(self.valid, 2 * stencil - 1, mode=modes))

    def _depth(self, clear: np.ndarray) -> np.ndarray:
        pads = [n // 2 * wraps for n, wraps in zip(self.shape, self.domain.periodic, strict=True)]
        padded = np.pad(clear, [(pad, pad) for pad in pads], mode="wrap")
        depth = ndimage.distance_transform_edt(padded, sampling=self.spacing)
        inner = (slice(pad, pad + n) for pad, n in zip(pads, self.shape, strict=True))
        return np.asarray(depth[tuple(inner)])


def _opening(share: np.ndarray) -> np.ndarray:
    return np.asarray(np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2)


def _along(values: np.ndarray, axis: int, apply: Callable) -> np.ndarray:
    moved = np.moveaxis(values, axis, 0)
    return np.moveaxis(apply(moved.reshape(len(moved), -1)).reshape(moved.shape), 0, axis)


@lru_cache(maxsize=64)
def _differences(
    nodes: tuple[float, ...], period: float | None, order: int, width: int
) -> sparse.csr_array:
    """The derivative of the polynomial through the nearest nodes, at any spacing."""
    x, size = np.array(nodes), len(nodes)
    width = min(width, size)
    if order >= width:
        return sparse.csr_array((size, size))
    first = np.arange(size) - width // 2
    places = (first if period else np.clip(first, 0, size - width))[:, None] + np.arange(width)
    offsets = x[places % size] + (period or 0.0) * (places // size) - x[:, None]
    reach = np.abs(offsets).max(axis=1, keepdims=True)
    powers = (offsets / reach)[:, None, :] ** np.arange(width)[:, None]
    wanted = math.factorial(order) * np.eye(width)[:, [order]]
    weights = np.linalg.solve(powers, wanted[None])[..., 0] / reach**order
    rows = np.repeat(np.arange(size), width)
    return sparse.csr_array((weights.ravel(), (rows, places.ravel() % size)), (size, size))


@lru_cache(maxsize=16)
def _smoother(size: int, penalty: float) -> SuperLU:
    """Whittaker's smoother, which keeps polynomials and so needs nothing beyond the ends."""
    stencil = [(-1) ** i * math.comb(_FILTER_ORDER, i) for i in range(_FILTER_ORDER + 1)]
    shape = (size - _FILTER_ORDER, size)
    difference = sparse.diags_array(stencil, offsets=range(len(stencil)), shape=shape, dtype=float)
    roughness = min(penalty, 1e10) * difference.T @ difference
    return splu(sparse.csc_array(sparse.eye_array(size) + roughness))
