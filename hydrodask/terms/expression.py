"""A term: one immutable tensor expression, checked as it is built.

Conventions, with repeated indices summed and "..." any further ones:

    grad(T)_i...  = ∂_i T_...          div(T)_...    = ∂_i T_i...
    dot(A,B)      = A_...i B_i...      ddot(A,B)     = A_...ij B_ij...
    advect(a,T)   = a_i ∂_i T          perp(T)_i...  = -ε_ij T_j...,  so perp(p) = (-p_y, p_x)
    cross(a,T)    = ε_(i)jk a_j T_k... curl(T)       = ε_(i)jk ∂_j T_k...   (no i in the plane)
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from hydrodask.terms import typeset
from hydrodask.terms.errors import TermError, choices
from hydrodask.terms.formula import parse_formula
from hydrodask.terms.space import AXES, UNIT_VECTORS, FieldSpec, rank_name, rate_of

MAX_RANK = 8
MAX_DEGREE = 12
MAX_DERIVATIVES = 10


@dataclass(frozen=True)
class Operator:
    """`rank` maps the dimension and the operands' ranks to the result's, or to None."""

    arity: int
    takes: str
    rank: Callable[..., int | None]
    derivatives: int = 0
    odd: bool = False
    dimensions: tuple[int, ...] = (1, 2, 3)


_ANY, _TENSOR, _MATRIX = "anything", "a vector or tensor", "a rank-2 tensor"
OPERATORS = {
    "grad": Operator(1, _ANY, lambda d, a: a + 1, 1),
    "div": Operator(1, _TENSOR, lambda d, a: a - 1 if a else None, 1),
    "lap": Operator(1, _ANY, lambda d, a: a, 2),
    "dx": Operator(1, _ANY, lambda d, a: a, 1),
    "dy": Operator(1, _ANY, lambda d, a: a, 1, dimensions=(2, 3)),
    "dz": Operator(1, _ANY, lambda d, a: a, 1, dimensions=(3,)),
    "advect": Operator(2, "a vector, then anything", lambda d, a, b: b if a == 1 else None, 1),
    "curl": Operator(1, _TENSOR, lambda d, a: a + d - 3 if a else None, 1, True, (2, 3)),
    "perp": Operator(1, _TENSOR, lambda d, a: a or None, 0, True, (2,)),
    "cross": Operator(
        2,
        f"a vector, then {_TENSOR}",
        lambda d, a, b: b + d - 3 if a == 1 and b else None,
        odd=True,
        dimensions=(2, 3),
    ),
    "dot": Operator(2, "two vectors or tensors", lambda d, a, b: a + b - 2 if a and b else None),
    "ddot": Operator(2, "two tensors", lambda d, a, b: a + b - 4 if min(a, b) > 1 else None),
    "outer": Operator(2, "two vectors or tensors", lambda d, a, b: a + b if a and b else None),
    "transpose": Operator(1, _MATRIX, lambda d, a: 2 if a == 2 else None),
    "traceless": Operator(1, _MATRIX, lambda d, a: 2 if a == 2 else None, dimensions=(2, 3)),
    "delta": Operator(0, "nothing", lambda d: 2),
    "epsilon": Operator(0, "nothing", lambda d: d, odd=True, dimensions=(2, 3)),
}


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """A node of the tree. Make one with `parser.parse` or this module's functions.

    `operator` is a key of OPERATORS, or "field", "unit" (both with a `name`), "product" (of
    scalars, then at most one tensor; of nothing, the constant 1), "power" (with an `exponent`)
    or "contract" (with its subscripts as `name`). A `chiral` term gains a sign in a mirror.
    """

    operator: str
    operands: tuple["Term", ...]
    rank: int
    degree: int
    derivative_order: int
    chiral: bool
    name: str = ""
    exponent: int = 1

    @cached_property
    def text(self) -> str:
        operands = [operand.text for operand in self.operands]
        if self.operator in ("product", "power"):
            operands = [
                f"({text})" if each.operator == "field" and _is_loose(text) else text
                for each, text in zip(self.operands, operands, strict=True)
            ]
        match self.operator:
            case "field" | "unit":
                return self.name
            case "product":
                return "*".join(operands) or "1"
            case "power":
                return f"{operands[0]}^{self.exponent}"
            case "contract":
                return f"contract('{self.name}',{','.join(operands)})"
        return f"{self.operator}({','.join(operands)})"

    @property
    def latex(self) -> str:
        return typeset.render(self, typeset.LATEX)

    @property
    def pretty(self) -> str:
        return typeset.render(self, typeset.UNICODE)

    @property
    def field_powers(self) -> Counter[str]:
        """How many factors of each field the term holds."""
        if self.operator == "field":
            return Counter([self.name])
        powers = sum((operand.field_powers for operand in self.operands), Counter[str]())
        return Counter({name: power * self.exponent for name, power in powers.items()})

    @cached_property
    def fields(self) -> frozenset[str]:
        return frozenset(self.field_powers)

    def walk(self) -> Iterator["Term"]:
        """Every node of the tree, from the root down."""
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self.text == other.text and self.rank == other.rank

    def __hash__(self) -> int:
        return hash(self.text)

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"Term({self.text!r})"

    def _repr_latex_(self) -> str:
        return f"${self.latex}$"


def field_term(spec: FieldSpec) -> Term:
    return Term("field", (), spec.rank, 1, 0, spec.pseudo, spec.name)


def unit_vector(axis: int, dimensions: int) -> Term:
    if axis >= dimensions:
        raise TermError(f"There is no {AXES[axis]} axis in {dimensions}D.")
    return Term("unit", (), 1, 0, 0, False, UNIT_VECTORS[axis])


def product(*factors: Term) -> Term:
    """The product in normal form: plain scalars first, equal ones as powers, the tensor last."""
    powers: Counter[Term] = Counter()
    for factor in factors:
        for part in factor.operands if factor.operator == "product" else (factor,):
            powers[part.operands[0] if part.operator == "power" else part] += part.exponent
    tensors = [base for base in powers.elements() if base.rank]
    if len(tensors) > 1:
        a, b = tensors[:2]
        raise TermError(
            f"{a} is {rank_name(a.rank)} and {b} {rank_name(b.rank)}, but * and ^ take at most "
            f"one factor that is not a scalar. Write dot({a},{b}) or outer({a},{b})."
        )
    parts = [
        base if powers[base] == 1 else _node("power", (base,), 0, exponent=powers[base])
        for base in sorted(powers, key=_place)
    ]
    if len(parts) == 1:
        return parts[0]
    return _node("product", tuple(parts), tensors[0].rank if tensors else 0)


def apply(name: str, *operands: Term, dimensions: int) -> Term:
    if name not in OPERATORS:
        raise TermError(f"There is no operator {name!r}. {choices(name, OPERATORS)}")
    operator = OPERATORS[name]
    if dimensions not in operator.dimensions:
        allowed = " and ".join(f"{each}D" for each in operator.dimensions)
        raise TermError(f"{name} exists in {allowed} only, and these fields are {dimensions}D.")
    if len(operands) != operator.arity:
        raise TermError(f"{name} takes {operator.arity} argument(s), not {len(operands)}.")
    ranks = [operand.rank for operand in operands]
    rank = operator.rank(dimensions, *ranks)
    if rank is None:
        given = " and ".join(f"{each} is {rank_name(each.rank)}" for each in operands)
        raise TermError(f"{name} takes {operator.takes}, but {given}.")
    if name in ("dot", "ddot") and rank == 0:
        operands = tuple(sorted(operands, key=_place))
    return _node(name, operands, rank, derivatives=operator.derivatives, odd=operator.odd)


def contract(subscripts: str, *operands: Term) -> Term:
    """Any contraction, in the notation of `numpy.einsum`: contract('ijk,jk->i',grad(Q),Q)."""
    if not re.fullmatch(r"[a-z]+(,[a-z]+)*->[a-z]*", subscripts):
        raise TermError(f"{subscripts!r} are not subscripts. Write them as in 'ijk,jk->i'.")
    inputs, output = subscripts.split("->")
    if [len(indices) for indices in inputs.split(",")] != [each.rank for each in operands]:
        ranks = ", ".join(str(each.rank) for each in operands)
        raise TermError(f"{subscripts!r} does not fit arguments of rank {ranks or 'none'}.")
    uses = Counter(inputs.replace(",", "") + output)
    if set(uses.values()) != {2} or len(set(output)) < len(output) or len(uses) > MAX_RANK:
        raise TermError(
            f"In {subscripts!r}, use at most {MAX_RANK} indices, each either twice before the "
            "arrow or once on each side."
        )
    letters = str.maketrans(dict(zip(uses, "ijklmnab", strict=False)))
    return _node("contract", operands, len(output), name=subscripts.translate(letters))


def _is_loose(name: str) -> bool:
    """Whether a field's name is a formula that needs brackets beside another factor."""
    if rate_of(name):
        return False
    formula = parse_formula(name)
    return formula.operator in ("/", "^") and name != f"({formula})"


def _place(term: Term) -> tuple[int, int, int, bool, str]:
    return term.rank, term.derivative_order, term.degree, bool(term.operands), term.text


def _node(
    operator: str,
    operands: tuple[Term, ...],
    rank: int,
    *,
    derivatives: int = 0,
    odd: bool = False,
    name: str = "",
    exponent: int = 1,
) -> Term:
    degree = exponent * sum(operand.degree for operand in operands)
    derivatives += exponent * sum(operand.derivative_order for operand in operands)
    if degree > MAX_DEGREE or derivatives > MAX_DERIVATIVES or rank > MAX_RANK:
        raise TermError(
            f"A term may hold at most {MAX_DEGREE} factors, {MAX_DERIVATIVES} derivatives and "
            f"{MAX_RANK} indices; this has {degree}, {derivatives} and {rank}."
        )
    chiral = (odd + exponent * sum(operand.chiral for operand in operands)) % 2 == 1
    return Term(operator, operands, rank, degree, derivatives, chiral, name, exponent)
