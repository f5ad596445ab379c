"""What is measured on fields. The same estimators serve the data and every simulation.

A frame maps field names to arrays shaped (*components, *grid) on a uniform grid. NaN is masked.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, spatial

from hydrodask.domain import Domain

Frame = dict[str, np.ndarray]

QUANTILES = (np.arange(128) + 0.5) / 128
PROBES = 256
# The fourth difference of white noise has this many times its variance.
FOURTH_DIFFERENCE_GAIN = 70


@dataclass(frozen=True)
class Lattice:
    """The grid on which data and simulations are compared.

    `domain` is the simulated one. `wraps` says along which axes the data are periodic. The others
    take a cosine transform, so that the jump between opposite edges does not count as a pattern.
    """

    domain: Domain
    shape: tuple[int, ...]
    wraps: tuple[bool, ...]

    @cached_property
    def nodes(self) -> tuple[np.ndarray, ...]:
        return tuple(self.domain.nodes(axis, size) for axis, size in enumerate(self.shape))

    @cached_property
    def axis_wavenumbers(self) -> tuple[np.ndarray, ...]:
        """|k| along each axis, in radians per length, shaped to broadcast over the modes."""
        along = [
            np.abs(2 * fft.fftfreq(size, 1 / size) if wraps else np.arange(size)) * np.pi / length
            for size, length, wraps in zip(self.shape, self.domain.lengths, self.wraps, strict=True)
        ]
        return tuple(np.meshgrid(*along, indexing="ij", sparse=True))

    @cached_property
    def wavenumber(self) -> np.ndarray:
        return np.sqrt(sum(k**2 for k in self.axis_wavenumbers))

    @property
    def shell_width(self) -> float:
        return 2 * np.pi / max(self.domain.lengths)

    @cached_property
    def shell(self) -> np.ndarray:
        # The offset keeps the half-integer cosine modes clear of rounding ties.
        return np.floor(self.wavenumber / self.shell_width + 0.501).astype(int)

    @property
    def shell_wavenumbers(self) -> np.ndarray:
        return np.arange(self.shell.max() + 1) * self.shell_width

    def flatten(self, values: np.ndarray) -> np.ndarray:
        """The same values shaped (components, *grid), whatever the rank."""
        return values.reshape(-1, *self.shape)

    def modes(self, values: np.ndarray, *, inverse: bool = False) -> np.ndarray:
        """The orthonormal transform of (components, *grid) values."""
        for axis, wraps in enumerate(self.wraps, start=1):
            forward, backward = (fft.fft, fft.ifft) if wraps else (fft.dct, fft.idct)
            values = (backward if inverse else forward)(values, axis=axis, norm="ortho")
        return values

    def fluctuation(self, values: np.ndarray) -> np.ndarray:
        """(components, *grid) departures from the spatial mean, and zero where masked."""
        values = self.flatten(values)
        seen = np.isfinite(values).all(axis=0)
        mean = values[:, seen].sum(axis=1) / max(seen.sum(), 1)
        return np.where(seen, values - mean.reshape(-1, *[1] * len(self.shape)), 0.0)

    def power(self, values: np.ndarray) -> np.ndarray:
        """The variance in each mode, summed over components."""
        modes = self.modes(self.fluctuation(values))
        return (np.abs(modes) ** 2).sum(axis=0) / self.wavenumber.size


@dataclass(frozen=True)
class Summary:
    """One field over one frame, or averaged over several.

    `wavelength` is 2π over the power-weighted mean of |k|, and 0 for a uniform field. `spectrum`
    is the variance per shell of wavenumber. `quantiles` are of the values of a scalar and of the
    magnitude of anything else. `flow` is |mean| / rms. `rotation` lies in [-1, 1].
    """

    mean: float
    std: float
    rms: float
    wavelength: float
    spectrum: np.ndarray
    quantiles: np.ndarray
    flow: float
    rotation: float | None = None
    peaks: float | None = None
    spacing: float | None = None


def summarise_frame(
    frame: Mapping[str, np.ndarray], lattice: Lattice, densities: Sequence[str]
) -> dict[str, Summary]:
    """A summary of each field that has any unmasked point."""
    summaries = {}
    for name, values in frame.items():
        rank = values.ndim - len(lattice.shape)
        flat = lattice.flatten(values)
        seen = flat[:, np.isfinite(flat).all(axis=0)]
        if not seen.size:
            continue
        magnitude = np.sqrt((seen**2).sum(axis=0))
        shown = magnitude if rank else seen[0]
        rms = float(np.sqrt(np.mean(magnitude**2)))
        power = lattice.power(values)
        moment = float((power * lattice.wavenumber).sum())
        peaks, spacing = _peaks(values, lattice) if name in densities else (None, None)
        density = frame[densities[0]] if densities else None
        summaries[name] = Summary(
            mean=float(shown.mean()),
            std=float(np.sqrt(seen.var(axis=1).sum())),
            rms=rms,
            wavelength=2 * np.pi * float(power.sum()) / moment if moment > 0 else 0.0,
            spectrum=np.bincount(lattice.shell.ravel(), power.ravel()),
            quantiles=np.sort(shown)[(QUANTILES * shown.size).astype(int)],
            flow=float(np.linalg.norm(seen.mean(axis=1))) / rms if rms else 0.0,
            rotation=_rotation(values, density, lattice) if rank == 1 else None,
            peaks=peaks,
            spacing=spacing,
        )
    return summaries


def pool(frames: Sequence[Mapping[str, Summary]]) -> dict[str, Summary]:
    """Summaries over many frames. Variances and powers are averaged, not their roots."""
    names = dict.fromkeys(name for frame in frames for name in frame)
    return {name: _pool([frame[name] for frame in frames if name in frame]) for name in names}


def _pool(parts: Sequence[Summary]) -> Summary:
    def average(key: str) -> float | None:
        values = [getattr(part, key) for part in parts if getattr(part, key) is not None]
        return float(np.mean(values)) if values else None

    powers = [part.spectrum.sum() for part in parts]
    moment = sum(
        power / part.wavelength
        for power, part in zip(powers, parts, strict=True)
        if part.wavelength
    )
    return Summary(
        mean=float(np.mean([part.mean for part in parts])),
        std=float(np.sqrt(np.mean([part.std**2 for part in parts]))),
        rms=float(np.sqrt(np.mean([part.rms**2 for part in parts]))),
        wavelength=float(sum(powers) / moment) if moment else 0.0,
        spectrum=np.mean([part.spectrum for part in parts], axis=0),
        quantiles=np.quantile([part.quantiles for part in parts], QUANTILES),
        flow=float(np.mean([part.flow for part in parts])),
        rotation=average("rotation"),
        peaks=average("peaks"),
        spacing=average("spacing"),
    )


def _peaks(density: np.ndarray, lattice: Lattice) -> tuple[float, float | None]:
    """The number of maxima one std above the mean, and the mean distance to the nearest one."""
    height = lattice.fluctuation(density)[0]
    edges = ["wrap" if wraps else "nearest" for wraps in lattice.wraps]
    summits = (height == ndimage.maximum_filter(height, size=3, mode=edges)) & (
        height > height.std()
    )
    # A flat top or a ridge is one peak.
    labels, count = ndimage.label(summits, np.ones((3,) * height.ndim))
    if count < 2:
        return float(count), None
    _, first = np.unique(labels[summits], return_index=True)
    lengths = np.array(lattice.domain.lengths)
    positions = np.argwhere(summits)[first] * lengths / lattice.shape
    # In a box three times too long, no image is nearer than a real neighbour.
    tree = spatial.KDTree(positions, boxsize=np.where(lattice.wraps, lengths, 3 * lengths))
    return float(count), float(tree.query(positions, k=2)[0][:, 1].mean())


def _rotation(vector: np.ndarray, density: np.ndarray | None, lattice: Lattice) -> float | None:
    """How much the flow circles, anticlockwise in the x-y plane.

    Between walls this is the correlation with a rigid rotation about the centre. Elsewhere there
    is no centre, and it is the correlation with a flow along the contours of the density.
    """
    if len(lattice.shape) < 2:
        return None
    if lattice.domain.mirrored[:2] == (True, True):
        x, y, *_ = np.meshgrid(*(n - n.mean() for n in lattice.nodes), indexing="ij")
        circling = np.stack([-y, x])
    elif density is not None and min(lattice.shape[:2]) > 1:
        steps = [nodes[1] - nodes[0] for nodes in lattice.nodes[:2]]
        along_x, along_y = np.gradient(density, *steps, axis=(0, 1))
        circling = np.stack([along_y, -along_x])
    else:
        return None
    seen = np.isfinite(circling + vector[:2]).all(axis=0)
    flow, circling = vector[:2, seen], circling[:, seen]
    norm = np.linalg.norm(flow) * np.linalg.norm(circling)
    return float((flow * circling).sum() / norm) if norm > 0 else 0.0


def probe(values: np.ndarray, lattice: Lattice) -> np.ndarray:
    """One field at a fixed scatter of points, for its temporal spectrum.

    A scalar loses its spatial mean, which would swamp the spectrum. A mean flow is dynamics.
    """
    scalar = values.ndim == len(lattice.shape)
    flat = lattice.fluctuation(values) if scalar else np.nan_to_num(lattice.flatten(values))
    size = lattice.wavenumber.size
    points = (np.arange(PROBES) * (np.sqrt(5) - 1) / 2 % 1 * size).astype(int)
    return flat.reshape(len(flat), size)[:, points].ravel()


def frequencies(time: np.ndarray) -> np.ndarray:
    """Angular frequencies from zero to the Nyquist frequency of the mean spacing."""
    return np.arange(len(time)) * np.pi / (time[-1] - time[0])


def temporal_spectrum(time: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Power at `frequencies(time)` of (time, probes) series: a Hann-windowed sum, for any times."""
    steps = np.gradient(time)
    phase = (time - time[0] + steps[0] / 2) / steps.sum()
    weights = np.sin(np.pi * phase) ** 2 * steps
    kernel = np.exp(-1j * np.outer(frequencies(time), time - time[0])) * weights / weights.sum()
    return (np.abs(kernel @ series) ** 2).mean(axis=1)


def transport_distance(abscissa: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """How far power must move, on average, to turn the shape of one spectrum into the other.

    The distance is relative to the mean of the two centroids, so it lies in [0, 2].
    """
    if not (first.sum() > 0 and second.sum() > 0):
        return 0.0 if first.sum() == second.sum() else 2.0
    first, second = first / first.sum(), second / second.sum()
    moved = np.abs(np.cumsum(first - second))[:-1] @ np.diff(abscissa)
    centroid = abscissa @ (first + second) / 2
    return float(moved / centroid) if centroid > 0 else 0.0


def misplaced_power(first: np.ndarray, second: np.ndarray) -> float:
    """The share of power that two temporal spectra put at different frequencies, in [0, 1].

    Both are blurred by half an octave first, so a line that is a little off still counts.
    """
    if not (first.sum() > 0 and second.sum() > 0):
        return float(first.sum() != second.sum())
    # The window spreads a static pattern over the first few frequencies; they count as one octave.
    octaves = np.log2(np.arange(len(first)) + 4)
    centres = np.arange(octaves[0] - 2, octaves[-1] + 2, 0.1)
    blur = np.exp(-2 * np.subtract.outer(centres, octaves) ** 2)
    gap = blur / blur.sum(axis=0) @ (first / first.sum() - second / second.sum())
    return float(np.abs(gap).sum() / 2)


def shape_distance(first: np.ndarray, second: np.ndarray) -> float:
    """The mean gap between two sets of quantiles, each scaled to zero mean and unit variance."""
    first, second = ((q - q.mean()) / (q.std() or 1.0) for q in (first, second))
    return float(np.abs(first - second).mean())


def squared_gap(first: np.ndarray, second: np.ndarray) -> float:
    """The mean squared difference where both are unmasked."""
    gap = (first - second)[np.isfinite(first) & np.isfinite(second)]
    return float(np.mean(gap**2)) if gap.size else 0.0
