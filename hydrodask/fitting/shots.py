"""Multiple shooting: a record cut into short forecasts, each started from a measured frame."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hydrodask.comparison.statistics import FOURTH_DIFFERENCE_GAIN
from hydrodask.domain import Domain
from hydrodask.estimates.frames import Arrays, Frames, ParticleFrames
from hydrodask.estimates.split import SHORTEST_STRETCH, Stretch

# Frames that a shot is scored on, and frames that give its sides and inputs in between.
_TARGETS = 4
_MOST_BETWEEN = 40
# Frames around the start, for its rate and its noise.
_AROUND = 5
# The work of one pass grows with the nodes of all shots. Errors need a few shots all the same.
_NODES_OF_ALL_SHOTS = 2**15
_FEWEST_SHOTS, _MOST_SHOTS = 6, 36
_HORIZON_STARTS = 12
# A forecast's grid is halved only if it keeps this many nodes to the kernel's width.
_NODES_PER_SIGMA = 1.5
# Noise is clipped at this many times its median size, which for a Gaussian is 4σ.
_MOST_NOISE = 6
_READ_AT_ONCE, _SUMMED_AT_ONCE = 2**20, 2**16


@dataclass(frozen=True, eq=False)
class Excerpt(Frames):
    """Some frames of a run, in memory, so that a thousand forecasts read the store once."""

    source: Frames
    times: np.ndarray
    arrays: Arrays
    grid: tuple[np.ndarray, ...]
    token: str = field(default_factory=lambda: uuid.uuid4().hex, init=False)

    @property
    def sigma(self) -> float | None:  # type: ignore[override]
        return self.source.sigma

    @property
    def time(self) -> np.ndarray:
        return self.times

    @cached_property
    def domain(self) -> Domain:
        return self.source.domain

    @property
    def nodes(self) -> tuple[np.ndarray, ...]:
        return self.grid

    @cached_property
    def ranks(self) -> dict[str, int]:
        return self.source.ranks

    @cached_property
    def densities(self) -> tuple[str, ...]:
        return self.source.densities

    @cached_property
    def attrs(self) -> dict[str, Any]:
        return self.source.attrs

    def read(self, start: int, stop: int, names: Sequence[str] | None = None) -> Arrays:
        return {name: self.arrays[name][start:stop] for name in names or self.arrays}

    @property
    def identity(self) -> str:
        return self.token


@dataclass(frozen=True, eq=False)
class Shot:
    """A forecast from frame `start` of a stretch, scored on the frames `targets`.

    `pinned` layers of nodes at an open side follow the recording, and are not scored.
    With a `probe`, what the forecast is given carries a second helping of the recording's own
    noise. The probes n and -n have opposite signs.
    """

    frames: Frames
    stretch: Stretch
    start: int
    targets: tuple[int, ...]
    pinned: int = 1
    probe: int = 0

    def __getstate__(self) -> dict[str, Any]:
        # A worker reads the frames for itself.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def probed(self, probe: int) -> "Shot":
        return replace(self, probe=probe).with_excerpt(self.measured)

    def with_excerpt(self, excerpt: Excerpt) -> "Shot":
        shot = replace(self)
        vars(shot)["measured"] = excerpt
        return shot

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """What scoring has worked out for this shot. It is not sent to workers."""
        return {}

    @cached_property
    def times(self) -> np.ndarray:
        return self.frames.time[[self.start, *self.targets]]

    @cached_property
    def measured(self) -> Excerpt:
        wanted = {self.start, *self.targets, *self._around}
        frames = self.frames
        if frames.domain.has_open_side or len(frames.ranks) > 1:
            between = int(np.clip(_READ_AT_ONCE // _frame_size(frames), 2, _MOST_BETWEEN))
            wanted |= set(np.linspace(self.start, self.targets[-1], between).round().astype(int))
        indices = sorted(wanted)
        kept = _needed_nodes(frames)
        picked: Any = (..., *np.ix_(*kept))
        arrays = {n: each[picked] for n, each in read_frames(frames, indices).items()}
        grid = tuple(nodes[own] for nodes, own in zip(frames.nodes, kept, strict=True))
        return Excerpt(frames, frames.time[indices], arrays, grid)

    @cached_property
    def given(self) -> Excerpt:
        """What the forecast takes its start, its sides and its inputs from."""
        if not self.probe:
            return self.measured
        random = np.random.default_rng([abs(self.probe), self.stretch.run, self.start])
        arrays = {}
        for name, values in self.measured.arrays.items():
            size = self.noise(name)
            if name in self.measured.densities:
                size = np.minimum(size, np.abs(values))
            signs = random.integers(2, size=values.shape) * 2 - 1
            if self.measured.ranks[name] == 2:
                signs = signs[:, :1, :1]
            arrays[name] = values + np.sign(self.probe) * signs * size
        return replace(self.measured, arrays=arrays)

    @cached_property
    def places(self) -> np.ndarray:
        """Where the start and the targets are in the excerpt."""
        return np.searchsorted(self.measured.times, self.times)

    def rate(self, name: str) -> np.ndarray:
        """∂t of a field at the start, from the polynomial through the frames around it."""
        offsets = self.frames.time[self._around] - self.times[0]
        step = np.ptp(offsets)
        weights = np.linalg.inv(np.vander(offsets / step, increasing=True))[1] / step
        return np.tensordot(weights, self._near(self.given, name), 1)

    def noise(self, name: str) -> np.ndarray:
        """A sample of the noise at the start that is white in space and in time.

        It is what differences in both leave of the field. Values far beyond the typical one are
        fronts and no noise.
        """
        near = self._near(self.measured, name)
        if self.frames.sigma:
            # A kernel has left no such noise.
            return np.zeros(near.shape[1:])
        first = min(self._around.index(self.start), len(near) - 2)
        sample = (near[first + 1] - near[first]) / math.sqrt(2)
        for axis in range(-self.measured.domain.dimensions, 0):
            if sample.shape[axis] > 4:
                pads = [(2, 2) if each == axis else (0, 0) for each in range(-sample.ndim, 0)]
                sample = np.pad(
                    np.diff(sample, 4, axis) / math.sqrt(FOURTH_DIFFERENCE_GAIN), pads, "edge"
                )
        known = np.abs(sample[np.isfinite(sample)])
        limit = _MOST_NOISE * np.median(known) if known.size else 0.0
        return np.nan_to_num(sample).clip(-limit, limit)

    @cached_property
    def _around(self) -> list[int]:
        first = max(min(self.start - _AROUND // 2, self.stretch.stop - _AROUND), self.stretch.start)
        return list(range(first, min(first + _AROUND, self.stretch.stop)))

    def _near(self, excerpt: Excerpt, name: str) -> np.ndarray:
        return excerpt.arrays[name][np.searchsorted(excerpt.times, self.frames.time[self._around])]


def plan_shots(
    runs: Sequence[Frames], stretches: Sequence[Stretch], horizon: float, pinned: int
) -> tuple[Shot, ...]:
    """Shots of about `horizon` in time, end to end, or spread evenly if that makes too many."""
    shots = []
    for stretch in stretches:
        frames = runs[stretch.run]
        time, steps = frames.time[stretch.start : stretch.stop], len(stretch) - 1
        if steps < 1:
            continue
        count = int(np.clip((time[-1] - time[0]) / horizon + 1e-6, 1, steps))
        edges = np.linspace(stretch.start, stretch.stop - 1, count + 1).round().astype(int)
        for start, stop in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
            scored = stop - start if stop - start < SHORTEST_STRETCH else _TARGETS
            targets = np.linspace(start, stop, scored + 1)[1:].round().astype(int)
            shots.append(Shot(frames, stretch, start, tuple(targets.tolist()), pinned))
    nodes = max(math.prod(map(len, frames.nodes)) for frames in runs)
    most = max(int(np.clip(_NODES_OF_ALL_SHOTS // nodes, _FEWEST_SHOTS, _MOST_SHOTS)), len(runs))
    if len(shots) <= most:
        return tuple(shots)
    return tuple(shots[index] for index in np.linspace(0, len(shots) - 1, most).round().astype(int))


def choose_horizon(
    runs: Sequence[Frames], stretches: Sequence[Stretch], names: Sequence[str]
) -> float:
    """The time in which the fields make half of all the change that they will make.

    Shorter forecasts see mostly noise, and longer ones have lost the pattern that they began with.
    A few snapshots make one shot.
    """
    longest = max(map(len, stretches))
    if longest < SHORTEST_STRETCH:
        return math.inf
    long = [stretch for stretch in stretches if 2 * len(stretch) > longest]
    reach = min(map(len, long)) // 2
    lags = np.unique(np.geomspace(1, reach, 12).round().astype(int))
    changes, spans = np.zeros((len(names), len(lags))), np.zeros(len(lags))
    count = max(_HORIZON_STARTS, len({stretch.run for stretch in long}))
    for place in (np.arange(count) + 0.25) / count * len(long):
        stretch = long[int(place)]
        start = stretch.start + int(place % 1 * (len(stretch) - reach))
        frames, indices = runs[stretch.run], [start, *(start + lags)]
        arrays = read_frames(frames, indices, names)
        spans += (frames.time[indices[1:]] - frames.time[start]) / count
        for row, name in zip(changes, names, strict=True):
            squares = np.nan_to_num(arrays[name][1:] - arrays[name][0]) ** 2
            row += squares.reshape(len(lags), -1).mean(axis=1)
    # The first step's change holds the noise.
    halfway = (changes[:, :1] + changes.max(axis=1, keepdims=True)) / 2
    moving = changes.max(axis=1) > 0
    return float(spans[np.argmax(changes >= halfway, axis=1)[moving].min(initial=len(lags) - 1)])


def read_frames(
    frames: Frames, indices: Sequence[int], names: Sequence[str] | None = None
) -> Arrays:
    """Ascending frames. Those that lie close together come from one read."""
    reach = max(_READ_AT_ONCE // _frame_size(frames), 1)
    if isinstance(frames, ParticleFrames):
        # Every frame in between would have to be summed.
        reach = max(min(reach, _SUMMED_AT_ONCE // int(frames.store.count.max())) // 4, 1)
    pieces, rest = [], np.asarray(indices)
    while len(rest):
        group, rest = np.split(rest, [np.searchsorted(rest, rest[0] + reach)])
        arrays = frames.read(int(group[0]), int(group[-1]) + 1, names)
        pieces.append({name: values[group - group[0]] for name, values in arrays.items()})
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _needed_nodes(frames: Frames) -> list[np.ndarray]:
    """Every other node of an open axis, if that still resolves the kernel that made the fields.

    The cost of a forecast with diffusion grows as the cube of the nodes.
    """
    kept = []
    for nodes, length, cut in zip(
        frames.nodes, frames.domain.lengths, frames.domain.cut, strict=True
    ):
        count = len(nodes)
        if cut and frames.sigma and count // 2 >= _NODES_PER_SIGMA * length / frames.sigma:
            count //= 2
        kept.append(np.linspace(0, len(nodes) - 1, count).round().astype(int))
    return kept


def _frame_size(frames: Frames) -> int:
    components = sum(frames.domain.dimensions**rank for rank in frames.ranks.values())
    return components * math.prod(map(len, frames.nodes))
