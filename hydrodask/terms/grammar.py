"""Candidate terms of a symmetric library, with the forms that physicists write coming first.

Terms are graded by what they are made of, and no identity links two grades. Within a grade,
candidates are kept while they are independent, until there are as many as `counting` says exist.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations, product

from hydrodask.terms import expression
from hydrodask.terms.counting import Group, Shape, count_terms
from hydrodask.terms.expansion import coordinates
from hydrodask.terms.expression import Term
from hydrodask.terms.space import Space
from hydrodask.terms.span import Span

SCALAR, VECTOR, MATRIX = Shape(0), Shape(1), Shape(2)


@dataclass(frozen=True)
class Grade:
    """Field factors (sorted), derivatives, one ε or none, and uses of the preferred direction."""

    fields: tuple[str, ...]
    derivatives: int
    odd: bool = False
    units: int = 0

    def less(self, derivatives: int = 0, units: int = 0) -> "Grade":
        return Grade(self.fields, self.derivatives - derivatives, self.odd, self.units - units)

    def splits(self) -> list[tuple["Grade", "Grade"]]:
        """The ways to share the grade between two operands, with the plainest left ones first."""
        pairs = []
        for size in range(len(self.fields) + 1):
            for chosen in dict.fromkeys(combinations(self.fields, size)):
                rest = tuple((Counter(self.fields) - Counter(chosen)).elements())
                shares = range(self.derivatives + 1), range(self.odd + 1), range(self.units + 1)
                for derivatives, odd, units in product(*shares):
                    left = Grade(chosen, derivatives, bool(odd), units)
                    right = Grade(
                        rest, self.derivatives - derivatives, self.odd > odd, self.units - units
                    )
                    if (chosen or units) and (rest or right.units):
                        pairs.append((left, right))
        return sorted(pairs, key=lambda pair: (pair[0].odd, pair[0].derivatives))


def independent(candidates: Iterable[Term], space: Space, limit: int) -> list[Term]:
    """The first `limit` candidates that no identity links."""
    span, kept, seen = Span(), list[Term](), set()
    for term in candidates if limit else ():
        if term not in seen and span.add(term, coordinates(term, space)):
            kept.append(term)
            if len(kept) == limit:
                break
        seen.add(term)
    return kept


@dataclass
class Grammar:
    space: Space
    direction: Term | None = None
    _bases: dict[tuple[Shape, Grade], list[Term]] = field(default_factory=dict)
    _counts: dict[tuple[Shape, Grade, bool], list[int]] = field(default_factory=dict)

    def count(self, shape: Shape, grade: Grade, *, divergences: bool = False) -> int:
        key = (shape, replace(grade, derivatives=0), divergences)
        if key not in self._counts:
            specs = [self.space[name] for name in grade.fields]
            self._counts[key] = count_terms(
                Group(self.space.dimensions),
                shape,
                [((spec,), degree) for spec, degree in Counter(specs).items()],
                chiral=(grade.odd + sum(spec.pseudo for spec in specs)) % 2 == 1,
                units=grade.units,
                divergences=divergences,
            )
        return self._counts[key][grade.derivatives]

    def basis(self, shape: Shape, grade: Grade) -> list[Term]:
        """Independent terms to build larger ones from. Multiples of δ would add nothing."""
        if grade.derivatives < 0 or grade.units < 0:
            return []
        if (shape, grade) not in self._bases:
            scalars = self.basis(SCALAR, grade) if shape == MATRIX else []
            trivial = [expression.product(scalar, self.apply("delta")) for scalar in scalars]
            candidates = (
                term for part in (trivial, self.candidates(shape, grade)) for term in part
            )
            kept = independent(candidates, self.space, self.count(shape, grade))
            self._bases[shape, grade] = kept[len(trivial) :]
        return self._bases[shape, grade]

    def candidates(self, shape: Shape, grade: Grade) -> Iterator[Term]:
        yield from self._leaves(shape, grade)
        yield from self.basis(shape, grade.less(units=2))
        splits = grade.splits()
        plain = [pair for pair in splits if not (pair[0].derivatives or pair[0].odd)]
        yield from self._pairs("*", SCALAR, shape, plain)
        yield from self._pairs("advect", VECTOR, shape, grade.less(1).splits())
        yield from self._pairs("*", SCALAR, shape, splits[len(plain) :])
        yield from self._applied("lap", shape, grade.less(2))
        if shape.traceless:
            yield from self._turned(shape, grade)
            yield from (self.apply("traceless", each) for each in self.candidates(MATRIX, grade))
        elif shape == MATRIX:
            matrices = []
            for matrix in self._contractions(shape, grade, splits):
                matrices.append(matrix)
                yield matrix
            yield from (self.apply("transpose", matrix) for matrix in matrices)
        else:
            yield from self._contractions(shape, grade, splits)

    def divergences(self, shape: Shape, grade: Grade) -> Iterator[Term]:
        """Candidates that conserve the field."""
        if grade.units >= 2:
            yield from self.divergences(shape, grade.less(units=2))
        # Between two fields, each flux a∇b has a meaning of its own that Δ(ab) would hide.
        if len(set(grade.fields)) == 1 or shape.rank:
            yield from self._applied("lap", shape, grade.less(2))
        if self.direction:
            for term in self.basis(shape, grade.less(1, units=1)):
                yield self.apply("advect", self.direction, term)
        if shape == VECTOR:
            yield from self._applied("grad", SCALAR, grade.less(1))
        if shape.traceless:
            for gradient in self._applied("grad", VECTOR, grade.less(1)):
                yield self.apply("traceless", gradient)
        else:
            yield from self._applied("div", Shape(shape.rank + 1), grade.less(1))

    def apply(self, name: str, *operands: Term) -> Term:
        if name == "*":
            return expression.product(*operands)
        if name == "advect" and operands[0].operator == "unit":
            name, operands = f"d{operands[0].name[1]}", operands[1:]
        return expression.apply(name, *operands, dimensions=self.space.dimensions)

    def _leaves(self, shape: Shape, grade: Grade) -> Iterator[Term]:
        if grade == Grade((), 0) and shape == SCALAR:
            yield expression.product()
        elif grade == Grade((), 0, units=1) and shape == VECTOR and self.direction:
            yield self.direction
        elif len(grade.fields) == 1 and grade == Grade(grade.fields, 0):
            spec = self.space[grade.fields[0]]
            if spec.rank == shape.rank:
                yield expression.field_term(spec)

    def _contractions(
        self, shape: Shape, grade: Grade, splits: list[tuple[Grade, Grade]]
    ) -> Iterator[Term]:
        if shape == VECTOR:
            yield from self._applied("grad", SCALAR, grade.less(1))
        for name, left, right in _PRODUCTS[shape.rank]:
            yield from self._pairs(name, left, right, splits)
        if shape == MATRIX:
            yield from self._applied("grad", VECTOR, grade.less(1))
        else:
            yield from self._applied("div", Shape(shape.rank + 1), grade.less(1))
        yield from self._turned(shape, grade)

    def _turned(self, shape: Shape, grade: Grade) -> Iterator[Term]:
        """Candidates whose ε stands outermost."""
        even = replace(grade, odd=False)
        if not grade.odd or not shape.rank:
            return
        if self.space.dimensions == 2:
            yield from self._applied("perp", shape, even)
        elif not shape.traceless:
            yield from self._pairs("cross", VECTOR, shape, even.splits())
            yield from self._applied("curl", shape, even.less(1))

    def _applied(self, name: str, shape: Shape, grade: Grade) -> Iterator[Term]:
        return (self.apply(name, term) for term in self.basis(shape, grade))

    def _pairs(
        self, name: str, left: Shape, right: Shape, splits: list[tuple[Grade, Grade]]
    ) -> Iterator[Term]:
        for first, second in splits:
            if self.count(left, first) and self.count(right, second):
                for a, b in product(self.basis(left, first), self.basis(right, second)):
                    # A scalar factor reads better outside, where the rule for "*" puts it.
                    if name == "*" or "product" not in (a.operator, b.operator):
                        yield self.apply(name, a, b)


# For each rank, the products of two tensors that have it.
_PRODUCTS = (
    (("dot", VECTOR, VECTOR), ("ddot", MATRIX, MATRIX)),
    (("dot", MATRIX, VECTOR), ("dot", VECTOR, MATRIX)),
    (("outer", VECTOR, VECTOR), ("dot", MATRIX, MATRIX)),
)
