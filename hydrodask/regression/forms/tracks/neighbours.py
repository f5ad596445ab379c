"""The fields of the other particles at a particle: a Gaussian sum, by way of a mesh."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter1d
from scipy.special import ndtr

from hydrodask.compiling import njit
from hydrodask.domain import Domain

CELLS_PER_WIDTH = 1.2
_FEWEST_CELLS = 4
_SLOPE = np.array([1, -8, 0, 8, -1]) / 12
# Beyond a side, room for the stencil of the slope.
_PADDING = 3


@dataclass(frozen=True)
class Mesh:
    """Sums of the Gaussian of this width, which is 1 in integral, for several frames at once.

    Nobody is seen beyond an open side. There the sum is divided by the share of the kernel in view.
    """

    domain: Domain
    width: float

    def spread(
        self, position: np.ndarray, frame: np.ndarray, weights: np.ndarray, frames: int
    ) -> np.ndarray:
        """Weights (channel, particle) to grids (frame, *cells, channel)."""
        sizes = self._sizes
        grids = np.zeros((frames, math.prod(sizes), len(weights)), np.float32)
        _deposit(position, frame, weights, *self._layout, grids)
        grids = grids.reshape(frames, *sizes, len(weights))
        for axis in range(len(sizes)):
            grids = self._smooth(grids, axis, axis + 1)
        return grids

    def at(
        self, grids: np.ndarray, position: np.ndarray, frame: np.ndarray, own: np.ndarray | None
    ) -> np.ndarray:
        """The sums (channel, particle), less what each particle added with its `own` weights."""
        values, overlap = self._gather(grids, position, frame)
        if own is not None:
            values -= overlap * own
        return values / self._in_view(position)[0]

    def slope_at(
        self, grids: np.ndarray, position: np.ndarray, frame: np.ndarray, density: np.ndarray
    ) -> np.ndarray:
        """The gradient of `density`, which `at` gave. A particle's own kernel is flat under it."""
        slopes = [
            correlate1d(grids[..., 0], _SLOPE / spacing, axis + 1, mode="wrap")
            for axis, spacing in enumerate(self._spacings)
        ]
        values, _ = self._gather(np.stack(slopes, axis=-1), position, frame)
        share, logarithmic_slope = self._in_view(position)
        return values / share - density * logarithmic_slope

    @property
    def _spacings(self) -> np.ndarray:
        lengths = np.array(self.domain.lengths)
        cells = np.ceil(CELLS_PER_WIDTH * lengths / self.width * (1 - 1e-9))
        return lengths / np.maximum(cells, _FEWEST_CELLS)

    @property
    def _paddings(self) -> np.ndarray:
        return np.where(self.domain.periodic, 0, _PADDING)

    @property
    def _sizes(self) -> tuple[int, ...]:
        cells = np.rint(self.domain.lengths / self._spacings).astype(int)
        return tuple((cells + 2 * self._paddings).tolist())

    @property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        lower = np.array(self.domain.bounds)[:, 0] - (self._paddings - 0.5) * self._spacings
        return lower, 1 / self._spacings, np.array(self._sizes), np.array(self.domain.periodic)

    def _smooth(self, values: np.ndarray, axis: int, place: int) -> np.ndarray:
        spacing = self._spacings[axis]
        # Sharing between nodes, there and back, already adds a variance of a third of a cell.
        cells = math.sqrt((self.width / spacing) ** 2 - 1 / 3)
        mode = "wrap" if self.domain.periodic[axis] else "constant"
        smooth = gaussian_filter1d(values, cells, place, mode=mode)
        smooth /= spacing
        return smooth

    def _gather(
        self, grids: np.ndarray, position: np.ndarray, frame: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        taps = np.empty((len(position), 2))
        for axis, size in enumerate(self._sizes):
            taps[axis] = self._smooth(np.eye(1, size)[0], axis, 0)[:2]
        values, overlap = np.zeros((grids.shape[-1], len(frame))), np.zeros(len(frame))
        flat = grids.reshape(len(grids), -1, grids.shape[-1])
        _interpolate(position, frame, flat, taps, *self._layout, values, overlap)
        return values, overlap

    def _in_view(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of each particle's kernel that is in view, and the slope of its logarithm."""
        if not self.domain.has_open_side:
            return np.ones(1), np.zeros(1)
        share, slope = np.ones(position.shape[1]), np.zeros(position.shape)
        for axis, bounds in enumerate(self.domain.bounds):
            for end, inward in enumerate((1, -1)):
                if self.domain.side(axis, end).is_open:
                    depth = inward * (position[axis] - bounds[end]) / self.width
                    near = np.flatnonzero(depth < 4)
                    depth = np.maximum(depth[near], 0)
                    seen = ndtr(depth)
                    share[near] *= seen
                    edge = np.exp(-(depth**2) / 2) / (math.sqrt(2 * math.pi) * self.width)
                    slope[axis, near] += inward * edge / seen
        return share, slope


@njit(cache=True, nogil=True, inline="always")
def _corners(
    position: np.ndarray,
    particle: int,
    lower: np.ndarray,
    per_length: np.ndarray,
    sizes: np.ndarray,
    periodic: np.ndarray,
    nodes: np.ndarray,
    shares: np.ndarray,
    fractions: np.ndarray,
) -> int:
    """Fill in the nodes around a particle and its share in each. Returns how many there are."""
    nodes[0], shares[0], count = 0, 1.0, 1
    for axis in range(len(sizes)):
        size = sizes[axis]
        place = (position[axis, particle] - lower[axis]) * per_length[axis]
        left = math.floor(place)
        fraction = fractions[axis] = place - left
        right = left + 1
        if left < 0 or right >= size:
            if not periodic[axis]:
                return 0
            left, right = left % size, right % size
        for corner in range(count):
            nodes[count + corner] = nodes[corner] * size + right
            shares[count + corner] = shares[corner] * fraction
            nodes[corner] = nodes[corner] * size + left
            shares[corner] *= 1 - fraction
        count *= 2
    return count


@njit(cache=True, nogil=True)
def _deposit(
    position: np.ndarray,
    frame: np.ndarray,
    weights: np.ndarray,
    lower: np.ndarray,
    per_length: np.ndarray,
    sizes: np.ndarray,
    periodic: np.ndarray,
    grids: np.ndarray,
) -> None:
    nodes, shares, fractions = np.empty(8, np.int64), np.empty(8), np.empty(3)
    for i in range(len(frame)):
        count = _corners(position, i, lower, per_length, sizes, periodic, nodes, shares, fractions)
        for channel in range(len(weights)):
            weight = weights[channel, i]
            for corner in range(count):
                grids[frame[i], nodes[corner], channel] += shares[corner] * weight


@njit(cache=True, nogil=True)
def _interpolate(
    position: np.ndarray,
    frame: np.ndarray,
    grids: np.ndarray,
    taps: np.ndarray,
    lower: np.ndarray,
    per_length: np.ndarray,
    sizes: np.ndarray,
    periodic: np.ndarray,
    values: np.ndarray,
    overlap: np.ndarray,
) -> None:
    """`overlap` is what a particle of weight 1 would find of itself."""
    nodes, shares, fractions = np.empty(8, np.int64), np.empty(8), np.empty(3)
    for i in range(len(frame)):
        count = _corners(position, i, lower, per_length, sizes, periodic, nodes, shares, fractions)
        if not count:
            continue
        for channel in range(len(values)):
            total = 0.0
            for corner in range(count):
                total += shares[corner] * grids[frame[i], nodes[corner], channel]
            values[channel, i] = total
        product = 1.0
        for axis in range(len(sizes)):
            apart = 2 * fractions[axis] * (1 - fractions[axis])
            product *= (1 - apart) * taps[axis, 0] + apart * taps[axis, 1]
        overlap[i] = product
