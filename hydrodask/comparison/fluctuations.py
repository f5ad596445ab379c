"""The statistics of noisy fields, by octave of wavenumbers.

Each rests on two different frames, so that noise of measurement, which is new in every frame,
drops out. Only the noise that drives the fields is the model's to reproduce.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hydrodask.comparison.significance import margin
from hydrodask.comparison.view import View

# Particles are counted in boxes of these shares of each side.
BOXES = (1 / 16, 1 / 8, 1 / 4, 1 / 2)
# An octave counts as off by this factor at most, or one would outweigh all the others.
_MOST_OFF = 10

Pair = tuple[np.ndarray, np.ndarray]


def band_sums(view: View, near: Pair, far: Pair) -> np.ndarray:
    """Shaped (4, octaves): |a|² + |b|² and |a - b|² of successive and then distant frames."""
    rows = []
    for pair in (near, far):
        first, last = _modes(view, pair)
        for power in (np.abs(first) ** 2 + np.abs(last) ** 2, np.abs(first - last) ** 2):
            rows.append([power.sum(axis=0).ravel()[band].sum() for band in view.bands[1:]])
    return np.array(rows) / view.claimed.size


def box_sums(view: View, near: Pair) -> np.ndarray:
    """Shaped (1, boxes): the variance of the mean over a box of each size."""
    first, last = _modes(view, near)
    shared, lattice = (first.conj() * last).real.sum(axis=0), view.lattice
    variances = []
    for share in BOXES:
        gain = np.ones(lattice.shape)
        for wavenumber, length in zip(
            lattice.axis_wavenumbers, lattice.domain.lengths, strict=True
        ):
            gain = gain * np.sinc(wavenumber * share * length / (2 * np.pi)) ** 2
        variances.append((shared * gain).sum() / shared.size)
    return np.array([variances])


def structure_factor(sums: np.ndarray) -> np.ndarray:
    """The variance in each octave that lasts to the next frame."""
    return (sums[0] - sums[1]) / 2


def correlation_lost(sums: np.ndarray) -> np.ndarray:
    """The share of the correlation of successive frames that distant ones have lost."""
    with np.errstate(all="ignore"):
        near, far = sums[1] / sums[0], sums[3] / sums[2]
        return (far - near) / (1 - near)


def step_variance(sums: np.ndarray) -> np.ndarray:
    """Half the mean square by which each octave moves from the near frame to the distant one."""
    return structure_factor(sums) * correlation_lost(sums)


@dataclass(frozen=True)
class Profile:
    """One statistic of the data and of a simulation, with the margin of their difference."""

    data: np.ndarray
    model: np.ndarray
    margin: np.ndarray

    @classmethod
    def of(
        cls, statistic: Callable[[np.ndarray], np.ndarray], data: np.ndarray, model: np.ndarray
    ) -> "Profile":
        """From the sums of each block of time.

        The margin is a jackknife's over the recording. A true model scatters as much again.
        """
        count = len(data)
        left_out = [statistic(np.delete(data, block, 0).mean(axis=0)) for block in range(count)]
        margins = np.sqrt(2) * (count - 1) * np.array(list(map(margin, np.transpose(left_out))))
        return cls(statistic(data.mean(axis=0)), statistic(model.mean(axis=0)), margins)

    def factor(self, weights: np.ndarray) -> float:
        """By what factor the two differ beyond their scatter, as a weighted geometric mean.

        NaN if there is nothing to compare.
        """
        used = (self.data > 0) & (weights > 0) & np.isfinite(self.model + self.margin)
        if not used.any():
            return np.nan
        data, model, margins = self.data[used], self.model[used], self.margin[used]
        ratios = np.clip(model / data, 1 / _MOST_OFF, _MOST_OFF)
        gaps = np.maximum(np.abs(np.log(ratios)) - margins / data, 0)
        return float(np.exp(np.average(gaps, weights=weights[used])))


def _modes(view: View, pair: Pair) -> list[np.ndarray]:
    known = view.known(pair)
    return [
        view.modes(view.lattice.fluctuation(np.where(known, each, np.nan)), known) for each in pair
    ]
