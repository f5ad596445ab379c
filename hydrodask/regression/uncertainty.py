"""Errors and held-out scores from blocks large enough to be independent.

Neighbouring rows of a smooth field repeat each other, so treating them as independent makes errors
several times too small. Here the fit is repeated without one block at a time.
"""

import numpy as np

from hydrodask.regression.moments import Moments, least_squares, residual_power, sum_groups

# With fewer blocks than this, an error is itself uncertain by more than a fifth.
FEWEST_BLOCKS = 16
# In standard errors: a difference that is significant, and one that is firm.
SIGNIFICANT, FIRM = 2.0, 3.0
# Larger blocks are fewer, and so give a noisier error; they must show this much more variance.
_WORTH_MERGING = 1.05


def jackknife(blocks: np.ndarray) -> np.ndarray:
    """The covariance of the coefficients."""
    fits = least_squares(blocks.sum(axis=0) - blocks)
    spread = fits - fits.mean(axis=0)
    return spread.T @ spread * (len(blocks) - 1) / len(blocks)


def independent_blocks(moments: Moments) -> tuple[int, int]:
    """How many neighbours to merge in time and in space, as a key of `moments.partitions`.

    Each block pulls the coefficients its own way. While neighbours' pulls are correlated, merging
    them raises the variance that they imply; the blocks are sized where it stops rising.
    """
    total = moments.total
    coefficients = least_squares(total)
    pulls = moments.gram[:, :-1, -1] - moments.gram[:, :-1, :-1] @ coefficients
    scale = np.sqrt(np.diag(total)[:-1])
    strengths, directions = np.linalg.eigh(total[:-1, :-1] / np.outer(scale, scale))
    pulls = (pulls / scale) @ directions / np.sqrt(np.maximum(strengths, 1e-14))
    best, most = (1, 1), 0.0
    for factors, labels in sorted(moments.partitions.items(), key=lambda item: -item[1].max()):
        blocks = labels.max() + 1
        if blocks >= FEWEST_BLOCKS:
            variance = (sum_groups(pulls, labels) ** 2).sum() * blocks / (blocks - 1)
            if variance > _WORTH_MERGING * most:
                best, most = factors, variance
    return best


def effective_rows(total: np.ndarray, covariance: np.ndarray, rows: float) -> float:
    """How many independent rows would give errors of this size."""
    residual = residual_power(total, least_squares(total))
    spread = np.sum(total[:-1, :-1] * covariance)
    if not (residual > 0 and spread > 0):
        return rows
    return float(np.clip(len(covariance) * residual / spread, 2 * len(covariance), rows))
