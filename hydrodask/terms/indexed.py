"""Candidate terms written index by index. They are exhaustive where vector notation is not."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, product
from string import ascii_lowercase

from hydrodask.terms import expression
from hydrodask.terms.counting import Shape
from hydrodask.terms.expression import Term
from hydrodask.terms.grammar import Grade, Grammar
from hydrodask.terms.space import AXES, FieldSpec, Space

# A slot is one index of an operand. Slots of one kind are interchangeable up to a sign.
_Slot = tuple[int, str]


def contractions(
    grammar: Grammar, shape: Shape, grade: Grade, *, divergences: bool
) -> Iterator[Term]:
    """Every way to pair the indices of a grade, which spans it (Weyl's first main theorem)."""
    grade = grade.less(derivatives=divergences)
    for units in range(grade.units % 2, grade.units + 1, 2):
        for operands, slots in _operands(grammar, grade, units):
            free = [(-1 - k, "free") for k in range(shape.rank + divergences)]
            for pairs in _pairings(list(range(len(free + slots))), free + slots):
                term = _contracted(grammar, operands, free + slots, pairs)
                term = grammar.apply("div", term) if divergences else term
                yield grammar.apply("traceless", term) if shape.traceless else term


def _operands(
    grammar: Grammar, grade: Grade, units: int
) -> Iterator[tuple[list[Term], list[_Slot]]]:
    factors = range(len(grade.fields))
    for owners in combinations_with_replacement(factors, grade.derivatives):
        operands, slots = [], []
        for i, name in enumerate(grade.fields):
            term = expression.field_term(grammar.space[name])
            slots += [(i, f"derivative {i}")] * owners.count(i) + [(i, f"own {i}")] * term.rank
            for _ in range(owners.count(i)):
                term = grammar.apply("grad", term)
            operands.append(term)
        if grade.odd:
            slots += [(len(operands), "own ε")] * grammar.space.dimensions
            operands.append(grammar.apply("epsilon"))
        for unit in [grammar.direction] * units if grammar.direction else []:
            slots.append((len(operands), "own unit"))
            operands.append(unit)
        yield operands, slots


def _pairings(left: list[int], slots: Sequence[_Slot]) -> Iterator[list[tuple[int, int]]]:
    if not left:
        yield []
        return
    first, *others = left
    kind = slots[first][1]
    # Traces of Q and of ε vanish, and that of the unit vector is 1.
    tried = {kind} if kind.startswith("own") else set()
    for partner in others:
        partner_kind = slots[partner][1]
        if partner_kind not in tried or partner_kind == "free":
            tried.add(partner_kind)
            for rest in _pairings([each for each in others if each != partner], slots):
                yield [(first, partner), *rest]


def _contracted(
    grammar: Grammar, operands: list[Term], slots: list[_Slot], pairs: list[tuple[int, int]]
) -> Term:
    letters, unused, deltas = [""] * len(slots), iter(ascii_lowercase), []
    for a, b in pairs:
        letters[a] = letters[b] = next(unused)
        if slots[b][1] == "free":
            letters[b] = next(unused)
            deltas.append(letters[a] + letters[b])
    indices = dict.fromkeys(range(len(operands)), "")
    output = ""
    for letter, (owner, _) in zip(letters, slots, strict=True):
        if owner < 0:
            output += letter
        else:
            indices[owner] += letter
    scalars = [each for each in operands if not each.rank]
    tensors = [each for each in operands if each.rank] + [grammar.apply("delta")] * len(deltas)
    if not tensors:
        return expression.product(*scalars)
    inputs = ",".join([*filter(None, indices.values()), *deltas])
    return expression.product(*scalars, expression.contract(f"{inputs}->{output}", *tensors))


def components(
    space: Space, target: FieldSpec, grade: Grade, *, divergences: bool
) -> Iterator[Term]:
    """Every product of differentiated components, for a library with no symmetry."""
    d = space.dimensions

    def differentiated(term: Term, axes: Sequence[int]) -> Term:
        for axis in reversed(axes):
            term = expression.apply(f"d{AXES[axis]}", term, dimensions=d)
        return term

    def component(spec: FieldSpec, index: tuple[int, ...]) -> Term:
        term = expression.field_term(spec)
        for axis in index:
            term = expression.apply("dot", expression.unit_vector(axis, d), term, dimensions=d)
        return term

    def carrier(index: tuple[int, ...]) -> list[Term]:
        units = [expression.unit_vector(axis, d) for axis in index]
        if len(units) < 2:
            return units
        outer = expression.apply("outer", *units, dimensions=d)
        return [expression.apply("traceless", outer, dimensions=d)]

    specs = [space[name] for name in grade.fields]
    slots = list(product(range(len(specs)), range(d)))
    outside = [(axis,) for axis in range(d)] if divergences else [()]
    for index, outer, indices, inner in product(
        target.components(d),
        outside,
        product(*(spec.components(d) for spec in specs)),
        combinations_with_replacement(slots, grade.derivatives - divergences),
    ):
        factors = [
            differentiated(component(spec, each), [axis for owner, axis in inner if owner == i])
            for i, (spec, each) in enumerate(zip(specs, indices, strict=True))
        ]
        scalar = differentiated(expression.product(*factors), outer)
        yield expression.product(scalar, *carrier(index))
