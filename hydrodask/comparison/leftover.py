"""How much of a model's errors could have been foreseen.

The errors of a complete law are news: nothing that was known before a forecast began predicts
them. So a challenger corrects each forecast by a linear combination, for each octave of
wavenumbers, of the last forecast's error and change and of the fields that followed it. These
come from earlier frames than the start, so noise in the start or the target cannot help it.

With Z those predictors and y the error, g = Zᵀy and W = (ZᵀZ)⁻¹, the challenger gains the sum of
g_a W g_b over pairs of different forecasts a and b. Leaving out a = b removes what it would gain
by fitting noise. The same sum for the fields' whole change is what there is to explain.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hydrodask.comparison.significance import CLEAR_ERRORS
from hydrodask.comparison.view import View, filled

# Predictors that others reproduce to this share of their size are left out.
_DEPENDENT = 1e-4
# No forecast counts for more than a thousand average ones, however little the fields then change.
_STILLEST = 1e-3


@dataclass(frozen=True)
class ChallengerSums:
    """One forecast, by octave: ZᵀZ, and Zᵀ times the model's error and the whole change.

    `size` is the squared change over the forecast before, by which this one is weighted.
    """

    gram: np.ndarray
    targets: np.ndarray
    size: float

    @classmethod
    def of(
        cls,
        view: View,
        predictors: Sequence[np.ndarray],
        error: np.ndarray,
        change: np.ndarray,
        known: np.ndarray,
        size: float,
    ) -> "ChallengerSums":
        columns = np.nan_to_num([*predictors, error, change])
        modes = view.modes(columns.reshape(-1, *known.shape), known) * view.resolved
        modes = modes.reshape(len(columns), -1, known.size)
        rows = (modes[..., band].reshape(len(columns), -1) for band in view.bands)
        grams = np.array([(each.conj() @ each.T).real for each in rows])
        return cls(grams[:, :-2, :-2], grams[:, :-2, -2:], size)


@dataclass(frozen=True)
class Leftover:
    """The foreseeable part of the model's errors, as a share of that of the fields' change.

    Chance alone could move the share by as much as `margin`.
    """

    share: float
    margin: float

    @classmethod
    def of(cls, forecasts: Sequence[ChallengerSums]) -> "Leftover | None":
        """None if nothing about the change can clearly be foreseen."""
        sizes = np.array([each.size for each in forecasts])
        if len(forecasts) < 2 or not sizes.any():
            return None
        weights = 1 / (sizes + _STILLEST * sizes.mean())
        pairs = np.zeros((2, len(forecasts), len(forecasts)))
        for band in range(max(len(each.gram) for each in forecasts)):
            have = [place for place, each in enumerate(forecasts) if band < len(each.gram)]
            gram = np.sum([weights[place] * forecasts[place].gram[band] for place in have], axis=0)
            pulls: np.ndarray = np.zeros((len(forecasts), *forecasts[0].targets.shape[1:]))
            for place in have:
                pulls[place] = weights[place] * forecasts[place].targets[band]
            pairs += np.einsum("aiy,ij,bjy->yab", pulls, _inverse(gram), pulls, optimize=True)
        pairs *= 1 - np.eye(len(forecasts))
        left, whole = pairs.sum(axis=(1, 2))
        chance = CLEAR_ERRORS * np.sqrt(2 * (pairs**2).sum(axis=(1, 2)))
        return cls(float(left / whole), float(chance[0] / whole)) if whole > chance[1] else None


def predictors_from(view: View, fields: Mapping[str, np.ndarray], name: str) -> list[np.ndarray]:
    """Every field, or its gradient or divergence, wherever that has the rank of the named one."""
    ranks, dimensions = view.frames.ranks, len(view.nodes)
    found = _gradient(view, fields[name])
    for other, values in fields.items():
        if ranks[other] == ranks[name] or dimensions == 1:
            found.append(values)
        if ranks[other] + 1 == ranks[name]:
            found.append(np.concatenate(_gradient(view, values)))
        elif ranks[other] - 1 == ranks[name]:
            parts = [np.split(each, dimensions) for each in _gradient(view, values)]
            found.append(np.sum([parts[axis][axis] for axis in range(dimensions)], axis=0))
    return found


def _gradient(view: View, values: np.ndarray) -> list[np.ndarray]:
    """Central differences, in any unit: the challenger scales each octave for itself."""
    values = filled(values)
    return [
        np.roll(values, -1, axis) - np.roll(values, 1, axis)
        if wraps or values.shape[axis] < 2
        else 2 * np.gradient(values, axis=axis)
        for axis, wraps in enumerate(view.lattice.wraps, start=1)
    ]


def _inverse(gram: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.diag(gram))
    scale = np.outer(*[np.where(sizes > 0, sizes, math.inf)] * 2)
    return np.linalg.pinv(gram / scale, _DEPENDENT**2, hermitian=True) / scale
