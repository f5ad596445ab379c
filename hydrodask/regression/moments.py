"""The regression problem, reduced to one small Gram matrix per block of rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

# The blocks of a run whose rows are resampled one by one.
RANDOM_GROUPS = 64


@dataclass(frozen=True)
class BlockLayout:
    """One run's blocks: stretches of time by tiles of space, numbered with time slowest."""

    times: int
    tiles: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.times * math.prod(self.tiles)

    def merged(self, in_time: int, in_space: int) -> np.ndarray:
        """A label per block, shared by up to this many neighbours along each axis."""
        factors = (in_time, *(in_space,) * len(self.tiles))
        labels = np.zeros((), dtype=int)
        for size, factor in zip((self.times, *self.tiles), factors, strict=True):
            groups = max(size // factor, 1)
            labels = labels[..., None] * groups + np.arange(size) * groups // size
        return labels.ravel()


@dataclass(frozen=True, eq=False)
class Moments:
    """`gram[b]` is AᵀA over the rows of block b, where A is the term columns and then the target.

    Columns are not centred: the equations have no intercept, and the mean of stacked vector
    components would depend on the orientation of the axes.
    """

    gram: np.ndarray
    rows: np.ndarray
    layouts: tuple[BlockLayout, ...]

    @cached_property
    def total(self) -> np.ndarray:
        return self.gram.sum(axis=0)

    @property
    def run_labels(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.layouts)), [layout.size for layout in self.layouts])

    def with_gram(self, gram: np.ndarray) -> "Moments":
        """Other columns on the same rows."""
        return Moments(gram, self.rows, self.layouts)

    @cached_property
    def partitions(self) -> dict[tuple[int, int], np.ndarray]:
        """Block labels for each way to merge neighbours in time and space by powers of two."""
        return _partitions(self.layouts, (self.rows > 0).tobytes())


@lru_cache(maxsize=8)
def _partitions(
    layouts: tuple[BlockLayout, ...], occupancy: bytes
) -> dict[tuple[int, int], np.ndarray]:
    occupied = np.frombuffer(occupancy, dtype=bool)
    longest = max(layout.times for layout in layouts)
    widest = max(max(layout.tiles, default=1) for layout in layouts)
    partitions = {}
    for factors in product(_doublings(longest), _doublings(widest)):
        labels = np.concatenate(
            [layout.merged(*factors) + run * len(occupied) for run, layout in enumerate(layouts)]
        )
        # Only groups that hold rows get a number; an empty block adds nothing to the first.
        numbers = np.searchsorted(np.unique(labels[occupied]), labels)
        partitions[factors] = np.where(occupied, numbers, 0)
    return partitions


def sum_groups(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Sum the first axis over equal labels, which run from 0 with none absent."""
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(labels.max() + 1))
    return np.add.reduceat(values[order], starts, axis=0)


def moments_of_rows(columns: np.ndarray, target: np.ndarray, blocks: Sequence) -> Moments:
    """Moments of an explicit matrix. Each of `blocks` indexes the rows of one block."""
    terms = columns.shape[1]
    gram, rows = np.empty((len(blocks), terms + 1, terms + 1)), np.empty(len(blocks))
    for index, block in enumerate(blocks):
        left, right = columns[block], target[block]
        gram[index, :terms, :terms] = left.T @ left
        gram[index, :terms, terms] = gram[index, terms, :terms] = right @ left
        gram[index, terms, terms], rows[index] = right @ right, len(right)
    return Moments(gram, rows, (BlockLayout(len(blocks), ()),))


def residual_power(gram: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The sum of squared residuals of these coefficients, for one Gram matrix or a stack."""
    ones = np.ones((*coefficients.shape[:-1], 1))
    weights = np.concatenate([-coefficients, ones], axis=-1)
    return np.maximum(np.einsum("...i,...ij,...j->...", weights, gram, weights), 0)


def least_squares(gram: np.ndarray) -> np.ndarray:
    """The best coefficients for one Gram matrix or a stack, whatever the columns' scales."""
    normal, projection = gram[..., :-1, :-1], gram[..., :-1, -1]
    scale = np.sqrt(np.einsum("...ii->...i", normal))
    scale = np.where(scale > 0, scale, 1.0)
    scaled = normal / scale[..., :, None] / scale[..., None, :]
    # A column that vanishes on these rows gets 0, rather than making the matrix singular.
    scaled = scaled + 1e-15 * np.eye(scale.shape[-1])
    return np.linalg.solve(scaled, (projection / scale)[..., None])[..., 0] / scale


def _doublings(limit: int) -> list[int]:
    return [2**power for power in range(limit.bit_length())]
