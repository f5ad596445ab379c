"""Equations in SymPy, component by component."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import sympy

from hydrodask.model.derived import ARITHMETIC, POSITION, Signal, formula_of
from hydrodask.terms.expansion import Index, Jet, expand
from hydrodask.terms.formula import Formula
from hydrodask.terms.space import AXES, Space, rate_of

if TYPE_CHECKING:
    from hydrodask.model.equation import Equation
    from hydrodask.model.model import Model

_RULES: dict[str, Callable] = ARITHMETIC | {
    "sin": sympy.sin, "cos": sympy.cos, "tan": sympy.tan, "atan": sympy.atan, "sinh": sympy.sinh,
    "cosh": sympy.cosh, "tanh": sympy.tanh, "exp": sympy.exp, "log": sympy.log, "sqrt": sympy.sqrt,
    "abs": sympy.Abs, "sign": sympy.sign, "step": lambda value: sympy.Heaviside(value, 0),
    "min": sympy.Min, "max": sympy.Max, "atan2": sympy.atan2,
}  # fmt: skip


class Symbols:
    """The fields of a space as functions. With a model, those that it defines are substituted."""

    def __init__(self, space: Space, model: "Model | None" = None) -> None:
        self._space, self._model = space, model
        self._time, *self._axes = sympy.symbols(["t", *AXES[: space.dimensions]])

    def equations(self, equation: "Equation") -> list[sympy.Eq]:
        """One equation for each independent component."""
        field, found = equation.field, []
        for component in self._space[field].components(self._space.dimensions):
            right = self._right_side(equation, component)
            if self._model and field in self._model.incompressible:
                pressure = self._function(self._model.pressure_name(field), ())
                right -= pressure.diff(self._axes[component[0]])
            left = self._function(field, component).diff((self._time, equation.order))
            found.append(sympy.Eq(left, right, evaluate=False))
        return found

    def _right_side(self, equation: "Equation", component: Index) -> sympy.Expr:
        return sympy.Add(
            *(
                entry.coefficient * weight * sympy.Mul(*map(self._derivative, monomial))
                for entry in equation.entries
                for monomial, weight in expand(entry.term, self._space)[component].items()
            )
        )

    def _derivative(self, jet: Jet) -> sympy.Expr:
        return self._value(jet.field, jet.component).diff(*zip(self._axes, jet.orders, strict=True))

    def _value(self, name: str, component: Index) -> sympy.Expr:
        model = self._model
        if base := rate_of(name):
            return self._function(base, component).diff(self._time)
        if model and name in model.substituted:
            return self._right_side(model.relations[name], component)
        definition = model.derived.get(name) if model and name in self._space else None
        if definition == POSITION:
            return self._axes[component[0]]
        if isinstance(definition, Signal):
            return sympy.Function(name)(self._time)
        if definition is None and name in self._space:
            return self._function(name, component)
        formula = formula_of(definition or name)
        assert formula is not None
        return formula.fold(self._leaf, _RULES)

    def _leaf(self, leaf: Formula) -> sympy.Expr:
        if leaf.operator == "number":
            return sympy.Integer(leaf.value) if leaf.value.is_integer() else sympy.Float(leaf.value)
        if leaf.value in self._space:
            return self._value(leaf.value, ())
        return sympy.pi if leaf.value == "pi" else sympy.Symbol(leaf.value)

    def _function(self, name: str, component: Index) -> sympy.Expr:
        suffix = "".join(AXES[axis] for axis in component)
        return sympy.Function(f"{name}_{suffix}" if suffix else name)(self._time, *self._axes)
