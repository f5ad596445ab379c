"""The Gaussian kernel on a box, as a NumPy function of particles.

The kernel is band-limited, so K(y - x) = sum over nodes m of c(y - m h) B(x / h - m) to 2e-7 of its
peak, where B is the B-spline and c is the Gaussian divided by B in Fourier space. Spreading applies
B. A banded matrix per axis then applies c, and with it that axis's boundary: periodic copies,
mirror images, or the renormalisation of an open edge.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from hydrodask.domain import Domain
from hydrodask.fields.bases import apply_along
from hydrodask.fields.spreading import NODE_SHIFT, ORDER, spread, to_cells
from hydrodask.geometry.parity import parities

# Modes beyond a spacing of σ/2 are below 3e-9, so even fourth derivatives keep five digits.
_NODES_PER_SIGMA = 2.0
_CELLS_PER_SIGMA = 2.5
_REACH_IN_SIGMAS = 7.0
_BAND_ROWS = 64


@dataclass(frozen=True)
class _FineAxis:
    lower: float
    spacing: float
    cells: int


@dataclass(frozen=True)
class Kernel:
    domain: Domain
    sigma: float

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = []
        for length, boundary in zip(self.domain.lengths, self.domain.boundaries, strict=True):
            size = _NODES_PER_SIGMA * length / self.sigma
            # Chebyshev nodes are π/2 sparser at the centre, and the edge weight needs a few more.
            size = size * np.pi / 2 + 12 if boundary == "open" else size
            sizes.append(max(8, 2 * whole_number_above(size / 2)))
        return tuple(sizes)

    @property
    def nodes(self) -> list[np.ndarray]:
        return [self.domain.nodes(axis, size) for axis, size in enumerate(self.shape)]

    @property
    def fine_shape(self) -> tuple[int, ...]:
        return tuple(self._fine(axis).cells + ORDER for axis in range(self.domain.dimensions))

    @property
    def peak(self) -> float:
        """The density that one particle makes at its own position."""
        return (2 * np.pi * self.sigma**2) ** (-self.domain.dimensions / 2)

    def blank(self, frames: int, channels: int) -> np.ndarray:
        return np.zeros((frames, channels, math.prod(self.fine_shape)))

    def locate(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Fine-grid coordinates (axis, particle); negative for a particle outside the box."""
        cells = np.empty((len(positions), len(positions[0])))
        for axis, position in enumerate(positions):
            fine, periodic = self._fine(axis), self.domain.boundaries[axis] == "periodic"
            to_cells(position, fine.lower, fine.spacing, fine.cells, periodic, cells[axis])
        return cells

    def deposit(
        self, cells: np.ndarray, weights: np.ndarray, offsets: np.ndarray, grids: np.ndarray
    ) -> None:
        spread(cells, weights, offsets, grids, np.array(self.fine_shape))

    def smooth(self, grid: np.ndarray, component: tuple[int, ...]) -> np.ndarray:
        """One channel (frame, fine node) to a field component (frame, *shape)."""
        values = grid.reshape(-1, *self.fine_shape)
        for axis, parity in enumerate(parities(component, self.domain.dimensions)):
            before = (slice(None),) * (axis + 1)
            parts = [
                apply_along(matrix, values[(*before, columns)], axis + 1)
                for columns, matrix in _bands(self, axis, parity)
            ]
            values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis + 1)
        return values

    def _fine(self, axis: int) -> _FineAxis:
        # Tracked positions stray a little beyond a wall. Their mirror images keep their mass in.
        margin = self.sigma if self.domain.boundaries[axis] == "wall" else 0.0
        length = self.domain.lengths[axis] + 2 * margin
        cells = whole_number_above(_CELLS_PER_SIGMA * length / self.sigma)
        return _FineAxis(self.domain.bounds[axis][0] - margin, length / cells, cells)


def whole_number_above(value: float) -> int:
    """A ceiling that rounding cannot tip, so that a change of units leaves every grid the same."""
    return math.ceil(value * (1 - 1e-9))


@lru_cache(maxsize=64)
def _bands(kernel: Kernel, axis: int, parity: int) -> list[tuple[slice | np.ndarray, np.ndarray]]:
    """The matrix from fine nodes to field nodes, as blocks of rows with their nonzero columns."""
    fine, sigma = kernel._fine(axis), kernel.sigma
    (lower, upper), boundary = kernel.domain.bounds[axis], kernel.domain.boundaries[axis]
    sources = fine.lower + (np.arange(fine.cells + ORDER) - NODE_SHIFT) * fine.spacing
    period = (upper - lower) * (2 if boundary == "wall" else 1)
    copies = 0 if boundary == "open" else 1 + math.ceil((_REACH_IN_SIGMAS + 3) * sigma / period)
    images = [(1, sources + n * period) for n in range(-copies, copies + 1)]
    if boundary == "wall":
        images += [(parity, 2 * lower - image) for _, image in images]
    nodes = kernel.nodes[axis]
    bands: list[tuple[slice | np.ndarray, np.ndarray]] = []
    for targets in np.array_split(nodes[:, None], math.ceil(len(nodes) / _BAND_ROWS)):
        matrix = np.zeros((len(targets), len(sources)))
        for sign, image in images:
            matrix += sign * _sharpened_gaussian((targets - image) / sigma, fine.spacing / sigma)
        matrix /= sigma
        if boundary == "open":
            matrix /= ndtr((upper - targets) / sigma) - ndtr((lower - targets) / sigma)
        used = np.flatnonzero(matrix.any(axis=0))
        contiguous = used[-1] - used[0] + 1 == len(used)
        columns = slice(used[0], used[-1] + 1) if contiguous else used
        bands.append((columns, np.ascontiguousarray(matrix[:, columns])))
    return bands


def _sharpened_gaussian(distance: np.ndarray, spacing: float) -> np.ndarray:
    """c(u), the inverse transform of exp(-k²/2) / sinc(k h / 2)**8, with lengths in σ."""
    step = 0.3
    k = step * np.arange(27)
    spectrum = np.exp(-(k**2) / 2) / np.sinc(k * spacing / (2 * np.pi)) ** ORDER
    spectrum[0] /= 2
    near = np.abs(distance) < _REACH_IN_SIGMAS
    values = np.zeros(distance.shape)
    values[near] = np.cos(distance[near][:, None] * k) @ spectrum * (step / np.pi)
    return values
