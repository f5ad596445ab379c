"""The discrete equations of a law on a mesh, as code for the machine.

Derivatives are central and of fourth order. The part of a component's flux that carries the
component itself is Godunov's, between limited values from either side of the face. Where waves
couple several components, or a term carries one without being a flux, the jump between those values
is damped at the waves' speed, as in Rusanov's flux.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hydrodask.errors import InputError
from hydrodask.model.law import Form, Unknown
from hydrodask.simulation.volumes import machine
from hydrodask.simulation.volumes.assembler import Assembler, stencil_weights
from hydrodask.simulation.volumes.balance import Sum, balance_of
from hydrodask.simulation.volumes.ghosts import Conditions, Ghosts
from hydrodask.simulation.volumes.mesh import Mesh
from hydrodask.terms.errors import TermError
from hydrodask.terms.expansion import Jet, Monomial
from hydrodask.terms.formula import Formula
from hydrodask.terms.space import AXES

# The root of the factor by which the fourth-order gradient exceeds the plain one. On a random flux
# it gives short waves the same variance as long ones.
_NOISE_FILTER = (0.0, -1 / 24, 13 / 12, -1 / 24, 0.0)


@dataclass(frozen=True)
class Structure:
    """All that the code depends on. Numbers are given by their places among a run's numbers.

    `derived` has None for the position. `noise` has, for a field, the place of the amplitude,
    whether it is conserved, and its density. `positive` fields cannot be negative.
    """

    form: Form
    mesh: Mesh
    inputs: tuple[str, ...]
    derived: tuple[tuple[str, Formula | None], ...]
    noise: tuple[tuple[str, int, bool, str | None], ...]
    positive: tuple[str, ...]


@dataclass(frozen=True)
class Scheme:
    """The registers are the unknowns, the rates, the position, the random forces, white noise."""

    unknowns: tuple[Unknown, ...]
    evolved: int
    registers: int
    position: slice
    white: slice
    conditions: Conditions
    ghosts: Ghosts
    rates: machine.Code
    forces: machine.Code
    constants: Callable[[np.ndarray], np.ndarray]


@functools.lru_cache(maxsize=256)
def scheme_for(structure: Structure) -> Scheme:
    try:
        return _Writer(structure).write()
    except TermError as error:
        raise InputError(str(error)) from None


class _Writer:
    def __init__(self, structure: Structure) -> None:
        form, self.mesh = structure.form, structure.mesh
        self.structure, self.derived = structure, dict(structure.derived)
        self.evolved = form.unknowns(*form.rates)
        self.unknowns = self.evolved + form.unknowns(*structure.inputs)
        self.conditions = Conditions(self.mesh, form.space, self.unknowns, tuple(form.rates))
        self.balances = {unknown: balance_of(form, unknown) for unknown in self.evolved}
        self.axes = range(form.space.dimensions)
        noise = {name: rest for name, *rest in structure.noise}
        self.noise = {
            row: noise[name] for row, (name, _) in enumerate(self.evolved) if name in noise
        }
        self.position = len(self.unknowns) + len(self.evolved)
        first_force = self.position + len(self.axes)
        self.forces = {row: first_force + k for k, row in enumerate(self.noise)}
        draws = sum(len(self.axes) if conserved else 1 for _, conserved, _ in self.noise.values())
        self.white = slice(first_force + len(self.noise), first_force + len(self.noise) + draws)
        self.code = Assembler(self.white.stop)
        # A limiter takes noise for a row of fronts, and would smooth it away.
        self.limited = not self.noise

    def write(self) -> Scheme:
        for row in range(len(self.evolved)):
            self._rate(row)
        rates = self.code.finish()
        white = iter(range(self.white.start, self.white.stop))
        for row in self.noise:
            self._force(row, lambda: next(white))
        forces = self.code.finish()
        return Scheme(
            self.unknowns, len(self.evolved), self.code.registers,
            slice(self.position, self.position + len(self.axes)), self.white, self.conditions,
            self.conditions.ghosts(), rates, forces, self.code.constants(),
        )  # fmt: skip

    def _rate(self, row: int) -> None:
        code, balance = self.code, self.balances[self.evolved[row]]
        rate = self._sum(balance.source, self._at_cells, len(self.unknowns) + row)
        if row in self.forces:
            code.emit(machine.ADD_SCALED, rate, [self.forces[row]], code.constant(1.0))
        for axis in self.axes:
            faces, known = self.conditions.fluxes(row, axis)
            speed = self._wave_speed(row, axis)
            if axis in balance.fluxes or speed is not None or known.any():
                self._diverge(rate, self._flux(row, axis, speed), axis, faces, known)

    def _flux(self, row: int, axis: int, speed: int | None) -> int:
        code, unknown = self.code, self.evolved[row]
        terms = self.balances[unknown].fluxes.get(axis, {})
        carrying = {each: value for each, value in terms.items() if self._carries(each, unknown)}
        rest = {each: value for each, value in terms.items() if each not in carrying}
        flux = self._sum(rest, lambda jet: self._at_faces(jet, axis))
        if not carrying and speed is None:
            return flux
        stride, across = self.mesh.strides[axis], code.constant(1 / self.mesh.spacings[axis])
        sides = [
            code.emit(machine.RECONSTRUCT, None, [row], e, stride, self.limited) for e in (0, 1)
        ]
        for end, side in enumerate(sides):
            code.on_faces(machine.FIX, side, *self.conditions.held_faces(row, axis, end))
        if carrying:
            middle = code.total([({(): 0.5}, [side]) for side in sides])
            samples = [
                self._sum(carrying, functools.partial(self._with_own, unknown, value, axis))
                for value in (sides[0], middle, sides[1])
            ]
            code.emit(machine.GODUNOV, flux, [*sides, *samples], across, stride)
        if speed is not None:
            code.emit(machine.DISSIPATE, flux, [*sides, speed], across)
        return flux

    def _wave_speed(self, row: int, axis: int) -> int | None:
        code, unknown = self.code, self.evolved[row]
        balance, parts = self.balances[unknown], []

        def at_faces(terms: Sum) -> int:
            return self._sum(terms, lambda jet: self._at_faces(jet, axis))

        if axis in balance.carried:
            parts.append(code.function("abs", at_faces(balance.carried[axis])))
        for other in self.evolved if self._steepens else ():
            there = balance.couplings.get((axis, other))
            if there and (back := self.balances[other].couplings.get((axis, unknown))):
                square = code.function("*", at_faces(there), at_faces(back))
                parts.append(code.function("sqrt", code.function("abs", square)))
        return code.total([({(): 1.0}, [part]) for part in parts]) if parts else None

    @functools.cached_property
    def _steepens(self) -> bool:
        """Linear waves form no shocks, and are better left undamped."""
        return self.limited and any(
            sum(
                power * (2 if name in self.derived else 1)
                for name, power in term.field_powers.items()
                if any(self._depends(name, field) for field in self.structure.form.rates)
            )
            > 1
            for term in self.structure.form.terms
            if term.derivative_order == 1
        )

    def _force(self, row: int, draw: Callable[[], int]) -> None:
        code, mesh, (place, conserved, density) = self.code, self.mesh, self.noise[row]
        amplitude = {(place,): math.prod(mesh.spacings) ** -0.5}

        def root(axis: int | None) -> list[int]:
            if not density:
                return []
            jet = self._plain(density)
            value = self._at_cells(jet) if axis is None else self._at_faces(jet, axis)
            return [code.function("sqrt", code.function("max", value, code.fill(0.0)))]

        if not conserved:
            code.total([(amplitude, [draw(), *root(None)])], self.forces[row])
            return
        code.fill(0.0, self.forces[row])
        for axis in self.axes:
            weights = code.constant(*_NOISE_FILTER), mesh.strides[axis], len(_NOISE_FILTER)
            white = code.emit(machine.STENCIL, None, [draw()], *weights)
            faces, known = self.conditions.fluxes(row, axis)
            flux = code.total([(amplitude, [white, *root(axis)])])
            self._diverge(self.forces[row], flux, axis, faces, 0 * known)

    def _diverge(
        self, out: int, flux: int, axis: int, faces: np.ndarray, known: np.ndarray
    ) -> None:
        code, mesh = self.code, self.mesh
        if mesh.domain.periodic[axis]:
            code.on_faces(machine.REPEAT, flux, mesh.side_faces(axis, 1), mesh.side_faces(axis, 0))
        code.on_faces(machine.FIX, flux, faces, known)
        weight = code.constant(1 / mesh.spacings[axis])
        code.emit(machine.DIVERGENCE, out, [flux], weight, mesh.strides[axis])

    def _sum(self, terms: Sum, value: Callable[[Jet], int], out: int | None = None) -> int:
        return self.code.total([(c, [*map(value, each)]) for each, c in terms.items()], out)

    def _carries(self, monomial: Monomial, unknown: Unknown) -> bool:
        """Whether it holds the component, but none of its derivatives."""
        own = [
            jet
            for jet in monomial
            if jet[:2] == unknown or (not jet.component and self._depends(jet.field, unknown[0]))
        ]
        return bool(own) and not any(any(jet.orders) for jet in own)

    def _depends(self, name: str, field: str) -> bool:
        if name not in self.derived:
            return name == field
        formula = self.derived[name]
        used = [each for each in formula.names if each != name] if formula else []
        return any(self._depends(each, field) for each in used)

    def _plain(self, name: str) -> Jet:
        return Jet(name, (), (0,) * len(self.axes))

    def _at_cells(self, jet: Jet) -> int:
        if any(jet.orders):
            axis = max(axis for axis in self.axes if jet.orders[axis])
            return self._stencil(jet, axis, at_face=False)
        if jet[:2] in self.unknowns:
            return self.unknowns.index(jet[:2])  # type: ignore[arg-type]
        if (formula := self.derived[jet.field]) is None:
            return self.position + jet.component[0]
        return self.code.once(jet, lambda: self._formula(formula, self._at_cells, None))

    def _at_faces(self, jet: Jet, axis: int) -> int:
        return self._stencil(jet, axis, at_face=True)

    def _with_own(self, unknown: Unknown, value: int, axis: int, jet: Jet) -> int:
        """At the faces, if the component had the given values there."""
        if jet[:2] == unknown:
            return value
        formula = self.derived.get(jet.field)
        if formula is None or not self._depends(jet.field, unknown[0]):
            return self._at_faces(jet, axis)
        inner = functools.partial(self._with_own, unknown, value, axis)
        return self.code.once((jet, value), lambda: self._formula(formula, inner, axis))

    def _stencil(self, jet: Jet, axis: int, *, at_face: bool) -> int:
        order = jet.orders[axis]
        inner = jet._replace(orders=(*jet.orders[:axis], 0, *jet.orders[axis + 1 :]))
        keeps_sign = jet.field in self.structure.positive or jet.field in self.derived
        bounded = self.limited and at_face and order < 2 and keeps_sign and not any(inner.orders)
        source = self._at_cells(inner)
        if at_face and not any(jet.orders) and source < len(self.unknowns):
            source = self.code.once(("steps", source, axis), lambda: self._stepped(source, axis))
        return self._along(source, axis, order, at_face, bounded)

    def _stepped(self, row: int, axis: int) -> int:
        """A row, mirrored in the steps of the rim instead of in its outline.

        No mass crosses a step. Unless the pressure acts on those same faces, sound gains energy.
        """
        cells, images, odd = self.conditions.steps(row, axis)
        if not cells.size:
            return row
        copy = self.code.total([({(): 1.0}, [row])])
        self.code.on_faces(machine.REPEAT, copy, cells, images, -1 if odd else 1)
        return copy

    def _along(self, source: int, axis: int, order: int, at_face: bool, bounded: bool) -> int:
        def make() -> int:
            spacing = self.mesh.spacings[axis]
            weights = stencil_weights(order, spacing, at_face=at_face)
            if bounded:
                weights += [-1 / spacing, 1 / spacing] if order else [0.5, 0.5]
            numbers = self.code.constant(*weights), self.mesh.strides[axis], len(weights)
            operation = machine.BOUNDED_STENCIL if bounded else machine.STENCIL
            return self.code.emit(operation, None, [source], *numbers)

        return self.code.once((source, axis, order, at_face, bounded), make)

    def _formula(self, formula: Formula, value: Callable[[Jet], int], axis: int | None) -> int:
        """At the cells, or at the faces along an axis."""
        code, space = self.code, self.structure.form.space

        def leaf(node: Formula) -> int:
            name = node.value
            if node.operator == "number":
                return code.fill({(node.value,): 1.0})
            if name in self.structure.positive:
                return code.function("max", value(self._plain(name)), code.fill(0.0))
            if name in space:
                return value(self._plain(name))
            if name == "t":
                return code.emit(machine.FILL, None, (), machine.TIME)
            if name == "pi":
                return code.fill(math.pi)
            position = self.position + AXES.index(name)
            return position if axis is None else self._along(position, axis, 0, True, False)

        rules: Mapping[str, Callable] = {
            name: functools.partial(code.function, name)
            for name in (*machine.FUNCTIONS, "*", "negative")
        }
        return formula.fold(leaf, rules)
