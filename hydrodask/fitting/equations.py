"""A user's equations as syntax trees, before any data are known. Nothing is evaluated."""

import os
import re
from dataclasses import dataclass

from hydrodask.errors import InputError
from hydrodask.model.model import Model
from hydrodask.storage import files
from hydrodask.terms.errors import TermError, choices
from hydrodask.terms.expression import OPERATORS
from hydrodask.terms.formula import FUNCTIONS, NAME, TOKEN, Formula, FormulaReader

EXAMPLE = "dt(rho) = D*lap(rho) + r*rho*(1 - rho/K)"
RATES = {"dt": 1, "dtt": 2}

_SIGNS = str.maketrans({"−": "-", "×": "*", "²": "^2", "³": "^3"})
# This bounds the depth of the tree, and with it that of every recursion over it.
_MOST_TOKENS = 400


@dataclass(frozen=True)
class Statement:
    text: str
    left: Formula
    right: Formula


@dataclass(frozen=True)
class Equations:
    """`fixed` comes from lines such as `K = 1700`, and `start` from `D ~ 300`."""

    statements: tuple[Statement, ...]
    fixed: dict[str, float]
    start: dict[str, float]


def read_equations(model: "str | os.PathLike[str] | Model | Equations") -> Equations | Model:
    """Equations from text or from a text file, or the model in a JSON file."""
    if isinstance(model, Model | Equations):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(
            f"Expected equations as text, a file of them or a Model, not a {type(model).__name__}. "
            f'Write, for example, "{EXAMPLE}".'
        )
    # A folder of a parameter sweep may have "=" in its name, but no file ends like an equation.
    named = re.search(r"\.[A-Za-z]+\s*$", os.fspath(model))
    if isinstance(model, str) and "=" in model and (not named or "#" in model):
        return parse_equations(model)
    path = os.fspath(model)
    if not path or len(path) > 1000 or "\n" in path or not files.exists(path):
        raise InputError(
            f"{path[:80]!r} is no file, and has no '=' to make it an equation. Name a model file, "
            f'or write an equation such as "{EXAMPLE}".'
        )
    content = files.read_bytes(path)
    try:
        wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(
            f"{path} is not Unicode text. The equations come first, then the data. Save them as "
            "UTF-8."
        ) from None
    if text.lstrip().startswith("{"):
        return Model.load(path)
    try:
        return parse_equations(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_equations(text: str) -> Equations:
    statements = []
    given: dict[str, dict[str, float]] = {"=": {}, "~": {}}
    for line in _lines(text):
        left, sign, right = _statement(line)
        if left.operator == "name" and (number := _number(right)) is not None:
            if left.value in given["="] or left.value in given["~"]:
                raise InputError(f"{left.value} is given a value twice. Keep one of them.")
            given[sign][left.value] = number
        elif sign == "~":
            raise InputError(f"In {line!r}: a starting value is written like D ~ 300.")
        else:
            statements.append(Statement(line, left, right))
    nodes = (
        node for each in statements for side in (each.left, each.right) for node in side.walk()
    )
    if not any(node.operator in RATES for node in nodes):
        raise InputError(
            f'No equation gives a rate of change. Write it with dt, as in "{EXAMPLE}".'
        )
    return Equations(tuple(statements), given["="], given["~"])


def _lines(text: str) -> list[str]:
    """The statements. A line without a sign of equality continues the one before."""
    lines: list[str] = []
    for line in text.translate(_SIGNS).splitlines():
        for part in filter(None, map(str.strip, line.partition("#")[0].split(";"))):
            if lines and "=" not in part and "~" not in part:
                lines[-1] += " " + part
            else:
                lines.append(part)
    # As a model is printed: "∂t u" for dt(u).
    return [re.sub(rf"∂_?(tt?)\s*({NAME.pattern})", r"d\1(\2)", line) for line in lines]


def _statement(line: str) -> tuple[Formula, str, Formula]:
    reader = _Reader(TOKEN.findall(line))
    try:
        if len(reader.tokens) > _MOST_TOKENS:
            raise TermError(f"It has over {_MOST_TOKENS} names and signs.")
        left, sign = reader.sum(0), reader.take()
        if sign not in ("=", "~"):
            raise TermError(f"Expected '=' or a sign such as '*', found {sign or 'the end'!r}.")
        reader.accept("+")
        right = reader.sum(0)
        if reader.tokens:
            raise TermError(f"Expected a sign such as '*', or the end, found {reader.peek()!r}.")
    except TermError as error:
        rest = f" It stops before {' '.join(reader.tokens[:6])!r}." if reader.tokens else ""
        raise InputError(
            f'The equation {line[:200]!r} does not parse. {error}{rest} Write it like "{EXAMPLE}".'
        ) from None
    return left, sign, right


class _Reader(FormulaReader):
    """Reads formulas that may also hold rates and the operators of terms."""

    def atom(self, depth: int) -> Formula:
        name = self.peek()
        if name in FUNCTIONS or not NAME.fullmatch(name) or self.tokens[1:2] != ["("]:
            return super().atom(depth)
        if name not in OPERATORS and name not in RATES:
            known = [*RATES, *OPERATORS, *FUNCTIONS]
            raise TermError(
                f"There is no operator {name!r}, and a product needs a '*'. {choices(name, known)}"
            )
        del self.tokens[:2]
        operands = [self.sum(depth + 1)]
        while self.accept(","):
            operands.append(self.sum(depth + 1))
        return self._closed(Formula(name, tuple(operands)))


def _number(formula: Formula) -> float | None:
    if formula.operator == "negative":
        inner = _number(formula.operands[0])
        return None if inner is None else -inner
    return formula.value if formula.operator == "number" else None
