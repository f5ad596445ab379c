"""Text to terms, by recursive descent. Nothing is evaluated.

term   = factor {"*" factor | "/" formula}
factor = ("1" | name | name "(" arguments ")" | "(" term ")" | formula) ["^" number]

A scalar factor that is no monomial, such as sin(theta) or rho/(1+rho), becomes a derived field
whose name is its formula.
"""

from dataclasses import dataclass
from functools import reduce

from hydrodask.terms import expression
from hydrodask.terms.errors import TermError
from hydrodask.terms.expression import MAX_DEGREE, Term
from hydrodask.terms.formula import (
    FUNCTIONS,
    MAX_LENGTH,
    NAME,
    NUMBER,
    TOKEN,
    Formula,
    FormulaReader,
    check_nesting,
    parse_formula,
)
from hydrodask.terms.space import UNIT_VECTORS, Space, rate_name, rate_of

_ADVICE = {
    "+": "Give each part of a sum as a term of its own.",
    "-": "A sign belongs to the coefficient, and each part of a sum is a term of its own.",
    "|": "Write |p|^2 as dot(p,p).",
}
_IN_COEFFICIENT = "A number belongs to the coefficient."
_ONE = Formula("number", value=1.0)


def parse(text: str | Term, space: Space) -> Term:
    """The term that `text` spells, in normal form."""
    if not isinstance(text, str | Term):
        raise TermError(f"A term is text such as 'div(rho*v)', not {text!r}.")
    text = _within_limit(str(text))
    reader = _Reader(TOKEN.findall(text), space)
    try:
        term = reader.term(0)
        reader.expect("")
    except TermError as error:
        raise TermError(f"Term {text!r}: {error}") from None
    return term


def split_sum(text: str) -> list[tuple[str, float]]:
    """The terms of a text such as "0.1*lap(u) - u", each with its coefficient."""
    parts: list[list[str]] = [[]]
    depth = 0
    for token in TOKEN.findall(text):
        depth += {"(": 1, ")": -1}.get(token, 0)
        ends_a_term = parts[-1] and parts[-1][-1] not in ("*", "/", "^", "**", "+", "-")
        if token in ("+", "-") and not depth and ends_a_term:
            parts.append([])
        parts[-1].append(token)
    terms = []
    for tokens in parts:
        value = 1.0
        while tokens and tokens[0] in ("+", "-"):
            value *= -1 if tokens.pop(0) == "-" else 1
        if tokens and NUMBER.fullmatch(tokens[0]) and tokens[1:2] not in (["^"], ["**"]):
            value *= float(tokens.pop(0))
            if tokens[:1] == ["*"]:
                tokens.pop(0)
            elif tokens[:1] in ([], ["/"]):
                tokens.insert(0, "1")
        terms.append((" ".join(tokens), value))
    return [] if terms == [("1", 0.0)] else terms


def names_in(text: str) -> tuple[list[str], list[str]]:
    """The names of values and of operators in a text, before any space is known."""
    tokens = TOKEN.findall(_within_limit(text))
    values: list[str] = []
    operators: list[str] = []
    for token, following in zip(tokens, [*tokens[1:], ""], strict=False):
        if NAME.fullmatch(token):
            (operators if following == "(" else values).append(token)
    return values, operators


def _within_limit(text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise TermError(f"Term {text[:30]!r}... is longer than {MAX_LENGTH} characters.")
    return text


@dataclass
class _Reader(FormulaReader):
    space: Space

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise _unexpected(self.peek(), repr(token) if token else "'*' or the end")

    def term(self, depth: int) -> Term:
        check_nesting(depth)
        factors = [self.factor(depth)]
        while self.peek() in ("*", "/"):
            if self.take() == "*":
                factors.append(self.factor(depth))
                continue
            below = self.signed(depth + 1)
            if not below.names:
                raise TermError(f"It is divided by {below}. {_IN_COEFFICIENT}")
            above = [formula for each in factors if (formula := _as_formula(each))]
            top = reduce(lambda a, b: Formula("*", (a, b)), above) if above else _ONE
            factors = [each for each in factors if not _as_formula(each)]
            factors.append(self.derived(Formula("/", (top, below))))
        return expression.product(*factors)

    def factor(self, depth: int) -> Term:
        base = self.base(depth)
        if not self.accept("^", "**"):
            return base
        exponent = self.peek()
        if not exponent.isdigit() and (formula := _as_formula(base)):
            return self.derived(Formula("^", (formula, self.signed(depth + 1))))
        if self.take() not in map(str, range(1, MAX_DEGREE + 1)):
            raise TermError(f"A power is a whole number from 1 to {MAX_DEGREE}, not {exponent!r}.")
        if base.degree == 0 and base.operands:
            raise TermError(f"{base} is a constant, whose power belongs to the coefficient.")
        return expression.product(*[base] * int(exponent))

    def base(self, depth: int) -> Term:
        if self.peek() in FUNCTIONS and self.tokens[1:2] == ["("]:
            return self.derived(self.atom(depth))
        if self.peek() == "(":
            return self.bracket(depth)
        token = self.take()
        if token == "1":
            return expression.product()
        if not NAME.fullmatch(token):
            raise _unexpected(token, "a field or an operator")
        if self.accept("("):
            return self.call(token, depth + 1)
        if token in UNIT_VECTORS:
            return expression.unit_vector(UNIT_VECTORS.index(token), self.space.dimensions)
        return expression.field_term(self.space[token])

    def bracket(self, depth: int) -> Term:
        """A term in brackets, or else a formula."""
        tokens = list(self.tokens)
        try:
            self.take()
            inner = self.term(depth + 1)
            self.expect(")")
        except TermError as error:
            self.tokens = tokens
            try:
                return self.derived(self.atom(depth))
            except TermError as other:
                operators = set(names_in(" ".join(tokens)[:MAX_LENGTH])[1])
                raise (error if operators - set(FUNCTIONS) else other) from None
        return inner

    def call(self, name: str, depth: int) -> Term:
        subscripts = ""
        if name == "contract":
            subscripts = self.take().strip("'\"").replace(" ", "")
            self.expect(",")
        operands = [] if self.peek() == ")" else [self.term(depth)]
        while self.accept(","):
            operands.append(self.term(depth))
        self.expect(")")
        if name == "contract":
            return expression.contract(subscripts, *operands)
        if name == "dt":
            if len(operands) != 1 or operands[0].name not in self.space:
                raise TermError("dt takes one field, as in dt(u) or lap(dt(u)).")
            return expression.field_term(self.space[rate_name(operands[0].name)])
        return expression.apply(name, *operands, dimensions=self.space.dimensions)

    def derived(self, formula: Formula) -> Term:
        if not formula.names:
            raise TermError(f"{formula} is a constant. {_IN_COEFFICIENT}")
        # The name must read back as this one factor.
        plain = formula.binding > 1 and _is_factor(formula)
        if formula.operator == "/":
            plain = all(_is_factor(each) for each in _factors(formula.operands[0]))
        name = formula.text if plain else f"({formula})"
        return expression.field_term(self.space[name])


def _factors(formula: Formula) -> list[Formula]:
    if formula.operator != "*":
        return [formula]
    return [factor for operand in formula.operands for factor in _factors(operand)]


def _is_factor(formula: Formula) -> bool:
    if formula.operator == "^":
        base, exponent = formula.operands
        too_high = exponent.text.isdigit() and not 1 <= exponent.value <= MAX_DEGREE
        return _is_factor(base) and base != _ONE and not too_high
    return formula == _ONE or (bool(formula.names) and formula.operator != "negative")


def _as_formula(term: Term) -> Formula | None:
    """The same as a formula, if it is a product of undifferentiated scalars."""
    nodes = list(term.walk())
    pointwise = all(node.operator in ("field", "product", "power") for node in nodes)
    if not (pointwise and term.degree) or any(node.rank or rate_of(node.name) for node in nodes):
        return None
    return parse_formula(term.text)


def _unexpected(token: str, wanted: str) -> TermError:
    advice = _IN_COEFFICIENT if NUMBER.fullmatch(token) else _ADVICE.get(token)
    found = repr(token) if token else "the end"
    return TermError(f"Expected {wanted}, found {found}. {advice or ''}".strip())
