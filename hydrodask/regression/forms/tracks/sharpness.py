"""The error of measured headings, from the part of their correlation that no frame passes on.

An error shortens the mean of a measured heading. Instruments cannot see that: a swimmer just seems
faster along what is left.
"""

import math

import numpy as np

# Chance passes this many errors about once in ten thousand records.
_BEYOND_CHANCE = 4.0
# A correlation at lags 1, 2 and 3 is carried to lag 0 by a parabola or a line in its logarithm.
_PARABOLA, _LINE = np.array([3.0, -3.0, 1.0]), np.array([2.0, -1.0, 0.0])


def sharpness(headings: np.ndarray) -> float:
    """The mean cosine of the error, or 1 if none is clear, for a shape of (window, 4, axis)."""
    headings = headings[np.isfinite(headings).all(axis=(1, 2))]
    if len(headings) < 2:
        return 1.0
    products = np.sum(headings[:, :1] * headings[:, 1:], axis=2)
    if headings.shape[2] == 2:
        # In the frame of the mean rotation, which is no loss of memory.
        turned = headings @ np.array([1, 1j])
        turned = turned[:, 1:] * turned[:, :1].conj()
        products = (turned * np.exp(-1j * np.angle(turned.mean(axis=0)))).real
    means = products.mean(axis=0)
    if means.min() <= 0:
        return 1.0
    loss = -float(_PARABOLA @ np.log(means))
    chance = float(np.std(products @ (_PARABOLA / means))) / math.sqrt(len(products))
    # Where line and parabola part, headings turn too fast for either to reach lag 0.
    doubt = math.hypot(_BEYOND_CHANCE * chance, (_PARABOLA - _LINE) @ np.log(means))
    return math.exp(-loss / 2) if loss > doubt else 1.0
