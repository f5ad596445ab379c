"""The box that the particles fill, for a source that names none."""

import numpy as np

from hydrodask.domain import AXES, Bounds
from hydrodask.storage.particles import ParticleStore

_PIECES, _PIECE_ROWS = 16, 4096
_TAIL = 0.001
# An extent this many times the span of nearly all positions is the work of a few strays.
_STRETCHED = 5


def without_strays(store: ParticleStore, extent: Bounds) -> Bounds:
    """The extent, less any vast and nearly empty part that would take up most of the grid."""
    axes, total = AXES[: len(extent)], int(store.offsets[-1])
    if total <= _PIECES * _PIECE_ROWS:
        pieces = [store.read_observations(0, total, axes)]
    else:
        # Irrational steps, so that the pieces do not all fall on the same rows of their frames.
        shares = np.arange(_PIECES) * (np.sqrt(5) - 1) / 2 % 1
        starts = (shares * (total - _PIECE_ROWS)).astype(int).tolist()
        pieces = [store.read_observations(start, start + _PIECE_ROWS, axes) for start in starts]
    return tuple(
        _trimmed(np.concatenate([piece[axis] for piece in pieces]), *edges)
        for axis, edges in zip(axes, extent, strict=True)
    )


def _trimmed(sample: np.ndarray, lower: float, upper: float) -> tuple[float, float]:
    sample = sample[np.isfinite(sample)].astype(float)
    if not sample.size:
        return lower, upper
    low, high = np.quantile(sample, [_TAIL, 1 - _TAIL])
    span = high - low
    if not 0 < _STRETCHED * span < upper - lower:
        return lower, upper
    near = sample[(low - span <= sample) & (sample <= high + span)]
    return (
        lower if lower >= low - span else float(near.min()),
        upper if upper <= high + span else float(near.max()),
    )
