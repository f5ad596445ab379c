"""Small holes in masked fields, closed by interpolation so that they cost no samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation

from hydrodask.fields.derivatives import Frames

# Neighbours to interpolate from along one axis, best first. Each set surrounds the hole.
_STENCILS = (
    ((-2, -1, 1, 2),),
    ((-2, -1, 2, 3), (-3, -2, 1, 2), (-3, -1, 1, 2), (-2, -1, 1, 3)),
    ((-1, 1),),
)


def close_holes(frames: Frames, axes: Sequence[np.ndarray]) -> Frames:
    """`axes` holds the times and then the nodes. What cannot be interpolated stays masked."""
    if frames.masked is None:
        return frames
    masked = frames.masked.copy()
    values = {key: array.copy() for key, array in frames.values.items()}
    for stencils in _STENCILS:
        holes = np.array(np.nonzero(masked & binary_dilation(~masked, iterations=2)))
        votes, sums = np.zeros(holes.shape[1]), np.zeros((len(values), holes.shape[1]))
        for axis, nodes in enumerate(axes):
            for stencil in stencils:
                near = np.repeat(holes[:, :, None], len(stencil), axis=2)
                near[axis] += stencil
                inside = ((near[axis] >= 0) & (near[axis] < len(nodes))).all(axis=1)
                inside[inside] = ~masked[tuple(near[:, inside])].any(axis=1)
                near = near[:, inside]
                weights = _lagrange(nodes[near[axis]] - nodes[holes[axis, inside], None])
                votes += inside
                for total, array in zip(sums, values.values(), strict=True):
                    total[inside] += (weights * array[tuple(near)]).sum(axis=1)
        closed = tuple(holes[:, votes > 0])
        for total, array in zip(sums, values.values(), strict=True):
            array[closed] = total[votes > 0] / votes[votes > 0]
        masked[closed] = False
    return replace(frames, values=values, masked=masked if masked.any() else None)


def _lagrange(offsets: np.ndarray) -> np.ndarray:
    """For each row of offsets, the weights that interpolate to offset 0."""
    weights = np.ones_like(offsets)
    for shift in range(1, offsets.shape[1]):
        other = np.roll(offsets, shift, axis=1)
        weights *= other / (other - offsets)
    return weights
