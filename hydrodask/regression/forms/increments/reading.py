"""Consecutive frames, with passing holes mended and the lattice that fits the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hydrodask.estimates.frames import Arrays, Frames
from hydrodask.regression.forms.increments.lattice import Lattice

# A hole up to twice this many nodes wide is interpolated. A wider one is left out.
_MENDED_DEPTH = 2


@dataclass(frozen=True)
class Clip:
    """`values` are finite everywhere, but void outside the window and where not `present`."""

    values: Arrays
    present: np.ndarray
    lattice: Lattice


def read_clip(frames: Frames, start: int, stop: int, names: Sequence[str]) -> Clip:
    values = {name: np.array(each, float) for name, each in frames.read(start, stop, names).items()}
    shape = tuple(map(len, frames.nodes))
    valid = np.ones((stop - start, *shape), bool)
    for each in values.values():
        valid &= np.isfinite(each).reshape(len(each), -1, *shape).all(axis=1)
    if valid.all():
        return Clip(values, np.ones(len(valid), bool), Lattice(frames))
    counts = valid.reshape(len(valid), -1).sum(axis=1)
    present = counts > counts.max() / 2
    usual = 2 * valid[present].sum(axis=0) > present.sum()
    for index in range(len(valid)):
        arrays = [each[index] for each in values.values()]
        for each in arrays:
            each[..., ~valid[index]] = 0.0
        for _ in range(_MENDED_DEPTH * int(present[index])):
            valid[index] |= _mend(arrays, valid[index], usual)
    return Clip(values, present, Lattice(frames, valid[present].all(axis=0) & present.any()))


def _mend(arrays: list[np.ndarray], valid: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Give each node that is usually there the mean of its neighbours. Returns those nodes."""
    holes = usual & ~valid
    if not holes.any():
        return holes
    cross = ndimage.generate_binary_structure(valid.ndim, 1).astype(float)
    neighbours = ndimage.correlate(valid.astype(float), cross, mode="constant")
    holes &= neighbours > 0
    for each in arrays:
        kernel = cross.reshape((1,) * (each.ndim - valid.ndim) + cross.shape)
        total = ndimage.correlate(each, kernel, mode="constant")
        each[..., holes] = total[..., holes] / neighbours[holes]
    return holes
