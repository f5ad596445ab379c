"""Pointwise formulas of scalar fields, position and time. They are parsed, never run.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = "-" signed | atom ["^" signed]
atom    = number | name | function "(" arguments ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from hydrodask.terms.errors import TermError, choices

MAX_LENGTH = 400
MAX_NESTING = 16

NAME = re.compile(r"[^\W\d]\w*")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
TOKEN = re.compile(rf"""{NAME.pattern}|{NUMBER.pattern}|\*\*|'[^']*'|"[^"]*"|\S""")

# What a name means where no field has it.
SYMBOLS = ("x", "y", "z", "t", "pi")
# Each with its number of arguments. step is 1 where its argument is positive, and else 0.
FUNCTIONS = {
    "sin": 1, "cos": 1, "tan": 1, "atan": 1, "sinh": 1, "cosh": 1, "tanh": 1, "exp": 1, "log": 1,
    "sqrt": 1, "abs": 1, "sign": 1, "step": 1, "min": 2, "max": 2, "atan2": 2,
}  # fmt: skip
_BINDING = {"+": 0, "-": 0, "*": 1, "/": 1, "negative": 1, "^": 2}
_ATOM = 3


@dataclass(frozen=True)
class Formula:
    """`operator` is "name" or "number" (with a `value`), "negative", a sign or a function."""

    operator: str
    operands: tuple["Formula", ...] = ()
    value: Any = None

    @property
    def binding(self) -> int:
        return _BINDING.get(self.operator, _ATOM)

    @cached_property
    def text(self) -> str:
        return self.render(str, "*", lambda name: name)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.operator == "name"))

    def walk(self) -> Iterator["Formula"]:
        """Every node, each after its operands."""
        for operand in self.operands:
            yield from operand.walk()
        yield self

    def fold(self, leaf: Callable[["Formula"], Any], rules: Mapping[str, Callable]) -> Any:
        """The formula's value in any algebra, given that of its leaves and a rule per operator."""
        if not self.operands:
            return leaf(self)
        return rules[self.operator](*(each.fold(leaf, rules) for each in self.operands))

    def render(
        self, symbol: Callable[[str], str], times: str, function: Callable[[str], str],
        power: str = "{}^{}",
    ) -> str:  # fmt: skip
        def held(operand: Formula, needed: int) -> str:
            text = operand.render(symbol, times, function, power)
            return text if operand.binding >= needed else f"({text})"

        match self.operator, self.operands:
            case "name", _:
                return symbol(self.value)
            case "number", _:
                return repr(self.value).removesuffix(".0")
            case "negative", (operand,):
                return f"-{held(operand, 1)}"
            case "^", (base, exponent):
                return power.format(held(base, _ATOM), held(exponent, _ATOM))
            case sign, (left, right) if sign in _BINDING:
                joint = times if sign == "*" else sign
                return f"{held(left, self.binding)}{joint}{held(right, self.binding + 1)}"
        return f"{function(self.operator)}({','.join(held(each, 0) for each in self.operands)})"

    def __str__(self) -> str:
        return self.text


@lru_cache(maxsize=1024)
def parse_formula(text: str) -> Formula:
    if len(text) > MAX_LENGTH:
        raise TermError(f"Formula {text[:30]!r}... is longer than {MAX_LENGTH} characters.")
    reader = FormulaReader(TOKEN.findall(text))
    try:
        formula = reader.sum(0)
        if reader.tokens:
            raise TermError(f"Expected a sign or the end, found {reader.peek()!r}.")
    except TermError as error:
        raise TermError(f"Formula {text!r}: {error}") from None
    return formula


@dataclass
class FormulaReader:
    tokens: list[str]

    def peek(self) -> str:
        return self.tokens[0] if self.tokens else ""

    def take(self) -> str:
        return self.tokens.pop(0) if self.tokens else ""

    def accept(self, *options: str) -> bool:
        found = self.peek() in options
        if found:
            self.take()
        return found

    def sum(self, depth: int) -> Formula:
        total = self.product(depth)
        while self.peek() in ("+", "-"):
            total = Formula(self.take(), (total, self.product(depth)))
        return total

    def product(self, depth: int) -> Formula:
        total = self.signed(depth)
        while self.peek() in ("*", "/"):
            total = Formula(self.take(), (total, self.signed(depth)))
        return total

    def signed(self, depth: int) -> Formula:
        check_nesting(depth)
        if self.accept("-"):
            return Formula("negative", (self.signed(depth + 1),))
        base = self.atom(depth)
        return Formula("^", (base, self.signed(depth + 1))) if self.accept("^", "**") else base

    def atom(self, depth: int) -> Formula:
        token = self.take()
        if NUMBER.fullmatch(token):
            if not math.isfinite(float(token)):
                raise TermError(f"The number {token} is too large.")
            return Formula("number", value=float(token))
        if token == "(":
            return self._closed(self.sum(depth + 1))
        if not NAME.fullmatch(token):
            found = repr(token) if token else "the end"
            raise TermError(f"Expected a number, a field or a function, found {found}.")
        if not self.accept("("):
            return Formula("name", value=token)
        if token not in FUNCTIONS:
            raise TermError(
                f"A formula is pointwise, and has no function {token!r}. "
                f"{choices(token, FUNCTIONS)}"
            )
        operands = [self.sum(depth + 1)]
        while self.accept(","):
            operands.append(self.sum(depth + 1))
        if len(operands) != FUNCTIONS[token]:
            raise TermError(f"{token} takes {FUNCTIONS[token]} argument(s), not {len(operands)}.")
        return self._closed(Formula(token, tuple(operands)))

    def _closed(self, formula: Formula) -> Formula:
        if not self.accept(")"):
            found = repr(self.peek()) if self.tokens else "the end"
            raise TermError(f"Expected ')', found {found}.")
        return formula


def check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        raise TermError(f"Brackets nest deeper than {MAX_NESTING}.")
