"""Smoothing in time: overlapping Chebyshev windows with a cut-off.

A window's frames are carried to Chebyshev nodes by a spline of degree 5 and the modes above the
cut-off are dropped. All of that is linear, so it is one small matrix per window. The cut-off is an
angular frequency ω: a window of duration T keeps ω T / 2 modes, the last of which oscillates at ω
in its middle. Towards its ends a window smooths less, so only its interior is sampled.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.interpolate import make_interp_spline

from hydrodask.fields.bases import SPLINE_DEGREE, chebyshev_coefficients, chebyshev_values
from hydrodask.fields.kernel import whole_number_above

FEWEST_FRAMES = 8
FEWEST_MODES = 3
_OVERLAP = 0.1
_RECORD_MARGIN = 0.04
_LONGEST_GAP_IN_STEPS = 4.5


@dataclass(frozen=True)
class Window:
    """Frames start:stop are smoothed together and sampled at times from `first` up to `last`."""

    start: int
    stop: int
    first: float
    last: float


def typical_step(time: np.ndarray) -> float:
    return float(np.median(np.diff(time)))


def unbroken_stretches(time: np.ndarray, fewest: int = FEWEST_FRAMES) -> list[tuple[int, int]]:
    """Frame ranges with no gap too long for a spline, and enough frames for one."""
    breaks = np.flatnonzero(np.diff(time) > _LONGEST_GAP_IN_STEPS * typical_step(time)) + 1
    edges = [0, *breaks.tolist(), len(time)]
    return [(start, stop) for start, stop in pairwise(edges) if stop - start >= fewest]


def plan_windows(time: np.ndarray, span: tuple[float, float], most_frames: int) -> list[Window]:
    """Windows whose sampled parts tile `span`, as far as the record allows."""
    windows = []
    for start, stop in unbroken_stretches(time):
        frames = time[start:stop]
        index = np.arange(len(frames))
        margin = _RECORD_MARGIN * min(len(frames) - 1, most_frames)
        low, high = np.clip(np.interp(span, frames, index), margin, len(frames) - 1 - margin)
        if high <= low:
            continue
        pieces = whole_number_above((high - low) / ((1 - 2 * _OVERLAP) * most_frames))
        cuts = np.linspace(low, high, 1 + (1 if len(frames) <= most_frames else pieces))
        for first, last in pairwise(cuts):
            overlap = max(_OVERLAP * most_frames, FEWEST_FRAMES)
            windows.append(
                Window(
                    start + max(round(first - overlap + 1e-6), 0),
                    start + min(round(last + overlap + 1e-6) + 1, len(frames)),
                    float(np.interp(first, index, frames)),
                    float(np.interp(last, index, frames)),
                )
            )
    return windows


def mode_frequencies(time: np.ndarray) -> np.ndarray:
    """The angular frequency of each mode of a window, up to that of its frame rate."""
    return 2 * np.arange(int(np.pi / 2 * (len(time) - 1))) / (time[-1] - time[0])


def mode_matrix(time: np.ndarray) -> np.ndarray:
    """The matrix (mode, frame) from a window's frames to its Chebyshev coefficients."""
    return _analysis(_standardised(time))[0]


def smoothing_matrices(
    time: np.ndarray, cutoff: float, samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Matrices (sample, frame) for the smoothed value and the smoothed rate of change.

    The rate is differentiated first and cut off second, like the value, so that a linear law holds
    between the smoothed fields whatever the cut-off.
    """
    half = (time[-1] - time[0]) / 2
    value, rate = _analysis(_standardised(time))
    modes = min(max(whole_number_above(cutoff * half), FEWEST_MODES), len(value))
    evaluation = chebyshev_values(modes, (samples - time[0]) / half - 1)
    return evaluation @ value[:modes], evaluation @ rate[:modes] / half


def _standardised(time: np.ndarray) -> bytes:
    """Times mapped to [-1, 1], as a cache key: evenly spaced windows of one length share it."""
    mapped = 2 * (time - time[0]) / (time[-1] - time[0]) - 1
    even = np.linspace(-1, 1, len(time))
    return (even if np.abs(mapped - even).max() < 1e-9 else mapped).tobytes()


@lru_cache(maxsize=4)
def _analysis(key: bytes) -> tuple[np.ndarray, np.ndarray]:
    time = np.frombuffer(key)
    spline = make_interp_spline(time, np.eye(len(time)), SPLINE_DEGREE)
    size = 64 * whole_number_above(2 * len(time) / 64)
    roots = -np.cos(np.pi * (np.arange(size) + 0.5) / size)
    modes = len(mode_frequencies(time))
    value, rate = (chebyshev_coefficients(spline(roots, nu), 0)[:modes] for nu in (0, 1))
    return value, rate
