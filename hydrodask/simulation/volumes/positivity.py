"""Keeps densities from going negative, without changing their mass."""

import numpy as np

from hydrodask.simulation.volumes.machine import kernel


@kernel
def restore(state: np.ndarray, rows: np.ndarray, free: np.ndarray, strides: np.ndarray) -> float:
    """Fill each negative cell from its neighbours, and what they lack from all the others.

    Returns the largest share of a density's mass that was moved.
    """
    worst = 0.0
    for row in rows:
        cells, moved, owed = state[row * free.size :], 0.0, 0.0
        for i in range(free.size):
            if not (cells[i] < 0 and free[i]):
                continue
            debt, nearby = -cells[i], 0.0
            for stride in strides:
                for j in (i - stride, i + stride):
                    nearby += cells[j] if free[j] and cells[j] > 0 else 0.0
            taken = min(debt, nearby)
            for stride in strides:
                for j in (i - stride, i + stride):
                    if free[j] and cells[j] > 0:
                        cells[j] *= 1 - taken / nearby
            cells[i], moved, owed = 0.0, moved + debt, owed + debt - taken
        if moved > 0:
            mass = 0.0
            for i in range(free.size):
                mass += cells[i] if free[i] else 0.0
            kept = 1 - owed / mass if mass > owed else 0.0
            for i in range(free.size):
                cells[i] *= kept if free[i] else 1.0
            worst = max(worst, moved / max(mass, moved))
    return worst
