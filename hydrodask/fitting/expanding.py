"""Typed equations multiplied out into terms, once the fields of the data are known."""

import itertools
from collections.abc import Iterable, Mapping

from hydrodask.errors import InputError
from hydrodask.fitting.equations import EXAMPLE, RATES, Equations, Statement
from hydrodask.fitting.law import ParametricLaw, Place, number_formula, settled, substitute
from hydrodask.model.derived import POSITION
from hydrodask.model.model import Model
from hydrodask.terms.errors import TermError, choices
from hydrodask.terms.expression import MAX_DEGREE, OPERATORS
from hydrodask.terms.formula import MAX_LENGTH, Formula
from hydrodask.terms.matching import term_for
from hydrodask.terms.space import AXES, UNIT_VECTORS, Space

# Products, as their sorted factors, each with its coefficient. No factor at all is the term 1.
_Sum = dict[tuple[str, ...], Formula]

_ONE = number_formula(1)
_MOST_TERMS = 100


def build_law(equations: Equations, ranks: Mapping[str, int], dimensions: int) -> ParametricLaw:
    """Every name that is no field, coordinate or abbreviation is an unknown."""
    expander = _Expander(equations, ranks, dimensions)
    sides: dict[str, _Sum] = {}
    orders: dict[str, int] = {}
    incompressible = []
    for statement in expander.statements:
        try:
            name, order, side = expander.solved(statement)
        except TermError as error:
            raise InputError(f"In {statement.text[:200]!r}: {error}") from None
        if order is None:
            incompressible.append(name)
        elif name in sides:
            raise InputError(f"There are two equations for {name}. Keep one.")
        else:
            sides[name], orders[name] = side, order
    held = {name: int(name == POSITION) for name in expander.formulas}
    space = Space.from_ranks(dimensions, {**ranks, **held})
    coefficients: dict[Place, Formula] = {}
    for name, side in sides.items():
        for factors, coefficient in side.items():
            try:
                place = (name, str(term_for(name, "*".join(factors) or "1", space)))
            except TermError as error:
                raise InputError(f"In the equation for {name}: {error}") from None
            coefficients[place] = _plus(coefficients.get(place), coefficient)
    used = (n for each in (*coefficients.values(), *expander.formulas.values()) for n in each.names)
    unknowns = [name for name in dict.fromkeys(used) if expander.is_constant(name) and name != "pi"]
    ones = dict.fromkeys(unknowns, _ONE)
    terms = {name: {term: 1.0 for own, term in coefficients if own == name} for name in sides}
    template = Model(
        {name: terms[name] for name in sides if orders[name]},
        fields=space,
        orders={name: 2 for name in sides if orders[name] == 2},
        relations={name: terms[name] for name in sides if not orders[name]},
        incompressible=incompressible,
        derived={name: substitute(each, ones).text for name, each in expander.formulas.items()},
    ).in_space(Space.from_ranks(dimensions, ranks))
    return settled(template, unknowns, coefficients, expander.formulas)


class _Expander:
    def __init__(self, equations: Equations, ranks: Mapping[str, int], dimensions: int) -> None:
        self._ranks = ranks
        self._coordinates = (*AXES[:dimensions], "t")
        self.formulas: dict[str, Formula] = {}
        self.statements: list[Statement] = []
        self._abbreviations: dict[str, Formula] = {}
        self._opened: list[str] = []
        for statement in equations.statements:
            name = statement.left.value
            if statement.left.operator != "name" or name in ranks:
                self.statements.append(statement)
            elif name in self._abbreviations:
                raise InputError(f"{name} is defined twice. Keep one definition.")
            else:
                self._abbreviations[name] = statement.right

    def is_constant(self, name: str) -> bool:
        return name not in (*self._ranks, *self._coordinates, *UNIT_VECTORS, POSITION)

    def solved(self, statement: Statement) -> tuple[str, int | None, _Sum]:
        """The field, the order of its rate (None if incompressible), and the right side."""
        left, right = self._written_out(statement.left), self._written_out(statement.right)
        if left.operator == "name":
            return left.value, 0, self._expand(right)
        if left.operator == "div" and right.value == 0 and left.operands[0].value in self._ranks:
            return left.operands[0].value, None, {}
        own = self._expand(left)
        rates = [(o, n) for n in self._ranks for o in (2, 1) if (_rate(n, o),) in own]
        if not rates:
            raise TermError(
                f'The left side must be a field, or hold its rate alone, as in "{EXAMPLE}".'
            )
        order, name = max(rates, key=lambda rate: rate[0])
        factor = own.pop((_rate(name, order),))
        side = _added(self._expand(right), {key: _negated(each) for key, each in own.items()})
        return name, order, {key: _divided(each, factor) for key, each in side.items()}

    def _written_out(self, formula: Formula) -> Formula:
        for name in formula.names:
            if name in self._opened:
                raise TermError(f"{name} is defined by itself. Give it in terms of other names.")
            if name in self._abbreviations:
                self._opened.append(name)
                formula = substitute(formula, {name: self._written_out(self._abbreviations[name])})
                self._opened.pop()
                if len(formula.text) > 10 * MAX_LENGTH:
                    raise TermError("Written out, the equation is too long. Simplify it.")
        return formula

    def _expand(self, formula: Formula) -> _Sum:
        operator, operands = formula.operator, formula.operands
        if self._is_number(formula):
            return {} if formula.value == 0 else {(): formula}
        if operator == "name":
            if formula.value == POSITION and POSITION not in self._ranks:
                self.formulas[POSITION] = formula
            return {(formula.value,): _ONE}
        if operator in RATES:
            return self._rate_of(formula)
        if operator in OPERATORS:
            return self._applied(operator, operands)
        if operator == "negative":
            return {key: _negated(each) for key, each in self._expand(operands[0]).items()}
        if operator in ("+", "-"):
            second = operands[1] if operator == "+" else Formula("negative", operands[1:])
            return _added(self._expand(operands[0]), self._expand(second))
        if operator == "*":
            return _multiplied(map(self._expand, operands))
        if operator == "/" and self._is_number(operands[1]):
            return {k: _divided(each, operands[1]) for k, each in self._expand(operands[0]).items()}
        if operator == "/" and operands[0] != _ONE:
            return _multiplied(map(self._expand, (operands[0], Formula("/", (_ONE, operands[1])))))
        if operator == "^" and operands[1].value in range(1, MAX_DEGREE + 1):
            return _multiplied([self._expand(operands[0])] * int(operands[1].value))
        return {(self._derived(formula),): _ONE}

    def _is_number(self, formula: Formula) -> bool:
        return _is_pointwise(formula) and all(map(self.is_constant, formula.names))

    def _rate_of(self, formula: Formula) -> _Sum:
        order = 0
        while formula.operator in RATES and len(formula.operands) == 1:
            order, formula = order + RATES[formula.operator], formula.operands[0]
        if formula.value not in self._ranks:
            raise TermError(
                f"dt takes a field of the data, and {formula.text!r} is none. "
                f"{choices(formula.text, self._ranks)}"
            )
        if order > 2:
            raise TermError("An equation holds at most the second rate of a field.")
        return {(_rate(formula.value, order),): _ONE}

    def _applied(self, operator: str, operands: tuple[Formula, ...]) -> _Sum:
        """Every operator is linear in each of its arguments."""
        sums = [self._expand(each) for each in operands]
        for operand, each in zip(operands, sums, strict=True):
            if not any(each):
                raise TermError(
                    f"{operator} takes fields, and {operand.text!r} holds none of the data's. "
                    f"{choices(operand.text, self._ranks)}"
                )
        if OPERATORS[operator].derivatives:
            sums[-1].pop((), None)
        result: _Sum = {}
        for parts in itertools.product(*(each.items() for each in sums)):
            text = f"{operator}({','.join('*'.join(factors) or '1' for factors, _ in parts)})"
            coefficient = _multiplied({(): coefficient} for _, coefficient in parts)[()]
            result = _added(result, {(text,): coefficient})
        return result

    def _derived(self, formula: Formula) -> str:
        """The name of a field that stands for what is no polynomial."""
        if not _is_pointwise(formula) or any(self._ranks.get(name) for name in formula.names):
            raise TermError(
                f"{formula.text!r} is no polynomial, and so can hold only scalar fields, without "
                "derivatives. Take them out of the function, the denominator or the power."
            )
        for name, known in self.formulas.items():
            if known == formula:
                return name
        name = f"f_{len(self.formulas) + 1}"
        while name in self._ranks:
            name += "0"
        self.formulas[name] = formula
        return name


def _is_pointwise(formula: Formula) -> bool:
    return not any(node.operator in OPERATORS or node.operator in RATES for node in formula.walk())


def _rate(name: str, order: int) -> str:
    return "dt(" * order + name + ")" * order


def _added(first: _Sum, second: _Sum) -> _Sum:
    total = first | {key: _plus(first.get(key), each) for key, each in second.items()}
    if len(total) > _MOST_TERMS or any(len(each.text) > MAX_LENGTH for each in total.values()):
        raise TermError("Multiplied out, the equation is too long to be fitted. Simplify it.")
    return total


def _multiplied(sums: Iterable[_Sum]) -> _Sum:
    total: _Sum = {(): _ONE}
    for each in sums:
        pairs, total = itertools.product(total.items(), each.items()), {}
        for (left, a), (right, b) in pairs:
            coefficient = a if b == _ONE else b if a == _ONE else Formula("*", (a, b))
            total = _added(total, {tuple(sorted(left + right)): coefficient})
    return total


def _plus(first: Formula | None, second: Formula) -> Formula:
    return second if first is None else Formula("+", (first, second))


def _negated(formula: Formula) -> Formula:
    return Formula("negative", (formula,))


def _divided(formula: Formula, by: Formula) -> Formula:
    return formula if by == _ONE else Formula("/", (formula, by))
