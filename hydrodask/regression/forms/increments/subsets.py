"""The few columns that fit a target best for their price. Columns may depend on each other."""

import math
from collections.abc import Iterable

import numpy as np

Subset = tuple[int, ...]

# A term of unit cost must also take this share off what is left, so that a law that is only
# roughly true does not gather ever more corrections.
SHARE_OF_REST = 0.25
MOST_TERMS = 20
# A column that adds less than this to the span of the others adds nothing.
_INDEPENDENT = 1e-12
_SWAPS_FOLLOWED = 24


class Subsets:
    """`price` is the misfit that a term of unit cost must remove; `costs` holds each column's."""

    def __init__(
        self, columns: np.ndarray, target: np.ndarray, costs: np.ndarray, price: float
    ) -> None:
        norms = np.linalg.norm(columns, axis=0)
        self.usable = (norms > 0) & np.isfinite(costs)
        self.columns = columns / np.where(self.usable, norms, np.inf)
        self.target, self.price = target, price
        self.costs = np.where(self.usable, costs, 0.0)

    def best(self) -> Subset:
        return self._polished(min(self.by_size(), key=self.score), self.usable)

    def by_size(self, without: Iterable[int] = (), most: int = MOST_TERMS) -> list[Subset]:
        """The best of each size: grow, then shrink from the top and from the whole library."""
        allowed = self.usable.copy()
        allowed[list(without)] = False
        found: list[Subset] = [()]
        while len(found[-1]) < min(most + 2, MOST_TERMS):
            grown = self._grown(found[-1], allowed)
            if grown is None:
                break
            found.append(self._swapped(grown, allowed))
            if self.misfit(found[-1]) < self.price / 100:
                break
        for subset in (found[-1], self._basis(allowed)):
            while subset:
                subset = self._shrunk(subset)
                if len(subset) <= most + 2:
                    subset = self._swapped(subset, allowed)
                    found.append(subset)
        ranked = sorted(set(found), key=lambda subset: (self.score(subset), subset), reverse=True)
        best = {len(subset): tuple(sorted(subset)) for subset in ranked if len(subset) <= most}
        return [best[size] for size in sorted(best)]

    def misfit(self, subset: Subset) -> float:
        basis = np.linalg.qr(self.columns[:, list(subset)])[0]
        return float(np.sum((self.target - basis @ (basis.T @ self.target)) ** 2))

    def score(self, subset: Subset) -> float:
        return float(self._scores(self.misfit(subset), self.costs[list(subset)].sum()))

    def margin(self, misfit: float) -> float:
        """What one more term of unit cost would have to remove from this misfit."""
        return SHARE_OF_REST * misfit + self.price

    def _scores(self, misfit: np.ndarray | float, cost: np.ndarray | float) -> np.ndarray:
        rest = np.maximum(misfit, 0) + self.price / SHARE_OF_REST
        return np.asarray(np.log(np.maximum(rest, 1e-300)) + SHARE_OF_REST * cost)

    def _moves(self, subset: Subset, allowed: np.ndarray) -> tuple[np.ndarray, ...]:
        """The scores after adding each column, after dropping each member, and after each swap."""
        members = list(subset)
        basis, triangle = np.linalg.qr(self.columns[:, members])
        rest = self.target - basis @ (basis.T @ self.target)
        others = self.columns - basis @ (basis.T @ self.columns)
        # Each member's own direction: the part of it that the other members do not span.
        own = np.linalg.inv(triangle) @ basis.T
        own /= np.linalg.norm(own, axis=1, keepdims=True)
        freed, overlap = (own @ self.target)[:, None], own @ self.columns
        misfit, along, length = rest @ rest, rest @ others, np.sum(others**2, axis=0)
        cost, saved = self.costs[members].sum(), self.costs[members, None]
        outside = allowed.copy()
        outside[members] = False

        def gains(along: np.ndarray, length: np.ndarray) -> np.ndarray:
            new = outside & (length > _INDEPENDENT)
            return np.where(new, along**2 / np.where(new, length, 1), -np.inf)

        swapped = misfit + freed**2 - gains(along + overlap * freed, length + overlap**2)
        return (
            self._scores(misfit - gains(along, length), cost + self.costs),
            self._scores(misfit + freed**2, cost - saved)[:, 0],
            self._scores(swapped, cost - saved + self.costs),
        )

    def _grown(self, subset: Subset, allowed: np.ndarray) -> Subset | None:
        added = self._moves(subset, allowed)[0]
        return (*subset, int(added.argmin())) if np.isfinite(added).any() else None

    def _shrunk(self, subset: Subset) -> Subset:
        return _without(subset, int(self._moves(subset, self.usable)[1].argmin()))

    def _swapped(self, subset: Subset, allowed: np.ndarray) -> Subset:
        score = self.score(subset)
        while subset:
            swaps = self._moves(subset, allowed)[2]
            place, column = np.unravel_index(swaps.argmin(), swaps.shape)
            trial = (*_without(subset, int(place)), int(column))
            if not swaps.min() < score - 1e-9 or (found := self.score(trial)) >= score - 1e-9:
                break
            subset, score = trial, found
        return subset

    def _polished(self, subset: Subset, allowed: np.ndarray) -> Subset:
        """Follow swaps that gain nothing themselves, in case one term can then do for several."""
        while subset:
            swaps = self._moves(subset, allowed)[2]
            trials = [subset]
            for flat in np.argsort(swaps, axis=None)[:_SWAPS_FOLLOWED]:
                place, column = np.unravel_index(flat, swaps.shape)
                if math.isfinite(swaps[place, column]):
                    trials.append(self._pruned((*_without(subset, int(place)), int(column))))
            better = min(trials, key=self.score)
            if self.score(better) >= self.score(subset) - 1e-9:
                break
            subset = better
        return tuple(sorted(subset))

    def _pruned(self, subset: Subset) -> Subset:
        while subset and self.score(smaller := self._shrunk(subset)) < self.score(subset):
            subset = smaller
        return subset

    def _basis(self, allowed: np.ndarray) -> Subset:
        """As many independent columns as there are, the cheap ones first."""
        basis, chosen = np.zeros((len(self.target), 0)), []
        for column in np.argsort(self.costs, kind="stable"):
            rest = self.columns[:, column]
            for _ in range(2):
                rest = rest - basis @ (basis.T @ rest)
            if allowed[column] and rest @ rest > 1e4 * _INDEPENDENT:
                basis = np.c_[basis, rest / np.linalg.norm(rest)]
                chosen.append(int(column))
        return tuple(chosen)


def _without(subset: Subset, place: int) -> Subset:
    return subset[:place] + subset[place + 1 :]
