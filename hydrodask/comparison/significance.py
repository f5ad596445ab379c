"""When one forecast is clearly better than another."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

# The chance of calling a difference clear when there is none. Every test of the verdict uses it.
LEVEL = 0.01
CLEAR_ERRORS = float(ndtri(1 - LEVEL))
# Solvers and interpolation err by up to this share of a field's change, so less is no difference.
NEGLIGIBLE = 0.01
# Where blocks are too few to show a difference, this share of an error still suggests one.
FAR_LESS = 0.8
# With fewer forecasts than this, the tiles of each one serve as blocks too.
_FEWEST_FORECASTS = 6
# A gain counts even if it is negligible, where it divides the error by this much.
_EXACTER = 10


@dataclass(frozen=True)
class Advantage:
    """The mean over blocks of (other - own) / (other + own) in squared error, and its margin."""

    mean: float
    margin: float

    @property
    def clear(self) -> bool:
        return self.mean > self.margin


def advantage(own: np.ndarray, other: np.ndarray, slack: np.ndarray) -> Advantage:
    """From squared errors shaped (forecasts, tiles). The other is excused as much as `slack`.

    Each block counts alike, so that the first frames of a decay do not decide alone.
    """
    if len(own) >= _FEWEST_FORECASTS:
        own, other, slack = (each.sum(axis=1) for each in (own, other, slack))
    total = own + other + slack
    used = total > 0
    shares = (other - own - slack)[used] / total[used]
    return Advantage(float(shares.mean()) if shares.size else 0.0, margin(shares))


def margin(samples: np.ndarray) -> float:
    """How far the mean of independent samples may lie from the truth, on one side."""
    if len(samples) < 2:
        return math.inf
    error = samples.std(ddof=1) / math.sqrt(len(samples))
    return float(stdtrit(len(samples) - 1, 1 - LEVEL) * error)


def negligible(own: Any, change: Any) -> np.ndarray:
    """The gain in squared error that does not count, given one's own and that of persistence.

    Less counts if it leaves a tenth of the other's error, as an exact law's gain does.
    """
    return np.clip(
        (_EXACTER**2 - 1) * own, (NEGLIGIBLE / _EXACTER) ** 2 * change, NEGLIGIBLE**2 * change
    )
