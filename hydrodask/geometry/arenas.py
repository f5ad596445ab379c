"""Outlines in the x-y plane. In three dimensions an arena is the prism over its outline."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from hydrodask.errors import InputError
from hydrodask.geometry.box import Bounds

# Relative to the box. An outline typed with seven digits still meets the side that it means.
_ON_A_SIDE = 1e-6
_CORNERS_OF_A_CIRCLE = 512


class Arena(ABC):
    """Where an outline runs along a side of the box, or beyond it, that side's condition holds."""

    @abstractmethod
    def distance(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The signed distance to the outline: positive inside."""

    @abstractmethod
    def normal(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The outward unit normal at the nearest point of the outline, shaped (2, ...)."""

    @property
    @abstractmethod
    def shape(self) -> Any:
        """The region, as a Shapely geometry."""

    @property
    @abstractmethod
    def text(self) -> str:
        """What `parse_arena` turns back into this arena."""

    def within(self, bounds: Bounds) -> "Arena":
        return self

    @property
    def rings(self) -> list[np.ndarray]:
        """Each closed curve of the outline, as corners shaped (corner, 2)."""
        rings = shapely.get_rings(shapely.get_parts(self.shape))
        return [shapely.get_coordinates(ring) for ring in rings]


@dataclass(frozen=True)
class Disc(Arena):
    x: float
    y: float
    radius: float

    def distance(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.radius - np.hypot(x - self.x, y - self.y)

    def normal(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        angle = np.arctan2(y - self.y, x - self.x)
        return np.stack([np.cos(angle), np.sin(angle)])

    @property
    def shape(self) -> Any:
        centre = shapely.Point(self.x, self.y)
        return centre.buffer(self.radius, quad_segs=_CORNERS_OF_A_CIRCLE // 4)

    @property
    def text(self) -> str:
        return "disc:" + ",".join(repr(float(each)) for each in (self.x, self.y, self.radius))

    def __str__(self) -> str:
        digits = 3 - math.floor(math.log10(self.radius))
        x, y, radius = (round(each, digits) + 0.0 for each in (self.x, self.y, self.radius))
        return f"a disc of radius {radius:.12g} about ({x:.12g}, {y:.12g})"


@dataclass(frozen=True)
class Polygon(Arena):
    """One polygon or several, with holes. `box` tells which of its edges are the box's own."""

    wkt: str
    box: Bounds | None = None

    @classmethod
    def of(cls, shape: Any) -> "Polygon":
        return cls(shapely.to_wkt(shapely.force_2d(shape), rounding_precision=-1))

    def within(self, bounds: Bounds) -> "Polygon":
        return replace(self, box=bounds[:2])

    def distance(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x, y = np.broadcast_arrays(x, y)
        away = np.hypot(*self._from_outline(x, y)[0]) if len(self._edges) else np.inf
        return np.where(self._contains(x, y), away, -away)

    def normal(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x, y = np.broadcast_arrays(x, y)
        offset, across = self._from_outline(x, y)
        length = np.hypot(*offset)
        on_it = length <= _ON_A_SIDE * math.sqrt(self.shape.area)
        outward = offset * np.where(self._contains(x, y), -1, 1) / np.where(on_it, 1, length)
        return np.where(on_it, across, outward)

    @cached_property
    def shape(self) -> Any:
        # With the region on the left of every edge.
        return shapely.orient_polygons(shapely.from_wkt(self.wkt))

    @property
    def text(self) -> str:
        return self.wkt

    def __str__(self) -> str:
        parts = len(shapely.get_parts(self.shape))
        holes = len(self.rings) - parts
        text = "a polygon" if parts == 1 else f"{parts} polygons"
        return text + {0: "", 1: " with a hole"}.get(holes, f" with {holes} holes")

    def __getstate__(self) -> dict[str, Any]:
        return {"wkt": self.wkt, "box": self.box}

    @cached_property
    def _edges(self) -> np.ndarray:
        """The edges that are walls of the arena's own, shaped (edge, end, axis)."""
        edges = np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in self.rings])
        own = (edges[:, 0] != edges[:, 1]).any(axis=1)
        for axis, (lower, upper) in enumerate(self.box or ()):
            slack = _ON_A_SIDE * (upper - lower)
            own &= (edges[:, :, axis].max(axis=1) > lower + slack) & (
                edges[:, :, axis].min(axis=1) < upper - slack
            )
        return edges[own]

    @cached_property
    def _tree(self) -> Any:
        return shapely.STRtree(shapely.linestrings(self._edges))

    def _contains(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        point = [x, y]
        for axis, (lower, upper) in enumerate(self.box or ()):
            slack = 2 * _ON_A_SIDE * (upper - lower)
            point[axis] = np.clip(point[axis], lower + slack, upper - slack)
        shapely.prepare(self.shape)
        return shapely.intersects_xy(self.shape, *point)

    def _from_outline(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vector from the nearest point of the outline, and the normal of that edge."""
        points = np.stack([x.ravel(), y.ravel()], axis=1).astype(float)
        nearest = self._tree.nearest(shapely.points(points))
        start, end = self._edges[nearest].transpose(1, 0, 2)
        along = end - start
        share = ((points - start) * along).sum(axis=1) / (along**2).sum(axis=1)
        offset = points - start - np.clip(share, 0, 1)[:, None] * along
        across = np.stack([along[:, 1], -along[:, 0]]) / np.hypot(*along.T)
        return offset.T.reshape(2, *x.shape), across.reshape(2, *x.shape)


def parse_arena(text: str, place: str = "--arena") -> Arena:
    """An arena from "disc:X,Y,R" or from the WKT of a polygon. `place` names it in messages."""
    kind, _, numbers = text.strip().partition(":")
    if kind.lower() == "disc":
        try:
            x, y, radius = map(float, numbers.split(","))
        except ValueError:
            x = y = radius = math.nan
        if not (math.isfinite(x + y + radius) and radius > 0):
            raise InputError(
                f"{place}: expected the centre and a positive radius, as in disc:0,0,10, but got "
                f"{text[:60]!r}."
            )
        return Disc(x, y, radius)
    with np.errstate(invalid="ignore", over="ignore"):
        try:
            shape = shapely.from_wkt(text.strip(), on_invalid="fix")
        except (shapely.errors.ShapelyError, NotImplementedError, ValueError):
            shape = None
    if shape is None or shape.geom_type not in ("Polygon", "MultiPolygon") or shape.is_empty:
        raise InputError(
            f"{place}: expected a polygon in well-known text (WKT), such as "
            f"POLYGON ((0 0, 4 0, 0 3, 0 0)), but got {text.strip()[:60]!r}."
        )
    if not shape.is_valid:
        raise InputError(
            f"{place}: the polygon encloses no clear region ({shapely.is_valid_reason(shape)}). "
            "List its corners in order, so that no edges cross, and keep its holes inside it."
        )
    return Polygon.of(shape)
