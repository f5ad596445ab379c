"""The rectangular box."""

from collections.abc import Sequence

import numpy as np

from hydrodask.errors import InputError

AXES = ("x", "y", "z")

Bounds = tuple[tuple[float, float], ...]
BoxLike = str | Sequence[float] | Sequence[Sequence[float]]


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
