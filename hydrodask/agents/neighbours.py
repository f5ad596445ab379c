"""Sums over the neighbours of every particle in a periodic square, sixteen particles at a time.

Positions are 32-bit fractions of the box, so integer overflow takes the minimum image. Particles
are sorted into horizontal strips, and along x within each. Sixteen consecutive particles then find
all their neighbours in three contiguous runs, which are scanned without a branch.
"""

import numpy as np

from hydrodask.compiling import njit, vectorised

LANES = 16
# Bins along x per strip height. Finer bins trim the ends of each run.
BINS_PER_STRIP = 4


@njit(cache=True, nogil=True)
def sort_into_strips(
    positions: np.ndarray, count: int, strips: int
) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts the particles, and the runs to scan for each block once sorted.

    A row of the runs is (first particle of the block, start, stop). They cover every pair that is
    now closer than a strip is high.
    """
    bins = BINS_PER_STRIP * strips
    cells = np.empty(count, np.uint32)
    starts = np.zeros(strips * bins + 2, np.int64)
    for i in range(count):
        level = (np.int64(positions[1, i]) * strips) >> 32
        cells[i] = level * bins + ((np.int64(positions[0, i]) * bins) >> 32)
        starts[cells[i] + 2] += 1
    starts = np.cumsum(starts)
    order = np.empty(count, np.uint32)
    for i in range(count):
        order[starts[cells[i] + 1]] = i
        starts[cells[i] + 1] += 1

    runs = np.empty((6 * (count // LANES + strips), 3), np.int64)
    used = 0
    for strip in range(strips):
        end = starts[(strip + 1) * bins]
        for block in range(starts[strip * bins], end, LANES):
            low = cells[order[block]] - strip * bins - BINS_PER_STRIP
            high = cells[order[min(block + LANES, end) - 1]] - strip * bins + BINS_PER_STRIP + 1
            if high - low >= bins:
                low, high = 0, bins
            elif low < 0:
                low, high = low + bins, high + bins
            for shift in range(min(3, strips)):
                row = (strip + shift + strips - 1) % strips * bins
                runs[used] = block, starts[row + low], starts[row + min(high, bins)]
                used += 1
                if high > bins:
                    runs[used] = block, starts[row], starts[row + high - bins]
                    used += 1
    return order, runs[:used]


@vectorised("hydrodask.agents.simd_neighbours")
@njit(cache=True, nogil=True)
def sum_neighbours(
    positions: np.ndarray, values: np.ndarray, runs: np.ndarray, radius: float, sums: np.ndarray
) -> None:
    """Fill `sums` with the total of `values` within `radius` of each particle, itself included.

    All three arrays are (2, particles + LANES), and the radius is a fraction of the box.
    """
    radius2 = np.float32((radius * 2.0**32) ** 2)
    for index in range(len(runs)):
        block = runs[index, 0]
        # The last block of a strip spills into the next strip, whose turn comes later.
        if index == 0 or block != runs[index - 1, 0]:
            for lane in range(np.uint64(block), np.uint64(block + LANES)):
                sums[0, lane] = 0
                sums[1, lane] = 0
        for j in range(runs[index, 1], runs[index, 2]):
            for i in range(block, block + LANES):
                dx = np.float32(np.int32(np.int64(positions[0, i]) - np.int64(positions[0, j])))
                dy = np.float32(np.int32(np.int64(positions[1, i]) - np.int64(positions[1, j])))
                if dx * dx + dy * dy < radius2:
                    sums[0, i] += values[0, j]
                    sums[1, i] += values[1, j]
