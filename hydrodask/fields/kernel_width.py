"""How the density looks at each kernel width, and the width to use when none is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyfftw.interfaces import scipy_fft as fftw

from hydrodask.domain import Domain
from hydrodask.storage.particles import ParticleStore

_FRAMES = 6
_CELLS = 2**16
_MOST_PARTICLES = 2_000_000
_WANTED_PER_KERNEL = 100
FEWEST_PER_KERNEL = 10
_WIDTHS_PER_SIDE = 6


@dataclass(frozen=True)
class WidthScan:
    """Measures of the coarse-grained density against σ.

    `per_kernel` is the weight of the others around a typical particle, with the kernel's peak as 1.
    `contrast` is the variance of the density over that of uncorrelated particles. `entropy` is the
    spectral entropy of the fluctuations, as a fraction of the unsmoothed particles'.
    """

    sigma: np.ndarray
    per_kernel: np.ndarray
    contrast: np.ndarray
    entropy: np.ndarray

    def particles_per_kernel(self, sigma: float) -> float:
        counts = np.log(np.maximum(self.per_kernel, 1e-3))
        return float(np.exp(np.interp(np.log(sigma), np.log(self.sigma), counts)))

    def width_holding(self, particles: float) -> float:
        counts = np.maximum.accumulate(self.per_kernel)
        return float(np.interp(particles, counts, self.sigma))

    def to_attrs(self) -> dict[str, Any]:
        return {name: values.tolist() for name, values in vars(self).items()}


def scan_widths(store: ParticleStore, domain: Domain) -> WidthScan:
    """From the power spectrum of a histogram of a few frames spread over the record."""
    lengths, dimensions = np.array(domain.lengths), domain.dimensions
    spacing = max((domain.volume / _CELLS) ** (1 / dimensions), lengths.max() / 4096)
    shape = tuple(np.maximum(np.round(lengths / spacing), 1).astype(int))
    frames = np.unique(np.linspace(0, len(store.time) - 1, _FRAMES + 1)[1:].astype(int))
    offsets = np.concatenate([[0], np.cumsum(store.count)])
    power, particles = np.zeros(shape), 0.0
    for frame in frames:
        histogram = np.zeros(shape)
        for start in range(offsets[frame], offsets[frame + 1], _MOST_PARTICLES):
            stop = min(start + _MOST_PARTICLES, offsets[frame + 1])
            positions = store.read_observations(int(start), int(stop), domain.axes)
            histogram += _histogram([positions[axis] for axis in domain.axes], domain, shape)
        power += fftw.dctn(histogram, norm="ortho") ** 2 * histogram.size
        particles += histogram.sum()
    # Normalised so that uncorrelated particles give 1 in every mode but the mean.
    structure = (power / max(particles, 1)).ravel()
    axes = [np.pi * np.arange(size) / length for size, length in zip(shape, lengths, strict=True)]
    squared = np.sum(np.square(np.meshgrid(*axes, indexing="ij")), axis=0).ravel()
    sigmas = np.geomspace(spacing, lengths.max() / 2, 24)
    rows = []
    for sigma in sigmas:
        kept = np.flatnonzero(squared * sigma**2 < 40)
        damping = np.exp(-squared[kept] * sigma**2 / 2)
        volume = (2 * np.pi * sigma**2) ** (dimensions / 2) / domain.volume
        smoothed = (structure[kept] * damping**2)[1:]
        rows.append(
            (
                volume * (structure[kept] - 1) @ damping,
                smoothed.sum() / (damping[1:] ** 2).sum(),
                _entropy(smoothed),
            )
        )
    per_kernel, contrast, entropy = np.array(rows).T
    return WidthScan(sigmas, per_kernel, contrast, entropy / max(_entropy(structure[1:]), 1e-12))


def choose_width(scan: WidthScan, domain: Domain) -> tuple[float, str]:
    """The σ to use, and the reason in words."""
    sigma = scan.width_holding(_WANTED_PER_KERNEL)
    reason = f"a kernel then holds about {_WANTED_PER_KERNEL} particles"
    usable = (scan.sigma >= scan.width_holding(2 * FEWEST_PER_KERNEL)) & (scan.sigma <= sigma)
    if usable.any() and scan.contrast[usable].max() > 2:
        clear = usable & (scan.contrast >= scan.contrast[usable].max() / 2)
        if not clear[usable][-1]:
            sigma = float(scan.sigma[clear].max())
            reason = "a wider kernel would halve the pattern's contrast against particle noise"
    if sigma > min(domain.lengths) / _WIDTHS_PER_SIDE:
        sigma = min(domain.lengths) / _WIDTHS_PER_SIDE
        reason = f"the box's shortest side must span {_WIDTHS_PER_SIDE} kernel widths"
    if domain.arena is not None:
        depth = domain.distance([domain.even_nodes(axis, 128) for axis in (0, 1)]).max()
        if sigma > depth / _WIDTHS_PER_SIDE:
            sigma = float(depth) / _WIDTHS_PER_SIDE
            reason = f"the arena must reach {_WIDTHS_PER_SIDE} kernel widths from its outline"
    return sigma, reason


def _histogram(positions: list[np.ndarray], domain: Domain, shape: tuple[int, ...]) -> np.ndarray:
    index = np.zeros(len(positions[0]), dtype=np.int64)
    inside = np.ones(len(index), dtype=bool)
    for axis, position in enumerate(positions):
        fraction = (position - np.float64(domain.bounds[axis][0])) / domain.lengths[axis]
        if domain.periodic[axis]:
            fraction %= 1
        inside &= np.abs(fraction - 0.5) < 0.5 + 1e-9
        cell = np.clip(np.nan_to_num(fraction) * shape[axis], 0, shape[axis] - 1).astype(np.int64)
        index = index * shape[axis] + cell
    return np.bincount(index[inside], minlength=int(np.prod(shape))).reshape(shape)


def _entropy(power: np.ndarray) -> float:
    share = power[power > 0] / max(power.sum(), 1e-300)
    return float(-share @ np.log2(share))
