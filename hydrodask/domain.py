"""The rectangular box that particles and fields live in."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hydrodask.errors import InputError

AXES = ("x", "y", "z")
BOUNDARIES = ("periodic", "wall", "open")

Bounds = tuple[tuple[float, float], ...]
BoxLike = str | Sequence[float] | Sequence[Sequence[float]]
BoundaryLike = str | Sequence[str]


@dataclass(frozen=True)
class Domain:
    """A (lower, upper) pair and a boundary for each axis, in the order x, y, z."""

    bounds: Bounds
    boundaries: tuple[str, ...]

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> "Domain":
        """The domain of a store or dataset. An unknown boundary counts as open."""
        bounds = parse_box(attrs["box"])
        return cls(bounds, parse_boundary(attrs.get("boundary") or "open", len(bounds)))

    def to_attrs(self) -> dict[str, Any]:
        return {
            "dimensions": self.dimensions,
            "box": [list(pair) for pair in self.bounds],
            "boundary": list(self.boundaries),
        }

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
        return math.prod(self.lengths)

    def nodes(self, axis: int, size: int) -> np.ndarray:
        """The ascending grid on which this axis's basis interpolates.

        Periodic: uniform, from the lower edge. Wall: cell centres. Open: Chebyshev roots.
        """
        lower, upper = self.bounds[axis]
        boundary = self.boundaries[axis]
        fraction = (np.arange(size) + (0.0 if boundary == "periodic" else 0.5)) / size
        if boundary == "open":
            fraction = (1 - np.cos(np.pi * fraction)) / 2
        return lower + (upper - lower) * fraction


def parse_box(box: BoxLike, dimensions: int | None = None) -> Bounds:
    """Bounds from "X0,X1,Y0,Y1", a flat sequence, or one pair per axis."""
    remedy = "Give a lower and an upper edge per axis, as in --box 0,100,0,50."
    try:
        edges = np.array(box.split(",") if isinstance(box, str) else box, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"The box {box!r} is not a list of numbers. {remedy}") from None
    if edges.size not in (2, 4, 6):
        raise InputError(f"The box {box!r} has {edges.size} numbers. {remedy}")
    if dimensions is not None and edges.size != 2 * dimensions:
        raise InputError(
            f"The box {box!r} has {edges.size // 2} axes but the data have {dimensions}. {remedy}"
        )
    pairs = edges.reshape(-1, 2)
    if not (np.isfinite(pairs).all() and (pairs[:, 0] < pairs[:, 1]).all()):
        raise InputError(f"The box {box!r} is empty or unbounded. {remedy}")
    return tuple((float(lower), float(upper)) for lower, upper in pairs)


def parse_boundary(boundary: BoundaryLike, dimensions: int) -> tuple[str, ...]:
    """One boundary per axis, from one name for all or from "periodic,wall"."""
    given = boundary.split(",") if isinstance(boundary, str) else boundary
    names = tuple(str(name).strip().lower() for name in given)
    if len(names) == 1:
        names *= dimensions
    if len(names) != dimensions or not set(names) <= set(BOUNDARIES):
        raise InputError(
            f"Expected periodic, wall or open, once or for each of the {dimensions} axes, but got "
            f"{boundary!r}. Write, for example, --boundary wall or --boundary periodic,wall."
        )
    return names
