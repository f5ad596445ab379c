"""Spectra of stored fields, and the cut-offs that they suggest."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

from hydrodask.fields.bases import Basis
from hydrodask.fields.derivatives import read_frames
from hydrodask.fields.gaps import close_holes
from hydrodask.fields.smoothing import Window, mode_frequencies, mode_matrix
from hydrodask.geometry.parity import parities
from hydrodask.parallel import map_tasks
from hydrodask.storage.fields import FieldStore

_WINDOWS = 4
_PROBES = 256
_BINS = 48
# The share of a coarse-grained field's variation in time that the cut-off may discard.
_NEGLIGIBLE = 1e-3
# A spectrum has a knee if it sags this many e-folds below a pure exponential.
_KNEE_DEPTH = 2.0
# A floor falls this much more slowly than what came before it.
_FLAT = 0.15
_ALGEBRAIC_REACH = 5.0


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Power per mode against angular frequency or wavenumber, ascending."""

    frequency: np.ndarray
    power: np.ndarray

    def binned(self) -> "Spectrum":
        groups = np.array_split(np.arange(len(self.power)), min(_BINS, len(self.power)))
        frequency = np.array([self.frequency[group].mean() for group in groups])
        power = np.array([self.power[group].mean() for group in groups])
        return Spectrum(frequency, np.maximum(power, 1e-32 * power.max() + 1e-300))

    def knee(self, *, flat: bool = True) -> float | None:
        """Where a steep fall gives way to a floor of noise, or to any slower tail if not `flat`.

        Clean fields with sharp fronts have a slower tail too, and cutting that biases every term.
        """
        binned = self.binned()
        peak = int(binned.power.argmax())
        # The upper envelope, since a gap between modes that hold signal is no floor.
        level = np.log(np.maximum.accumulate(binned.power[::-1])[::-1][peak:])
        frequency = binned.frequency[peak:]
        sag = np.interp(frequency, frequency[[0, -1]], level[[0, -1]]) - level
        if sag.max() <= _KNEE_DEPTH:
            return None
        corners = [0, int(sag.argmax()), -1]
        falls, widths = -np.diff(level[corners]), np.diff(frequency[corners])
        sloping = falls[1] * widths[0] > _FLAT * falls[0] * widths[1]
        return None if flat and sloping else float(frequency[corners[1]])

    def holding(self, share: float) -> float:
        """The frequency below which this share of the power lies."""
        cumulative = np.cumsum(self.power)
        return float(self.frequency[np.searchsorted(cumulative, share * cumulative[-1])])

    def power_law(self) -> float | None:
        """The exponent of the decay above any floor of noise, if it is algebraic.

        The last thousandth of the power lies 3 times further out than the last tenth under an
        exponential, and 100 ** (1 / (a - 1)) times under a power law with exponent -a.
        """
        floor = np.median(self.power[-len(self.power) // 5 :])
        signal = Spectrum(self.frequency, np.where(self.power > 5 * floor, self.power - floor, 0))
        ratio = signal.holding(0.999) / max(signal.holding(0.9), self.frequency[:5].max())
        return -1 - math.log(100) / math.log(ratio) if ratio > _ALGEBRAIC_REACH else None


@dataclass(frozen=True, eq=False)
class Survey:
    """A look at a few windows of a record.

    Spectra sum the fields, each as a share of its own variation. `memory` is the correlation
    between successive frames, `activity` the variation in time over the fields' total power,
    `means` the mean of each scalar field, and `scales` the root mean square of each field.
    """

    temporal: Spectrum
    spatial: tuple[Spectrum, ...]
    memory: float
    activity: float
    means: dict[str, float]
    scales: dict[str, float]


def survey(store: FieldStore, windows: Sequence[Window], names: Collection[str]) -> Survey:
    chosen = np.unique(np.linspace(0, len(windows) - 1, _WINDOWS).round().astype(int))
    looks = map_tasks("measure spectra", _look, [windows[i] for i in chosen], store, tuple(names))
    longest = max(looks, key=lambda look: len(look.temporal.power)).temporal.frequency
    temporal = np.mean(
        [np.interp(longest, *vars(look.temporal).values()) for look in looks], axis=0
    )
    spatial = tuple(
        Spectrum(each[0].frequency, np.mean([one.power for one in each], axis=0))
        for each in zip(*(look.spatial for look in looks), strict=True)
    )
    return Survey(
        Spectrum(longest, temporal),
        spatial,
        float(np.mean([look.memory for look in looks])),
        max(look.activity for look in looks),
        {name: float(np.mean([look.means[name] for look in looks])) for name in looks[0].means},
        {name: float(np.mean([look.scales[name] for look in looks])) for name in looks[0].scales},
    )


def choose_cutoff(spectrum: Spectrum, *, coarse_grained: bool) -> tuple[float, str]:
    """The highest angular frequency to keep, and the reason in words."""
    choices = [(0.8 * spectrum.frequency[-1], "the spectrum has no tail of noise to cut")]
    if knee := spectrum.knee(flat=not coarse_grained):
        choices.append((knee, "there the spectrum's steep fall turns into a tail"))
    if coarse_grained:
        reason = f"faster modes hold only {_NEGLIGIBLE:.1%} of the variation in time"
        choices.append((spectrum.holding(1 - _NEGLIGIBLE), reason))
    cutoff, reason = min(choices)
    return float(max(cutoff, spectrum.frequency[min(5, len(spectrum.frequency) - 1)])), reason


def _look(window: Window, store: FieldStore, names: tuple[str, ...]) -> Survey:
    frames = read_frames(store, window.start, window.stop, names)
    time = store.time[window.start : window.stop]
    bases = Basis.for_each_axis(store.domain, store.nodes)
    stride = math.ceil((math.prod(map(len, store.nodes)) / _PROBES) ** (1 / len(bases)))
    known, weight = None, None
    if frames.masked is not None:
        frames = close_holes(frames, [time, *store.nodes])
    if frames.masked is not None and not frames.masked.any(axis=0).all():
        known = np.asarray(~frames.masked.any(axis=0))
        weight = _taper(known)
    temporal, spatial = [], []
    memory, activity, means, scales = [], [], {}, {}
    for name in dict.fromkeys(name for name, _ in frames.values):
        parts = {key[1]: values for key, values in frames.values.items() if key[0] == name}
        probes = np.concatenate([_probe(each, stride, known) for each in parts.values()], axis=1)
        change = probes - probes.mean(axis=0)
        variation = np.sum(change**2) + 1e-300
        temporal.append(_shares(np.sum((mode_matrix(time)[1:] @ change) ** 2, axis=1)))
        memory.append(1 - np.sum(np.diff(change, axis=0) ** 2) / (2 * variation))
        activity.append(variation / (np.sum(probes**2) + 1e-300))
        spatial.append([_shares(_spatial_power(parts, basis, weight)) for basis in bases])
        scales[name] = math.sqrt(np.mean(probes**2) * len(parts))
        if () in parts:
            means[name] = spatial_mean(parts[()], store)
    for name, (numerator, denominator) in frames.quotients.items():
        scales[name] = scales[numerator] / (scales[denominator] or 1.0)
    return Survey(
        Spectrum(mode_frequencies(time)[1:], np.mean(temporal, axis=0)),
        tuple(
            Spectrum(basis.wavenumbers()[1:], np.mean(each, axis=0))
            for basis, each in zip(bases, zip(*spatial, strict=True), strict=True)
        ),
        float(max(memory)),
        float(max(activity)),
        means,
        scales,
    )


def _taper(known: np.ndarray) -> np.ndarray:
    """A weight that falls smoothly to zero before any gap, whose edge would add a tail."""
    depth = distance_transform_edt(known)
    width = depth.max() / 8
    return gaussian_filter((depth > 4 * width).astype(float), width, mode="nearest")


def _probe(values: np.ndarray, stride: int, known: np.ndarray | None) -> np.ndarray:
    """Time series (frame, place) at a sparse lattice of nodes."""
    if known is not None:
        return values[:, known][:, :: math.ceil(known.sum() / _PROBES)]
    lattice = (slice(None), *(slice(None, None, stride),) * (values.ndim - 1))
    return values[lattice].reshape(len(values), -1)


def _spatial_power(
    parts: dict[tuple[int, ...], np.ndarray], basis: Basis, weight: np.ndarray | None
) -> np.ndarray:
    power = np.zeros(len(basis.wavenumbers()) - 1)
    for component, values in parts.items():
        # Not the first frame, which in a simulation is often plain noise.
        stride = math.ceil(len(values) / 8)
        few = values[stride // 2 :: stride]
        if weight is not None:
            few = weight * (few - np.sum(weight * few.mean(axis=0)) / weight.sum())
        parity = parities(component, values.ndim - 1)[basis.axis]
        modes = np.moveaxis(basis.analyse(few, basis.axis + 1, parity), basis.axis + 1, 0)
        power += np.sum(modes[-len(power) :].reshape(len(power), -1) ** 2, axis=1)
    return power


def spatial_mean(values: np.ndarray, store: FieldStore) -> float:
    mean = values.mean(axis=0)
    if store.domain.arena is not None:
        return float(np.average(mean, weights=store.domain.cell_volumes(store.nodes)))
    for nodes in store.nodes:
        mean = np.average(mean, axis=0, weights=np.gradient(nodes))
    return float(mean)


def _shares(power: np.ndarray) -> np.ndarray:
    return power / (power.sum() + 1e-300)
