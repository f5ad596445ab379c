"""Equal cells inside a frame of ghost cells, numbered in one flat array.

Along an axis, face i lies between cell i and the next. An arena is the cells whose centres lie in
it. At an open side the outermost cells are pinned: they follow the recording.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import binary_dilation

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.simulation.drivers import filled
from hydrodask.simulation.trajectory import Grid

# Nodes that miss the centres by less than this share of a cell are taken to be the centres.
_ON_CENTRE = 1e-3


@dataclass(frozen=True, eq=False)
class Mesh:
    """There are as many cells as `nodes`. `pins` layers of them are pinned at each open side."""

    domain: Domain
    nodes: tuple[np.ndarray, ...]
    ghosts: int
    pins: int

    @staticmethod
    def of(grid: Grid, ghosts: int, pins: int) -> "Mesh":
        nodes = tuple(np.asarray(each, dtype=float).tobytes() for each in grid.nodes)
        return _mesh(grid.domain, nodes, ghosts, pins)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.nodes))

    @functools.cached_property
    def padded(self) -> tuple[int, ...]:
        return tuple(size + 2 * self.ghosts for size in self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.padded)

    @functools.cached_property
    def strides(self) -> tuple[int, ...]:
        return tuple(math.prod(self.padded[axis + 1 :]) for axis in range(len(self.shape)))

    @functools.cached_property
    def centres(self) -> tuple[np.ndarray, ...]:
        """A wall is a face, and at an open side the last node is a centre."""
        centres = []
        for axis, nodes in enumerate(self.nodes):
            steps = np.arange(len(nodes))
            if self.domain.periodic[axis]:
                centres.append(nodes[0] + steps * self.domain.lengths[axis] / len(nodes))
                continue
            lower_open, upper_open = (self.domain.side(axis, end).is_open for end in (0, 1))
            lower = nodes[0] if lower_open else self.domain.bounds[axis][0]
            upper = nodes[-1] if upper_open else self.domain.bounds[axis][1]
            spacing = (upper - lower) / (len(nodes) - (lower_open + upper_open) / 2)
            centres.append(lower + spacing * (steps + (0 if lower_open else 0.5)))
        return tuple(centres)

    @functools.cached_property
    def spacings(self) -> tuple[float, ...]:
        return tuple(float(each[-1] - each[0]) / (len(each) - 1) for each in self.centres)

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """Of all cells, ghosts included, shaped (axis, cell)."""
        lines = [
            centres[0] + spacing * (np.arange(size) - self.ghosts)
            for centres, spacing, size in zip(self.centres, self.spacings, self.padded, strict=True)
        ]
        return np.stack(np.meshgrid(*lines, indexing="ij")).reshape(len(lines), -1)

    @functools.cached_property
    def index(self) -> np.ndarray:
        """The number of each cell, ghosts included."""
        return np.arange(self.size).reshape(self.padded)

    @functools.cached_property
    def box(self) -> tuple[Any, ...]:
        """The index of the cells that are no ghosts."""
        return tuple(slice(self.ghosts, self.ghosts + size) for size in self.shape)

    @functools.cached_property
    def in_box(self) -> np.ndarray:
        return self.flat(np.ones(self.shape, dtype=bool))

    @functools.cached_property
    def inside(self) -> np.ndarray:
        return self.flat(self.domain.inside(self.centres))

    @functools.cached_property
    def beyond_rim(self) -> np.ndarray:
        """How far outside the outline each cell is, or else 0.

        An arena may come close to a wall of its box, so the ghosts behind such a wall count too.
        """
        if self.domain.arena is None:
            return np.zeros(self.size)
        reach = list(self.box)
        for axis in (0, 1):
            lower, upper = (self.domain.side(axis, end).is_wall for end in (0, 1))
            reach[axis] = slice(0 if lower else self.ghosts, None if upper else -self.ghosts)
        cells, away = self.index[tuple(reach)].ravel(), np.zeros(self.size)
        away[cells] = np.maximum(-self.domain.arena.distance(*self.positions[:2, cells]), 0)
        return away * ~self.inside

    def near_rim(self, layers: int) -> np.ndarray:
        """The cells within so many layers of one beyond the rim."""
        block = np.ones((3,) * len(self.shape), dtype=bool)
        return binary_dilation(self.beyond_rim.reshape(self.padded) > 0, block, layers).ravel()

    def pinned(self, layers: int) -> np.ndarray:
        """The cells within so many layers of an open side."""
        if not layers:
            return np.zeros(self.size, dtype=bool)
        near = np.zeros(self.shape, dtype=bool)
        for axis in range(len(self.shape)):
            for end, cells in enumerate((slice(layers), slice(-layers, None))):
                near[(slice(None),) * axis + (cells,)] |= self.domain.side(axis, end).is_open
        near = self.flat(near)
        if self.domain.arena is not None and self.domain.rim.is_open:
            # Nothing is known beyond a rim, so the stencils of free cells must end inside it.
            near |= self.near_rim(layers + 1)
        return near & self.inside

    @functools.cached_property
    def free(self) -> np.ndarray:
        """The cells that the equations move."""
        return self.inside & ~self.pinned(self.pins)

    def side_faces(self, axis: int, end: int) -> np.ndarray:
        layer = self.ghosts - 1 + end * self.shape[axis]
        return self.index.take(layer, axis)[self.box[:axis] + self.box[axis + 1 :]].ravel()

    def rim_faces(self, axis: int, end: int) -> np.ndarray:
        """The faces with the arena above them (end 0) or below them (end 1)."""
        cells = np.flatnonzero(self.inside)
        beyond = self.neighbours(cells, axis, 2 * end - 1)
        cells = cells[self.beyond_rim[beyond] > 0]
        return cells - (1 - end) * self.strides[axis]

    def neighbours(self, cells: np.ndarray, axis: int, step: int) -> np.ndarray:
        """One cell further, which is across the box if the axis is periodic."""
        beyond = cells + step * self.strides[axis]
        if not self.domain.periodic[axis]:
            return beyond
        return beyond - step * self.shape[axis] * self.strides[axis] * ~self.in_box[beyond]

    def flat(self, values: np.ndarray) -> np.ndarray:
        """From (..., *shape) to (..., cell), with zeros in the ghosts."""
        leading = values.shape[: values.ndim - len(self.shape)]
        padded = np.zeros(leading + self.padded, dtype=values.dtype)
        padded[(slice(None),) * len(leading) + self.box] = values
        return padded.reshape(*leading, self.size)

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """From values on the nodes, (..., *shape), to (..., cell)."""
        return self.flat(self._moved(values, 0))

    def to_nodes(self, values: np.ndarray) -> np.ndarray:
        """The reverse, with NaN outside the arena."""
        leading = values.shape[:-1]
        values = values.reshape(leading + self.padded)[(slice(None),) * len(leading) + self.box]
        if self.domain.arena is None:
            return self._moved(values, 1)
        if self._splines:
            inside = self.inside.reshape(self.padded)[self.box]
            values = filled(np.where(inside, values, np.nan), len(self.shape))
        return np.where(self._nodes_inside, self._moved(values, 1), np.nan)

    @functools.cached_property
    def _nodes_inside(self) -> np.ndarray:
        return self.domain.inside(self.nodes)

    @functools.cached_property
    def _splines(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each axis whose nodes are not the centres, matrices there and back."""
        splines = {}
        for axis, (nodes, centres) in enumerate(zip(self.nodes, self.centres, strict=True)):
            if np.abs(nodes - centres).max() > _ON_CENTRE * self.spacings[axis]:
                unit = np.eye(len(nodes))
                splines[axis] = CubicSpline(nodes, unit)(centres), CubicSpline(centres, unit)(nodes)
        return splines

    def _moved(self, values: np.ndarray, direction: int) -> np.ndarray:
        for axis, matrices in self._splines.items():
            place = axis - len(self.shape)
            values = np.moveaxis(np.moveaxis(values, place, -1) @ matrices[direction].T, -1, place)
        return values


@functools.lru_cache(maxsize=32)
def _mesh(domain: Domain, nodes: tuple[bytes, ...], ghosts: int, pins: int) -> Mesh:
    mesh = Mesh(domain, tuple(np.frombuffer(each) for each in nodes), ghosts, pins)
    if min(mesh.shape) < max(ghosts, 3) or not mesh.free.any():
        raise InputError(
            f"A grid of {' x '.join(map(str, mesh.shape))} nodes leaves none for the equations to "
            "move, inside the arena and away from open sides. Use a finer grid."
        )
    return mesh
