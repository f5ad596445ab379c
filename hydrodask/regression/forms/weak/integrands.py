"""The library as integrands: by parts, and with the bias of white noise taken out of products."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hydrodask.fields.derivatives import Component
from hydrodask.terms.expansion import Jet, Monomial, Polynomial, by_parts, combine, expand
from hydrodask.terms.expression import Term
from hydrodask.terms.parser import parse
from hydrodask.terms.program import Program
from hydrodask.terms.space import Space

# Derivatives along time and then each axis of space.
Orders = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Integrands:
    """Integral k is that of a test function times ∂^`orders[k]` of `monomials[source[k]]`.

    `mixing[field]` is shaped (integral, component, column): it combines the integrals into an
    equation's terms and, last, its rate of change.
    """

    monomials: tuple[Monomial, ...]
    source: tuple[int, ...]
    orders: tuple[Orders, ...]
    mixing: dict[str, np.ndarray]

    @classmethod
    def of(cls, equations: Mapping[str, Sequence[Term]], space: Space) -> "Integrands":
        entries = []
        for field, terms in equations.items():
            columns = [expand(term, space) for term in (*terms, parse(field, space))]
            # The other components of a symmetric traceless tensor would only repeat these rows.
            for place, index in enumerate(space[field].components(space.dimensions)):
                for column, tensor in enumerate(columns):
                    for orders, part in by_parts(tensor[index], space.dimensions).items():
                        outer = (int(column == len(terms)), *orders)
                        entries += [
                            (field, (monomial, outer), place, column, weight)
                            for monomial, weight in part.items()
                        ]
        keys = {key: k for k, key in enumerate(sorted({entry[1] for entry in entries}))}
        mixing = {
            field: np.zeros(
                (len(keys), len(space[field].components(space.dimensions)), len(terms) + 1)
            )
            for field, terms in equations.items()
        }
        for field, key, place, column, weight in entries:
            mixing[field][keys[key], place, column] += weight
        monomials = {each: k for k, each in enumerate(dict.fromkeys(key[0] for key in keys))}
        source = tuple(monomials[monomial] for monomial, _ in keys)
        return cls(tuple(monomials), source, tuple(orders for _, orders in keys), mixing)

    def highest_order(self, axis: int) -> int:
        """The most derivatives that a term has along an axis of space, inside or outside."""
        return max(
            orders[axis + 1] + max((jet.orders[axis] for jet in self.monomials[source]), default=0)
            for source, orders in zip(self.source, self.orders, strict=True)
        )

    def unbiased(self, covariance: Callable[[Jet, Jet], float]) -> Program:
        """The monomials, corrected so that noise of this covariance leaves their means alone."""
        return Program.compile(_wick(monomial, covariance) for monomial in self.monomials)

    def response(
        self, field: str, place: int, coefficients: np.ndarray
    ) -> dict[tuple[Component, Orders], Polynomial]:
        """The g for which noise ε in a component changes one residual by the sum of ∂^orders(g ε).

        A derivative on ε is moved outside as if g were constant, which is close enough for weights.
        """
        parts: dict[tuple[Component, Orders], list[tuple[float, Polynomial]]] = {}
        weights = self.mixing[field][:, place] @ np.append(-coefficients, 1)
        for k in np.flatnonzero(weights):
            monomial = self.monomials[self.source[k]]
            for i, jet in enumerate(monomial):
                orders = tuple(np.add(self.orders[k], (0, *jet.orders)).tolist())
                rest = {monomial[:i] + monomial[i + 1 :]: 1.0}
                parts.setdefault(((jet.field, jet.component), orders), []).append(
                    (weights[k], rest)
                )
        return {key: combine(each) for key, each in parts.items()}


def _wick(monomial: Monomial, covariance: Callable[[Jet, Jet], float]) -> Polynomial:
    """The Wick product: u² - s² for u², u³ - 3 s² u for u³, and so on for any factors."""
    if not any(covariance(*pair) for pair in combinations(monomial, 2)):
        return {monomial: 1.0}
    first, rest = monomial[0], monomial[1:]
    unpaired = {(first, *each): value for each, value in _wick(rest, covariance).items()}
    paired = [
        (-covariance(first, jet), _wick(rest[:i] + rest[i + 1 :], covariance))
        for i, jet in enumerate(rest)
    ]
    return combine([(1.0, unpaired), *paired])
