"""The names of `hydrodask.geometry` that most modules need."""

from hydrodask.geometry.box import AXES, Bounds, BoxLike, parse_box
from hydrodask.geometry.domain import Domain
from hydrodask.geometry.sides import BOUNDARIES, BoundaryLike, Side, parse_boundary

__all__ = [
    "AXES",
    "BOUNDARIES",
    "BoundaryLike",
    "Bounds",
    "BoxLike",
    "Domain",
    "Side",
    "parse_boundary",
    "parse_box",
]
