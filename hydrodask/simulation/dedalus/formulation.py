"""A law with its sides as a Dedalus problem: equations, tau terms and boundary conditions.

A wall is a mirror, as in the built-in solvers: an odd component vanishes on it, an even one has no
slope across it, and no flux of a scalar goes through it.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product

from hydrodask.domain import AXES, Domain, Side
from hydrodask.geometry.arenas import Disc
from hydrodask.geometry.parity import is_odd
from hydrodask.model.law import Law
from hydrodask.simulation.dedalus.expressions import (
    Inexpressible,
    Node,
    Translator,
    laplacians,
    scaled,
    total,
)
from hydrodask.terms.expression import Term
from hydrodask.terms.space import rate_of

# On a disc the axes are the angle and the radius.
RADIUS = 1


def recorded(name: str) -> str:
    """The input that gives a field's values at open sides."""
    return f"recorded {name}"


@dataclass(frozen=True)
class Variable:
    """`without` are the axes along which it does not vary."""

    rank: int
    without: tuple[int, ...] = ()


@dataclass
class Formulation:
    """`unknowns` are the law's fields, then pressures and taus, whose names hold spaces."""

    unknowns: dict[str, Variable] = field(default_factory=dict)
    inputs: dict[str, int] = field(default_factory=dict)
    equations: list[tuple[Node, Node]] = field(default_factory=list)
    conditions: list[tuple[Node, Node]] = field(default_factory=list)
    # Conditions on polar components. They look like scalars, but have as many modes as a tensor.
    polar: list[tuple[Node, Node]] = field(default_factory=list)


@dataclass(frozen=True)
class _Edge:
    side: Side
    axis: int
    place: float
    outward: int


def disc_of(domain: Domain) -> Disc | None:
    """The arena, which must be a whole disc in the plane."""
    if domain.arena is None:
        return None
    cut = any(domain.reaches(axis, end) for axis in (0, 1) for end in (0, 1))
    if cut or domain.dimensions != 2 or not isinstance(domain.arena, Disc):
        raise Inexpressible(
            f"Dedalus has bases for boxes, channels and whole discs in the plane, but the arena is "
            f"{domain.arena}{', cut by the box' if cut else ''}. Use the built-in solver."
        )
    return domain.arena


def formulate(
    law: Law, domain: Domain, viscosity: Mapping[str, float], implicit: Mapping[str, float]
) -> Formulation:
    """A field without diffusion of its own gets `viscosity`, so that it can meet its conditions.

    `implicit` diffusion is added to both sides, which takes the stiffness out of nonlinear terms.
    """
    return _Builder(law, domain, viscosity, implicit).problem


def own_laplacians(law: Law, name: str) -> dict[int, float]:
    """The coefficient of each power of the Laplacian of a field in its own equation."""
    found: dict[int, float] = {}
    for term, value in law.terms(name):
        power = 0
        while term.operator == "lap":
            term, power = term.operands[0], power + 1
        if power and value and term.operator == "field" and term.name == name:
            found[power] = found.get(power, 0.0) + value
    return found


class _Builder:
    def __init__(
        self,
        law: Law,
        domain: Domain,
        viscosity: Mapping[str, float],
        implicit: Mapping[str, float],
    ) -> None:
        self._law, self._disc, self._axes = law, disc_of(domain), tuple(range(domain.dimensions))
        self._words = Translator(law, self._disc is not None)
        self._edges = [
            _Edge(domain.side(axis, end), axis, domain.bounds[axis][end], 2 * end - 1)
            for axis, end in product(self._axes, (0, 1))
            if not domain.periodic[axis]
        ]
        if self._disc:
            self._edges = [_Edge(domain.rim, RADIUS, self._disc.radius, 1)]
        self._bounded = sorted({edge.axis for edge in self._edges})
        if len(self._bounded) > 1 and (domain.dimensions == 3 or law.incompressible):
            what = "in three dimensions" if domain.dimensions == 3 else "with a pressure"
            raise Inexpressible(
                f"Dedalus takes sides on one axis only {what}. Use the built-in solver."
            )
        names = [*law.form.rates, *law.form.solved]
        self.problem = Formulation(
            {name: Variable(law.space[name].rank) for name in names},
            {name: law.space[name].rank for name in law.inputs},
        )
        for name in names:
            added = viscosity.get(name, 0.0) if self._edges else 0.0
            self._add_equation(name, added, implicit.get(name, 0.0))

    def _add_equation(self, name: str, viscosity: float, implicit: float) -> None:
        law, own = self._law, ("field", name)
        terms = [(term, value) for term, value in law.terms(name) if value]
        left: list[Node] = [("dt", own) if name in law.form.rates else own]
        right: list[Node] = []
        for term, value in terms:
            linear = self._words.is_linear(term)
            node = scaled(-value if linear else value, self._words.term(term))
            (left if linear else right).append(node)
        left.append(scaled(-viscosity - implicit, ("lap", own)))
        right.append(scaled(-implicit, ("lap", own)))
        # Each power of the Laplacian takes one condition on each side.
        levels = max(own_laplacians(law, name), default=int(name in law.form.rates))
        for term, _ in terms if self._edges else ():
            if name in term.fields and _deepest(term, name) > 2 * max(levels, 1):
                raise Inexpressible(
                    f"Dedalus needs a condition at the sides for the term {term}, and has one only "
                    f"where a Laplacian of {name} is of as high an order. Use the built-in solver."
                )
        taus = {axis: self._taus(name, axis, levels) for axis in self._bounded}
        # In the basis of the highest derivative, taus let waves grow where little diffuses. In the
        # one before it, they cannot be told from the gradient of a pressure.
        order = 2 * levels if name in law.incompressible else 2 * levels - 1
        for axis, names in taus.items():
            left += _lifted(names, axis, order)
        if name in law.incompressible and rate_of(name) is None:
            left.append(self._add_pressure(name, taus))
        self.problem.equations.append((total(left), total(right)))
        for edge, level in product(self._edges, range(levels)):
            conditions = self._conditions(name, edge, level, levels, viscosity, implicit)
            for index, (given, value, rank) in enumerate(conditions):
                # Where two sides meet, their conditions and their taus say some things twice.
                if len(self._bounded) == 2 and edge.axis == 0:
                    label = f"corner {name} {edge.outward + 1} {level} {index}"
                    corners = [f"{label} {mode}" for mode in range(2 * levels)]
                    self.problem.unknowns |= dict.fromkeys(corners, Variable(rank, self._axes))
                    given = total([given, *_lifted(corners, 1, order)])
                polar = self._disc and rank < law.space[name].rank
                (self.problem.polar if polar else self.problem.conditions).append((given, value))
        if len(self._bounded) == 2:
            for tau, edge, level in product(taus[0], self._edges[2:], range(levels)):
                node = laplacians(("field", tau), level)
                self.problem.conditions.append((("at", node, edge.axis, edge.place), 0))

    def _taus(self, name: str, axis: int, levels: int) -> list[str]:
        count = levels if self._disc else 2 * levels
        label = f"tau {name} {AXES[axis]}" if len(self._bounded) == 2 else f"tau {name} "
        names = [f"{label}{index + 1}" for index in range(count)]
        self.problem.unknowns |= dict.fromkeys(names, Variable(self._law.space[name].rank, (axis,)))
        return names

    def _add_pressure(self, name: str, taus: dict[int, list[str]]) -> Node:
        pressure, gauge = f"pressure {name}", f"tau pressure {name}"
        self.problem.unknowns |= {pressure: Variable(0), gauge: Variable(0, self._axes)}
        left: list[Node] = [("div", ("field", name)), ("field", gauge)]
        for axis, names in () if self._disc else taus.items():
            left.append(("@", ("unit", axis), ("lift", ("field", names[1]), axis, 1, -1)))
        self.problem.conditions += [(total(left), 0), (("integ", ("field", pressure)), 0)]
        return ("grad", ("field", pressure))

    def _conditions(
        self, name: str, edge: _Edge, level: int, levels: int, viscosity: float, implicit: float
    ) -> Iterator[tuple[Node, Node, int]]:
        """Both sides of each condition on a power of the Laplacian of a field, and its rank."""
        spec, side = self._law.space[name], edge.side
        node = laplacians(("field", name), level)
        components = list(product(self._axes, repeat=spec.rank))
        values = {each: side.value(rate_of(name) or name, each) for each in components}
        if level or rate_of(name):
            values = {each: None if value is None else 0.0 for each, value in values.items()}
        if side.is_open:
            self.problem.inputs[recorded(name)] = spec.rank
            if level:
                raise Inexpressible(f"Dedalus has no second condition for {name} at an open side.")
            yield self._at(node, edge), self._at(("field", recorded(name)), edge), spec.rank
        elif None not in values.values():
            parts = [scaled(values[each] or 0.0, _dyad(each)) for each in components]
            yield self._at(node, edge), self._at(total(parts), edge, self._disc), spec.rank
        elif spec.rank == 0 and not spec.pseudo and level == levels - 1:
            yield *self._flux_condition(name, node, edge, viscosity, implicit), 0
        elif any(side.flux(name, each) for each in components) or (
            self._disc and set(values.values()) != {None}
        ):
            raise Inexpressible(f"Dedalus cannot express the side {side} for {name}.")
        else:
            for each in components:
                if values[each] is not None or is_odd(each, edge.axis, spec.pseudo):
                    yield self._component(node, edge, each), values[each] or 0, 0
                else:
                    yield self._component(("grad", node), edge, (edge.axis, *each)), 0, 0

    def _flux_condition(
        self, name: str, node: Node, edge: _Edge, viscosity: float, implicit: float
    ) -> tuple[Node, Node]:
        """The normal part of G, in ∂t u = div(G) + sources, is what flows in."""
        inflow = edge.side.flux(name) or 0.0
        terms = [(term, value) for term, value in self._law.terms(name) if value]
        fluxes = [(term, value, g) for term, value in terms if (g := self._words.flux(term))]
        mirrored = edge.side.is_wall and all(self._is_mirrored(term) for term, _, _ in fluxes)
        if mirrored or name not in self._law.form.rates:
            return self._component(("grad", node), edge, (edge.axis,)), 0
        slope = ("grad", ("field", name))
        left, right = [scaled(viscosity + implicit, slope)], [scaled(implicit, slope)]
        for term, value, flux in fluxes:
            linear = self._words.is_linear(term)
            (left if linear else right).append(scaled(value if linear else -value, flux))
        rest = total(right) and self._component(total(right), edge, (edge.axis,))
        return self._component(total(left), edge, (edge.axis,)), total(
            [edge.outward * inflow, rest]
        )

    def _is_mirrored(self, term: Term) -> bool:
        """Whether a mirror leaves a term as it is, so that its flux vanishes with the slopes."""
        directed = any(node.operator in ("unit", "dx", "dy", "dz") for node in term.walk())
        unknown = all(name in self.problem.unknowns for name in term.fields)
        return unknown and not (directed or term.chiral)

    def _at(self, node: Node, edge: _Edge, varies: object = True) -> Node:
        return ("at", node, edge.axis, edge.place) if varies and isinstance(node, tuple) else node

    def _component(self, node: Node, edge: _Edge, component: tuple[int, ...]) -> Node:
        node = self._at(node, edge)
        for axis in component:
            polar = ("radial" if axis == RADIUS else "azimuthal", node)
            node = polar if self._disc else ("@", ("unit", axis), node)
        return node


def _lifted(names: list[str], axis: int, order: int) -> list[Node]:
    return [("lift", ("field", name), axis, order, -1 - i) for i, name in enumerate(names)]


def _dyad(component: tuple[int, ...]) -> Node:
    units = [("unit", axis) for axis in component]
    return ("*", *units) if len(units) > 1 else units[0] if units else 1.0


def _deepest(term: Term, name: str) -> float:
    """The most derivatives that act on this field within a term."""
    if term.operator == "field":
        return 0 if term.name == name else -math.inf
    own = term.derivative_order - term.exponent * sum(e.derivative_order for e in term.operands)
    operands = term.operands[1:] if term.operator == "advect" else term.operands
    return own + max((_deepest(each, name) for each in operands), default=-math.inf)
