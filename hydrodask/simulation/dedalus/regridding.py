"""Fields between a recording's nodes and the grid of a Chebyshev or disc basis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from hydrodask.geometry.arenas import Disc
from hydrodask.simulation.dedalus.formulation import disc_of
from hydrodask.simulation.dedalus.ranks.bounded import DEALIAS
from hydrodask.simulation.trajectory import Grid

# Nodes per axis of the local polynomials. Data get a cubic, which is gentler at their ends.
_FROM_DATA, _FROM_BASIS = 4, 6
# Chebyshev nodes are sparser than even ones in the middle, and a disc's at its edge.
_MODES_PER_NODE, _FEWEST_MODES = 1.25, 24
# With two Chebyshev axes one matrix holds every mode.
_MOST_MODES_WITH_CORNERS = 64
_NEIGHBOURS = 24


def mode_counts(grid: Grid) -> list[int]:
    """Multiples of four that hold about as much as the nodes do."""
    domain, sizes = grid.domain, np.array(grid.shape, float)
    if disc := disc_of(domain):
        across = max(2 * disc.radius * (sizes / domain.lengths).max(), _FEWEST_MODES)
        sizes = np.array([2 * across, _MODES_PER_NODE * across / 2])
    else:
        bounded = np.maximum(_MODES_PER_NODE * sizes, _FEWEST_MODES)
        if domain.periodic.count(False) > 1:
            bounded = np.minimum(bounded, _MOST_MODES_WITH_CORNERS)
        sizes = np.where(domain.periodic, sizes, bounded)
    return [4 * math.ceil(size / 4) for size in sizes]


@dataclass(frozen=True)
class Regridding:
    """Rows are a field's components on the dealiased grid: (angle, radius) ones on a disc."""

    grid: Grid

    @cached_property
    def sizes(self) -> list[int]:
        return mode_counts(self.grid)

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        rank = values.ndim - len(self.sizes)
        flat = values.reshape(-1, math.prod(self.grid.shape))
        points = (self._to_basis @ flat.T).T.reshape(*values.shape[:rank], *map(len, self._axes))
        if self._disc:
            points = _turned(points, rank, self._frame)
        return points.reshape(-1, *map(len, self._axes))

    def from_rows(self, rows: np.ndarray, rank: int) -> np.ndarray:
        """A field on the nodes, and NaN outside the arena."""
        components = (len(self.sizes),) * rank
        if self._disc:
            rows = _turned(
                rows.reshape(*components, *rows.shape[1:]), rank, self._frame.swapaxes(0, 1)
            )
            # A radius goes on through the centre, on the opposite side.
            rows = np.concatenate([np.roll(rows, rows.shape[-2] // 2, -2)[..., ::-1], rows], -1)
        values = np.full((math.prod(components), *self.grid.shape), np.nan)
        values[:, self._inside] = (self._to_nodes @ rows.reshape(len(values), -1).T).T
        return values.reshape(*components, *self.grid.shape)

    @cached_property
    def _disc(self) -> Disc | None:
        return disc_of(self.grid.domain)

    @cached_property
    def _inside(self) -> np.ndarray:
        return self.grid.domain.inside(self.grid.nodes)

    @cached_property
    def _axes(self) -> list[np.ndarray]:
        counts, domain = [round(DEALIAS * size) for size in self.sizes], self.grid.domain
        if self._disc:
            roots = np.polynomial.legendre.leggauss(counts[1])[0]
            angles = 2 * np.pi * np.arange(counts[0]) / counts[0]
            return [angles, self._disc.radius * np.sqrt((roots + 1) / 2)]
        axes = []
        for count, (lower, upper), periodic in zip(
            counts, domain.bounds, domain.periodic, strict=True
        ):
            index = np.arange(count)
            shares = index / count if periodic else (1 - np.cos(np.pi * (index + 0.5) / count)) / 2
            axes.append(lower + (upper - lower) * shares)
        return axes

    @property
    def _periods(self) -> list[float | None]:
        domain = self.grid.domain
        return [
            n if wraps else None for n, wraps in zip(domain.lengths, domain.periodic, strict=True)
        ]

    @property
    def _frame(self) -> np.ndarray:
        """The unit vectors along the angle and the radius, (own, Cartesian, angle, 1)."""
        cos, sin = np.cos(self._axes[0]), np.sin(self._axes[0])
        return np.array([[-sin, cos], [cos, sin]])[..., None]

    @cached_property
    def _to_basis(self) -> sparse.csr_array:
        points = [each.ravel() for each in np.meshgrid(*self._axes, indexing="ij")]
        if not (disc := self._disc):
            return _interpolation(self.grid.nodes, self._periods, points, _FROM_DATA)
        angle, radius = points
        points = [disc.x + radius * np.cos(angle), disc.y + radius * np.sin(angle)]
        matrix = _interpolation(self.grid.nodes, [None, None], points, _FROM_DATA)
        return matrix @ _extension(self.grid.nodes, self._inside)

    @cached_property
    def _to_nodes(self) -> sparse.csr_array:
        points = [each[self._inside] for each in np.meshgrid(*self.grid.nodes, indexing="ij")]
        if not (disc := self._disc):
            return _interpolation(self._axes, self._periods, points, _FROM_BASIS)
        x, y, (angles, radii) = points[0] - disc.x, points[1] - disc.y, self._axes
        axes = [angles, np.concatenate([-radii[::-1], radii])]
        return _interpolation(
            axes, [2 * np.pi, None], [np.arctan2(y, x), np.hypot(x, y)], _FROM_BASIS
        )


def _turned(values: np.ndarray, rank: int, frame: np.ndarray) -> np.ndarray:
    for index in range(rank):
        moved = np.moveaxis(values, index, 0)
        values = np.stack([row[0] * moved[0] + row[1] * moved[1] for row in frame], index)
    return values


def _interpolation(
    axes: Sequence[np.ndarray],
    periods: Sequence[float | None],
    points: Sequence[np.ndarray],
    width: int,
) -> sparse.csr_array:
    """The matrix (point, node) of interpolation by local polynomials along each axis."""
    count = len(points[0])
    columns, weights = np.zeros((count, 1), int), np.ones((count, 1))
    for nodes, period, at in zip(axes, periods, points, strict=True):
        size, own = len(nodes), min(width + 2 * bool(period), len(nodes))
        if period:
            at = nodes[0] + (at - nodes[0]) % period
        first = np.searchsorted(nodes, at) - own // 2
        index = (first if period else first.clip(0, size - own))[:, None] + np.arange(own)
        offsets = nodes[index % size] + index // size * (period or 0) - at[:, None]
        lagrange = np.ones(offsets.shape)
        for shift in range(1, own):
            other = np.roll(offsets, shift, axis=1)
            lagrange *= other / (other - offsets)
        columns = (columns[:, :, None] * size + index[:, None] % size).reshape(count, -1)
        weights = (weights[:, :, None] * lagrange[:, None]).reshape(count, -1)
    starts = np.arange(count + 1) * weights.shape[1]
    shape = (count, math.prod(map(len, axes)))
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=shape)


def _extension(nodes: Sequence[np.ndarray], inside: np.ndarray) -> sparse.csr_array:
    """Keeps the nodes inside, and continues them outwards by the quadratic that fits nearby."""
    places = np.stack([each.ravel() for each in np.meshgrid(*nodes, indexing="ij")], axis=1)
    known, others = np.flatnonzero(inside), np.flatnonzero(~inside)
    count = min(_NEIGHBOURS, len(known))
    distances, near = KDTree(places[known]).query(places[others], range(1, count + 1))
    x, y = ((places[known][near] - places[others, None]) / distances[:, -1:, None]).transpose(
        2, 0, 1
    )
    weights = np.linalg.pinv(np.stack([x**0, x, y, x * x, x * y, y * y], axis=-1), rtol=1e-4)[:, 0]
    rows = np.concatenate([known, np.repeat(others, count)])
    entries = (rows, np.concatenate([known, known[near].ravel()]))
    values = np.concatenate([np.ones(len(known)), weights.ravel()])
    return sparse.csr_array((values, entries), shape=(inside.size, inside.size))
