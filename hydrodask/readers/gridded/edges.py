"""Finds the box around a grid, and whether the fields wrap around it."""

import math
from collections.abc import Sequence

import numpy as np

# Files round their coordinates, so spacings within this share of each other count as equal.
SPACING_TOLERANCE = 0.02
_DIFFERENCE_ORDER = 4
_STRIDES = (1, 2, 4)
_SEAM_LIMIT = 2.0
# Relative to the field's variation. A pulse far from both ends has tails that differ by less.
_HARMLESS_JUMP = 1e-3


def is_uniform(nodes: np.ndarray) -> bool:
    steps = np.diff(nodes)
    return bool(np.ptp(steps) <= SPACING_TOLERANCE * steps.mean())


def repeats_end(lines: Sequence[np.ndarray]) -> bool:
    """Whether the last node is a copy of the first. Each array is shaped (node, anything)."""
    gaps = [(_rms(each[-1] - each[0]), _rms(each[1] - each[0])) for each in lines]
    return any(step > 0 for _, step in gaps) and all(gap <= 1e-3 * step for gap, step in gaps)


def find_seam(lines: Sequence[np.ndarray]) -> float | None:
    """The roughness where the ends meet over that beside them, if the fields plainly wrap around.

    A jump or a kink where the two ends meet shows in the fourth differences that straddle them.
    Wider stencils find a kink that noise hides from the narrowest.
    """
    repeated = repeats_end(lines)
    ratios = []
    for values in lines:
        values = values[:-1] if repeated else values
        spread = _rms(values - np.roll(values, len(values) // 3, axis=0))
        if not spread > 1e-12 * _rms(values):
            continue
        # Too short an axis, or a field as rough as noise, would hide a jump.
        if len(values) < 4 * _DIFFERENCE_ORDER or _rms(np.diff(values, axis=0)) > 0.6 * spread:
            return None
        # Where the ends are noisy or quiet, only their following each other shows that they meet.
        ends = values[[-2, -1, 0, 1]]
        before, across, after = map(_rms, np.diff(ends, axis=0))
        if across > max(1.25 * max(before, after), _HARMLESS_JUMP * spread):
            return None
        for stride in _STRIDES:
            reach = _DIFFERENCE_ORDER * stride
            if len(values) >= 4 * reach:
                ends = np.concatenate([values[-2 * reach :], values[: 2 * reach]])
                for _ in range(_DIFFERENCE_ORDER):
                    ends = ends[stride:] - ends[:-stride]
                joint = ends[reach:-reach]
                beside = max(_rms(ends[:reach]), _rms(ends[-reach:]), _HARMLESS_JUMP * spread)
                ratios.append(_rms(joint) / beside if np.isfinite(joint).any() else math.inf)
    return max(ratios) if ratios and max(ratios) < _SEAM_LIMIT else None


def axis_bounds(nodes: np.ndarray, boundary: str) -> tuple[float, float]:
    """The edges of the box along an axis whose end point, if it was repeated, is gone."""
    first, last = float(nodes[0]), float(nodes[-1])
    step = (last - first) / (len(nodes) - 1)
    if boundary == "periodic":
        return first, last + step
    if boundary == "wall" and is_uniform(nodes):
        outside = (first - step / 2, last + step / 2)
        # People choose round boxes: nodes at 0.05 ... 0.95 are the centres of cells in [0, 1].
        if _digits(outside, step) < _digits((first, last), step):
            return outside
    return first, last


def _digits(edges: tuple[float, float], step: float) -> int:
    """The digits needed to write two edges, as plain numbers or as multiples of π."""

    def needed(value: float, unit: float) -> int:
        for digits in range(8):
            rounded = float(f"{value / unit:.{digits - 1}e}") * unit if digits else 0.0
            if abs(rounded - value) < 1e-4 * step:
                return digits
        return 8

    return sum(min(needed(edge, 1.0), needed(edge, math.pi)) for edge in edges)


def _rms(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else 0.0
