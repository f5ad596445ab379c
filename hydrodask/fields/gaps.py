"""Masked places in a stretch of frames: which can be bridged, and which stay unknown."""

import numpy as np
from scipy import ndimage

from hydrodask.fields.resampling import fill_masked

# A node that drops out for no longer than this is interpolated in time, as a lost frame is.
_LONGEST_DROPOUT = 3


def bridge_in_time(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finite values (frame, *grid), and where they are only stand-ins that nothing may rest on.

    Each gap of a node is bridged by the cubic through two known frames on either side, or by a
    line if it is long. A node without any value takes its nearest neighbour's.
    """
    series = values.reshape(len(values), -1).copy()
    known = np.isfinite(series)
    partly = np.flatnonzero(known.any(axis=0) & ~known.all(axis=0))
    unknown = ~known
    if partly.size:
        own, count = known[:, partly], len(series)
        frames = np.arange(count)[:, None]
        previous = np.maximum.accumulate(np.where(own, frames, -1))
        following = np.minimum.accumulate(np.where(own, frames, count)[::-1])[::-1]
        frame, place = np.nonzero(~own)
        before, after = previous[frame, place], following[frame, place]
        earlier = np.where(before > 0, previous[(before - 1).clip(min=0), place], -1)
        later = np.where(
            after < count - 1, following[(after + 1).clip(max=count - 1), place], count
        )
        brief = (before >= 0) & (after < count) & (after - before <= _LONGEST_DROPOUT + 1)
        times = np.stack([earlier, before, after, later])
        used = (times >= 0) & (times < count)
        used[[0, 3]] &= brief
        total = np.zeros(len(frame))
        for i in range(4):
            weight = np.ones(len(frame))
            for j in set(range(4)) - {i}:
                both = used[i] & used[j]
                weight[both] *= (frame - times[j])[both] / (times[i] - times[j])[both]
            neighbour = series[times[i].clip(0, count - 1), partly[place]]
            total += np.where(used[i], weight * neighbour, 0)
        series[frame, partly[place]] = total
        unknown[frame, partly[place]] = ~brief
    filled = series.reshape(values.shape)
    if not known.any(axis=0).all():
        never = ~known.any(axis=0).reshape(values.shape[1:])
        index = np.arange(never.size).reshape(never.shape)
        sources = fill_masked(np.where(never, np.nan, index)).astype(int)
        filled = np.nan_to_num(series[:, sources])
    return filled, unknown.reshape(values.shape)


def taper(unknown: np.ndarray) -> np.ndarray:
    """A smooth weight on the grid that vanishes where values are unknown, for taking spectra."""
    depth = ndimage.distance_transform_edt(~unknown)
    width = max(depth.max() / 6, 0.5)
    return ndimage.gaussian_filter((depth > 3 * width).astype(float), width * 0.75, mode="nearest")
