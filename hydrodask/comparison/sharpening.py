"""Undo the kernel to first order, for a law that holds for the fields before smoothing.

A product of smoothed fields is not the smoothed product, so such a law errs by order σ² if it is
run from a smoothed frame. Running it from u - (σ²/2) Δu, and smoothing back, removes that order and
changes nothing for a linear law. A higher order would let in the counting noise.
"""

import numpy as np
from scipy import fft

from hydrodask.estimates.frames import Arrays, Frames


def sharpened(frames: Frames, state: Arrays) -> Arrays | None:
    """None if the box has no modes, or if a density has a void that this would make negative."""
    domain = frames.domain
    if not (frames.sigma and domain.is_plain) or any(domain.cut):
        return None
    sharp = {name: _filtered(frames, values, 1) for name, values in state.items()}
    return sharp if all(sharp[name].min() > 0 for name in frames.densities) else None


def smoothed_back(frames: Frames, values: np.ndarray) -> np.ndarray:
    return _filtered(frames, values, -1)


def _filtered(frames: Frames, values: np.ndarray, power: int) -> np.ndarray:
    domain, shape = frames.domain, tuple(map(len, frames.nodes))
    wavenumbers = [
        2 * np.pi * fft.fftfreq(count * (1 if wraps else 2), length / count)
        for count, length, wraps in zip(shape, domain.lengths, domain.periodic, strict=True)
    ]
    squares = sum(each**2 for each in np.meshgrid(*wavenumbers, indexing="ij", sparse=True))
    gain, result = (1 + (frames.sigma or 0.0) ** 2 * squares / 2) ** power, np.empty(values.shape)
    for component in np.ndindex(values.shape[: -len(shape)]):
        whole = values[component]
        for axis in np.flatnonzero(np.logical_not(domain.periodic)).tolist():
            mirrored = (-1) ** component.count(axis) * np.flip(whole, axis)
            whole = np.concatenate([whole, mirrored], axis)
        result[component] = fft.ifftn(fft.fftn(whole) * gain).real[tuple(map(slice, shape))]
    return result
