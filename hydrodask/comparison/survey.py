"""A first look at the fitted frames: how soon they forget, and what in them is noise."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hydrodask.comparison.baselines import Means, Rates
from hydrodask.comparison.view import View, filled
from hydrodask.estimates.frames import Arrays, Frames
from hydrodask.estimates.split import SHORTEST_STRETCH, Split, Stretch
from hydrodask.terms.space import is_density

_MEAN_FRAMES = 8
_PAIRS = 4
_MOST_HORIZONS = 3
# Short waves that keep less of their correlation than this over one frame are taken for noise.
_NO_MEMORY = 0.2
# The top two quarters of the wavenumbers are flat if their powers are within this factor. That can
# be told only if each has this many modes.
_FLAT, _FEWEST_MODES = 2, 6
# The longest horizon is the first at which fields keep under this share of a frame's correlation.
_FORGOTTEN = 0.5
# It fits this many times into the held-out frames, but may always be this long.
_FEWEST_FITS, _ALWAYS_ALLOWED = 4, 4
# A start keeps waves this far beyond the cut, since they still take part in what happens within it.
_HEADROOM = 1.5
# Each is a number of past frames, and the degree of the polynomial through them and the start.
_STENCILS = ((1, 1), (2, 2), (4, 4), (4, 2), (8, 3), (16, 3))


@dataclass(frozen=True)
class Survey:
    """`horizons` are in frames, and `rates` has an entry for each.

    Beyond its wavenumber in `cutoffs`, a field holds only white noise, whose variance is in
    `noise`. `stencils` give the rate of change of the fields that need it to start a forecast.
    """

    horizons: tuple[int, ...]
    means: Mapping[str, Means]
    rates: Mapping[int, Mapping[str, Rates]]
    cutoffs: Mapping[str, float]
    noise: Mapping[str, float]
    densities: tuple[str, ...]
    stencils: Mapping[str, tuple[int, int]]

    @property
    def lookback(self) -> int:
        return max((past for past, _ in self.stencils.values()), default=0)

    def view(self, whole: View, name: str) -> View:
        """What is scored of one field: no wave that is mostly noise."""
        return (
            View(whole.frames, self.cutoffs[name])
            if self.cutoffs.get(name, math.inf) < whole.limit
            else whole
        )

    def denoised(self, view: View, state: Arrays) -> Arrays:
        """A frame less the waves that hold only noise, which nonlinear terms would rectify."""
        result = dict(state)
        for name in self.cutoffs.keys() & state.keys() if view.is_as_recorded else ():
            gain = view.lattice.wavenumber <= _HEADROOM * self.cutoffs[name]
            result[name] = view.filtered(view.even(state[name]), gain).reshape(state[name].shape)
        return result

    def start(self, view: View, index: int, state: Arrays) -> Arrays:
        """The state from which a model runs, given frame `index`. It uses no later frame."""
        frames = view.frames
        if view.is_as_recorded:
            state = {
                n: view.mended(view.even(each)).reshape(each.shape) for n, each in state.items()
            }
        start = self.denoised(view, state)
        for name, (past, degree) in self.stencils.items():
            past = min(past, index)
            times = frames.time[index - past : index + 1]
            values = frames.read(index - past, index + 1, [name])[name]
            rate = np.tensordot(_weights(times, degree, times[-1], derivative=True), values, 1)
            start[f"dt({name})"] = self.denoised(view, {name: rate})[name]
        return start


def survey(
    runs: Sequence[Frames], split: Split, limit: float, second_rates: Sequence[str]
) -> Survey:
    """This runs in a task. A model that was fitted elsewhere leaves only held-out frames to see."""
    stretches = [each for each in split.fit if len(each) > 1] or list(split.test)
    views = [View(frames, limit) for frames in runs]
    names = list(runs[0].ranks)
    means, densities = _means(views, spread_starts(stretches, 0, _MEAN_FRAMES), names)
    if (past := _before_held_out(stretches, split)) != stretches:
        early = _means(views, spread_starts(past, 0, _MEAN_FRAMES), names)[0]
        means = {name: replace(each, local=early[name].local) for name, each in means.items()}
    stencils = {name: _stencil(runs, stretches, name) for name in second_rates}
    found = Survey((), means, {}, {}, {}, densities, stencils)
    rates: dict[int, dict[str, Rates]] = {}
    memories: list[np.ndarray] = []
    horizon = 1
    while starts := spread_starts(stretches, horizon, _PAIRS):
        read = [(views[run], *runs[run].read_pair(at, at + horizon)) for run, at in starts]
        if horizon == 1:
            found = _with_noise(found, read)
        spans = [float(np.ptp(runs[run].time[[at, at + horizon]])) for run, at in starts]
        read = [(view, found.denoised(view, first), last) for view, first, last in read]
        rates[horizon], memory = {}, []
        for name in names:
            pairs = [
                (found.view(view, name), (view.even(first[name]), view.even(last[name]), span))
                for (view, first, last), span in zip(read, spans, strict=True)
            ]
            rates[horizon][name] = Rates.fit(pairs, means[name])
            memory.append(_correlation((view, *pair[:2]) for view, pair in pairs))
        memories.append(np.array(memory))
        horizon *= 2
        forgotten = np.all(memories[-1] < _FORGOTTEN * memories[0])
        if forgotten or horizon > _longest(split, found.lookback):
            break
    chosen = np.linspace(0, len(rates) - 1, _MOST_HORIZONS if rates else 0).astype(int)
    horizons = tuple(2 ** int(power) for power in np.unique(chosen))
    return replace(found, horizons=horizons, rates={each: rates[each] for each in horizons})


def spread_starts(stretches: Sequence[Stretch], horizon: int, count: int) -> list[tuple[int, int]]:
    """Up to `count` evenly spread (run, frame), each with `horizon` more frames in its stretch."""
    edges = np.cumsum([0, *(max(len(each) - horizon, 0) for each in stretches)])
    places = np.unique(((np.arange(count) + 0.5) * edges[-1] / count).astype(int))
    return [
        (stretches[which].run, stretches[which].start + int(place - edges[which]))
        for place in places[places < edges[-1]]
        for which in [np.searchsorted(edges, place, "right") - 1]
    ]


def _before_held_out(stretches: list[Stretch], split: Split) -> list[Stretch]:
    """A mean pattern with later frames in it would foretell slow fields better than their law."""
    return [
        each
        for each in stretches
        if not any(held.run == each.run and held.start < each.start for held in split.test)
    ] or stretches


def _longest(split: Split, lookback: int) -> int:
    """The longest horizon that fits a held-out stretch, and several times into them all."""
    longest = max(each.stop - 1 - max(each.start - 1, lookback) for each in split.test)
    if longest < SHORTEST_STRETCH:
        return longest
    return min(longest, max(sum(map(len, split.test)) // _FEWEST_FITS, _ALWAYS_ALLOWED))


def _means(
    views: Sequence[View], starts: Sequence[tuple[int, int]], names: Sequence[str]
) -> tuple[dict[str, Means], tuple[str, ...]]:
    levels: dict[str, list[np.ndarray]] = {name: [] for name in names}
    sums: dict[str, np.ndarray] = {}
    lowest, count = dict.fromkeys(names, math.inf), 0
    for run, index in starts:
        view = views[run]
        alike = view.lattice == views[starts[0][0]].lattice
        count += alike
        for name, values in view.frames.read(index, index + 1, names).items():
            values = filled(view.even(values[0]))
            inside = values[:, view.inside]
            levels[name].append(inside.mean(axis=1).reshape(-1, *[1] * len(view.nodes)))
            lowest[name] = min(lowest[name], inside.min())
            if alike:
                sums[name] = sums.get(name, 0.0) + values
    means = {name: Means(np.mean(levels[name], axis=0), sums[name] / count) for name in names}
    frames = views[0].frames
    # A field named rho that swings far below zero is a departure from some mean.
    densities = tuple(
        name
        for name in names
        if not frames.ranks[name] and (name in frames.densities or is_density(name))
        if lowest[name] > -means[name].uniform.item() < 0
    )
    return means, densities


def _correlation(pairs: Iterable[tuple[View, np.ndarray, np.ndarray]]) -> float:
    each = []
    for view, *frames in pairs:
        first, last = (
            view.modes(view.lattice.fluctuation(one), view.known(frames)) for one in frames
        )
        if size := np.linalg.norm(first) * np.linalg.norm(last):
            each.append(np.vdot(first, last).real / size)
    return float(np.mean(each)) if each else 0.0


def _with_noise(found: Survey, read: Sequence[tuple[View, Arrays, Arrays]]) -> Survey:
    """White noise is flat over the upper half of the wavenumbers, and new in every frame."""
    lattice = read[0][0].lattice
    top = min(float(each.max()) for each in lattice.axis_wavenumbers)
    ratio = lattice.wavenumber / (top or math.inf)
    lower, upper = (ratio > 0.5) & (ratio <= 0.75), (ratio > 0.75) & (ratio <= 1)
    if read[0][0].frames.sigma or min(lower.sum(), upper.sum()) < _FEWEST_MODES:
        return found
    cutoffs, noise = {}, {}
    for name in found.means:
        modes = np.array(
            [
                [lattice.modes(filled(view.even(frame[name]))) for frame in pair]
                for view, *pair in read
                if view.lattice == lattice
            ]
        )
        power = (np.abs(modes) ** 2).sum(axis=2).mean(axis=(0, 1))
        shared = (modes[:, 0].conj() * modes[:, 1]).real.sum(axis=1).mean(axis=0)
        floor = float(power[upper].mean())
        flat = floor / _FLAT < power[lower].mean() < _FLAT * floor
        if flat and abs(shared[lower | upper].mean()) < _NO_MEMORY * floor:
            # The cut lies where the waves kept hold more signal than noise by the most.
            excess = np.cumsum(np.bincount(lattice.shell.ravel(), (power - 2 * floor).ravel()))
            cutoffs[name], noise[name] = (excess.argmax() + 0.5) * lattice.shell_width, floor
    return replace(found, cutoffs=cutoffs, noise=noise)


def _stencil(runs: Sequence[Frames], stretches: Sequence[Stretch], name: str) -> tuple[int, int]:
    """The polynomial through the past that best tells the next frame. Noise favours long ones."""
    longest = max(map(len, stretches))
    stencils = [each for each in _STENCILS if 2 * each[0] < longest] or [_STENCILS[0]]
    most = max(past for past, _ in stencils)
    errors = np.zeros(len(stencils))
    for run, index in spread_starts(stretches, most + 1, _PAIRS):
        values = runs[run].read(index, index + most + 2, [name])[name]
        times = runs[run].time[index : index + most + 2]
        for place, (past, degree) in enumerate(stencils):
            weights = _weights(times[-past - 2 : -1], degree, times[-1])
            guess = np.tensordot(weights, values[-past - 2 : -1], 1)
            errors[place] += np.nansum((guess - values[-1]) ** 2)
    return stencils[errors.argmin()]


def _weights(times: np.ndarray, degree: int, at: float, *, derivative: bool = False) -> np.ndarray:
    """What gives the value or the slope, at one time, of the least-squares polynomial."""
    if len(times) == 1:
        return np.array([0.0 if derivative else 1.0])
    span = times[-1] - times[0]
    powers = np.vander((times - at) / span, min(degree + 1, len(times)), increasing=True)
    solution = np.linalg.pinv(powers)
    return solution[1] / span if derivative else solution[0]
