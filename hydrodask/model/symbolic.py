"""Equations in SymPy, component by component."""

from collections.abc import Iterable

import sympy

from hydrodask.terms.expansion import Jet, expand
from hydrodask.terms.expression import Term
from hydrodask.terms.space import AXES, Space


def component_equations(
    field: str, terms: Iterable[tuple[Term, float]], space: Space
) -> list[sympy.Eq]:
    time, *axes = sympy.symbols(["t", *AXES[: space.dimensions]])

    def function(name: str, component: tuple[int, ...]) -> sympy.Expr:
        suffix = "".join(AXES[axis] for axis in component)
        return sympy.Function(f"{name}_{suffix}" if suffix else name)(time, *axes)

    def derivative(jet: Jet) -> sympy.Expr:
        return function(jet.field, jet.component).diff(*zip(axes, jet.orders, strict=True))

    expanded = [(expand(term, space), coefficient) for term, coefficient in terms]
    equations = []
    for component in space[field].components(space.dimensions):
        parts = [
            coefficient * weight * sympy.Mul(*map(derivative, monomial))
            for polynomials, coefficient in expanded
            for monomial, weight in polynomials[component].items()
        ]
        rate = function(field, component).diff(time)
        equations.append(sympy.Eq(rate, sympy.Add(*parts), evaluate=False))
    return equations
