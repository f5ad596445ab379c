"""What a few frames say of a recording. The work does not grow with the length of the record."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, ndimage

from hydrodask.comparison.statistics import FOURTH_DIFFERENCE_GAIN
from hydrodask.domain import Domain
from hydrodask.storage.fields import FieldStore
from hydrodask.storage.particles import ParticleStore

Arrays = dict[str, np.ndarray]

_PLACES = 12
# Values that are read in all, and nodes of a frame that are analysed.
_MOST_VALUES, _MOST_NODES = 20_000_000, 2**16
_PER_FRAME = 300_000
_TRACK_FRAMES, _TRACK_ROWS, _TRACKS = 60, 1_500_000, 120
_PIXELS_PER_SIGMA = 4
_LEAP = 5


@dataclass(frozen=True)
class Motion:
    """`tracks` are (time, axis). `step` is the median length of a step from frame to frame.

    `persistence` correlates successive steps: 1 when ballistic, 0 for a random walk, and down to
    -0.5 where errors of position dominate. `lost` is the share of tracks that end in each frame.
    """

    tracks: list[np.ndarray]
    step: float
    persistence: float
    lost: float


@dataclass(frozen=True)
class FieldGlance:
    """One field at `time`. `picture` is (*components, *grid), of the middle frame.

    `memory` correlates successive frames, `noise` is the white share of the variance, and `leak` is
    the change of the mean over the typical change at a point. `divergence` is relative to all
    first derivatives, and NaN but for vectors.
    """

    picture: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    wavelength: float
    memory: float
    noise: float
    leak: float
    divergence: float


@dataclass(frozen=True)
class Glance:
    """`points` are the positions (particle, axis) of each frame at `time`, if there are any."""

    domain: Domain
    time: np.ndarray
    nodes: Sequence[np.ndarray]
    fields: dict[str, FieldGlance]
    points: Sequence[np.ndarray] = ()
    motion: Motion | None = None


def places(frames: int, values_per_frame: float) -> np.ndarray:
    """Frames spread over the record, each with another after it."""
    count = int(np.clip(_MOST_VALUES / (2 * max(values_per_frame, 1)), 2, _PLACES))
    return np.unique(np.linspace(0, max(frames - 2, 0), count).round().astype(int))


def positions(store: ParticleStore, index: int, axes: Sequence[str]) -> np.ndarray:
    """(particle, axis). Of a very large frame, some stretches spread through it."""
    start, stop = (int(each) for each in store.offsets[index : index + 2])
    pieces = [(start, stop)]
    if stop - start > _PER_FRAME:
        firsts = np.linspace(start, stop - _PER_FRAME // 4, 4).astype(int).tolist()
        pieces = [(first, first + _PER_FRAME // 4) for first in firsts]
    parts = [store.read_observations(*piece, axes) for piece in pieces]
    points = np.column_stack([np.concatenate([each[a] for each in parts]) for a in axes])
    return points[np.isfinite(points).all(axis=1)].astype(float)


def of_particles(store: ParticleStore, domain: Domain, sigma: float) -> Glance:
    """Their density is a histogram, smoothed over σ."""
    indices = places(len(store.time), min(store.count.max(), _PER_FRAME) * domain.dimensions)
    most = round(_MOST_NODES ** (1 / domain.dimensions))
    shape = [int(np.clip(_PIXELS_PER_SIGMA * side / sigma, 8, most)) for side in domain.lengths]
    nodes = [
        np.linspace(*pair, 2 * n + 1)[1::2] for pair, n in zip(domain.bounds, shape, strict=True)
    ]
    inside, points = domain.inside(nodes), {}

    def smoothed(values: np.ndarray) -> np.ndarray:
        modes = ["wrap" if periodic else "reflect" for periodic in domain.periodic]
        return ndimage.gaussian_filter(values, sigma * np.divide(shape, domain.lengths), mode=modes)

    def density(index: int) -> Arrays:
        points[index] = wrapped(positions(store, index, domain.axes), domain)
        counts = np.histogramdd(points[index], shape, domain.bounds)[0]
        scale = store.count[index] / max(len(points[index]), 1) * math.prod(shape) / domain.volume
        weight = np.where(inside, smoothed(inside.astype(float)), np.nan)
        return {"rho": scale * smoothed(counts) / weight}

    fields = _measure(density, indices, len(store.time), nodes)
    shown = [points[index] for index in indices]
    return Glance(domain, store.time[indices], nodes, fields, shown, _motion(store, domain))


def of_fields(store: FieldStore, domain: Domain) -> Glance:
    shape = [len(each) for each in store.nodes]
    components = sum(domain.dimensions**rank for rank in store.ranks.values())
    indices = places(len(store.time), components * math.prod(shape) * store.chunk_frames)
    most = round(_MOST_NODES ** (1 / domain.dimensions))
    picks = tuple(slice(None, None, math.ceil(size / most)) for size in shape)

    def frame(index: int) -> Arrays:
        return {
            name: each[0][..., *picks].copy() for name, each in store.read(index, index + 1).items()
        }

    nodes = [each[pick] for each, pick in zip(store.nodes, picks, strict=True)]
    return Glance(
        domain, store.time[indices], nodes, _measure(frame, indices, len(store.time), nodes)
    )


def wrapped(points: np.ndarray, domain: Domain) -> np.ndarray:
    corner = np.array(domain.bounds)[:, 0]
    return np.where(domain.periodic, corner + (points - corner) % domain.lengths, points)


def _measure(
    read: Callable[[int], Arrays], indices: np.ndarray, frames: int, nodes: Sequence[np.ndarray]
) -> dict[str, FieldGlance]:
    now = [read(index) for index in indices.tolist()]
    then = [read(min(index + 1, frames - 1)) for index in indices.tolist()]
    return {name: _field(_stacked(now, name), _stacked(then, name), nodes) for name in now[0]}


def _stacked(frames: Sequence[Mapping[str, np.ndarray]], name: str) -> np.ma.MaskedArray:
    return np.ma.masked_invalid([frame[name] for frame in frames])


def _field(
    now: np.ma.MaskedArray, then: np.ma.MaskedArray, nodes: Sequence[np.ndarray]
) -> FieldGlance:
    space, rank = tuple(range(-len(nodes), 0)), now.ndim - 1 - len(nodes)
    mean = now.mean(space, keepdims=True)
    ripple, later = now - mean, then - then.mean(space, keepdims=True)
    variance = (ripple**2).mean()
    rough = [(np.ma.diff(now, 4, axis) ** 2).mean() for axis in space if now.shape[axis] > 4]
    change = then - now
    divergence = math.nan
    if rank == 1 and len(nodes) > 1:
        slopes = np.ma.masked_invalid(np.gradient(now.filled(np.nan), *nodes, axis=space))
        trace = np.ma.stack([slopes[axis, :, axis] for axis in range(len(nodes))]).sum(axis=0)
        divergence = math.sqrt(_ratio((trace**2).mean(), (slopes**2).mean() * len(nodes) ** 2))
    by_frame = mean.reshape(len(now), -1).filled(np.nan)
    return FieldGlance(
        picture=now[len(now) // 2].filled(np.nan),
        mean=np.linalg.norm(by_frame, axis=1) if rank else by_frame[:, 0],
        spread=np.sqrt((ripple**2).reshape(len(now), -1).mean(axis=1)).filled(np.nan),
        wavelength=_wavelength(ripple.filled(0), nodes),
        memory=_ratio((ripple * later).mean(), np.sqrt(variance * (later**2).mean())),
        noise=min(_ratio(min(rough, default=math.nan) / FOURTH_DIFFERENCE_GAIN, variance), 1.0),
        leak=math.sqrt(_ratio((change.mean(space) ** 2).mean(), (change**2).mean())),
        divergence=divergence,
    )


def _wavelength(ripple: np.ndarray, nodes: Sequence[np.ndarray]) -> float:
    """2π over the median wavenumber of the variance, which a floor of noise hardly moves."""
    space = tuple(range(-len(nodes), 0))
    power = (fft.dctn(ripple, axes=space, norm="ortho") ** 2).reshape(-1, *map(len, nodes)).sum(0)
    axes = [np.pi * np.arange(len(each)) / (len(each) * np.diff(each).mean()) for each in nodes]
    wavenumber = np.sqrt(sum(each**2 for each in np.ix_(*axes))).ravel()
    order = np.argsort(wavenumber)
    summed = np.cumsum(power.ravel()[order])
    return _ratio(2 * np.pi, wavenumber[order[np.searchsorted(summed, summed[-1] / 2)]])


def _ratio(above: Any, below: Any) -> float:
    top, bottom = (float(np.ma.filled(each, np.nan)) for each in (above, below))
    return top / bottom if bottom > 0 else math.nan


def _motion(store: ParticleStore, domain: Domain) -> Motion | None:
    frames = min(_TRACK_FRAMES, len(store.time), _TRACK_ROWS // max(int(store.count.max()), 1))
    if "id" not in store.variables or frames < 2:
        return None
    start = (len(store.time) - frames) // 2
    batch = store.read(start, start + frames, ["id", *domain.axes])
    points = np.column_stack([batch.columns[axis] for axis in domain.axes]).astype(float)
    ids, frame = batch.columns["id"], np.repeat(np.arange(frames), batch.count)
    known = np.flatnonzero((ids >= 0) & np.isfinite(points).all(axis=1))
    order = known[np.argsort(ids[known], kind="stable")]
    ids, frame, points = ids[order], frame[order], wrapped(points[order], domain)
    linked = (np.diff(ids) == 0) & (np.diff(frame) == 1)
    if not linked.any():
        return None
    steps = np.diff(points, axis=0)
    turns = np.where(domain.periodic, np.round(steps / domain.lengths), 0)
    steps -= turns * domain.lengths
    sizes = np.linalg.norm(steps, axis=1)
    step = float(np.median(sizes[linked]))
    # A few leaps, of swapped tracks or across the box, would outweigh all other steps.
    usual = linked & (sizes <= _LEAP * np.quantile(sizes[linked], 0.9))
    pairs = usual[1:] & usual[:-1]
    before, after = steps[:-1][pairs], steps[1:][pairs]
    tracks = np.split(points, np.flatnonzero(~usual | turns.any(axis=1)) + 1)
    tracks = [each for each in tracks if len(each) > 1]
    return Motion(
        tracks[:: math.ceil(len(tracks) / _TRACKS) or 1],
        step,
        _ratio(np.sum(before * after), np.sqrt(np.sum(before**2) * np.sum(after**2))),
        float(1 - linked.sum() / np.count_nonzero(frame < frames - 1)),
    )
