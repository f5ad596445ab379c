"""The Gaussian kernel on a box, as a NumPy function of particles.

The kernel is band-limited, so K(y - x) = sum over nodes m of c(y - m h) B(x / h - m) to 2e-7 of its
peak, where B is the B-spline and c is the Gaussian divided by B in Fourier space. Spreading applies
B. A banded matrix per axis then applies c, and with it that axis's boundary: periodic copies,
mirror images, or the renormalisation of an open edge. `curved_walls` adds an arena.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.special import ndtr

from hydrodask.domain import Domain
from hydrodask.fields.bases import apply_along
from hydrodask.fields.curved_walls import Component, CurvedWalls
from hydrodask.fields.spreading import NODE_SHIFT, ORDER, spread, to_cells
from hydrodask.geometry.parity import parities

# Modes beyond a spacing of σ/2 are below 3e-9, so even fourth derivatives keep five digits.
_NODES_PER_SIGMA = 2.0
_CELLS_PER_SIGMA = 2.5
_REACH_IN_SIGMAS = 7.0
_BAND_ROWS = 64
# Tracked positions stray a little beyond a wall. Their mirror images keep their mass in.
_STRAY_IN_SIGMAS = 1.0


@dataclass(frozen=True)
class _FineAxis:
    lower: float
    spacing: float
    cells: int

    @property
    def nodes(self) -> np.ndarray:
        return self.lower + (np.arange(self.cells + ORDER) - NODE_SHIFT) * self.spacing


@dataclass(frozen=True)
class Kernel:
    domain: Domain
    sigma: float

    @cached_property
    def shape(self) -> tuple[int, ...]:
        sizes = []
        for length, cut in zip(self.domain.lengths, self.domain.cut, strict=True):
            size = _NODES_PER_SIGMA * length / self.sigma
            # Chebyshev nodes are π/2 sparser at the centre, and the edge weight needs a few more.
            size = size * np.pi / 2 + 12 if cut else size
            sizes.append(max(8, 2 * whole_number_above(size / 2)))
        return tuple(sizes)

    @property
    def nodes(self) -> list[np.ndarray]:
        return [self.domain.nodes(axis, size) for axis, size in enumerate(self.shape)]

    @cached_property
    def fine_shape(self) -> tuple[int, ...]:
        return tuple(self._fine(axis).cells + ORDER for axis in range(self.domain.dimensions))

    @property
    def peak(self) -> float:
        """The density that one particle makes at its own position."""
        return (2 * np.pi * self.sigma**2) ** (-self.domain.dimensions / 2)

    def blank(self, frames: int, channels: int) -> np.ndarray:
        return np.zeros((frames, channels, math.prod(self.fine_shape)))

    def locate(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Fine-grid coordinates (axis, particle); negative for a particle outside the domain."""
        cells = np.empty((len(positions), len(positions[0])))
        for axis, position in enumerate(positions):
            fine, periodic = self._fine(axis), self.domain.periodic[axis]
            to_cells(position, fine.lower, fine.spacing, fine.cells, periodic, cells[axis])
        if self.domain.arena is not None:
            x, y = cells[:2].astype(np.intp)
            cells[:, ~_cells_in_arena(self)[x, y]] = -1.0
        return cells

    def deposit(
        self, cells: np.ndarray, weights: np.ndarray, offsets: np.ndarray, grids: np.ndarray
    ) -> None:
        spread(cells, weights, offsets, grids, np.array(self.fine_shape))

    def smooth_tensor(self, grids: dict[Component, np.ndarray]) -> dict[Component, np.ndarray]:
        """Each component (frame, fine node) of a tensor to a field (frame, *shape).

        The components go together because the mirror of a curved wall mixes them.
        """
        if self.domain.arena is None:
            return {key: self._along_axes(grid, key) for key, grid in grids.items()}
        walls, depth = _curved_walls(self), (1,) * (self.domain.dimensions - 2)
        scale = walls.source_scale.reshape(*walls.source_scale.shape, *depth)
        fine = {key: grid.reshape(-1, *self.fine_shape) * scale for key, grid in grids.items()}
        fields = {key: self._along_axes(values, key) for key, values in fine.items()}
        if depth:
            fine = {key: self._along_axes(values, key, first=2) for key, values in fine.items()}
        walls.finish(
            *(
                {k: np.moveaxis(v, (1, 2), (-2, -1)) for k, v in each.items()}
                for each in (fine, fields)
            )
        )
        return fields

    def smooth(self, grid: np.ndarray) -> np.ndarray:
        """A scalar (frame, fine node) to a field (frame, *shape)."""
        return self.smooth_tensor({(): grid})[()]

    def _along_axes(self, grid: np.ndarray, component: Component, first: int = 0) -> np.ndarray:
        values = grid.reshape(-1, *self.fine_shape)
        for axis, parity in list(enumerate(parities(component, self.domain.dimensions)))[first:]:
            before = (slice(None),) * (axis + 1)
            parts = [
                apply_along(matrix, values[(*before, columns)], axis + 1)
                for columns, matrix in _bands(self, axis, parity)
            ]
            values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis + 1)
        return values

    def _fine(self, axis: int) -> _FineAxis:
        return self._fine_axes[axis]

    @cached_property
    def _fine_axes(self) -> list[_FineAxis]:
        return [self._fine_axis(axis) for axis in range(self.domain.dimensions)]

    def _fine_axis(self, axis: int) -> _FineAxis:
        below, above = (
            _STRAY_IN_SIGMAS * self.sigma if self.domain.side(axis, end).is_wall else 0.0
            for end in (0, 1)
        )
        length = self.domain.lengths[axis] + (below + above)
        cells = whole_number_above(_CELLS_PER_SIGMA * length / self.sigma)
        return _FineAxis(self.domain.bounds[axis][0] - below, length / cells, cells)


def whole_number_above(value: float) -> int:
    """A ceiling that rounding cannot tip, so that a change of units leaves every grid the same."""
    return math.ceil(value * (1 - 1e-9))


def _matrix(kernel: Kernel, axis: int, parity: int, targets: np.ndarray) -> np.ndarray:
    """From the fine nodes of an axis to any points on it."""
    domain, fine, sigma = kernel.domain, kernel._fine(axis), kernel.sigma
    edges = domain.bounds[axis]
    # A side that an arena does not reach leaves the kernel as it is.
    ends = [end for end in (0, 1) if domain.reaches(axis, end)]
    walls = [edges[end] for end in ends if domain.side(axis, end).is_wall]
    images = [(1, fine.nodes), *((parity, 2 * wall - fine.nodes) for wall in walls[:1])]
    if domain.periodic[axis] or len(walls) == 2:
        period = domain.lengths[axis] * len(images)
        copies = 1 + math.ceil((_REACH_IN_SIGMAS + 3) * sigma / period)
        shifts = period * np.arange(-copies, copies + 1)
        images = [(sign, image + shift) for sign, image in images for shift in shifts]
    targets = targets[:, None]
    matrix = np.zeros((len(targets), len(fine.nodes)))
    for sign, image in images:
        matrix += sign * _sharpened_gaussian((targets - image) / sigma, fine.spacing / sigma)
    matrix /= sigma
    if domain.cut[axis]:
        seen = [edges[end] for end in ends if not domain.side(axis, end).is_wall]
        seen += [2 * wall - edge for wall in walls for edge in seen]
        lower = min((edge for edge in seen if edge <= edges[0]), default=-np.inf)
        upper = max((edge for edge in seen if edge >= edges[1]), default=np.inf)
        targets = targets.clip(lower, upper)
        matrix /= ndtr((upper - targets) / sigma) - ndtr((lower - targets) / sigma)
    return matrix


@lru_cache(maxsize=64)
def _bands(kernel: Kernel, axis: int, parity: int) -> list[tuple[slice | np.ndarray, np.ndarray]]:
    """The matrix from fine nodes to field nodes, as blocks of rows with their nonzero columns."""
    nodes = kernel.nodes[axis]
    bands: list[tuple[slice | np.ndarray, np.ndarray]] = []
    for targets in np.array_split(nodes, math.ceil(len(nodes) / _BAND_ROWS)):
        matrix = _matrix(kernel, axis, parity, targets)
        used = np.flatnonzero(matrix.any(axis=0))
        contiguous = used[-1] - used[0] + 1 == len(used)
        columns = slice(used[0], used[-1] + 1) if contiguous else used
        bands.append((columns, np.ascontiguousarray(matrix[:, columns])))
    return bands


@lru_cache(maxsize=8)
def _curved_walls(kernel: Kernel) -> CurvedWalls:
    domain = kernel.domain
    plane = replace(domain, bounds=domain.bounds[:2], boundaries=domain.boundaries[:2])
    flat, box = Kernel(plane, kernel.sigma), Kernel(replace(plane, arena=None), kernel.sigma)
    even = [plane.even_nodes(axis, size) for axis, size in enumerate(flat.shape)]
    cells = box.locate([each.ravel() for each in np.meshgrid(*even, indexing="ij")])
    volumes, uniform = plane.cell_volumes(even).reshape(1, -1), box.blank(1, 1)
    box.deposit(cells, volumes, np.array([0, volumes.size]), uniform)
    nodes = kernel.nodes[:2]
    widths = box.domain.cell_volumes(nodes)
    masses = _matrix(box, 0, 1, nodes[0]).T @ widths @ _matrix(box, 1, 1, nodes[1])
    matrix = partial(_matrix, flat)
    return CurvedWalls(plane, kernel.sigma, nodes, matrix, uniform.reshape(box.fine_shape), masses)


@lru_cache(maxsize=8)
def _cells_in_arena(kernel: Kernel) -> np.ndarray:
    """Which fine cells (x, y) take particles."""
    assert kernel.domain.arena is not None
    x, y = (
        fine.lower + (np.arange(fine.cells + 1) + 0.5) * fine.spacing
        for fine in map(kernel._fine, (0, 1))
    )
    distance = kernel.domain.arena.distance(x[:, None], y[None, :])
    # At a rim that is no wall, every cell that may hold part of the arena.
    slack = _STRAY_IN_SIGMAS if kernel.domain.rim.is_wall else math.sqrt(0.5) / _CELLS_PER_SIGMA
    return distance > -slack * kernel.sigma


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
