"""The flux of a term that is written as a divergence, which decides what a wall holds back."""

from collections.abc import Iterator

from hydrodask.terms.expansion import Orders, Polynomial, differentiate, expand
from hydrodask.terms.expression import Term
from hydrodask.terms.space import AXES, Space


def along(axis: int, dimensions: int, order: int = 1) -> Orders:
    return tuple(order * (each == axis) for each in range(dimensions))


def written_fluxes(term: Term, space: Space) -> Iterator[tuple[Orders, Polynomial]]:
    """The flux along each axis, if a scalar term is written as a divergence."""
    for axis in range(space.dimensions):
        orders = along(axis, space.dimensions)
        if term.operator == "div":
            yield orders, expand(term.operands[0], space)[axis,]
        elif term.operator == "lap":
            yield orders, differentiate(expand(term.operands[0], space)[()], axis)
        elif term.operator == f"d{AXES[axis]}":
            yield orders, expand(term.operands[0], space)[()]
