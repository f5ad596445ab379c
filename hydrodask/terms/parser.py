"""Text to terms, by recursive descent. Nothing is evaluated.

term   = factor {"*" factor}
factor = ("1" | name | name "(" arguments ")" | "(" term ")") ["^" integer]
"""

import re
from dataclasses import dataclass

from hydrodask.terms import expression
from hydrodask.terms.errors import TermError
from hydrodask.terms.expression import MAX_DEGREE, Term
from hydrodask.terms.space import NAME, UNIT_VECTORS, Space

MAX_LENGTH = 400
MAX_NESTING = 16

_TOKEN = re.compile(rf"""{NAME.pattern}|[0-9][0-9.]*|\*\*|'[^']*'|"[^"]*"|\S""")
_ADVICE = {
    "+": "Give each part of a sum as a term of its own.",
    "-": "A sign belongs to the coefficient, and each part of a sum is a term of its own.",
    "/": "Terms are polynomials in the fields: supply a ratio as a field of its own.",
    "|": "Write |p|^2 as dot(p,p).",
}


def parse(text: str | Term, space: Space) -> Term:
    """The term that `text` spells, in normal form."""
    if not isinstance(text, str | Term):
        raise TermError(f"A term is text such as 'div(rho*v)', not {text!r}.")
    text = str(text)
    if len(text) > MAX_LENGTH:
        raise TermError(f"Term {text[:30]!r}... is longer than {MAX_LENGTH} characters.")
    reader = _Reader(_TOKEN.findall(text), space)
    try:
        term = reader.term(0)
        reader.expect("")
    except TermError as error:
        raise TermError(f"Term {text!r}: {error}") from None
    return term


def names_in(text: str) -> tuple[list[str], list[str]]:
    """The names of values and of operators in a text, before any space is known."""
    tokens = _TOKEN.findall(text[:MAX_LENGTH])
    values: list[str] = []
    operators: list[str] = []
    for token, following in zip(tokens, [*tokens[1:], ""], strict=False):
        if NAME.fullmatch(token):
            (operators if following == "(" else values).append(token)
    return values, operators


@dataclass
class _Reader:
    tokens: list[str]
    space: Space

    def peek(self) -> str:
        return self.tokens[0] if self.tokens else ""

    def take(self) -> str:
        return self.tokens.pop(0) if self.tokens else ""

    def accept(self, *options: str) -> bool:
        found = self.peek() in options
        if found:
            self.take()
        return found

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise _unexpected(self.peek(), repr(token) if token else "'*' or the end")

    def term(self, depth: int) -> Term:
        if depth > MAX_NESTING:
            raise TermError(f"Brackets nest deeper than {MAX_NESTING}.")
        factors = [self.factor(depth)]
        while self.accept("*"):
            factors.append(self.factor(depth))
        return expression.product(*factors)

    def factor(self, depth: int) -> Term:
        base = self.base(depth)
        if not self.accept("^", "**"):
            return base
        exponent = self.take()
        if exponent not in map(str, range(1, MAX_DEGREE + 1)):
            raise TermError(f"A power is a whole number from 1 to {MAX_DEGREE}, not {exponent!r}.")
        if base.degree == 0 and base.operands:
            raise TermError(f"{base} is a constant, whose power belongs to the coefficient.")
        return expression.product(*[base] * int(exponent))

    def base(self, depth: int) -> Term:
        token = self.take()
        if token == "1":
            return expression.product()
        if token == "(":
            inner = self.term(depth + 1)
            self.expect(")")
            return inner
        if not NAME.fullmatch(token):
            raise _unexpected(token, "a field or an operator")
        if self.accept("("):
            return self.call(token, depth + 1)
        if token in UNIT_VECTORS:
            return expression.unit_vector(UNIT_VECTORS.index(token), self.space.dimensions)
        return expression.field_term(self.space[token])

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
        return expression.apply(name, *operands, dimensions=self.space.dimensions)


def _unexpected(token: str, wanted: str) -> TermError:
    advice = "A number belongs to the coefficient." if token[:1].isdigit() else _ADVICE.get(token)
    found = repr(token) if token else "the end"
    return TermError(f"Expected {wanted}, found {found}. {advice or ''}".strip())
