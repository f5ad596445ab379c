"""Whether a term fits an equation, and how it relates to the terms already there."""

from collections.abc import Iterable

from hydrodask.terms import expression
from hydrodask.terms.errors import TermError, choices
from hydrodask.terms.expansion import coordinates
from hydrodask.terms.expression import Term
from hydrodask.terms.parser import parse
from hydrodask.terms.space import Space, rank_name
from hydrodask.terms.span import Span, collect


def term_for(field: str, text: str | Term, space: Space) -> Term:
    """Parse a term, and check that it can stand in the equation of a field."""
    if field not in space:
        raise TermError(f"There is no field {field!r}. {choices(field, space.ranks)}")
    rank, term = space[field].rank, parse(text, space)
    if term.rank != rank:
        raise TermError(
            f"Term '{term}' is {rank_name(term.rank)}, but {field} is {rank_name(rank)}: "
            f"every term of its equation must be one too."
        )
    if not coordinates(term, space):
        raise TermError(f"Term '{term}' is zero for all fields in {space.dimensions}D. Remove it.")
    if rank == 2:
        projected = expression.apply("traceless", term, dimensions=space.dimensions)
        if not are_equal(term, projected, space):
            raise TermError(
                f"Term '{term}' is not symmetric and traceless, as {field} is. Write {projected}."
            )
    return term


def are_equal(first: Term, second: Term, space: Space) -> bool:
    """Whether two terms are the same, however they are spelt."""
    negated = ((key, -value) for key, value in coordinates(second, space).items())
    return not collect([*coordinates(first, space).items(), *negated])


def as_combination(term: Term, others: Iterable[Term], space: Space) -> dict[Term, float] | None:
    """The weights that make `term` from `others` by an identity, or None if there is none."""
    span = Span()
    for other in others:
        # No identity links terms with different factors or numbers of derivatives.
        if (other.degree, other.derivative_order) == (term.degree, term.derivative_order):
            span.add(other, coordinates(other, space))
    return span.express(coordinates(term, space))
