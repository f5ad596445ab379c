"""What drives a run from outside: inputs, signals, and the values at open sides."""

import math
from collections.abc import Sequence

import numpy as np

from hydrodask.errors import InputError
from hydrodask.estimates.frames import Frames
from hydrodask.fields.resampling import fill_masked
from hydrodask.model.law import Law
from hydrodask.simulation.trajectory import State
from hydrodask.terms.space import rate_of

# Times that differ by less than this share of their spacing are one.
_SAME_TIME = 1e-6
_VALUES_PER_READ = 1 << 21


class Drivers:
    """Fields at any time: linear between frames, and constant before the first and after the last.

    A field that the recording lacks keeps the values of `start`.
    """

    def __init__(
        self, law: Law, frames: Frames | None, start: State, times: np.ndarray, dimensions: int
    ) -> None:
        self._signals, self._frames, self._start = law.signals, frames, start
        self._times, self._dimensions = times, dimensions
        for name, signal in law.signals.items():
            signal.check_covers(times, name)
        self._recorded = frames.ranks if frames else {}
        for name in law.inputs:
            if name not in (*start, *self._recorded, *law.signals):
                raise InputError(f"The model has no equation for {name}, and the data lack it.")
        self._held: dict[str, tuple[int, np.ndarray]] = {}

    def stops(self, names: Sequence[str]) -> np.ndarray:
        """The output times, and those in between at which these fields bend."""
        bends = [self._signals[name].time for name in names if name in self._signals]
        if self._frames and any((rate_of(name) or name) in self._recorded for name in names):
            bends.append(self._frames.time)  # type: ignore[arg-type]
        stops = self._times
        for known in map(np.asarray, bends):
            least = _SAME_TIME * np.diff(known).min(initial=np.ptp(stops))
            known = known[(known > stops[0]) & (known < stops[-1])]
            after = np.searchsorted(stops, known)
            gap = np.minimum(stops[after] - known, known - stops[after - 1])
            stops = np.union1d(stops, known[gap > least])
        return stops

    def at(self, name: str, times: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
        """Shaped (time, *components, *grid)."""
        if signal := self._signals.get(name):
            values = np.interp(times, signal.time, signal.value)
            return np.broadcast_to(values.reshape(-1, *[1] * len(grid)), (len(times), *grid))
        source = rate_of(name) or name
        if self._frames is None or source not in self._recorded or len(self._frames.time) < 2:
            known = self._start[name] if name in self._start else self._read(source, 0, 1)[0]
            return np.broadcast_to(known, (len(times), *known.shape))
        known = self._frames.time
        after = np.clip(np.searchsorted(known, times), 1, len(known) - 1)
        first, last = after[0] - 1, after[-1] + 1
        if source == name:
            frames = self._read(name, first, last)
        else:
            first, last = max(first - 1, 0), min(last + 1, len(known))
            frames = np.gradient(self._read(source, first, last), known[first:last], axis=0)
        share = np.clip((times - known[after - 1]) / (known[after] - known[after - 1]), 0, 1)
        share = share.reshape(-1, *[1] * (frames.ndim - 1))
        return (1 - share) * frames[after - 1 - first] + share * frames[after - first]

    def _read(self, name: str, start: int, stop: int) -> np.ndarray:
        """With some later frames, which are kept for the next call."""
        assert self._frames is not None
        first, held = self._held.get(name, (0, np.empty(0)))
        if start < first or stop > first + len(held):
            size = math.prod(map(len, self._frames.nodes))
            needed = np.searchsorted(self._frames.time, self._times[-1]) + 1
            ahead = min(needed, len(self._frames.time), start + _VALUES_PER_READ // size)
            values = self._frames.read(start, max(stop, int(ahead)), [name])[name]
            first, held = self._held[name] = start, filled(values, self._dimensions)
        return held[start - first : stop - first]


def filled(values: np.ndarray, dimensions: int) -> np.ndarray:
    """With the nearest known value wherever a field, over its last axes, has none."""
    values = np.asarray(values, dtype=float)
    if np.isfinite(values).all():
        return values
    grids = values.reshape(-1, *values.shape[values.ndim - dimensions :])
    known = np.isfinite(grids)
    if (known == known[0]).all():
        return fill_masked(grids).reshape(values.shape)
    return np.stack([fill_masked(grid) for grid in grids]).reshape(values.shape)
