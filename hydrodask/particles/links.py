"""Links between successive sightings of the same particle, and the velocities they give."""

from dataclasses import dataclass

import numpy as np

from hydrodask.compiling import njit
from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.storage.layout import FrameBatch

# What `Links.before` and `Links.after` hold in place of an observation's index.
NONE = -1
JUMP = -2
REPEATED = -3
UNTRACKED = -4


@dataclass(frozen=True)
class Links:
    """Per observation of a batch: its frame's index, and its neighbours along its track.

    `slope` has a row per axis: the mean velocity on the way from `before`, by minimum image.
    """

    frame: np.ndarray
    before: np.ndarray
    after: np.ndarray
    slope: np.ndarray


def link(batch: FrameBatch, domain: Domain, *, max_gap: int, max_speed: float = np.inf) -> Links:
    """Join sightings with at most `max_gap` frames missing between them."""
    time = np.asarray(batch.time, dtype=float)
    if (np.diff(time) <= 0).any():
        raise InputError(
            "Tracks need times that increase from frame to frame, and these do not. Read the "
            "source again with --dt or --fps."
        )
    frame = np.repeat(np.arange(len(batch.count), dtype=np.int32), batch.count)
    seen = np.logical_and.reduce([np.isfinite(batch.columns[name]) for name in domain.axes])
    ids = batch.columns["id"].astype(np.int64, copy=False)
    slots = _slots(ids if seen.all() else np.where(seen, ids, NONE))
    before, after = _chain(slots, batch.offsets, frame, max_gap)
    slope = np.empty((domain.dimensions, len(frame)))
    for axis, name in enumerate(domain.axes):
        period = domain.lengths[axis] if domain.periodic[axis] else 0.0
        _slopes(batch.columns[name], period, before, frame, time, slope[axis])
    jumps = np.flatnonzero(np.einsum("ij,ij->j", slope, slope) > max_speed**2)
    after[before[jumps]] = JUMP
    before[jumps] = JUMP
    slope[:, jumps] = np.nan
    return Links(frame, before, after, slope)


def differentiate(links: Links, time: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Velocities of observations start:stop, a row per axis, and NaN where a sighting is alone.

    They are those of the parabola through three successive points of the bridged track.
    """
    velocity = np.empty((len(links.slope), stop - start))
    time = np.asarray(time, dtype=float)
    for slope, out in zip(links.slope, velocity, strict=True):
        _velocities(slope, links.before, links.after, links.frame, time, start, out)
    return velocity


def _slots(ids: np.ndarray) -> np.ndarray:
    """Ids renumbered into a range small enough to index a table. Negative ones stay negative."""
    if ids.max(initial=0) <= 4 * len(ids):
        return ids
    return np.where(ids < 0, NONE, np.unique(ids, return_inverse=True)[1])


@njit(cache=True, nogil=True)
def _chain(
    slots: np.ndarray, offsets: np.ndarray, frame: np.ndarray, max_gap: int
) -> tuple[np.ndarray, np.ndarray]:
    before = np.full(len(slots), NONE, np.int64)
    after = np.full(len(slots), NONE, np.int64)
    latest = np.full(max(slots.max(), 0) + 1 if len(slots) else 0, NONE, np.int64)
    for index in range(len(offsets) - 1):
        start, stop = offsets[index], offsets[index + 1]
        for i in range(start, stop):
            if slots[i] < 0:
                before[i] = after[i] = UNTRACKED
                continue
            j = latest[slots[i]]
            latest[slots[i]] = i
            if j >= start:
                # Two particles claim one id in this frame, and neither can be followed.
                if before[j] >= 0:
                    after[before[j]] = NONE
                before[i] = after[i] = before[j] = after[j] = REPEATED
            elif j >= 0 and after[j] != REPEATED and index - frame[j] <= max_gap + 1:
                before[i], after[j] = j, i
    return before, after


@njit(cache=True, nogil=True, error_model="numpy")
def _slopes(
    position: np.ndarray,
    period: float,
    before: np.ndarray,
    frame: np.ndarray,
    time: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(out)):
        j = before[i]
        if j < 0:
            out[i] = np.nan
            continue
        shift = np.float64(position[i]) - np.float64(position[j])
        if 0 < period < 2 * abs(shift):
            shift -= period * np.rint(shift / period)
        out[i] = shift / (time[frame[i]] - time[frame[j]])


@njit(cache=True, nogil=True, error_model="numpy")
def _velocities(
    slope: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    frame: np.ndarray,
    time: np.ndarray,
    start: int,
    out: np.ndarray,
) -> None:
    for i in range(start, start + len(out)):
        j, k, now = before[i], after[i], frame[i]
        if j >= 0 and k >= 0:
            earlier, later, middle = slope[i], slope[k], now
        elif k >= 0 and after[k] >= 0 and frame[after[k]] == now + 2:
            earlier, later, middle = slope[k], slope[after[k]], now + 1
        elif j >= 0 and before[j] >= 0 and frame[before[j]] == now - 2:
            earlier, later, middle = slope[j], slope[i], now - 1
        else:
            out[i - start] = slope[k] if k >= 0 else slope[i]
            continue
        # A parabola's velocity is linear in time, and equals each chord's slope at its midpoint.
        weight = 2 * time[now] - time[middle - 1] - time[middle]
        out[i - start] = earlier + (later - earlier) * weight / (
            time[middle + 1] - time[middle - 1]
        )
