"""Terms as trees of Dedalus's own operators, which the ranks build and `export` prints.

A node is a number or a tuple (kind, *operands). Leaves are ("field", name), ("unit", axis),
("place", axis), ("time",) and ("identity",). ("d", a, axis) differentiates, ("at", a, axis, place)
evaluates on a side, and ("lift", tau, axis, order, mode) adds a tau term. Any other kind is a sign
or the name of a function.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from hydrodask.errors import InputError
from hydrodask.model.derived import POSITION
from hydrodask.model.law import Law
from hydrodask.terms.expression import Term
from hydrodask.terms.formula import Formula, parse_formula
from hydrodask.terms.space import AXES, UNIT_VECTORS

Node = Any

_FUNCTIONS = {"atan": "arctan", "abs": "absolute", "^": "**"}


class Inexpressible(InputError):
    """What a solver has no words for. The message names the term."""


def total(parts: Iterable[Node]) -> Node:
    parts = [part for part in parts if part != 0]
    return ("+", *parts) if len(parts) > 1 else parts[0] if parts else 0


def scaled(number: float, node: Node) -> Node:
    if not isinstance(node, tuple):
        return number * node
    if number in (0, 1):
        return node if number else 0
    if node[0] == "*" and not isinstance(node[1], tuple):
        return ("*", number * node[1], *node[2:])
    return ("*", number, *(node[1:] if node[0] == "*" else [node]))


def laplacians(node: Node, count: int) -> Node:
    return ("lap", laplacians(node, count - 1)) if count else node


@dataclass(frozen=True)
class Translator:
    """On a disc, a Cartesian direction is a field that varies like any other."""

    law: Law
    disc: bool

    def term(self, term: Term) -> Node:
        try:
            return self._node(term)
        except Inexpressible as error:
            raise Inexpressible(f"Dedalus cannot express the term {term}: {error}.") from None

    def is_linear(self, term: Term) -> bool:
        """Whether it is linear in the unknowns, with coefficients that count as constant."""
        form = self.law.form
        directed = any(node.operator in ("unit", "dx", "dy") for node in term.walk())
        unknown = all(name in form.rates or name in form.solved for name in term.fields)
        return term.degree == 1 and unknown and not (self.disc and directed)

    def flux(self, term: Term) -> Node | None:
        """G, if a scalar term is written as div(G)."""
        if term.operator not in ("div", "lap", "dx", "dy", "dz"):
            return None
        inner = self.term(term.operands[0])
        if term.operator in ("div", "lap"):
            return inner if term.operator == "div" else ("grad", inner)
        return ("*", inner, ("unit", AXES.index(term.operator[1])))

    def _node(self, term: Term) -> Node:
        kind, dimensions = term.operator, self.law.space.dimensions
        nodes, ranks = [*map(self._node, term.operands)], [each.rank for each in term.operands]
        match kind:
            case "field":
                return self._field(term.name)
            case "unit":
                return ("unit", UNIT_VECTORS.index(term.name))
            case "delta":
                return ("identity",)
            case "product" | "outer":
                return ("*", *nodes) if nodes else 1.0
            case "power":
                return ("**", nodes[0], term.exponent)
            case "grad" | "div" | "lap":
                return (kind, *nodes)
            case "dx" | "dy" | "dz":
                axis = AXES.index(kind[1])
                return ("@", ("unit", axis), ("grad", *nodes)) if self.disc else ("d", *nodes, axis)
            case "advect":
                return ("@", nodes[0], ("grad", nodes[1]))
            case "dot":
                return ("@", *nodes)
            case "ddot" if ranks == [2, 2]:
                return ("trace", ("@", ("trans", nodes[0]), nodes[1]))
            case "perp":
                return ("skew", *nodes)
            case "curl" if dimensions == 2:
                return scaled(-1.0, ("div", ("skew", *nodes)))
            case "cross" if dimensions == 2:
                return ("@", ("skew", nodes[0]), nodes[1])
            case "curl" | "cross" if max(ranks) == 1:
                return (kind, *nodes)
            case "transpose":
                return ("trans", *nodes)
            case "traceless":
                trace = ("*", -1 / dimensions, ("trace", *nodes), ("identity",))
                return ("+", scaled(0.5, nodes[0]), ("*", 0.5, ("trans", *nodes)), trace)
        raise Inexpressible(f"it has no operator {kind} for such tensors")

    def _field(self, name: str) -> Node:
        formula = self.law.derived.get(name)
        if formula is None:
            return ("field", name)
        if formula == POSITION:
            axes = range(self.law.space.dimensions)
            return total(("*", ("place", axis), ("unit", axis)) for axis in axes)
        return self._formula(parse_formula(formula), name)

    def _formula(self, formula: Formula, owner: str) -> Node:
        kind, name = formula.operator, formula.value
        if kind == "number":
            return name
        if kind == "name":
            if name in self.law.space or (name in self.law.derived and name != owner):
                return self._field(name)
            return {"t": ("time",), "pi": math.pi}.get(name) or ("place", AXES.index(name))
        nodes = [self._formula(each, owner) for each in formula.operands]
        match kind:
            case "negative":
                return scaled(-1.0, nodes[0])
            case "step":
                return ("absolute", ("*", 0.5, ("sign", *nodes), ("+", 1.0, ("sign", *nodes))))
            case "min" | "max":
                gap = scaled(1.0 if kind == "max" else -1.0, ("absolute", ("-", *nodes)))
                return ("*", 0.5, ("+", *nodes, gap))
            case "^" if formula.operands[1].names:
                return ("exp", ("*", nodes[1], ("log", nodes[0])))
            case "atan2":
                raise Inexpressible("it has no function atan2")
        return (_FUNCTIONS.get(kind, kind), *nodes)
