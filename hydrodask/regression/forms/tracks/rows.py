"""The rows of each channel's regression.

Over a window of two steps, the change of a quantity is the integral of its law, plus noise. The
integral is taken by Simpson's rule, which is the trapezoid rule extrapolated from strides of one
and two frames. Its later points share the window's noise, so each row is weighted by instruments:
the same effects, a frame before the window starts. That makes the law Itô's, and leaves it free of
errors in the measured positions and fields. Those of headings need `sharpness` too.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hydrodask.particles.links import NONE
from hydrodask.regression.forms.tracks.effects import Channel, Effect, Places
from hydrodask.regression.forms.tracks.pieces import GROUPS
from hydrodask.regression.forms.tracks.tracks import Tracks

Rates = Mapping[Effect, float]

_BATCH = 8192
# Births and deaths are weighted by fields this many frames old, which a blink has not changed.
_GROWTH_LAG = 2
# The mean of a few particles is mostly their own noise, and tells nothing of the stage.
_FEWEST_FOR_COMMON_MOTION = 10


@dataclass(frozen=True)
class Rows:
    """`target` is the mean rate, and `weights` average an effect over the `points`.

    The `rough` pair does the same by a rule of lower order. Rows are sorted by block and group.
    """

    anchor: Places
    points: tuple[Places, ...]
    weights: np.ndarray
    target: np.ndarray
    rough_weights: np.ndarray
    rough_target: np.ndarray

    @property
    def block(self) -> np.ndarray:
        tracks = self.anchor.tracks
        return tracks.block[tracks.frame[self.anchor.index] - self.anchor.earlier]

    @property
    def group(self) -> np.ndarray:
        return self.anchor.tracks.group[self.anchor.index]

    def mean(self, effect: Effect) -> np.ndarray:
        return average([point.value(effect) for point in self.points], self.weights)

    def predicted(self, rates: Rates) -> np.ndarray:
        total = np.zeros(self.target.shape)
        for effect, rate in rates.items():
            total += rate * self.mean(effect)
        return total


@dataclass(frozen=True)
class Leftovers:
    """For each window, what the law leaves of its two steps, less the motion that all share.

    `bend` is the second difference of the law's displacement. `common` is the square of the shared
    motion in the first step, beyond what chance gives. `jitter` is the variance along an axis that
    errors of the heading put into the law's velocity.
    """

    first: np.ndarray
    second: np.ndarray
    bend: np.ndarray
    common: np.ndarray
    jitter: np.ndarray


def average(values: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    total = values[0] * weights[0]
    for value, weight in zip(values[1:], weights[1:], strict=True):
        total += value * weight
    return total


def windows_of(tracks: Tracks, species: int) -> np.ndarray:
    windows = tracks.windows
    if len(tracks.record.species) > 1:
        windows = windows[:, tracks.species[windows[0]] == species]
    return windows.take(_by_cell(tracks, windows[0], 0), axis=1)


def rows_of(tracks: Tracks, channel: Channel, step_law: Rates) -> Iterator[Rows]:
    """In batches that stay in the cache. Only the channel "spread" needs the law of the steps."""
    if channel.kind == "growth":
        yield from _growth_rows(tracks, channel.species)
        return
    windows = windows_of(tracks, channel.species)
    left = leftovers(tracks, windows, step_law) if channel.kind == "spread" else None
    for part in _batches(windows.shape[1]):
        anchor, *points = [Places(tracks, index, channel.kind) for index in windows[:, part]]
        first, second = (tracks.interval[tracks.frame[point.index]] for point in points[:2])
        span, ratio = first + second, second / first
        trapezoid = np.array([first, span, second]) / (2 * span)
        simpson = np.array([2 - ratio, 2 + ratio + 1 / ratio, 2 - 1 / ratio]) / 6
        if left is not None:
            # Errors of position, and blur, add to the squares what they take from the product.
            a, b = left.first[:, part], left.second[:, part]
            rough = ((a * a + b * b) / 2 + 2 * a * b) / span
            # A velocity that wanders between frames leaves a sixth of its bend's square in a step.
            target = rough - left.bend[:, part] ** 2 / (6 * span)
            # Jitter adds a quarter of the span to `rough`, of which the bend took a sixteenth.
            rough = rough - left.jitter[part] * span / 4
            target -= left.jitter[part] * span * 3 / 16
        elif channel.kind == "step":
            steps = [tracks.step.take(point.index, axis=1) for point in points[:2]]
            rough = target = (steps[0] + steps[1]) / span
        else:
            rough = target = (points[-1].state - points[0].state) / span
        yield Rows(anchor, tuple(points), simpson, target, trapezoid, rough)


def leftovers(tracks: Tracks, windows: np.ndarray, step_law: Rates) -> Leftovers:
    velocity, swimming = np.zeros((2, *tracks.position.shape))
    everywhere = Places(tracks, np.arange(len(tracks.frame)), "step")
    for effect, rate in step_law.items():
        velocity += (part := rate * everywhere.value(effect))
        if tracks.record.gain != 1 and effect.base in ("heading", "sideways"):
            swimming += part
    jitter = np.mean(swimming.take(windows[2], axis=1) ** 2, axis=0) * (1 - tracks.record.gain**-2)
    speeds = [velocity.take(index, axis=1) for index in windows[1:]]
    frame = tracks.frame[windows[1]]
    count = np.bincount(frame, minlength=len(tracks.time))
    enough = count >= _FEWEST_FOR_COMMON_MOTION
    weight = np.where(enough, 1 / np.maximum(count, 1), 0)
    steps, commons = [], []
    for place in (0, 1):
        interval = tracks.interval[frame + place]
        step = tracks.step.take(windows[1 + place], axis=1)
        step -= interval * (speeds[place] + speeds[place + 1]) / 2
        mean = np.array([np.bincount(frame, row, len(count)) for row in step]) * weight
        step = (step - mean.take(frame, axis=1)) / np.sqrt(1 - weight)[frame]
        steps.append(step)
        commons.append(np.sum(mean**2, axis=0)[frame] - np.sum(step**2, axis=0) * weight[frame])
    ratio = tracks.interval[frame + 1] / tracks.interval[frame]
    bend = (ratio * (speeds[0] - speeds[1]) + speeds[2] - speeds[1]) * tracks.interval[frame] / 2
    return Leftovers(steps[0], steps[1], bend, commons[0], jitter)


def _growth_rows(tracks: Tracks, species: int) -> Iterator[Rows]:
    """A row for each particle before a step, where it may end, and after it, where it may start."""
    present = tracks.interior & (tracks.species == species)
    steps = min(tracks.own_frames, len(tracks.time) - 1 - _GROWTH_LAG)
    for later, sign, neighbour in ((0, -1, tracks.after), (1, 1, tracks.before)):
        earlier = _GROWTH_LAG + later
        step = tracks.frame - earlier
        chosen = np.flatnonzero(present & (step >= 0) & (step < steps))
        chosen = chosen[_by_cell(tracks, chosen, earlier)]
        for part in _batches(len(chosen)):
            index = chosen[part]
            interval = tracks.interval[tracks.frame[index] - later]
            # A jump of identity ends one track and starts another, and is neither death nor birth.
            target = (sign * (neighbour[index] == NONE) / interval)[None]
            half = np.full((1, len(index)), 0.5)
            anchor, point = (
                Places(tracks, index, "growth", earlier),
                Places(tracks, index, "growth"),
            )
            yield Rows(anchor, (point,), half, target, half, target)


def _by_cell(tracks: Tracks, index: np.ndarray, earlier: int) -> np.ndarray:
    cell = tracks.block[tracks.frame[index] - earlier] * GROUPS + tracks.group[index]
    return np.argsort(cell.astype(np.int16), kind="stable")


def _batches(count: int) -> Iterator[slice]:
    return (slice(start, start + _BATCH) for start in range(0, count, _BATCH))
