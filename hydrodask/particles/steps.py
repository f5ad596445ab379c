"""The step of each particle from one frame to the next, as frames stream by, and their drift."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hydrodask.storage.layout import FrameBatch

Rows = np.ndarray | slice
# The length of each axis if it is periodic, and otherwise 0.
Periods = Mapping[str, float]


@dataclass(frozen=True)
class Steps:
    """`frames` is a batch with the frame before it. Each step joins two of its rows."""

    frames: FrameBatch
    earlier: Rows
    later: Rows
    shift: list[np.ndarray]

    def frame_index(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.frames.offsets, rows, side="right") - 1

    def ends(self) -> np.ndarray:
        return np.arange(self.frames.offsets[-1])[self.later]


def with_steps(
    batches: Iterable[FrameBatch], periods: Periods
) -> Iterator[tuple[FrameBatch, Steps]]:
    """Each batch with the steps that end in it. The rows of a frame must be in order of id."""
    last = None
    for batch in batches:
        names = [name for name in (*periods, "id") if name in batch.columns]
        frames = replace(batch, columns={name: batch.columns[name] for name in names})
        if last is not None:
            frames = FrameBatch(
                np.append(last.time[-1], batch.time),
                np.append(last.frame[-1], batch.frame),
                np.append(last.count[-1], batch.count),
                {n: np.append(last.columns[n][-last.count[-1] :], batch.columns[n]) for n in names},
            )
        earlier, later = _pair(frames)
        shift = []
        for axis, period in periods.items():
            change = frames.columns[axis][later] - frames.columns[axis][earlier]
            shift.append(change - period * np.rint(change / period) if period else change)
        yield batch, Steps(frames, earlier, later, shift)
        last = batch


def _pair(frames: FrameBatch) -> tuple[Rows, Rows]:
    ids, size = frames.columns.get("id"), int(frames.count[0])
    if ids is None:
        return slice(0), slice(0)
    if (frames.count == size).all() and ids[0] >= 0 and np.array_equal(ids[size:], ids[:-size]):
        return slice(0, -size), slice(size, None)
    span = int(ids.max()) + 2
    if span * len(frames.count) >= 2**62:
        ids, span = np.where(ids < 0, -1, np.unique(ids, return_inverse=True)[1]), len(ids) + 2
    keys = np.repeat(np.arange(len(frames.count)) * span, frames.count) + np.maximum(ids, -1)
    earlier = np.searchsorted(keys, keys - span)
    later = np.flatnonzero((keys[earlier] == keys - span) & (ids >= 0))
    return earlier[later], later


class Drift:
    """Subtracts the mean step of the tracks from each frame to the next."""

    def __init__(self, periods: Periods) -> None:
        self._periods = periods
        self.total = dict.fromkeys(periods, 0.0)
        self.steps = 0

    def remove(self, batch: FrameBatch, steps: Steps) -> FrameBatch:
        """The batch less its drift, which stays in the columns drift_x, drift_y and drift_z."""
        size, columns = len(steps.frames.count), dict(batch.columns)
        frame = steps.frame_index(steps.ends())
        self.steps += len(frame)
        tracks = np.maximum(np.bincount(frame, minlength=size), 1)
        for axis, shift in zip(self._periods, steps.shift, strict=True):
            drift = self.total[axis] + np.cumsum(np.bincount(frame, shift, size) / tracks)
            self.total[axis] = float(drift[-1])
            columns[f"drift_{axis}"] = drift[-len(batch.count) :].repeat(batch.count)
            columns[axis] = columns[axis] - columns[f"drift_{axis}"]
        return replace(batch, columns=columns)

    def note(self, frames: int) -> str:
        total = ", ".join(f"{value:.3g}" for value in self.total.values())
        tracks = self.steps / max(frames - 1, 1)
        return (
            f"A drift of ({total}) in all is removed, and with it any common motion of the "
            f"particles and {1 / max(tracks, 1):.1%} of their random motion's mean square. "
            "Velocities come from the positions."
        )
