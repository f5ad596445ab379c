"""Kernel sums over one chunk of frames. Sums add, so a frame can be taken in parts."""

from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from hydrodask.fields.kernel import Kernel
from hydrodask.fields.weights import Recipe, rank_of
from hydrodask.storage.layout import FrameBatch

# Weights of this many particles stay in the processor's cache while they are spread.
_PIECE = 16_384
# In a volume it pays more to meet the particles of one cell together.
_VOLUME_PIECE = 2**18
# A velocity needs a particle within about 3σ; further out it would be a ratio of rounding errors.
_LEAST_DENSITY_IN_PEAKS = 0.01


@dataclass
class Sums:
    """`values` is (frame, species, channel, *grid).

    `unknown` holds, for each sum that has any, the density (frame, species, *grid) of particles
    whose weight is not known. `outside` counts, per frame, particles left out of the box.
    """

    values: np.ndarray
    outside: np.ndarray
    unknown: dict[str, np.ndarray] = field(default_factory=dict)

    def __add__(self, other: "Sums") -> "Sums":
        unknown = dict(self.unknown)
        for name, density in other.unknown.items():
            unknown[name] = unknown[name] + density if name in unknown else density
        return Sums(self.values + other.values, self.outside + other.outside, unknown)


def sum_frames(batch: FrameBatch, kernel: Kernel, recipe: Recipe) -> Sums:
    frames, offsets, channels = len(batch.time), batch.offsets, recipe.channels
    species = len(recipe.species)
    grids = [kernel.blank(frames, len(channels)) for _ in range(species)]
    unknown: dict[str, list[np.ndarray]] = {}
    outside = np.zeros(frames)
    piece = _VOLUME_PIECE if recipe.dimensions == 3 else _PIECE
    for start in range(0, offsets[-1], piece):
        columns = {name: column[start : start + piece] for name, column in batch.columns.items()}
        cells = kernel.locate([columns[axis] for axis in kernel.domain.axes])
        bounds = np.clip(offsets - start, 0, cells.shape[1])
        if cells.min() < 0:
            outside += np.diff(np.searchsorted(np.flatnonzero(cells.min(axis=0) < 0), bounds))
        weights = recipe.weights(columns)
        gaps = _clear_unknown(weights, recipe)
        for index in range(species):
            own = cells if species == 1 else np.where(columns["species"] == index, cells, -1.0)
            kernel.deposit(own, weights, bounds, grids[index])
            for name, gap in gaps.items():
                if name not in unknown:
                    unknown[name] = [kernel.blank(frames, 1) for _ in range(species)]
                kernel.deposit(own, gap, bounds, unknown[name][index])
    values = np.empty((frames, species, len(channels), *kernel.shape))
    for index, grid in enumerate(grids):
        for name in recipe.sums:
            own_channels = {key: i for i, (owner, key) in enumerate(channels) if owner == name}
            tensor = kernel.smooth_tensor({key: grid[:, i] for key, i in own_channels.items()})
            for key, i in own_channels.items():
                values[:, index, i] = tensor[key]
    densities = {
        name: np.stack([kernel.smooth(grid) for grid in each], axis=1)
        for name, each in unknown.items()
    }
    return Sums(values, outside, densities)


def to_fields(sums: Sums, kernel: Kernel, recipe: Recipe) -> dict[str, np.ndarray]:
    """Named arrays (frame, *components, *grid)."""
    floor = _LEAST_DENSITY_IN_PEAKS * kernel.peak
    fields = {}
    for index, suffix in enumerate(recipe.species):
        density = sums.values[:, index, 0]
        for name in recipe.sums:
            shape = (len(density), *(recipe.dimensions,) * rank_of(name), *kernel.shape)
            fields[name + suffix] = np.empty(shape)
        for channel, (name, component) in enumerate(recipe.channels):
            values = sums.values[:, index, channel]
            if name in sums.unknown:
                # A particle of unknown weight is given the mean of its neighbours.
                missing = sums.unknown[name][:, index]
                values = values * (1 + missing / (np.abs(density - missing) + floor))
            for equal in set(permutations(component)):
                np.moveaxis(fields[name + suffix], 0, len(equal))[equal] = values
        if "v" in recipe.names:
            masked = np.where(density > floor, density, np.nan)
            fields["v" + suffix] = fields["j" + suffix] / masked[:, None]
    return fields


def _clear_unknown(weights: np.ndarray, recipe: Recipe) -> dict[str, np.ndarray]:
    """Zero the weights that are not finite, and mark their particles for each sum."""
    if np.isfinite(weights.sum()):
        return {}
    gaps = {}
    for name in recipe.sums:
        rows = [row for row, (owner, _) in enumerate(recipe.channels) if owner == name]
        gap = ~np.isfinite(weights[rows]).all(axis=0)
        if gap.any():
            weights[np.ix_(rows, gap)] = 0
            gaps[name] = gap[None].astype(float)
    return gaps
