"""The many ways to give the parts of a model, each brought to one."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from hydrodask.errors import InputError
from hydrodask.model.derived import Definition
from hydrodask.model.equation import Equation
from hydrodask.model.guess_ranks import derived_ranks
from hydrodask.terms.errors import TermError
from hydrodask.terms.expression import Term
from hydrodask.terms.parser import split_sum
from hydrodask.terms.space import FieldSpec, Space, rate_of

EquationLike = Equation | str | Mapping[Any, float] | Sequence[Mapping[str, Any]]


@contextmanager
def as_input_error(prefix: str = "") -> Iterator[None]:
    try:
        yield
    except (TermError, InputError) as error:
        raise InputError(f"{prefix}{error}") from None


def items_of(key: str, given: Any) -> list[tuple[str, Any]]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f'"{key}" has an entry for each field that it concerns, not {given!r}.')
    return list((given or {}).items())


def names_of(given: Any) -> tuple[str, ...]:
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(dict.fromkeys(str(name) for name in names if name is not None))


def orders_of(equations: Mapping[str, EquationLike], given: Any) -> dict[str, int]:
    """Where no orders are given, an `Equation` keeps its own."""
    orders = dict.fromkeys(equations, 1)
    if given is None:
        return orders | {f: e.order or 1 for f, e in equations.items() if isinstance(e, Equation)}
    for field, order in items_of("orders", given):
        if field not in equations or order not in (1, 2):
            raise InputError(
                f'"orders" gives 1 or 2 for a field that has an equation, not {order!r} for '
                f"{field!r}."
            )
        orders[field] = int(order)
    return orders


def completed(space: Space, derived: Mapping[str, Definition]) -> Space:
    """With the named derived fields, and without the rates that every space implies."""
    specs = [spec for spec in space.fields if not rate_of(spec.name)]
    for name, rank in derived_ranks(derived).items():
        if name not in space:
            specs.append(FieldSpec(name, rank))
    return Space(space.dimensions, tuple(specs))


def as_listed(field: str, equation: EquationLike) -> Sequence[Any]:
    if isinstance(equation, Equation):
        # A subclass may add to its JSON, but a model keeps the terms alone.
        return Equation.to_json(equation)
    if isinstance(equation, str):
        return [{"term": text, "coefficient": value} for text, value in split_sum(equation)]
    if isinstance(equation, Mapping):
        return [{"term": text, "coefficient": value} for text, value in equation.items()]
    if isinstance(equation, list | tuple):
        return equation
    raise InputError(
        f"The equation for {field} must list terms with their coefficients, not be {equation!r}."
    )


def texts_of(entries: Sequence[Any]) -> list[str]:
    terms = (entry.get("term") for entry in entries if isinstance(entry, Mapping))
    return [str(term) for term in terms if isinstance(term, str | Term)]
