"""A term with one of its fields replaced by a sum of terms."""

from collections.abc import Mapping, Sequence
from itertools import product

from hydrodask.terms import expression
from hydrodask.terms.expression import Term

# A term, and the places of the coefficients whose product multiplies it.
Weighted = tuple[Term, tuple[int, ...]]


def substitute(
    term: Term, sums: Mapping[str, Sequence[Weighted]], dimensions: int
) -> list[Weighted]:
    """Multiplied out. Every operator is linear in each operand, so the tree keeps its shape."""
    if not term.fields & set(sums):
        return [(term, ())]
    if term.operator == "field":
        return list(sums[term.name])
    options = [substitute(each, sums, dimensions) for each in term.operands] * term.exponent
    found = []
    for chosen in product(*options):
        operands = [operand for operand, _ in chosen]
        if term.operator in ("product", "power"):
            rebuilt = expression.product(*operands)
        elif term.operator == "contract":
            rebuilt = expression.contract(term.name, *operands)
        else:
            rebuilt = expression.apply(term.operator, *operands, dimensions=dimensions)
        found.append((rebuilt, tuple(place for _, places in chosen for place in places)))
    return found
