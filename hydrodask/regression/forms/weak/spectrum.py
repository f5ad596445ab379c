"""The white noise in a record, and how far in frequency its signal rises above that noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import uniform_filter1d

from hydrodask.fields.derivatives import Component, read_frames
from hydrodask.fields.gaps import close_holes
from hydrodask.fields.smoothing import Window, plan_windows
from hydrodask.parallel import map_tasks
from hydrodask.regression.plan import Run, window_frames
from hydrodask.regression.subsets import MOST_NOISE
from hydrodask.storage.fields import FieldStore

_WINDOWS = 4
_FRAMES = 1024
_LINES = 2048
_DIFFERENCE_ORDER = 4
# Noise below this share of a field's variance is not worth correcting for.
_NO_NOISE = 1e-7
# The signal ends where the spectrum could be that of the noise, or where only this share is left.
_NEGLIGIBLE = 1e-3
# A spectrum below this share of a field's square is rounding.
_ROUNDING = 1e-24
# Nodes within this share of a step from an even grid are taken as they are.
_NEARLY_EVEN = 0.01


@dataclass(frozen=True)
class Band:
    """An angular frequency or wavenumber above which there is little signal, and what ends it."""

    limit: float
    reason: str


@dataclass(frozen=True)
class Content:
    """`noise` is each noisy component's standard deviation. `bands` are for time, then space."""

    noise: dict[Component, float]
    bands: tuple[Band, ...]


def measure_content(run: Run) -> Content:
    windows = plan_windows(run.store.time, run.span, window_frames(run.store, _FRAMES))
    longest = max(window.stop - window.start for window in windows)
    windows = [window for window in windows if 2 * (window.stop - window.start) >= longest]
    chosen = np.unique(np.linspace(0, len(windows) - 1, _WINDOWS).round().astype(int))
    looks = map_tasks("measure noise", _look, [windows[i] for i in chosen], run.store, run.names)
    variances = {
        key: np.mean([look.noise[key] ** 2 for look in looks if key in look.noise])
        for key in sorted({key for look in looks for key in look.noise})
    }
    bands = tuple(
        sorted(each, key=lambda band: band.limit)[len(each) // 2]
        for each in zip(*(look.bands for look in looks), strict=True)
    )
    return Content({key: math.sqrt(value) for key, value in variances.items()}, bands)


def noise_variance(values: np.ndarray, axes: Sequence[np.ndarray]) -> float:
    """The mean square of high differences along every axis at once, which a smooth field lacks.

    They are divided differences, scaled to pass white noise unchanged. NaN marks masked values.
    """
    # Scattered masks leave no room for a wide stencil.
    for most in range(_DIFFERENCE_ORDER, 0, -1):
        rough = values
        for axis, nodes in enumerate(axes):
            width = min(most + 1, len(nodes))
            places = np.lib.stride_tricks.sliding_window_view(nodes, width)
            gaps = (places[:, :, None] - places[:, None, :]) / np.ptp(nodes) * len(nodes)
            weights = 1 / (gaps + np.eye(width)).prod(axis=2)
            weights /= np.linalg.norm(weights, axis=1, keepdims=True)
            along = np.moveaxis(rough, axis, -1)
            summed = sum(weights[:, i] * along[..., i : i + len(places)] for i in range(width))
            rough = np.moveaxis(np.asarray(summed), -1, axis)
        known = rough[np.isfinite(rough)]
        if known.size >= min(rough.size / 4, 2000) and known.size:
            return float(np.mean(known**2))
    return 0.0


def _look(window: Window, store: FieldStore, names: tuple[str, ...]) -> Content:
    frames = read_frames(store, window.start, window.stop, names)
    axes = [store.time[window.start : window.stop], *store.nodes]
    periodic = [False, *store.domain.periodic]
    noise, bands = {}, [[Band(0.0, "the fields do not vary")] for _ in axes]
    for key, values in close_holes(frames, axes).values.items():
        known = values if frames.masked is None else np.where(frames.masked, np.nan, values)
        # A kernel leaves no white noise, and a ratio's noise is not that of its parts.
        white = "sigma" not in store.attrs and not frames.quotients
        variance = noise_variance(known, axes) if white else 0.0
        if variance > _NO_NOISE * values.var() > 0:
            noise[key] = math.sqrt(variance)
        for axis, nodes in enumerate(axes):
            bands[axis] += _band(np.moveaxis(values, axis, -1), nodes, variance, periodic[axis])
    return Content(noise, tuple(max(each, key=lambda band: band.limit) for each in bands))


def _band(values: np.ndarray, nodes: np.ndarray, floor: float, periodic: bool) -> list[Band]:
    """The band along the last axis, if anything varies along it."""
    # Importing scipy.signal would slow the start of every command.
    from scipy.signal import periodogram

    lines = values.reshape(-1, len(nodes))
    lines = lines[:: math.ceil(len(lines) / _LINES) | 1]
    even, step = np.linspace(nodes[0], nodes[-1], len(nodes), retstep=True)
    if np.abs(nodes - even).max() > _NEARLY_EVEN * step:
        # The nearest value would add steps to a clean field, and a high degree would amplify noise.
        lines = make_interp_spline(nodes, lines, 1, axis=1)(even)
    taper = "boxcar" if periodic else ("tukey", 0.5)
    cycles, density = periodogram(lines, window=taper, detrend="constant")
    frequency, power = 2 * np.pi * cycles[1:] / step, density.mean(axis=0)[1:] / 2
    power = uniform_filter1d(power, 1 + 2 * (len(power) // 128), mode="nearest")
    if power.max() <= max(MOST_NOISE * floor, _ROUNDING * np.mean(lines**2)):
        return []
    # Noise that differs from place to place leaves a floor above the mean one.
    floor = max(floor, float(np.median(power[len(power) // 2 :]))) if floor else 0.0
    above = np.flatnonzero(power > MOST_NOISE * floor)
    signal = np.cumsum(np.maximum(power - floor, 0)[: above.max(initial=0) + 1])
    last = int(np.searchsorted(signal, (1 - _NEGLIGIBLE) * signal[-1]))
    if last + 1 < len(signal):
        return [Band(frequency[last], f"finer detail holds only {_NEGLIGIBLE:.1%} of the signal")]
    return [Band(frequency[last], "finer detail is lost in the noise")]
