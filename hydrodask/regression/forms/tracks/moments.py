"""One channel's sums, and the coefficients and misfits that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydrodask.regression.forms.tracks.effects import Effect
from hydrodask.regression.forms.tracks.library import WIDER
from hydrodask.regression.forms.tracks.tally import FINITE_RANGE, FINITE_STEP, Tally, error

# Instruments that differ by less than this share of their square are the same instrument.
_SAME = 1e-10


@dataclass(frozen=True)
class Moments:
    """The products of instruments Z with [X, y, Z], for the effects X and the target y.

    Thorough sums have the wide instruments below Z, and the rough [X, y] to the right.
    """

    effects: tuple[Effect, ...]
    tally: Tally

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.effects, self.tally + other.tally)

    @cached_property
    def projected(self) -> np.ndarray:
        """[X, y] in an orthonormal basis of the instruments: the part that could be foreseen."""
        return self._project(self.tally.total)

    def chance(self, effects: Sequence[Effect]) -> float:
        """The misfit that noise alone leaves for each instrument, once these effects are fitted."""
        places = self.places(effects)
        rates = _least_squares(self.projected[:, places], self.projected[:, -1])

        def left(sums: np.ndarray) -> np.ndarray:
            projected = self._project(sums)
            return projected[..., -1] - projected[..., places] @ rates

        noise = np.mean(error(self.tally.jackknife(left)) ** 2) if len(self.projected) else 0.0
        return max(float(noise), np.finfo(float).tiny)

    def misfit(self, effects: Sequence[Effect]) -> float:
        """The mean square of the foreseeable rate that these effects leave unexplained."""
        return misfit(self.projected[:, self.places(effects)], self.projected[:, -1])

    def places(self, effects: Sequence[Effect]) -> list[int]:
        return [self._place[effect] for effect in effects]

    def fit(self, effects: Sequence[Effect]) -> dict[Effect, np.ndarray]:
        """Draws of each coefficient, with its statistical errors."""
        places = self.places(effects)
        draws = self._solve(places, [*places, len(self.effects)])
        return dict(zip(effects, draws.T, strict=True))

    def fit_thoroughly(self, effects: Sequence[Effect]) -> dict[Effect, np.ndarray]:
        """Draws of each coefficient in the limit of long waves, with its systematic errors too.

        The true kernel is no Gaussian of just our width. The bias of that falls as 1 / (1 + a²)
        with instruments a times as wide, and is extrapolated away. The correction counts as an
        error. So does half of what separates Simpson's rule from the trapezoid rule.
        """
        size, places = len(self.effects), np.array(self.places(effects), dtype=int)
        narrow = self._solve(places, [*places, size])
        wide = self._solve(size + places, [*places, size])
        rough = self._solve(size + places, [*(2 * size + 1 + places), 3 * size + 1])
        correction = (wide - narrow) * 2 / (WIDER**2 - 1)
        draws = wide + correction
        draws[FINITE_RANGE] += correction[0]
        draws[FINITE_STEP] += (wide[0] - rough[0]) / 2
        return dict(zip(effects, draws.T, strict=True))

    @cached_property
    def _place(self) -> dict[Effect, int]:
        return {effect: place for place, effect in enumerate(self.effects)}

    @cached_property
    def _basis(self) -> np.ndarray:
        size, count = len(self.effects), max(self.tally.count, 1)
        gram = self.tally.total[:size, size + 1 : 2 * size + 1] / count
        scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
        values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
        kept = values > _SAME * values.max(initial=0)
        return (vectors[:, kept] / np.sqrt(values[kept])).T * scale / count

    def _project(self, sums: np.ndarray) -> np.ndarray:
        size = len(self.effects)
        return self._basis @ sums[..., :size, : size + 1]

    def _solve(self, rows: Sequence[int] | np.ndarray, columns: Sequence[int]) -> np.ndarray:
        part = self.tally.part(*np.ix_(np.array(rows, dtype=int), np.array(columns, dtype=int)))
        diagonal = np.abs(np.diag(part.total))
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))

        def solve(sums: np.ndarray) -> np.ndarray:
            inverse = np.linalg.pinv(sums[..., :-1] * np.outer(scale, scale), _SAME)
            return scale * (inverse @ (scale[:, None] * sums[..., -1:]))[..., 0]

        return part.jackknife(solve)


def misfit(columns: np.ndarray, target: np.ndarray) -> float:
    left = target - columns @ _least_squares(columns, target)
    return float(left @ left)


def _least_squares(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(columns, axis=0)
    length = np.where(length > 0, length, np.inf)
    return np.linalg.lstsq(columns / length, target, np.sqrt(_SAME))[0] / length
