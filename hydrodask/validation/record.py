"""What a record of data offers to compare with: a fixed number of frames, however long it is."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hydrodask.comparison.statistics import (
    Frame,
    Lattice,
    Summary,
    pool,
    probe,
    squared_gap,
    summarise_frame,
    temporal_spectrum,
)
from hydrodask.errors import InputError
from hydrodask.fields.resampling import nearest
from hydrodask.simulation.initial import closed, initial_state
from hydrodask.storage.fields import FieldStore
from hydrodask.storage.layout import field_dataset
from hydrodask.terms.space import is_density

LATE_FRAMES = 32
BURST_FRAMES = 64
FILM_FRAMES = 24
FORECASTS = 4
CHECKPOINTS = 6
MOST_NODES = 2**16

_SURVEY_FRAMES = 6
_FEWEST_FRAMES = 4
# How far the std may fall or rise between the halves of the late frames, in a steady record.
_DRIFT = (-0.05, 0.2)
# The grid for the search reaches this far beyond the wavenumber that holds nearly all variance.
_HEADROOM, _NEARLY_ALL = 1.5, 0.998
# Grids this small cost no more than coarser ones.
_CHEAP_NODES = 1024


@dataclass(frozen=True)
class Plan:
    """Which frames serve which statistic, as indices into the store, and the two grids.

    `cutoffs` is, for fields with white noise, the wavenumber beyond which there is nothing else.
    `floors` is the std below which a field has no pattern, and `sizes` its largest rms.
    """

    store: FieldStore
    names: tuple[str, ...]
    densities: tuple[str, ...]
    late: np.ndarray
    burst: np.ndarray
    film: np.ndarray
    checkpoints: np.ndarray
    forecasts: np.ndarray
    lag: int
    unseen: bool
    cutoffs: Mapping[str, float]
    floors: Mapping[str, float]
    sizes: Mapping[str, float]
    search_grid: tuple[int, ...]
    final_grid: tuple[int, ...]

    def lattice(self, shape: tuple[int, ...]) -> Lattice:
        return _lattice(self.store, shape)

    def frame(self, index: int, lattice: Lattice, *, masked: bool = True) -> Frame:
        return _frame(self.store, self.names, int(index), lattice, self.cutoffs, masked)


@dataclass(frozen=True)
class Reference:
    """The data's side of every comparison on one grid. States are filled; frames keep NaN.

    `hidden` marks the points that are masked in most late frames, and so in simulations too.
    `drift` is the relative change of each field's std between the halves of the late frames.
    """

    plan: Plan
    lattice: Lattice
    initial: Frame
    forecasts: tuple[tuple[Frame, Frame], ...]
    checkpoints: tuple[Frame, ...]
    summary: Mapping[str, Summary]
    temporal: Mapping[str, np.ndarray]
    minimum: Mapping[str, float]
    hidden: Mapping[str, np.ndarray]
    drift: Mapping[str, float]

    @property
    def steady(self) -> tuple[str, ...]:
        return tuple(name for name, each in self.drift.items() if _DRIFT[0] <= each <= _DRIFT[1])

    def has_pattern(self, name: str) -> bool:
        return self.summary[name].std > self.plan.floors[name]


def plan_record(store: FieldStore, names: tuple[str, ...], window: Sequence[float]) -> Plan:
    """Look at a few frames and decide what to compare. This runs in a task."""
    time = store.time
    count = len(time)
    if count < _FEWEST_FRAMES:
        raise InputError(
            f"The fields have {count} frames, and validation needs {_FEWEST_FRAMES} or more. "
            "Pass the whole record that the candidates were learned from."
        )
    own = tuple(max(len(nodes), 4) for nodes in store.nodes)
    shrink = min(1.0, (MOST_NODES / math.prod(own)) ** (1 / len(own)))
    lattice = _lattice(store, tuple(max(int(size * shrink + 1e-9), 4) for size in own))
    frames = [
        _frame(store, names, index, lattice, {}, True)
        for index in _spread(np.arange(count), _SURVEY_FRAMES)
    ]
    densities = tuple(name for name in names if _is_density(store, name, frames))
    summaries = [summarise_frame(frame, lattice, ()) for frame in frames]
    cutoffs, noise, floors, sizes, reach = {}, {}, {}, {}, 0.0
    for name in names:
        seen = [summary[name] for summary in summaries if name in summary]
        if not seen:
            raise InputError(
                f"The field {name!r} is masked everywhere, so nothing can validate it."
            )
        power = np.mean([lattice.power(frame[name]) for frame in frames], axis=0)
        cutoff, noise[name] = _white_floor(power, lattice)
        if cutoff is not None:
            cutoffs[name], power = cutoff, power * (lattice.wavenumber <= cutoff)
        sizes[name] = max(each.rms for each in seen)
        floors[name] = max(
            1e-3 * max(each.std for each in seen),
            1e-9 * sizes[name],
            2 * _counting_noise(store, name, seen[-1].mean),
        )
        reach = max(reach, _reach(power, lattice))

    later = np.flatnonzero(time > window[1])
    last_quarter = np.arange(min(3 * count // 4, count - _FEWEST_FRAMES), count)
    unseen = len(later) >= max(_FEWEST_FRAMES, count // 10)
    late = np.intersect1d(later, last_quarter) if unseen else last_quarter
    lag = _lag(store, names, noise)
    starts = np.arange(count - lag)
    outside = starts[(time[starts] > window[1]) | (time[starts + lag] < window[0])]
    stride = max(1, min(lag, len(late) // BURST_FRAMES))
    return Plan(
        store=store,
        names=names,
        densities=densities,
        late=late[:: -math.ceil(len(late) / LATE_FRAMES)][::-1],
        burst=late[::-stride][:BURST_FRAMES][::-1],
        film=_spread(np.arange(count), FILM_FRAMES),
        checkpoints=_spread(np.arange(count), CHECKPOINTS + 1)[1:],
        forecasts=_spread(outside if len(outside) >= count // 10 + 1 else starts, FORECASTS),
        lag=lag,
        unseen=unseen or bool(time[late[0]] > window[1] or time[-1] < window[0]),
        cutoffs=cutoffs,
        floors=floors,
        sizes=sizes,
        search_grid=_search_grid(lattice, reach),
        final_grid=lattice.shape,
    )


def observe(plan: Plan, shape: tuple[int, ...]) -> Reference:
    """Reduce the planned frames on one grid. This runs in a task."""
    lattice = plan.lattice(shape)
    summaries, minimum = [], dict.fromkeys(plan.densities, math.inf)
    masks = {name: np.zeros(shape) for name in plan.names}
    for index in plan.late:
        frame = plan.frame(index, lattice)
        summaries.append(summarise_frame(frame, lattice, plan.densities))
        for name, values in frame.items():
            masks[name] += np.isnan(lattice.flatten(values)).any(axis=0)
        for name in plan.densities:
            minimum[name] = float(np.fmin.reduce(frame[name], None, initial=minimum[name]))
    summary = pool(summaries)
    if absent := [name for name in plan.names if name not in summary]:
        raise InputError(
            f"The field {absent[0]!r} is masked everywhere after t = "
            f"{plan.store.time[plan.late[0]]:g}. Cut the record where its data end."
        )
    probes = [
        {name: probe(values, lattice) for name, values in plan.frame(index, lattice).items()}
        for index in plan.burst
    ]
    initial = plan.frame(0, lattice, masked=False)
    before, after = pool(summaries[: len(summaries) // 2]), pool(summaries[len(summaries) // 2 :])
    drifts = {n: after[n].std / before[n].std - 1 for n in after if n in before and before[n].std}
    return Reference(
        plan=plan,
        lattice=lattice,
        initial=initial,
        forecasts=tuple(
            (plan.frame(index, lattice, masked=False), plan.frame(index + plan.lag, lattice))
            for index in plan.forecasts
        ),
        checkpoints=tuple(plan.frame(index, lattice) for index in plan.checkpoints),
        summary=summary,
        temporal=temporal_spectra(plan, probes),
        minimum={name: min(low, float(initial[name].min())) for name, low in minimum.items()},
        hidden={
            name: hidden
            for name, count in masks.items()
            if (hidden := count > len(plan.late) / 2).any() and not hidden.all()
        },
        drift=drifts,
    )


def temporal_spectra(plan: Plan, probes: Sequence[Frame]) -> dict[str, np.ndarray]:
    time = plan.store.time[plan.burst]
    return {
        name: temporal_spectrum(time, np.array([each[name] for each in probes]))
        for name in probes[0]
    }


def _lattice(store: FieldStore, shape: tuple[int, ...]) -> Lattice:
    wraps = tuple(boundary == "periodic" for boundary in store.domain.boundaries)
    return Lattice(closed(store.domain), shape, wraps)


def _frame(
    store: FieldStore,
    names: Sequence[str],
    index: int,
    lattice: Lattice,
    cutoffs: Mapping[str, float],
    masked: bool,
) -> Frame:
    raw, nodes = store.read(index, index + 1, names), store.nodes
    dataset = field_dataset(raw, time=store.time[[index]], nodes=nodes, domain=store.domain)
    frame = initial_state(dataset, lattice.shape)[0]
    cells = np.ix_(*map(nearest, nodes, lattice.nodes))
    for name in names:
        values = np.nan_to_num(frame[name])
        if name in cutoffs:
            modes = lattice.modes(lattice.flatten(values)) * (lattice.wavenumber <= cutoffs[name])
            values = lattice.modes(modes, inverse=True).real.reshape(values.shape)
        if masked:
            values = np.where(np.isfinite(raw[name][0])[..., *cells], values, np.nan)
        frame[name] = values
    return frame


def _spread(indices: np.ndarray, count: int) -> np.ndarray:
    return np.unique(indices[np.linspace(0, len(indices) - 1, count).round().astype(int)])


def _is_density(store: FieldStore, name: str, frames: Sequence[Frame]) -> bool:
    """A field named rho that swings far below zero is a departure from some mean."""
    if store.ranks[name] or not (store.variable_attrs[name].get("density") or is_density(name)):
        return False
    values = np.nan_to_num([frame[name] for frame in frames])
    return bool(values.mean() > 0 and values.min() > -values.mean())


def _counting_noise(store: FieldStore, name: str, mean: float) -> float:
    """The std of the density of independent particles under the Gaussian kernel."""
    sigma = store.attrs.get("sigma")
    if not (sigma and store.variable_attrs[name].get("density")):
        return 0.0
    return math.sqrt(max(mean, 0) / (2 * math.sqrt(math.pi) * sigma) ** store.domain.dimensions)


def _white_floor(power: np.ndarray, lattice: Lattice) -> tuple[float | None, float]:
    """Where the spectrum sinks into a flat floor, if it does, and that floor's variance."""
    wavenumber = lattice.wavenumber
    top = min(float(k.max()) for k in lattice.axis_wavenumbers)
    bands = [
        power[(low * top < wavenumber) & (wavenumber <= (low + 0.2) * top)] for low in (0.5, 0.7)
    ]
    if min(band.size for band in bands) < 6:
        return None, 0.0
    lower, floor = (float(band.mean()) for band in bands)
    variance = floor * power.size
    if not (lower < 2 * floor and floor < 2 * lower and variance > 1e-4 * power.sum()):
        return None, 0.0
    modes = np.maximum(np.bincount(lattice.shell.ravel()), 1)
    excess = np.cumsum(np.bincount(lattice.shell.ravel(), power.ravel()) - 2 * floor * modes)
    last = int(np.argmax(excess))
    # Data that are noise throughout stay as they are.
    if excess[last] < variance / 10:
        return None, 0.0
    return (last + 0.5) * lattice.shell_width, variance


def _reach(power: np.ndarray, lattice: Lattice) -> float:
    held = np.cumsum(np.bincount(lattice.shell.ravel(), power.ravel()))
    return float(np.searchsorted(held, _NEARLY_ALL * held[-1]) * lattice.shell_width)


def _search_grid(lattice: Lattice, reach: float) -> tuple[int, ...]:
    if math.prod(lattice.shape) <= _CHEAP_NODES:
        return lattice.shape
    least = _CHEAP_NODES ** (1 / len(lattice.shape))
    shape = []
    for axis, (size, length) in enumerate(zip(lattice.shape, lattice.domain.lengths, strict=True)):
        needed = max(_HEADROOM * reach * length / np.pi, least)
        # Cutting off the series of an open axis would ring at its edges.
        opened = not lattice.wraps[axis] and lattice.domain.boundaries[axis] == "periodic"
        shape.append(size if opened else min(size, 8 * math.ceil(needed / 8 - 1e-9)))
    return tuple(shape)


def _lag(store: FieldStore, names: Sequence[str], noise: Mapping[str, float]) -> int:
    """The frames it takes for some field to change by half its std, as a power of two."""
    count, axes = len(store.time), tuple(range(-store.domain.dimensions, 0))
    longest = max(1, count // 8)
    starts = _spread(np.arange(count // 4, count - longest), 3)
    first = [store.read(index, index + 1, names) for index in starts]
    variances = {
        name: np.mean([np.ma.masked_invalid(f[name]).var(axis=axes).filled(0) for f in first])
        for name in names
    }
    lag = 1
    while 2 * lag <= longest:
        then = [store.read(index + lag, index + lag + 1, names) for index in starts]
        for name in names:
            change = np.mean(
                [squared_gap(a[name], b[name]) for a, b in zip(first, then, strict=True)]
            )
            white = noise[name] / store.domain.dimensions ** store.ranks[name]
            if change - 2 * white > max(variances[name] - white, 0) / 4:
                return lag
        lag *= 2
    return lag
