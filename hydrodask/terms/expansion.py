"""Terms as polynomials in the derivatives of the fields' independent components.

The chain rule is applied here, once, so products are only ever formed point by point and two
terms are the same exactly when their polynomials are.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from itertools import combinations, permutations, product
from typing import NamedTuple

from hydrodask.terms.errors import TermError
from hydrodask.terms.expression import Term
from hydrodask.terms.space import AXES, Space
from hydrodask.terms.span import Span, collect

Index = tuple[int, ...]
Orders = tuple[int, ...]

# Monomials that one multiplication or derivative may make. Textbook terms need a few hundred.
_MAX_MONOMIALS = 200_000
# Ways to share a product's derivatives among its factors. Δ²(u³) has 100, and this takes seconds.
_MAX_SHARINGS = 25_000


class Jet(NamedTuple):
    """One derivative of one independent component; `orders` counts derivatives per axis."""

    field: str
    component: Index
    orders: Orders


# A monomial is a sorted tuple of jets, with repeats for powers. The empty one is the constant 1.
Monomial = tuple[Jet, ...]
Polynomial = dict[Monomial, float]
# Components that vanish are absent.
_Tensor = dict[Index, Polynomial]


def expand(term: Term, space: Space) -> dict[Index, Polynomial]:
    """All d**rank components of a term."""
    tensor = _expand(term, space)
    indices = product(range(space.dimensions), repeat=term.rank)
    return {index: dict(tensor.get(index, {})) for index in indices}


def coordinates(term: Term, space: Space) -> dict[tuple[Index, Monomial], float]:
    """A term as one sparse vector, for linear algebra among terms."""
    return {
        (index, monomial): value
        for index, polynomial in _expand(term, space).items()
        for monomial, value in polynomial.items()
    }


def combine(parts: Iterable[tuple[float, Polynomial]]) -> Polynomial:
    """The sum of weight * polynomial."""
    return collect(
        (monomial, weight * value) for weight, part in parts for monomial, value in part.items()
    )


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    _check_size(len(left) * len(right))
    return collect((tuple(sorted(a + b)), u * v) for a, u in left.items() for b, v in right.items())


def differentiate(polynomial: Polynomial, axis: int) -> Polynomial:
    _check_size(sum(map(len, polynomial)))
    return collect(
        (tuple(sorted((*monomial[:i], _raised(jet, axis), *monomial[i + 1 :]))), value)
        for monomial, value in polynomial.items()
        for i, jet in enumerate(monomial)
    )


def by_parts(polynomial: Polynomial, dimensions: int = 0) -> dict[Orders, Polynomial]:
    """Write a polynomial as the sum over orders of ∂^orders(value).

    As many derivatives as can be are moved outside, so a divergence leaves nothing under zero
    orders, and those left inside are spread evenly (u u'' gives (u²/2)'' - u'²). The map is
    linear. `dimensions` matters only to a bare constant, which has no jet to tell it.
    """
    dimensions = next((len(each[0].orders) for each in polynomial if each), dimensions)
    for monomial in polynomial:
        totals = map(sum, zip(*(jet.orders for jet in monomial), strict=True))
        if math.prod(math.comb(n + len(monomial), n) for n in totals) > _MAX_SHARINGS:
            raise TermError(
                f"A term of {len(monomial)} factors has too many derivatives to be rearranged: "
                f"over {_MAX_SHARINGS:,} ways to share them. Use fewer factors or derivatives."
            )
    weights = collect(
        (key, value * weight)
        for monomial, value in polynomial.items()
        for key, weight in _monomial_by_parts(monomial, dimensions)
    )
    parts: dict[Orders, Polynomial] = {}
    for (orders, monomial), weight in sorted(weights.items()):
        parts.setdefault(orders, {})[monomial] = weight
    return parts


@lru_cache(maxsize=8192)
def _monomial_by_parts(
    monomial: Monomial, dimensions: int
) -> tuple[tuple[tuple[Orders, Monomial], float], ...]:
    total = tuple(sum(jet.orders[axis] for jet in monomial) for axis in range(dimensions))
    factors = tuple((jet.field, jet.component) for jet in monomial)
    weights = _derivative_basis(factors, total).express({monomial: 1.0}) or {}
    # The weights are rational, and exact ones cancel exactly.
    return tuple(
        (key, float(Fraction(weight).limit_denominator(10**6))) for key, weight in weights.items()
    )


@lru_cache(maxsize=2048)
def _derivative_basis(factors: tuple[tuple[str, Index], ...], total: Orders) -> Span:
    """A basis of ∂^outer(monomial) for given factors and derivatives, smoothest monomials first."""
    inner = {
        tuple(sorted(Jet(*factor, each) for factor, each in zip(factors, orders, strict=True)))
        for orders in share_derivatives(total, len(factors))
    }

    def roughness(monomial: Monomial) -> tuple[int, list[int], Monomial]:
        orders = sorted((sum(jet.orders) for jet in monomial), reverse=True)
        return sum(orders), orders, monomial

    basis = Span()
    for monomial in sorted(inner, key=roughness):
        outer = tuple(n - sum(jet.orders[axis] for jet in monomial) for axis, n in enumerate(total))
        axes = [axis for axis, n in enumerate(outer) for _ in range(n)]
        basis.add((outer, monomial), reduce(differentiate, axes, {monomial: 1.0}))
    return basis


def share_derivatives(available: Orders, factors: int) -> Iterator[tuple[Orders, ...]]:
    """Every way to hand some or all of the available derivatives to a number of factors."""
    if not factors:
        yield ()
        return
    for first in product(*(range(n + 1) for n in available)):
        left = tuple(n - used for n, used in zip(available, first, strict=True))
        yield from ((first, *rest) for rest in share_derivatives(left, factors - 1))


def _check_size(monomials: int) -> None:
    if monomials > _MAX_MONOMIALS:
        raise TermError(
            f"A term expands to over {_MAX_MONOMIALS:,} products. Use fewer factors or derivatives."
        )


@lru_cache(maxsize=8192)
def _raised(jet: Jet, axis: int) -> Jet:
    orders = jet.orders
    return Jet(jet.field, jet.component, (*orders[:axis], orders[axis] + 1, *orders[axis + 1 :]))


@lru_cache(maxsize=4096)
def _expand(term: Term, space: Space) -> _Tensor:
    d = space.dimensions
    tensors = [_expand(operand, space) for operand in term.operands]
    # Letters for the indices that pass through the first and the last operand.
    first = "ABCDEFGH"[: term.operands[0].rank] if tensors else ""
    last = "STUVWXYZ"[: term.operands[-1].rank] if tensors else ""
    turned = "i" * (d == 3)
    match term.operator:
        case "field":
            return _field(term.name, space)
        case "unit":
            return {(AXES.index(term.name[1]),): {(): 1.0}}
        case "delta":
            return _identity(d)
        case "epsilon":
            return _levi_civita(d)
        case "product" | "power":
            factors = tensors * term.exponent or [{(): {(): 1.0}}]
            return _einsum(f"{',' * (len(factors) - 1)}{last}->{last}", d, *factors)
        case "contract":
            return _einsum(term.name, d, *tensors)
        case "dx" | "dy" | "dz":
            return _partial(tensors[0], AXES.index(term.operator[1]))
        case "grad":
            return _gradient(tensors[0], d)
        case "lap":
            return _sum((1.0, _partial(_partial(tensors[0], axis), axis)) for axis in range(d))
        case "div":
            return _einsum(f"ii{last[1:]}->{last[1:]}", d, _gradient(tensors[0], d))
        case "advect":
            return _einsum(f"i,i{last}->{last}", d, tensors[0], _gradient(tensors[1], d))
        case "perp":
            return _einsum(f"ji,j{last[1:]}->i{last[1:]}", d, _levi_civita(d), *tensors)
        case "curl":
            subscripts = f"{turned}jk,jk{last[1:]}->{turned}{last[1:]}"
            return _einsum(subscripts, d, _levi_civita(d), _gradient(tensors[0], d))
        case "cross":
            subscripts = f"{turned}jk,j,k{last[1:]}->{turned}{last[1:]}"
            return _einsum(subscripts, d, _levi_civita(d), *tensors)
        case "transpose":
            return _einsum("ij->ji", d, *tensors)
        case "traceless":
            transposed = _einsum("ij->ji", d, *tensors)
            trace = _einsum("ij,kk->ij", d, _identity(d), *tensors)
            return _sum([(0.5, tensors[0]), (0.5, transposed), (-1 / d, trace)])
    shared = {"outer": "", "dot": "i", "ddot": "ij"}[term.operator]
    left, right = first[len(shared) :], last[len(shared) :]
    return _einsum(f"{left}{shared},{shared}{right}->{left}{right}", d, *tensors)


def _field(name: str, space: Space) -> _Tensor:
    spec, d = space[name], space.dimensions
    tensor: _Tensor = {}
    for component in spec.components(d):
        tensor[component] = tensor[component[::-1]] = {(Jet(name, component, (0,) * d),): 1.0}
    if spec.rank == 2:
        tensor[d - 1, d - 1] = combine((-1.0, tensor[i, i]) for i in range(d - 1))
    return tensor


def _identity(dimensions: int) -> _Tensor:
    return {(i, i): {(): 1.0} for i in range(dimensions)}


def _levi_civita(dimensions: int) -> _Tensor:
    return {
        index: {(): (-1.0) ** sum(a > b for a, b in combinations(index, 2))}
        for index in permutations(range(dimensions))
    }


def _partial(tensor: _Tensor, axis: int) -> _Tensor:
    parts = ((index, differentiate(polynomial, axis)) for index, polynomial in tensor.items())
    return {index: polynomial for index, polynomial in parts if polynomial}


def _gradient(tensor: _Tensor, dimensions: int) -> _Tensor:
    return {
        (axis, *index): polynomial
        for axis in range(dimensions)
        for index, polynomial in _partial(tensor, axis).items()
    }


def _sum(parts: Iterable[tuple[float, _Tensor]]) -> _Tensor:
    by_index: dict[Index, list[tuple[float, Polynomial]]] = {}
    for weight, tensor in parts:
        for index, polynomial in tensor.items():
            by_index.setdefault(index, []).append((weight, polynomial))
    totals = ((index, combine(each)) for index, each in by_index.items())
    return {index: polynomial for index, polynomial in totals if polynomial}


def _einsum(subscripts: str, dimensions: int, *tensors: _Tensor) -> _Tensor:
    def products() -> Iterator[tuple[float, _Tensor]]:
        for *indices, result in _assignments(subscripts, dimensions):
            factors = [each.get(index, {}) for each, index in zip(tensors, indices, strict=True)]
            if all(factors):
                yield 1.0, {result: reduce(multiply, factors)}

    return _sum(products())


@lru_cache(maxsize=256)
def _assignments(subscripts: str, dimensions: int) -> Sequence[tuple[Index, ...]]:
    """For each value of the letters: the index into each operand, then into the result."""
    groups = subscripts.replace("->", ",").split(",")
    letters = sorted(set("".join(groups)))
    places = [[letters.index(letter) for letter in group] for group in groups]
    return [
        tuple(tuple(values[place] for place in group) for group in places)
        for values in product(range(dimensions), repeat=len(letters))
    ]
