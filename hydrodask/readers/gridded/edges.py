"""Finds the box around a grid, and whether the fields wrap around it."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hydrodask.geometry.sides import mirrors, wraps

# Files round their coordinates, so spacings within this share of each other count as equal.
SPACING_TOLERANCE = 0.02
# The order and stride of a difference, and how much rougher than its sides any seam may be.
_STENCILS = ((1, 1, 1.25), (4, 1, 2.0), (4, 2, 2.0), (4, 4, 2.0))
_FEWEST_NODES = 16
# Relative to the field's variation. A pulse far from both ends has tails that differ by less.
_HARMLESS_JUMP = 1e-3
# Relative to the field's variation. Ends noisier than this could hide a jump that matters.
_QUIET = 0.05


def is_uniform(nodes: np.ndarray) -> bool:
    steps = np.diff(nodes)
    return bool(np.ptp(steps) <= SPACING_TOLERANCE * steps.mean())


def repeats_end(lines: Sequence[np.ndarray]) -> bool:
    """Whether the last node is a copy of the first. Each array is shaped (node, anything)."""
    gaps = [(_rms(each[-1] - each[0]), _rms(each[1] - each[0])) for each in lines]
    return any(step > 0 for _, step in gaps) and all(gap <= 1e-3 * step for gap, step in gaps)


def ends_join(lines: Sequence[np.ndarray]) -> bool:
    """Whether the fields plainly wrap around.

    A jump or a kink where the two ends meet shows in the fourth differences that straddle them.
    Wider stencils find a kink that noise hides from the narrowest. In a periodic box the seam is
    a place like any other, so it may stand out as much as places inside do.
    """
    repeated, tested = repeats_end(lines), False
    for values in lines:
        values = values[:-1] if repeated else values
        spread = _rms(values - np.roll(values, len(values) // 3, axis=0))
        if not spread > 1e-12 * _rms(values):
            continue
        # Too short an axis, or a field as rough as noise, would hide a jump.
        if len(values) < _FEWEST_NODES or _rms(np.diff(values, axis=0)) > 0.6 * spread:
            return False
        # Two noisy plateaus of one height look joined. A pattern must run across the seam.
        half = max(4, len(values) // 8)
        around = np.roll(values, half, axis=0)[: 2 * half]
        # The step of white noise, from differences in which a coarse pattern hardly shows.
        noise = _rms(np.diff(around, 4, axis=0)) / math.sqrt(35)
        patterned = _rms(np.diff(around, axis=0)) < _rms(around - around.mean(axis=0))
        if noise > _QUIET * spread and not patterned:
            return False
        for order, stride, limit in _STENCILS:
            if len(values) >= 4 * order * stride:
                seam, elsewhere = _standing_out(values, order, stride, _HARMLESS_JUMP * spread)
                if not seam < max(limit, elsewhere):
                    return False
        tested = True
    return tested


def _standing_out(values: np.ndarray, order: int, stride: int, floor: float) -> tuple[float, float]:
    """Roughness over that on either side: at the seam, and at nearly the worst place inside."""
    reach = order * stride
    for _ in range(order):
        values = np.roll(values, -stride, axis=0) - values
    windows = sliding_window_view(np.concatenate([values, values[: reach - 1]]), reach, axis=0)
    rough = np.array([_rms(window) for window in windows])
    ratio = rough / np.maximum(np.maximum(np.roll(rough, reach), np.roll(rough, -reach)), floor)
    seam = ratio[-reach] if np.isfinite(windows[-reach]).any() else math.inf
    return float(seam), float(np.quantile(ratio[reach : len(ratio) - 3 * reach + 1], 0.95))


def axis_bounds(nodes: np.ndarray, boundary: str) -> tuple[float, float]:
    """The edges of the box along an axis whose end point, if it was repeated, is gone."""
    first, last = float(nodes[0]), float(nodes[-1])
    step = (last - first) / (len(nodes) - 1)
    if wraps(boundary):
        return first, last + step
    if mirrors(boundary) and is_uniform(nodes):
        outside = (first - step / 2, last + step / 2)
        # People choose round boxes: nodes at 0.05 ... 0.95 are the centres of cells in [0, 1].
        if _digits(outside, step) < _digits((first, last), step):
            return outside
    return first, last


def _digits(edges: tuple[float, float], step: float) -> int:
    """The digits needed to write two edges, as plain numbers or as multiples of π."""

    def needed(value: float, unit: float) -> int:
        rounded = [0.0, *(float(f"{value / unit:.{places}e}") * unit for places in range(7))]
        return next((n for n, each in enumerate(rounded) if abs(each - value) < 1e-4 * step), 8)

    return sum(min(needed(edge, 1.0), needed(edge, math.pi)) for edge in edges)


def _rms(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else 0.0
