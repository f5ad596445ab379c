"""The terms that an equation is chosen from when the user names none, each with its cost.

They are spelt as textbooks spell them, and need not be independent: a law is short only in the
right spelling. A wide dictionary adds what is rarer.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement, product

from hydrodask.terms.errors import TermError
from hydrodask.terms.expansion import by_parts, coordinates, expand
from hydrodask.terms.expression import Term
from hydrodask.terms.library import Library
from hydrodask.terms.matching import term_for
from hydrodask.terms.space import AXES, UNIT_VECTORS, Space

# Near a steady state Δρ² fits as well as Δρ, and the linear term should win.
_NONLINEAR_COST = 1.5
# What a term costs more if it breaks a symmetry or is rare.
RARE_COST = 0.5
_MOST_TERMS = {False: 90, True: 160}


@dataclass(frozen=True)
class Request:
    """`densities` are transported, and `solenoidal` vectors have no divergence.

    `position` names that derived field, where space is not periodic. A `centred` box has the origin
    in its middle half.
    """

    space: Space
    field: str
    densities: tuple[str, ...] = ()
    solenoidal: tuple[str, ...] = ()
    position: str | None = None
    centred: bool = False
    chiral: bool = False
    wide: bool = False

    def of_rank(self, rank: int) -> list[str]:
        """The equation's own field comes first."""
        names = [n for n, each in self.space.ranks.items() if each == rank and n != self.position]
        return sorted(names, key=lambda name: name != self.field)


def cost_of(term: Term) -> float:
    return _NONLINEAR_COST if term.degree > 1 else 1.0


@lru_cache(maxsize=64)
def dictionary(request: Request) -> dict[Term, float]:
    space, field = request.space, request.field
    usual = (_scalar, _vector, _tensor)[space[field].rank]
    groups: list[tuple[Iterable[str | Term], float]] = [
        (usual(request), 0.0),
        (_chiral(request), 0.0 if request.chiral else RARE_COST),
        (_directed(request), 0.0 if space.dimensions == 1 else RARE_COST),
    ]
    if request.wide:
        groups += [(_rare(request), RARE_COST), (_complete(request), RARE_COST)]
    costs: dict[Term, float] = {}
    seen = set()
    for texts, extra in groups:
        for text in texts:
            # Not every pattern makes a term in every dimension.
            with suppress(TermError):
                term = term_for(field, text, space)
                if (
                    not _vanishes(term, request)
                    and (key := _up_to_a_factor(term, space)) not in seen
                ):
                    seen.add(key)
                    costs[term] = cost_of(term) + extra
    # With many fields, the products of other fields with derivatives are the first to go.
    kept = sorted(costs, key=lambda term: costs[term] + _remoteness(term, field))
    kept = kept[: _MOST_TERMS[request.wide]]
    # Of two spellings that fit alike, the earlier wins.
    return {term: costs[term] + 1e-4 * place for place, term in enumerate(costs) if term in kept}


def is_divergence(term: Term, space: Space) -> bool:
    none = (0,) * space.dimensions
    return all(
        none not in by_parts(each, space.dimensions) for each in expand(term, space).values()
    )


def _remoteness(term: Term, field: str) -> float:
    foreign = term.degree - term.field_powers[field]
    return 0.0 if term.degree < 2 else 0.1 * (term.degree + foreign + min(term.derivative_order, 1))


def _up_to_a_factor(term: Term, space: Space) -> tuple:
    items = sorted(coordinates(term, space).items())
    return tuple((key, round(value / items[0][1], 9)) for key, value in items)


def _vanishes(term: Term, request: Request) -> bool:
    """Whether it holds the divergence of a field that has none, or is a pressure."""
    banned = {f"div({name})" for name in request.solenoidal}
    # In the plane, a field without divergence, turned by a right angle, is a gradient.
    turned = term.degree == 1 and f"perp({request.field})" in str(term)
    pressure = request.field in request.solenoidal and (term.operator == "grad" or turned)
    return pressure or any(str(node) in banned for node in term.walk())


def _monomials(names: list[str], *degrees: int) -> list[str]:
    chosen = (each for degree in degrees for each in combinations_with_replacement(names, degree))
    return ["*".join(each) for each in chosen]


def _invariants(request: Request) -> list[str]:
    pairs = combinations_with_replacement(request.of_rank(1), 2)
    return [*(f"dot({a},{b})" for a, b in pairs), *(f"ddot({q},{q})" for q in request.of_rank(2))]


def _scalar(request: Request) -> Iterator[str]:
    f, scalars, vectors = request.field, request.of_rank(0), request.of_rank(1)
    products = _monomials(scalars, 1, 2, 3)
    line = request.space.dimensions == 1 and not vectors
    lap, div, grad = ("dx(dx({}))", "dx", "dx") if line else ("lap({})", "div", "grad")
    yield "1"
    yield from products
    yield from (lap.format(each) for each in products)
    yield from (lap.format(lap.format(each)) for each in scalars)
    yield from (f"{div}({a}*{grad}({b}))" for a in (*scalars, f"{f}^2") for b in scalars)
    for a, b in combinations_with_replacement(scalars, 2):
        yield f"dx({a})*dx({b})" if line else f"dot(grad({a}),grad({b}))"
    yield from (f"{a}*{lap.format(b)}" for a, b in product(scalars, repeat=2))
    for v in vectors:
        transport = [f"div({f}*{v})", f"advect({v},{f})"]
        yield from transport if f in request.densities else transport[::-1]
        yield from (f"div({v})", f"{f}*div({v})", f"div({f}^2*{v})", f"div(dot({v},{v})*{v})")
        yield from (f"div({s}*{v})" for s in scalars)
    for each in _invariants(request):
        yield from (each, f"{f}*{each}", f"lap({each})")
    for q in request.of_rank(2):
        yield from (f"div(div({q}))", f"div(div({f}*{q}))")


def _vector(request: Request) -> Iterator[str]:
    f, scalars, vectors = request.field, request.of_rank(0), request.of_rank(1)
    for v in vectors:
        yield from (v, f"lap({v})", f"grad(div({v}))")
        yield from (f"{each}*{v}" for each in (*scalars, *_invariants(request)))
    yield f"lap(lap({f}))"
    for a, b in product(vectors, repeat=2):
        yield from (f"advect({a},{b})", f"div({a})*{b}")
    yield from (f"grad({each})" for each in (*scalars, *_invariants(request)))
    yield from (f"{a}*grad({b})" for a, b in product(scalars, repeat=2))
    for s in scalars:
        yield from (f"{s}^2*{f}", f"grad(lap({s}))", f"lap({s})*grad({s})")
    for q in request.of_rank(2):
        yield from (f"div({q})", f"dot({q},{f})", *(f"div({s}*{q})" for s in scalars))


def _tensor(request: Request) -> Iterator[str]:
    f, scalars = request.field, request.of_rank(0)
    for q in request.of_rank(2):
        yield from (q, f"lap({q})", f"traceless(dot({q},{q}))", f"traceless(grad(div({q})))")
    yield from (f"{each}*{f}" for each in (*scalars, *_invariants(request)))
    yield f"lap(lap({f}))"
    yield from (f"traceless(grad(grad({s})))" for s in scalars)
    for v in request.of_rank(1):
        yield from (f"traceless(grad({v}))", f"advect({v},{f})", f"curl({v})*perp({f})")
        yield from (f"traceless(outer({v},{v}))", f"div({v})*{f}", f"ddot({f},grad({v}))*{f}")
        yield from (f"traceless(dot({f},grad({v})))", f"traceless(dot(grad({v}),{f}))")
        yield from (f"traceless(grad({s}*{v}))" for s in scalars)


def _chiral(request: Request) -> Iterator[str]:
    f, scalars = request.field, request.of_rank(0)
    if not request.space[f].rank:
        yield from (f"div(perp({v}))" for v in request.of_rank(1))
        yield from (f"div({f}*perp(grad({s})))" for s in scalars[1:])
        return
    yield from (f"perp({f})", f"lap(perp({f}))", f"curl({f})")
    yield from (f"{each}*perp({f})" for each in (*scalars, *_invariants(request)))
    yield from (f"perp(grad({s}))" for s in scalars)
    if request.chiral or request.wide:
        yield from (f"advect({f},perp({f}))", f"advect(perp({f}),{f})", f"div({f})*perp({f})")
        yield from (f"grad(div(perp({f})))", f"lap(lap(perp({f})))")


def _directed(request: Request) -> Iterator[str]:
    """Drift, a constant force, unequal diffusion, and a trap."""
    f, dimensions, scalars = request.field, request.space.dimensions, request.of_rank(0)
    if dimensions == 1 and f in scalars:
        if f not in request.densities:
            yield from (f"{f}*dx({f})", f"{f}^2*dx({f})")
        yield from (f"dx({each})" for each in _monomials(scalars, 1, 2, 3))
        yield from (f"{a}*dx({b})" for a, b in product(scalars, repeat=2))
        yield from (f"dx(dx(dx({s})))" for s in scalars)
    for axis, unit in zip(AXES[:dimensions], UNIT_VECTORS, strict=False):
        yield from (f"d{axis}({f})", unit)
        if dimensions > 1:
            yield f"d{axis}(d{axis}({f}))"
        if request.wide:
            yield from (f"{f}*d{axis}({f})", f"d{axis}(lap({f}))")
            yield from (f"{s}*{unit}" for s in scalars)
            yield from (f"d{axis}({s})" for s in (*scalars, *request.of_rank(1)))
    if request.wide:
        yield f"dx(dy({f}))"
    if r := request.position:
        yield from (f"div({f}*{r})", r)
        if request.wide and request.centred:
            yield from (f"dot({r},{r})*{f}", f"div(dot({r},{r})*{f}*{r})", f"div({f}*perp({r}))")


def _rare(request: Request) -> Iterator[str]:
    f, scalars = request.field, request.of_rank(0)
    if f not in scalars:
        square = f"dot({f},{f})" if request.space[f].rank == 1 else f"ddot({f},{f})"
        yield from (f"{square}^2*{f}", f"lap(lap(lap({f})))", f"lap({square}*{f})")
        yield from (f"{s}*lap({f})" for s in scalars)
        return
    yield from (f"{f}^4", f"{f}^5", f"lap({f}^4)", f"lap({f}^5)", f"lap(lap(lap({f})))")
    yield from (f"lap(dot(grad({f}),grad({f})))", f"div(lap({f})*grad({f}))")
    yield from (f"div({m}*grad(lap({f})))" for m in (f, f"{f}^2", f"{f}^3"))
    yield from (f"lap(lap({f}^2))", f"lap(lap({f}^3))", f"div(dot(grad({f}),grad({f}))*grad({f}))")
    yield from (f"div({m}*grad({s}))" for m in _monomials(scalars, 2) for s in scalars)
    if len(scalars) == 2:
        yield from (f"{each}" for each in _monomials(scalars, 4, 5))


def _complete(request: Request) -> tuple[Term, ...]:
    """Every isotropic term up to the highest order whose number is bearable."""
    ranks = {n: rank for n, rank in request.space.ranks.items() if n != request.position}
    for order in (5, 4, 3):
        with suppress(TermError):
            return Library.generate(
                ranks,
                dimensions=request.space.dimensions,
                order=order,
                conserved=(),
                evolve=request.field,
                max_terms=_MOST_TERMS[False],
            ).equations[request.field]
    return ()
