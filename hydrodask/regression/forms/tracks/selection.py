"""Which effects a law needs, and over what range the neighbours act."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from hydrodask.regression.forms.tracks.effects import Effect
from hydrodask.regression.forms.tracks.moments import Moments, misfit
from hydrodask.regression.forms.tracks.tally import error

# Chance passes this about once in ten thousand tries, and a library holds up to a hundred.
SIGNIFICANT = 4.0
# Once a uniform vector is established, its other components are no longer one try in a hundred.
_SIGNIFICANT_COMPONENT = 2.5
# A kernel that is a little off leaves a trace of every neighbouring effect, below this share.
LEAST_SHARE = 0.005
# Of two effects that fit about equally well, the simpler is taken.
_PRICE_OF_A_FACTOR = 1.25
_MOST_EFFECTS = 12
_TRIED_AT_ONCE = 6
_WIDE = 0.8

Matters = Callable[[Effect, float], bool]


@dataclass(frozen=True)
class Selector:
    """An effect is kept if it is significant, `matters` to the fields, and explains its `share`.

    That is a share of what all the effects that vary explain beyond the constants.
    """

    moments: Moments
    matters: Matters
    share: float = LEAST_SHARE

    def laws(self) -> list[tuple[list[Effect], float]]:
        """Laws with their chi-squares, best first once each effect has paid its price.

        Near a steady state, the density tells a particle where it is. So one search starts from
        effects of place alone, and one from those of neighbours alone.
        """
        effects, found = self.moments.effects, {}
        for by_neighbours in (False, True):
            pool = [e for e in effects if e.is_constant or bool(e.degree) == by_neighbours]
            chosen = self._grown(self._grown(self._constants, pool), effects)
            chosen = sorted(self._pruned(chosen, constants=True), key=effects.index)
            found[frozenset(chosen)] = chosen
        best = min(found.values(), key=self.moments.misfit)
        unit = max(self.moments.chance(best), self.share * self._explained(best) / SIGNIFICANT**2)
        scored = [(law, self.moments.misfit(law) / unit) for law in found.values()]
        return sorted(scored, key=lambda pair: pair[1] + SIGNIFICANT**2 * sum(map(_price, pair[0])))

    def addition(self, chosen: Sequence[Effect], pool: Sequence[Effect] = ()) -> Effect | None:
        """The effect that would improve on these the most, if any deserves a place."""
        base = self.moments.misfit(chosen)
        gains = {
            effect: (base - self.moments.misfit([*chosen, effect])) / _price(effect)
            for effect in pool or self.moments.effects
            if effect not in chosen
        }
        for effect in sorted(gains, key=lambda each: -gains[each])[:_TRIED_AT_ONCE]:
            if self._deserves(effect, self.moments.fit([*chosen, effect])):
                return effect
        return None

    def share_of(self, effect: Effect, chosen: Sequence[Effect]) -> float:
        left = self.moments.misfit(chosen)
        gain = self.moments.misfit([each for each in chosen if each != effect]) - left
        return gain / max(self._explained(chosen), gain, math.ulp(0))

    @property
    def _constants(self) -> list[Effect]:
        return [effect for effect in self.moments.effects if effect.is_constant]

    def _explained(self, chosen: Sequence[Effect]) -> float:
        return self.moments.misfit(self._constants) - self.moments.misfit(chosen)

    def _grown(self, chosen: list[Effect], pool: Sequence[Effect]) -> list[Effect]:
        """Forward and backward steps, with swaps to undo an early mistake."""
        visited = set()
        while frozenset(chosen) not in visited and len(chosen) < _MOST_EFFECTS:
            visited.add(frozenset(chosen))
            if addition := self.addition(chosen, pool):
                chosen = self._pruned(self._swapped([*chosen, addition], pool), constants=False)
        return chosen

    def _deserves(self, effect: Effect, fitted: Mapping[Effect, np.ndarray]) -> bool:
        established = effect.is_uniform and any(
            other.is_uniform and significance(draws) > SIGNIFICANT
            for other, draws in fitted.items()
        )
        return (
            significance(fitted[effect]) > (_SIGNIFICANT_COMPONENT if established else SIGNIFICANT)
            and self.matters(effect, fitted[effect][0])
            and (effect.is_constant or self.share_of(effect, list(fitted)) >= self.share)
        )

    def _pruned(self, chosen: list[Effect], *, constants: bool) -> list[Effect]:
        while chosen:
            draws = self.moments.fit(chosen)
            weak = [
                effect
                for effect in chosen
                if (constants or not effect.is_constant) and not self._deserves(effect, draws)
            ]
            if not weak:
                break
            weakest = weak[np.argmin([significance(draws[effect]) for effect in weak])]
            chosen = [effect for effect in chosen if effect != weakest]
        return chosen

    def _swapped(self, chosen: list[Effect], pool: Sequence[Effect]) -> list[Effect]:
        for effect in [each for each in chosen[:-1] if not each.is_constant]:
            rest = [each for each in chosen if each != effect]
            base = self.moments.misfit(rest)
            gains = {
                other: (base - self.moments.misfit([*rest, other])) / _price(other)
                for other in [effect, *pool]
                if other not in rest
            }
            chosen = [*rest, max(gains, key=gains.__getitem__)]
        return chosen


def significance(draws: np.ndarray) -> float:
    return float(abs(draws[0]) / max(error(draws), 1e-12 * abs(draws[0]), math.ulp(0)))


def best_width(moments: Moments, widths: Sequence[float]) -> float:
    """The width whose fields leave the least for the fields of all the `widths` to foresee.

    `moments` holds the same interactions at each of them. Between them, columns are interpolated.
    Of widths that fit alike, a wide one has the least noise. If no interaction shows yet, a narrow
    one has the best chance to find it.
    """
    if len(widths) < 2 or not len(moments.projected):
        return widths[0]
    plain = moments.places([effect for effect in moments.effects if not effect.degree])
    ladder = [
        moments.projected[:, moments.places([e for e in moments.effects if e.width == width])]
        for width in widths
    ]
    columns = CubicSpline(np.log(widths), ladder)
    tried = np.geomspace(widths[0], widths[-1], 12 * len(widths))
    misfits = [
        misfit(np.hstack([moments.projected[:, plain], between]), moments.projected[:, -1])
        for between in columns(np.log(tried))
    ]
    # In units of what noise leaves for each instrument, a misfit is a chi-square.
    least = min(misfits)
    # A misfit that is more than chance shows a kernel of another shape, and counts as noise too.
    unit = max(moments.chance(moments.effects), least / len(moments.projected))
    likely = np.cumsum(np.exp((least - np.array(misfits)) / (2 * unit)))
    alone = misfit(moments.projected[:, plain], moments.projected[:, -1])
    quantile = _WIDE if alone - least > SIGNIFICANT**2 * unit else 1 - _WIDE
    return float(tried[np.searchsorted(likely, quantile * likely[-1])])


def _price(effect: Effect) -> float:
    factors = effect.degree + bool(effect.profile) + (effect.base == "position")
    return _PRICE_OF_A_FACTOR ** (factors + ("^" in effect.profile or "*" in effect.profile))
