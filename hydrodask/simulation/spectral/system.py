"""A model as equations for components, u' = L u + N(u), for solvers that use modes.

u is the departure from a uniform reference state, so that L holds the whole linearisation there.

At a wall, a component is odd if it has an odd number of indices along the wall's normal, and even
otherwise: no flux, no shear. A chiral or directed term has the other symmetry than the component
it drives. Its sign is flipped in the mirror, which projects it on that component's basis. It keeps
its derivatives inside, since moving them out would change the boundary condition. The exception is
the outer divergence in a scalar's equation: there the flux is projected, so none crosses the wall.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hydrodask.errors import InputError
from hydrodask.model.law import Law, Unknown
from hydrodask.model.model import Model
from hydrodask.simulation.spectral.basis import Parity
from hydrodask.terms.errors import TermError
from hydrodask.terms.expansion import (
    Jet,
    Monomial,
    Orders,
    Polynomial,
    by_parts,
    expand,
)
from hydrodask.terms.expression import Term
from hydrodask.terms.fluxes import written_fluxes
from hydrodask.terms.space import Space

Walls = tuple[bool, ...]
# Derivatives outside, the axes in whose mirror the sign is flipped, the product, and its weight.
_Piece = tuple[Orders, Parity, Monomial, float]


@dataclass(frozen=True)
class System:
    """Rows are numbered as in `unknowns`. Supplied and computed rows have no terms.

    `linear[row, column, orders]` multiplies that derivative of a column. N(u) in a row is the sum
    of ∂^orders(sign * polynomial) over `products[row, orders, flips]`, where the sign changes in
    the mirror of each axis in `flips`.
    """

    unknowns: tuple[Unknown, ...]
    parities: tuple[Parity, ...]
    reference: tuple[float, ...]
    supplied: tuple[int, ...]
    linear: Mapping[tuple[int, int, Orders], float]
    products: Mapping[tuple[int, Orders, Parity], Polynomial]
    computed: tuple[int, ...] = ()

    @property
    def fields(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.unknowns))

    @property
    def jets(self) -> set[Jet]:
        return {jet for each in self.products.values() for monomial in each for jet in monomial}

    @property
    def degree(self) -> int:
        return max((len(m) for each in self.products.values() for m in each), default=1)

    def rows(self, name: str) -> slice:
        found = [row for row, (field, _) in enumerate(self.unknowns) if field == name]
        return slice(found[0], found[-1] + 1)

    def row(self, jet: Jet) -> int:
        return self.unknowns.index((jet.field, jet.component))


def needed_fields(model: Model) -> list[str]:
    """The fields that a run of a model starts from."""
    return Law.of(model).state_fields


def build_system(
    model: Model, walls: Walls, means: Mapping[str, float], diffusivity: float = 0.0
) -> System:
    law = Law.of(model, diffusivity)
    return split_law(law, walls, means, tuple(law.form.rates))


def split_law(law: Law, walls: Walls, means: Mapping[str, float], names: Sequence[str]) -> System:
    """The named equations about given means of the scalars, in the form with fewest transforms."""
    try:
        forms = [_build(law, walls, means, names, outside) for outside in (False, True)]
    except TermError as error:
        raise InputError(str(error)) from None
    return min(forms, key=lambda form: (len(form.jets) + 1) // 2 + (len(form.products) + 1) // 2)


def differentiated(parity: Parity, orders: Orders, walls: Walls) -> Parity:
    """The parity of a derivative."""
    return tuple((p + n) % 2 * wall for p, n, wall in zip(parity, orders, walls, strict=True))


def _build(
    law: Law, walls: Walls, means: Mapping[str, float], names: Sequence[str], outside: bool
) -> System:
    space, zero = law.space, (0,) * len(walls)
    unknowns = law.form.unknowns(*law.state_fields, *law.computed_fields)
    # L takes a row without terms to be constant over a step, which a computed row is not.
    varying = set(law.computed_fields) - set(names)
    parities = tuple(_parity(Jet(*unknown, zero), space, walls) for unknown in unknowns)
    reference = tuple(
        0.0 if index or any(parity) else means.get(name, 0.0)
        for (name, index), parity in zip(unknowns, parities, strict=True)
    )
    offsets = {Jet(*each, zero): mean for each, mean in zip(unknowns, reference, strict=True)}
    linear: dict[tuple[int, int, Orders], float] = defaultdict(float)
    products: dict[tuple[int, Orders, Parity], Polynomial] = defaultdict(dict)
    for row, (name, index) in enumerate(unknowns):
        for term, coefficient in law.terms(name) if name in names else ():
            if not coefficient:
                continue
            pieces = _pieces(term, space, (name, index), walls, outside or not index)
            for orders, flips, whole, weight in pieces:
                for monomial, share in _shifted(whole, offsets):
                    value = coefficient * weight * share
                    if len(monomial) == 1 and not any(flips) and monomial[0].field not in varying:
                        (jet,) = monomial
                        total = tuple(map(sum, zip(orders, jet.orders, strict=True)))
                        linear[row, unknowns.index(jet[:2]), total] += value
                    elif monomial or any(flips) or not any(orders):
                        polynomial = products[row, orders, flips]
                        polynomial[monomial] = polynomial.get(monomial, 0.0) + value
    supplied = tuple(row for row, (name, _) in enumerate(unknowns) if name in law.inputs)
    computed = tuple(row for row, (name, _) in enumerate(unknowns) if name in law.computed_fields)
    return System(unknowns, parities, reference, supplied, dict(linear), dict(products), computed)


def _parity(jet: Jet, space: Space, walls: Walls) -> Parity:
    own = tuple(jet.component.count(axis) + space[jet.field].pseudo for axis in range(len(walls)))
    return differentiated(own, jet.orders, walls)


def _shifted(monomial: Monomial, offsets: Mapping[Jet, float]) -> list[tuple[Monomial, float]]:
    """The monomial with each jet replaced by jet + offset, multiplied out."""
    terms: list[tuple[Monomial, float]] = [((), 1.0)]
    for jet, power in Counter(monomial).items():
        offset = offsets.get(jet, 0.0)
        terms = [
            ((*factors, *[jet] * kept), weight * math.comb(power, kept) * offset ** (power - kept))
            for kept in (range(power, -1, -1) if offset else [power])
            for factors, weight in terms
        ]
    return terms


@functools.lru_cache(maxsize=4096)
def _pieces(
    term: Term, space: Space, target: Unknown, walls: Walls, outside: bool
) -> tuple[_Piece, ...]:
    """One component of a term. With `outside`, derivatives move out wherever that is exact."""
    zero = (0,) * len(walls)

    def flips(monomial: Monomial, orders: Orders) -> Parity:
        parities = [_parity(jet, space, walls) for jet in (Jet(*target, orders), *monomial)]
        return tuple(sum(axis) % 2 for axis in zip(*parities, strict=True))

    polynomial = expand(term, space)[target[1]]
    symmetric = {m: weight for m, weight in polynomial.items() if not any(flips(m, zero))}
    parts = by_parts(symmetric, len(walls)) if outside else {zero: symmetric}
    pieces = [(orders, zero, *item) for orders, part in parts.items() for item in part.items()]
    fluxes = {} if term.rank else dict(written_fluxes(term, space))
    for orders, part in (fluxes or {zero: polynomial}).items():
        for monomial, weight in part.items():
            if any(flipped := flips(monomial, orders)):
                pieces.append((orders, flipped, monomial, weight))
    return tuple(pieces)
