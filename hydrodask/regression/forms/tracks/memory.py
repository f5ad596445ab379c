"""Whether what a law leaves of one step foretells later ones. If so, the law is not closed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hydrodask.regression.forms.tracks.effects import Channel, Effect
from hydrodask.regression.forms.tracks.rows import Rates, leftovers, rows_of, windows_of
from hydrodask.regression.forms.tracks.tally import Tally
from hydrodask.regression.forms.tracks.tracks import Tracks

# In frames. Errors of measurement reach a lag of one, so memory is counted from two.
LAGS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16])
_WIDTHS = np.where(LAGS >= 2, np.gradient(LAGS), 0)
_FEWEST_PAIRS = 30
# Windows this many frames apart share no position.
_APART = 3


@dataclass(frozen=True)
class Memory:
    """For each lag: the number of pairs, and the sums of some products along the tracks."""

    tally: Tally

    def __add__(self, other: "Memory") -> "Memory":
        return type(self)(self.tally + other.tally)

    @property
    def reached(self) -> np.ndarray:
        """Which lags the tracks are long enough for."""
        return self.tally.total[0] >= _FEWEST_PAIRS

    @property
    def longest(self) -> int:
        return int(LAGS[self.reached].max(initial=0))

    def means(self) -> np.ndarray:
        """Shaped (draw, product, lag), and 0 at lags that were not reached."""
        return self.tally.jackknife(
            lambda sums: sums[:, 1:] / np.maximum(sums[:, :1], 1) * self.reached
        )


class StepMemory(Memory):
    """Per axis, of the leftovers: step times later step, squared displacement, shared motion.

    Then a window's square, less what errors of position add, a later window's, and their product.
    """

    def diffusivity(self, interval: float) -> np.ndarray:
        """Draws of what the memory up to each lag adds to the diffusivity (Green and Kubo)."""
        return np.cumsum(self.means()[:, 0] * _WIDTHS, axis=1) / interval

    def disparity(self, interval: float) -> np.ndarray:
        """Draws of the variance of the diffusivity between particles, as far as it lasts."""
        early, late, both = np.moveaxis(self.means()[:, 3:], 1, 0)
        pairs = self.tally.total[0] * self.reached * (LAGS >= _APART)
        return (both - early * late) @ pairs / max(pairs.sum(), 1) / (2 * interval) ** 2


class StateMemory(Memory):
    """An earlier state times: a later window's leftover rate, its mean state, its first state."""

    def rate(self) -> np.ndarray:
        """Draws of how much faster the state decays than the law says, up to each lag."""
        means = self.means()
        left, state = means[:, 0], means[:, 1]
        excess, weight = (np.cumsum(state * each * _WIDTHS, axis=1) for each in (-left, state))
        return excess / np.maximum(weight, np.finfo(float).tiny)


def step_memory(tracks: Tracks, species: int, law: Rates) -> StepMemory:
    windows = windows_of(tracks, species)
    left = leftovers(tracks, windows, law)
    dimensions = len(left.first)
    step = np.full(tracks.step.shape, np.nan)
    step[:, windows[0]] = left.first
    a, b, squares = left.first, left.second, np.full(len(tracks.frame), np.nan)
    squares[windows[0]] = square = np.sum((a * a + b * b) / 2 + 2 * a * b, axis=0)
    travelled, tallies = np.zeros(left.first.shape), []
    for lag, later, alive in _followed(tracks, windows[0]):
        then = step.take(later, axis=1)
        travelled += then
        if lag in LAGS:
            products = [
                np.sum(left.first * then, axis=0),
                np.sum(travelled**2, axis=0),
                left.common,
                square,
                squares[later],
                square * squares[later] / dimensions,
            ]
            tallies.append(_tally(tracks, windows[0], np.array(products) / dimensions, alive))
    return StepMemory(_stacked(tallies))


def state_memory(tracks: Tracks, channel: Channel, law: Rates) -> StateMemory:
    batches = list(rows_of(tracks, channel, {}))
    if not batches:
        return StateMemory(Tally.blank(4, len(LAGS)))
    first = np.concatenate([rows.anchor.index for rows in batches])
    parts = [
        [rows.target - rows.predicted(law), -rows.mean(Effect("decay")), rows.anchor.state]
        for rows in batches
    ]
    values = np.concatenate(parts, axis=2)
    everywhere = np.full((*values.shape[:2], len(tracks.frame)), np.nan)
    everywhere[..., first] = values
    tallies = [
        _tally(tracks, first, np.sum(everywhere.take(later, axis=2) * values[2], axis=1), alive)
        for lag, later, alive in _followed(tracks, first)
        if lag in LAGS
    ]
    return StateMemory(_stacked(tallies))


def _followed(tracks: Tracks, first: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    later = first
    for lag in range(LAGS[-1] + 1):
        yield lag, later, later >= 0
        later = np.where(later >= 0, tracks.after[later], -1)


def _tally(tracks: Tracks, first: np.ndarray, products: np.ndarray, alive: np.ndarray) -> Tally:
    paired = alive & np.isfinite(products).all(axis=0)
    values = np.vstack([paired, np.where(paired, products, 0)])
    return Tally.of(values, tracks.block[tracks.frame[first]], tracks.group[first])


def _stacked(tallies: list[Tally]) -> Tally:
    return Tally(np.stack([tally.sums for tally in tallies], axis=-1), tallies[0].counts)
