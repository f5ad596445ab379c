"""A law's terms as a flux along each axis and a source, for each component."""

import functools
from collections import defaultdict
from dataclasses import dataclass

from hydrodask.model.law import Form, Unknown
from hydrodask.terms.expansion import Index, Monomial, Polynomial, by_parts, differentiate, expand
from hydrodask.terms.expression import Term
from hydrodask.terms.fluxes import along, written_fluxes
from hydrodask.terms.space import Space

# For each monomial, the weight of each product of coefficients, by their places.
Sum = dict[Monomial, dict[tuple[int, ...], float]]


@dataclass(frozen=True)
class Balance:
    """rate = source - Σ ∂(fluxes[axis]).

    `couplings[axis, other]` multiplies the first derivative of another component in the rate, and
    `carried[axis]` that of the component itself in the source. They give the speeds of waves.
    """

    source: Sum
    fluxes: dict[int, Sum]
    couplings: dict[tuple[int, Unknown], Sum]
    carried: dict[int, Sum]


def balance_of(form: Form, unknown: Unknown) -> Balance:
    name, component = unknown
    found = Balance({}, defaultdict(dict), defaultdict(dict), defaultdict(dict))
    for term, places in form.rates[name]:
        whole, fluxes = expand(term, form.space)[component], _fluxes(term, form.space, component)
        for axis, flux in fluxes.items():
            _add(found.fluxes[axis], flux, places, -1.0)
        if not fluxes:
            _add(found.source, whole, places)
        for monomial, weight in whole.items() if term.derivative_order == 1 else ():
            (jet,) = (each for each in monomial if any(each.orders))
            rest = {tuple(each for each in monomial if each != jet): weight}
            if jet[:2] != unknown:
                _add(found.couplings[jet.orders.index(1), jet[:2]], rest, places)
            elif not fluxes:
                _add(found.carried[jet.orders.index(1)], rest, places)
    return found


def _add(total: Sum, part: Polynomial, places: tuple[int, ...], sign: float = 1.0) -> None:
    for monomial, weight in part.items():
        weights = total.setdefault(monomial, {})
        weights[places] = weights.get(places, 0.0) + sign * weight


@functools.lru_cache(maxsize=4096)
def _fluxes(term: Term, space: Space, component: Index) -> dict[int, Polynomial]:
    """What the term is the divergence of, if it is one. A flux that is written out is kept."""
    dimensions = space.dimensions
    if not term.rank and (written := dict(written_fluxes(term, space))):
        return {orders.index(1): flux for orders, flux in written.items()}
    parts = by_parts(expand(term, space)[component], dimensions)
    if (0,) * dimensions in parts:
        return {}
    fluxes: dict[int, Polynomial] = defaultdict(dict)
    for orders, part in parts.items():
        outer = next(axis for axis, order in enumerate(orders) if order)
        for axis, (order, taken) in enumerate(zip(orders, along(outer, dimensions), strict=True)):
            for _ in range(order - taken):
                part = differentiate(part, axis)
        for monomial, weight in part.items():
            fluxes[outer][monomial] = fluxes[outer].get(monomial, 0.0) + weight
    return dict(fluxes)
