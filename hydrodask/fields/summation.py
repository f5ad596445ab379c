"""Kernel sums over one chunk of frames. Sums add, so a frame can be taken in parts."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from hydrodask.fields.definitions import Recipe, rank_of
from hydrodask.fields.kernel import Kernel
from hydrodask.storage.layout import FrameBatch

# Weights of this many particles stay in the processor's cache while they are spread.
_PIECE = 16_384
# In a volume it pays more to meet the particles of one cell together.
_VOLUME_PIECE = 2**18
# Fine grids of this size are still in the cache when they are smoothed.
_GROUP_BYTES = 2**19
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
    frames, offsets = len(batch.time), batch.offsets
    shape = (frames, len(recipe.species), len(recipe.channels))
    sums = Sums(np.empty((*shape, *kernel.shape)), np.zeros(frames))
    step = max(_GROUP_BYTES // (8 * math.prod((*shape[1:], *kernel.fine_shape))), 1)
    for first in range(0, frames, step):
        group = slice(first, min(first + step, frames))
        _sum_group(batch.columns, offsets[first : group.stop + 1], kernel, recipe, sums, group)
    return sums


def _sum_group(
    record: Mapping[str, np.ndarray],
    offsets: np.ndarray,
    kernel: Kernel,
    recipe: Recipe,
    sums: Sums,
    group: slice,
) -> None:
    """Fill the frames `group` of `sums`."""
    frames, channels, species = len(offsets) - 1, recipe.channels, len(recipe.species)
    grids = [kernel.blank(frames, len(channels)) for _ in range(species)]
    unknown: dict[str, list[np.ndarray]] = {}
    for start, stop in _pieces(offsets, _VOLUME_PIECE if recipe.dimensions == 3 else _PIECE):
        columns = {name: column[start:stop] for name, column in record.items()}
        cells = kernel.locate([columns[axis] for axis in kernel.domain.axes])
        bounds = np.minimum(np.maximum(offsets - start, 0), stop - start)
        if cells.min() < 0:
            outside = np.flatnonzero(cells.min(axis=0) < 0)
            sums.outside[group] += np.diff(np.searchsorted(outside, bounds))
        weights = recipe.weights(columns)
        gaps = _clear_unknown(weights, recipe)
        for index in range(species):
            own = cells if species == 1 else np.where(columns["species"] == index, cells, -1.0)
            kernel.deposit(own, weights, bounds, grids[index])
            for name, gap in gaps.items():
                if name not in unknown:
                    unknown[name] = [kernel.blank(frames, 1) for _ in range(species)]
                kernel.deposit(own, gap, bounds, unknown[name][index])
    for index, grid in enumerate(grids):
        for name in recipe.sums:
            own_channels = {key: i for i, (owner, key) in enumerate(channels) if owner == name}
            tensor = kernel.smooth_tensor({key: grid[:, i] for key, i in own_channels.items()})
            for key, i in own_channels.items():
                sums.values[group, index, i] = tensor[key]
    for name, each in unknown.items():
        if name not in sums.unknown:
            sums.unknown[name] = np.zeros(sums.values[:, :, 0].shape)
        sums.unknown[name][group] = np.stack([kernel.smooth(grid) for grid in each], axis=1)


def _pieces(offsets: np.ndarray, most: int) -> Iterator[tuple[int, int]]:
    """Runs of whole frames. A larger frame is cut from its own start, so alike in any chunk."""
    start = int(offsets[0])
    while start < offsets[-1]:
        stop = int(offsets[np.searchsorted(offsets, start + most, "right") - 1])
        stop = stop if stop > start else start + most
        yield start, stop
        start = stop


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
