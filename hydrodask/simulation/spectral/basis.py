"""The Fourier modes that a grid retains, on periodic axes and between walls.

A field between walls is continued by its mirror image, so a wall axis is a periodic axis of twice
the length on which each component is even (cosines) or odd (sines). The amplitude c of a mode
multiplies exp(i k·x), with x from the lower corner, so a derivative is i k on either kind of axis.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hydrodask.domain import Domain

# One entry per axis: 1 where a quantity changes sign in the wall's mirror, else 0.
Parity = tuple[int, ...]


@dataclass(frozen=True)
class ModeBasis:
    """The modes of `shape` nodes in `domain`, without those that symmetry repeats.

    Wall axes and the last periodic axis keep k >= 0. The Nyquist mode is dropped.
    """

    domain: Domain
    shape: tuple[int, ...]

    @functools.cached_property
    def walls(self) -> tuple[bool, ...]:
        return self.domain.mirrored

    @functools.cached_property
    def highest(self) -> tuple[int, ...]:
        pairs = zip(self.shape, self.walls, strict=True)
        return tuple(size - 1 if wall else (size - 1) // 2 for size, wall in pairs)

    @functools.cached_property
    def _halved_axis(self) -> int | None:
        return max((axis for axis, wall in enumerate(self.walls) if not wall), default=None)

    @functools.cached_property
    def _ranges(self) -> list[np.ndarray]:
        return [
            np.arange(0 if self.walls[axis] or axis == self._halved_axis else -top, top + 1)
            for axis, top in enumerate(self.highest)
        ]

    @property
    def size(self) -> int:
        return math.prod(map(len, self._ranges))

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """Integer mode numbers, (axes, modes)."""
        return np.stack([grid.ravel() for grid in np.meshgrid(*self._ranges, indexing="ij")])

    @functools.cached_property
    def wavevectors(self) -> np.ndarray:
        periods = np.array(self.domain.lengths) * np.where(self.walls, 2, 1)
        return self.numbers * (2 * np.pi / periods)[:, None]

    @functools.cached_property
    def reach(self) -> np.ndarray:
        """How far out each mode is: 0 for the mean, 1 at the edge of the retained block."""
        return np.max(np.abs(self.numbers) / np.maximum(self.highest, 1)[:, None], axis=0)

    @functools.cached_property
    def mirrors(self) -> np.ndarray:
        """The sign of each axis in every mirror image, (images, axes)."""
        return np.array(list(itertools.product(*[(1, -1) if w else (1,) for w in self.walls])))

    @functools.cached_property
    def conjugates(self) -> tuple[np.ndarray, np.ndarray]:
        """The modes whose complex conjugate is also kept, and where that conjugate is."""
        index = np.arange(self.size).reshape([len(span) for span in self._ranges])
        whole = tuple(axis for axis, span in enumerate(self._ranges) if span[0] < 0)
        plane = tuple(0 if axis == self._halved_axis else slice(None) for axis in range(index.ndim))
        return np.ravel(index[plane]), np.ravel(np.flip(index, whole)[plane])

    @functools.cached_property
    def multiplicity(self) -> np.ndarray:
        """How many modes of the full spectrum each stands for: mean(f²) = Σ multiplicity |c|²."""
        counts = np.full(self.size, 2.0)
        counts[self.conjugates[0]] = 1.0
        return counts * 2.0 ** np.count_nonzero(self.numbers[np.array(self.walls)], axis=0)

    def symbol(self, orders: Sequence[int]) -> np.ndarray:
        """What a derivative multiplies each amplitude by."""
        symbol = np.full(self.size, 1j ** (sum(orders) % 4))
        for wavenumbers, order in zip(self.wavevectors, orders, strict=True):
            if order:
                symbol *= wavenumbers**order
        return symbol

    def padded(self, degree: int) -> tuple[int, ...]:
        """The smallest quick grid on which products of `degree` factors do not alias."""
        needed = [
            (degree + 1) * top // (2 if wall else 1) + 1
            for top, wall in zip(self.highest, self.walls, strict=True)
        ]
        return tuple(_quick_size(max(pair)) for pair in zip(needed, self.shape, strict=True))


def _quick_size(least: int) -> int:
    """Sizes with few odd factors, for which FFTW's estimated plans are near its best."""
    return min(odd << (math.ceil(least / odd) - 1).bit_length() for odd in (1, 3, 5, 7, 9))
