"""Grid values as real cosine and sine series, in the layout of Dedalus's RealFourier basis.

Along each axis, entries 2m and 2m + 1 multiply cos(k x) and -sin(k x), for the m-th wavenumber k
and x from the lower edge. A wall axis has twice the box's length as its period.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from hydrodask.simulation.spectral.basis import ModeBasis


def to_series(values: np.ndarray, basis: ModeBasis, parity: Sequence[int]) -> np.ndarray:
    """The series of one component, which may lie on a finer grid than the basis's."""
    for wall, top, odd in zip(basis.walls, basis.highest, parity, strict=True):
        series = np.zeros((top + 1, 2, *values.shape[1:]))
        if not wall:
            modes = fft.rfft(values, axis=0, norm="forward")[: top + 1]
            series[:, 0], series[:, 1] = modes.real, modes.imag
        elif odd:
            series[1:, 1] = -fft.dst(values, axis=0, norm="forward")[:top]
        else:
            series[:, 0] = fft.dct(values, axis=0, norm="forward")[: top + 1]
        series[1:] *= 2
        values = np.moveaxis(series.reshape(-1, *values.shape[1:]), 0, -1)
    return values


def from_series(series: np.ndarray, basis: ModeBasis, parity: Sequence[int]) -> np.ndarray:
    """One component on the basis's nodes."""
    for wall, size, odd in zip(basis.walls, basis.shape, parity, strict=True):
        cosines, sines = series[0::2] / 2, series[1::2] / 2
        cosines[0] *= 2
        if not wall:
            values = fft.irfft(cosines + 1j * sines, n=size, axis=0, norm="forward")
        elif odd:
            values = fft.idst(-sines[1:], n=size, axis=0, norm="forward")
        else:
            values = fft.idct(cosines, axis=0, norm="forward")
        series = np.moveaxis(values, 0, -1)
    return series
