"""A box, the conditions at its sides, and perhaps an arena inside it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from hydrodask.errors import InputError
from hydrodask.geometry.arenas import Arena, parse_arena
from hydrodask.geometry.box import AXES, Bounds, parse_box
from hydrodask.geometry.sides import (
    OPEN,
    PERIODIC,
    WALL,
    Side,
    axis_text,
    mirrors,
    parse_boundary,
    parse_side,
    parse_sides,
    wraps,
)

Nodes = Sequence[np.ndarray]

# An arena that crosses a side by less than this share of the box only touches it, as a measured
# disc touches its square.
_TOUCHING = 0.005


@dataclass(frozen=True)
class Domain:
    """A (lower, upper) pair and a boundary for each axis, in the order x, y, z.

    `boundaries` and `arena_boundary` are text, for files and messages. Ask `side`, `rim` and the
    properties below what they mean.
    """

    bounds: Bounds
    boundaries: tuple[str, ...]
    arena: Arena | None = None
    arena_boundary: str = WALL

    def __post_init__(self) -> None:
        if self.arena is None:
            return
        if self.dimensions < 2:
            raise InputError("An arena needs two dimensions, but the data have one. Use --box.")
        if self.rim.is_periodic:
            raise InputError("The outline of an arena cannot be periodic. Make it a wall.")
        object.__setattr__(self, "arena", self.arena.within(self.bounds))

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> "Domain":
        """The domain of a store, a dataset or a model file. An unknown boundary counts as open."""
        bounds = parse_box(attrs["box"])
        boundaries = parse_boundary(attrs.get("boundary") or OPEN, len(bounds))
        # Without the second key, "arena" is somebody's own note.
        if "arena" not in attrs or "arena_boundary" not in attrs:
            return cls(bounds, boundaries)
        arena = parse_arena(str(attrs["arena"]), "The stored arena")
        return cls(bounds, boundaries, arena, str(parse_side(str(attrs["arena_boundary"]))))

    def to_attrs(self) -> dict[str, Any]:
        attrs = {
            "dimensions": self.dimensions,
            "box": [list(pair) for pair in self.bounds],
            "boundary": list(self.boundaries),
        }
        if self.arena is not None:
            attrs |= {"arena": self.arena.text, "arena_boundary": self.arena_boundary}
        return attrs

    @property
    def dimensions(self) -> int:
        return len(self.bounds)

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: self.dimensions]

    @property
    def lengths(self) -> tuple[float, ...]:
        return tuple(upper - lower for lower, upper in self.bounds)

    @property
    def volume(self) -> float:
        """Of the box."""
        return math.prod(self.lengths)

    @property
    def inner_volume(self) -> float:
        """Of the part of the box that lies inside the arena."""
        if self.arena is None:
            return self.volume
        return self.arena.shape.intersection(self._rectangle).area * math.prod(self.lengths[2:])

    def side(self, axis: int, end: int) -> Side:
        """The condition at the lower (0) or the upper (1) end of an axis."""
        return parse_sides(self.boundaries[axis])[end]

    @property
    def rim(self) -> Side:
        """The condition on the arena's outline."""
        return parse_side(self.arena_boundary)

    @property
    def sides(self) -> list[Side]:
        """Both sides of each axis, and then the rim if there is an arena."""
        sides = [side for text in self.boundaries for side in parse_sides(text)]
        return sides if self.arena is None else [*sides, self.rim]

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(map(wraps, self.boundaries))

    @property
    def mirrored(self) -> tuple[bool, ...]:
        """The axes with a wall at both ends, beyond which fields go on as mirror images."""
        return tuple(map(mirrors, self.boundaries))

    @property
    def cut(self) -> tuple[bool, ...]:
        """The other axes, beyond which nothing is known of the fields."""
        return tuple(not (wraps(text) or mirrors(text)) for text in self.boundaries)

    @property
    def is_closed(self) -> bool:
        """Whether nothing enters or leaves."""
        return all(side.is_periodic or side.is_wall for side in self.sides)

    @property
    def has_open_side(self) -> bool:
        """Whether a simulation needs values at its edge from a recording."""
        return any(side.is_open for side in self.sides)

    @property
    def is_plain(self) -> bool:
        """Whether it is a box whose axes are each periodic, between walls, or open."""
        return self.arena is None and all(
            lower == upper and not lower.is_given
            for lower, upper in map(parse_sides, self.boundaries)
        )

    def without_open_sides(self) -> "Domain":
        """An axis that is open at both ends becomes periodic, and any other open side a wall."""
        boundaries = []
        for sides in map(parse_sides, self.boundaries):
            closed = Side(PERIODIC if all(side.is_open for side in sides) else WALL)
            boundaries.append(axis_text(*(closed if side.is_open else side for side in sides)))
        rim = WALL if self.rim.is_open else self.arena_boundary
        return replace(self, boundaries=tuple(boundaries), arena_boundary=rim)

    def with_arena(self, arena: Arena, rim: Side | None = None) -> "Domain":
        """The same box around an arena. Sides that the arena does not reach become walls."""
        domain = replace(self, arena=arena, arena_boundary=str(rim or WALL))
        boundaries = list(self.boundaries)
        for axis in (0, 1):
            reached = [domain.reaches(axis, end) for end in (0, 1)]
            if not (self.periodic[axis] and any(reached)):
                sides = (self.side(axis, end) if reached[end] else Side(WALL) for end in (0, 1))
                boundaries[axis] = axis_text(*sides)
        return replace(domain, boundaries=tuple(boundaries))

    def nodes(self, axis: int, size: int) -> np.ndarray:
        """The ascending grid on which this axis's basis interpolates.

        Periodic or between walls: `even_nodes`. Otherwise Chebyshev roots.
        """
        if not self.cut[axis]:
            return self.even_nodes(axis, size)
        lower, upper = self.bounds[axis]
        fraction = (np.arange(size) + 0.5) / size
        return lower + (upper - lower) * ((1 - np.cos(np.pi * fraction)) / 2)

    def even_nodes(self, axis: int, size: int) -> np.ndarray:
        """From the lower edge if the axis is periodic, and otherwise the centres of equal cells."""
        lower, upper = self.bounds[axis]
        fraction = (np.arange(size) + (0.0 if self.periodic[axis] else 0.5)) / size
        return lower + (upper - lower) * fraction

    def distance(self, nodes: Nodes) -> np.ndarray:
        """At each node of a grid, the distance to the arena's outline: positive inside.

        It is infinite without an arena. The sides of the box do not count.
        """
        shape = tuple(map(len, nodes))
        if self.arena is None:
            return np.full(shape, np.inf)
        plane = self.arena.distance(np.asarray(nodes[0])[:, None], np.asarray(nodes[1])[None, :])
        return np.broadcast_to(plane.reshape(shape[:2] + (1,) * (len(shape) - 2)), shape).copy()

    def inside(self, nodes: Nodes, margin: float = 0.0) -> np.ndarray:
        """Which nodes of a grid lie in the arena, at least `margin` from its outline."""
        return self.distance(nodes) >= margin

    def cell_volumes(self, nodes: Nodes) -> np.ndarray:
        """How much of the cell around each node lies in the arena. They add up to `inner_volume`.

        A cell that the outline cuts counts even if its node is outside.
        """
        edges = [self._cell_edges(axis, np.asarray(each)) for axis, each in enumerate(nodes)]
        volumes = math.prod(np.ix_(*map(np.diff, edges)))
        if self.arena is None:
            return np.asarray(volumes)
        x, y = edges[:2]
        distance = self.distance(nodes[:2])
        share = (distance > 0).astype(float)
        i, j = np.nonzero(np.abs(distance) < np.hypot(np.diff(x)[:, None], np.diff(y)))
        # The first cell of a periodic axis sticks out of the box, and is like its inner half.
        (left, right), (bottom, top) = self.bounds[:2]
        x, y = np.clip(x, left, right), np.clip(y, bottom, top)
        cells = shapely.box(x[i], y[j], x[i + 1], y[j + 1])
        share[i, j] = shapely.area(shapely.intersection(cells, self.arena.shape))
        share[i, j] /= shapely.area(cells)
        return volumes * share.reshape(share.shape + (1,) * (self.dimensions - 2))

    def _cell_edges(self, axis: int, nodes: np.ndarray) -> np.ndarray:
        lower, upper = self.bounds[axis]
        if self.periodic[axis]:
            lower = (nodes[0] + nodes[-1] - self.lengths[axis]) / 2
            upper = lower + self.lengths[axis]
        return np.concatenate([[lower], (nodes[1:] + nodes[:-1]) / 2, [upper]])

    @property
    def _rectangle(self) -> Any:
        (left, right), (bottom, top) = self.bounds[:2]
        return shapely.box(left, bottom, right, top)

    def reaches(self, axis: int, end: int) -> bool:
        """Whether a side of the box bounds the region, or the arena keeps clear of it."""
        if self.arena is None or axis > 1:
            return True
        along = self.even_nodes(1 - axis, 1000)
        edge = np.full(len(along), self.bounds[axis][end])
        distance = self.arena.distance(*((edge, along) if axis == 0 else (along, edge)))
        return bool(distance.max() > _TOUCHING * min(self.lengths[:2]))
