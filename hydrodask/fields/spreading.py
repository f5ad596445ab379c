"""The hot loop of coarse-graining: particles onto a fine grid, by B-splines of order 8."""

from math import comb, factorial

import numpy as np

from hydrodask.compiling import njit, vectorised

ORDER = 8
# A particle in cell i touches nodes i .. i + 7, and node m sits at m - NODE_SHIFT cells.
NODE_SHIFT = ORDER // 2 - 1


def spline_coefficient(power: int, lane: int) -> float:
    """Coefficient of t**power in the cardinal B-spline at t + 7 - lane, for 0 <= t < 1."""
    degree, shift = ORDER - 1, ORDER - 1 - lane
    pieces = (
        (-1) ** j * comb(ORDER, j) * (shift - j) ** (degree - power) for j in range(shift + 1)
    )
    return comb(degree, power) * sum(pieces) / factorial(degree)


_COEFFICIENTS = np.array(
    [[spline_coefficient(power, lane) for lane in range(ORDER)] for power in range(ORDER)]
)


@njit(cache=True, nogil=True, fastmath={"contract"})
def to_cells(
    position: np.ndarray, lower: float, spacing: float, cells: int, periodic: bool, out: np.ndarray
) -> None:
    """Positions in units of cells, within [0, cells]; -1 marks one outside the grid."""
    scale, wraps = 1.0 / spacing, 1.0 / cells if periodic else 0.0
    for i in range(position.size):
        cell = (position[i] - lower) * scale
        cell -= cells * np.floor(cell * wraps)
        # A particle on the very edge must not be lost to rounding. NaN fails both tests.
        inside = (cell > -1e-6) & (cell < cells + 1e-6)
        out[i] = max(cell, 0.0) if inside else -1.0


@vectorised("hydrodask.fields.simd_spreading")
@njit(cache=True, nogil=True)
def spread(
    cells: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    grids: np.ndarray,
    shape: np.ndarray,
) -> None:
    """Add weights (channel, particle) at cells (axis, particle) to grids (frame, channel, node).

    Frame f holds particles offsets[f]:offsets[f + 1]. `shape` is the grid that `node` flattens.
    """
    dimensions = cells.shape[0]
    # Missing axes come first, and have one node of weight 1.
    first = 3 - dimensions
    sizes, reach, corner = np.ones(3, np.int64), np.ones(3, np.int64), np.zeros(3, np.int64)
    sizes[first:], reach[first:] = shape, ORDER
    splines = np.ones((3, ORDER))
    for frame in range(offsets.size - 1):
        for i in range(offsets[frame], offsets[frame + 1]):
            if cells[:, i].min() < 0:
                continue
            for axis in range(first, 3):
                corner[axis] = int(cells[axis - first, i])
                fraction = cells[axis - first, i] - corner[axis]
                for lane in range(ORDER):
                    value = 0.0
                    for power in range(ORDER - 1, -1, -1):
                        value = value * fraction + _COEFFICIENTS[power, lane]
                    splines[axis, lane] = value
            for channel in range(weights.shape[0]):
                for a in range(reach[0]):
                    for b in range(reach[1]):
                        start = ((corner[0] + a) * sizes[1] + corner[1] + b) * sizes[2] + corner[2]
                        scale = weights[channel, i] * splines[0, a] * splines[1, b]
                        for c in range(ORDER):
                            grids[frame, channel, start + c] += scale * splines[2, c]


@njit(cache=True, nogil=True, fastmath={"contract"})
def unit_vectors(angle: np.ndarray, cosine: np.ndarray, sine: np.ndarray) -> None:
    """Cosine and sine to 1e-12, in a loop that vectorises, as calls to libm do not."""
    for i in range(angle.size):
        turns = angle[i] * (0.5 / np.pi)
        quarter = (turns - np.floor(turns + 0.5)) * (0.5 * np.pi)
        square = quarter * quarter
        s, c = 1.0, 1.0
        for n in range(14, 0, -2):
            s = 1.0 - square * s * (1.0 / (n * (n + 1)))
            c = 1.0 - square * c * (1.0 / (n * (n - 1)))
        s *= quarter
        s, c = 2.0 * s * c, c * c - s * s
        sine[i], cosine[i] = 2.0 * s * c, c * c - s * s
