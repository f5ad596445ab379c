"""A first look at the fitted frames: which waves they follow, and how noisy their steps are."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hydrodask.estimates.frames import Frames
from hydrodask.estimates.split import Stretch
from hydrodask.parallel import map_tasks
from hydrodask.regression.forms.increments.lattice import Lattice
from hydrodask.regression.forms.increments.reading import Clip, read_clip

# A step, with the two frames before it.
FEWEST_FRAMES = 5
# A wave that keeps less than this correlation from one frame to the next is not followed in time.
FOLLOWED = 0.5
# The roughness of a random walk is 0.29 and that of white noise is 1. Above this, frames pool.
_MOSTLY_MEASUREMENT = 0.6
_SMOOTH = 0.01
_POOLS = (1, 2, 4, 8, 16)
_SHELL_RATIO = 1.3
# A kernel has cut the amplitude to a third at this many inverse widths.
_KERNEL_BAND = 1.5
# No wave counts as more precise than this share of the mean square step, so that waves that hold
# nothing but rounding get no weight.
_FINEST_SHARE = 0.01
_FORGOTTEN = 0.1
_STILL = 1e-20
_NODE_FRAMES = 2**21
_MOST_CLIPS = 8


@dataclass(frozen=True)
class FieldSurvey:
    """`variance` is that of a step's noise in each shell of wavenumbers, `lowest` to `band`.

    `roughness` is the share of a step that looks like white noise, `quadrature` the relative error
    of integrating over it, `white` the wavenumber above which there is only measurement noise, and
    `divergence` the share of a vector's gradient that is divergence.
    """

    still: bool
    lowest: float
    band: float
    variance: np.ndarray
    roughness: float
    quadrature: float
    white: float
    divergence: float

    @property
    def smooth(self) -> bool:
        return self.roughness < _SMOOTH


@dataclass(frozen=True)
class Survey:
    """`pool` frames are averaged into one. Shell i holds the wavenumbers below `edges[i]`."""

    edges: np.ndarray
    pool: int
    fields: dict[str, FieldSurvey]

    def shells(self, wavenumber: np.ndarray) -> np.ndarray:
        return np.minimum(np.searchsorted(self.edges, wavenumber), len(self.edges) - 1)


def survey(runs: Sequence[Frames], stretches: Sequence[Stretch], names: Sequence[str]) -> Survey:
    """Every stretch holds at least FEWEST_FRAMES."""
    lattices = [Lattice(run) for run in runs]
    lowest, top = min(x.longest for x in lattices), max(x.wavenumber.max() for x in lattices)
    shells = math.ceil(math.log(top / lowest, _SHELL_RATIO)) + 1
    edges = lowest * np.r_[0.5, 1.05 * _SHELL_RATIO ** np.arange(shells)]
    limit = min(each.resolved for each in lattices)
    limit = min(limit, _KERNEL_BAND / runs[0].sigma) if runs[0].sigma else limit
    clips = _clips(runs, stretches)
    items = [(runs[run], each) for run, each in clips.items()]
    parts = map_tasks("survey frames", _measure, items, tuple(names), edges)
    pools = [pool for pool in _POOLS if all(pool in part for part in parts)]
    for pool in pools:
        sums = {name: np.sum([part[pool][name] for part in parts], axis=0) for name in names}
        fields = {name: _conclude(each, edges, limit) for name, each in sums.items()}
        if pool == 1:
            unpooled = fields
        moving = [each for each in fields.values() if not each.still]
        if all(each.band and each.roughness < _MOSTLY_MEASUREMENT for each in moving):
            break
        # Pooling that loses a field altogether went past the time in which that field forgets.
        if any(unpooled[name].band and not each.band for name, each in fields.items()):
            return Survey(edges, 1, unpooled)
    return Survey(edges, pool, fields)


def _clips(runs: Sequence[Frames], stretches: Sequence[Stretch]) -> dict[int, list[Stretch]]:
    """A few runs of frames, spread over the record, within a fixed cost."""
    nodes = max(math.prod(map(len, run.nodes)) for run in runs)
    frames = max(_NODE_FRAMES // nodes, 4 * FEWEST_FRAMES)
    length = int(np.clip(frames // 4, FEWEST_FRAMES, 8 * _POOLS[-1]))
    pieces = [
        Stretch(each.run, start, min(start + length, each.stop))
        for each in stretches
        for start in range(each.start, each.stop - FEWEST_FRAMES + 1, length)
    ]
    count = min(len(pieces), max(frames // max(map(len, pieces)), 4), _MOST_CLIPS * len(runs))
    clips: dict[int, list[Stretch]] = {}
    for index in np.linspace(0, len(pieces) - 1, count).round().astype(int):
        clips.setdefault(pieces[index].run, []).append(pieces[index])
    return clips


_SUMS = ("power", "varying", "lagged", "pairs", "steps", "fourth", "rows")


def _measure(
    item: tuple[Frames, list[Stretch]], names: tuple[str, ...], edges: np.ndarray
) -> dict[int, dict[str, np.ndarray]]:
    """For each pool and field, the _SUMS and the `_flow` by shell."""
    frames, stretches = item
    clips = [read_clip(frames, each.start, each.stop, names) for each in stretches]
    times = [frames.time[each.start : each.stop] for each in stretches]
    lattice = clips[0].lattice
    shells = np.minimum(np.searchsorted(edges, lattice.wavenumber), len(edges) - 1).ravel()
    longest = max(map(len, stretches))
    # Pooled frames must leave each stretch several steps.
    pools = [pool for pool in _POOLS if pool == 1 or 8 * pool <= longest]
    found: dict[int, dict[str, np.ndarray]] = {pool: {} for pool in pools}
    for name in names:
        spectra = [_spectra(clip, name) for clip in clips]
        count = sum(map(len, spectra))
        # The mean of a few frames would take their slow change with it.
        mean = sum(each.sum(axis=0) for each in spectra) / count * (count >= 4 * FEWEST_FRAMES)
        flow = sum(_flow(clip, name) for clip in clips) * np.ones((2, *lattice.wavenumber.shape))
        for pool in pools:
            sums = np.zeros((len(_SUMS), *lattice.wavenumber.shape))
            for each, time, clip in zip(spectra, times, clips, strict=True):
                present = pooled(clip.present, pool)
                sums += _sums(pooled(each, pool), pooled(time, pool), present, mean)
            rows = [np.bincount(shells, x.ravel(), len(edges)) for x in (*sums, *flow)]
            found[pool][name] = np.array(rows)
    return found


def pooled(values: np.ndarray, pool: int) -> np.ndarray:
    whole = len(values) // pool
    return np.asarray(values[: whole * pool].reshape(whole, pool, *values.shape[1:]).mean(axis=1))


def rough_part(values: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The highest divided difference of these waves, scaled to keep the size of white noise."""
    gaps = (time[:, None] - time) / np.ptp(time) + np.eye(len(time))
    weights = 1 / gaps.prod(axis=1)
    flat = np.ascontiguousarray(values).reshape(len(values), -1).view(float)
    return (weights / np.linalg.norm(weights) @ flat).view(complex).reshape(values.shape[1:])


def _spectra(clip: Clip, name: str) -> np.ndarray:
    lattice, values = clip.lattice, clip.values[name]
    return lattice.scale * lattice.transform(values.reshape(len(values), -1, *lattice.shape))


def _flow(clip: Clip, name: str) -> np.ndarray | float:
    """A vector's squared divergence and gradient. Successive frames share no measurement noise."""
    lattice, values = clip.lattice, clip.values[name][clip.present]
    if values.ndim != len(lattice.shape) + 2:
        return 0.0
    axes = np.eye(len(lattice.shape), dtype=int).tolist()
    gradient = np.array([lattice.transform(lattice.derivative(values, each)) for each in axes])
    divergence = np.einsum("iti...->t...", gradient)[:, None]
    squares = (_dot(x[:-1], x[1:]) for x in (divergence, *gradient))
    return np.array([next(squares), sum(squares)])


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray((a.real * b.real + a.imag * b.imag).sum(axis=(0, 1)))


def _sums(
    u: np.ndarray, time: np.ndarray, present: np.ndarray, mean: np.ndarray | float
) -> np.ndarray:
    sums = dict(zip(_SUMS, np.zeros((len(_SUMS), *u.shape[2:])), strict=True))
    pairs = np.flatnonzero((present[:-1] == 1) & (present[1:] == 1))
    early, late = u[pairs] - mean, u[pairs + 1] - mean
    sums["power"] += _dot(u[pairs], u[pairs])
    sums["varying"] += _dot(early, early)
    sums["lagged"] += _dot(early, late)
    sums["pairs"] += len(pairs) * u.shape[1]
    for first in range(len(u) - 4):
        if (present[first : first + 5] == 1).all():
            fourth = rough_part(u[first : first + 5], time[first : first + 5])[None]
            step = (u[first + 3] - u[first + 1])[None]
            sums["fourth"] += 2 * _dot(fourth, fourth)
            sums["steps"] += _dot(step, step)
            sums["rows"] += u.shape[1]
    return np.array(list(sums.values()))


def _conclude(totals: np.ndarray, edges: np.ndarray, limit: float) -> FieldSurvey:
    sums = dict(zip((*_SUMS, "div", "grad"), totals, strict=True))
    memory = _ratio(sums["lagged"], sums["varying"])
    lower = np.r_[0.0, edges[:-1]]
    # A wave of rounding errors alone can be as steady as any.
    felt = sums["steps"] > _STILL * sums["power"].sum()
    followed = np.flatnonzero((memory > FOLLOWED) & felt & (lower < limit))
    inside = slice(0, followed[-1] + 1 if len(followed) else 0)
    steps, rows = sums["steps"][inside].sum(), sums["rows"][inside].sum()
    variance = _ratio(sums["fourth"], sums["rows"]) + _FINEST_SHARE * _ratio(steps, rows)
    weighed = _ratio(sums["steps"], variance)[inside]
    # Simpson's rule errs by (rate × interval)⁴ / 180, and 2 (1 - memory) bounds the square.
    error = (2 * np.clip(1 - memory[inside], 0, 1 - FOLLOWED)) ** 2 / 180
    power = _ratio(sums["power"], sums["pairs"])
    floor = np.median(power[sums["pairs"] > 0][-3:]) if sums["pairs"].any() else 0.0
    signal = np.flatnonzero((np.abs(memory) > _FORGOTTEN) | (power > 2 * floor))
    return FieldSurvey(
        still=not felt.any(),
        lowest=float(2 * edges[0]),
        band=float(min(edges[followed[-1]], limit)) if len(followed) else 0.0,
        variance=variance,
        roughness=float(_ratio(_ratio(sums["fourth"], variance)[inside].sum(), weighed.sum())),
        quadrature=float(_ratio(weighed @ error, weighed.sum())),
        white=float(_SHELL_RATIO * edges[signal[-1]]) if len(signal) else math.inf,
        divergence=float(_ratio(sums["div"][inside].sum(), sums["grad"][inside].sum(), 1.0)),
    )


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)
