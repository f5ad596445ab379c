"""The discrete equations of a law on a mesh, as code for the machine.

Derivatives are central and of fourth order. The part of a component's flux that carries the
component itself is Godunov's, between limited values from either side of the face. Where waves
couple several components, or a term carries one without being a flux, the jump between those values
is damped at the waves' speed, as in Rusanov's flux.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hydrodask.errors import InputError
from hydrodask.model.law import Unknown
from hydrodask.simulation.volumes import machine
from hydrodask.simulation.volumes.assembler import Assembler, Constant
from hydrodask.simulation.volumes.balance import Sum, balance_of
from hydrodask.simulation.volumes.ghosts import Conditions, Ghosts
from hydrodask.simulation.volumes.structure import Structure
from hydrodask.simulation.volumes.values import Values
from hydrodask.terms.errors import TermError
from hydrodask.terms.expansion import Jet, Monomial

# The root of the factor by which the fourth-order gradient exceeds the plain one. On a random flux
# it gives short waves the same variance as long ones.
_NOISE_FILTER = (0.0, -1 / 24, 13 / 12, -1 / 24, 0.0)
_DAMPED_LAYERS = 4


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
        self.structure = structure
        self.evolved = form.unknowns(*form.rates)
        self.unknowns = self.evolved + form.unknowns(*structure.inputs)
        self.conditions = Conditions(self.mesh, form.space, self.unknowns, tuple(form.rates))
        self.balances = {unknown: balance_of(form, unknown) for unknown in self.evolved}
        self.axes = range(form.space.dimensions)
        noise = {each[0]: each[1:] for each in structure.noise}
        self.noise = {
            row: noise[name] for row, (name, _) in enumerate(self.evolved) if name in noise
        }
        self.position = len(self.unknowns) + len(self.evolved)
        first_force = self.position + len(self.axes)
        self.forces = {row: first_force + k for k, row in enumerate(self.noise)}
        draws = sum(len(self.axes) if conserved else 1 for _, conserved, _ in self.noise.values())
        self.white = slice(first_force + len(self.noise), first_force + len(self.noise) + draws)
        self.code = Assembler(self.white.stop)
        self.values = Values(structure, self.code, self.conditions, self.unknowns, self.position)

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
        rate = self._sum(balance.source, self.values.at_cells, len(self.unknowns) + row)
        if row in self.forces:
            code.emit(machine.ADD_SCALED, rate, [self.forces[row]], code.constant(1.0))
        slip = code.fill(0.0) if self.structure.slips and not self.evolved[row][1] else None
        for axis in self.axes:
            given = (self.conditions.fluxes(row, axis, rim=rim)[1].any() for rim in (False, True))
            speed = self._wave_speed(row, axis)
            if axis in balance.fluxes or speed is not None or any(given):
                self._diverge(rate, self._flux(row, axis, speed), row, axis, slip=slip)
        if slip is not None:
            code.add_balanced(rate, slip, np.flatnonzero(self.mesh.near_rim(1) & self.mesh.free))

    def _flux(self, row: int, axis: int, speed: int | None) -> int:
        code, unknown = self.code, self.evolved[row]
        terms = self.balances[unknown].fluxes.get(axis, {})
        carrying = {each: value for each, value in terms.items() if self._carries(each, unknown)}
        rest = {each: value for each, value in terms.items() if each not in carrying}
        flux = self._sum(rest, lambda jet: self.values.at_faces(jet, axis))
        if not carrying and speed is None:
            return flux
        stride, across = self.mesh.strides[axis], code.constant(1 / self.mesh.spacings[axis])
        sides = [
            code.emit(machine.RECONSTRUCT, None, [row], e, stride, self.structure.limited)
            for e in (0, 1)
        ]
        for end, side in enumerate(sides):
            code.on_faces(machine.FIX, side, *self.conditions.held_faces(row, axis, end))
        if carrying:
            middle = code.total([({(): 0.5}, [side]) for side in sides])
            samples = [
                self._sum(carrying, functools.partial(self.values.with_own, unknown, value, axis))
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
            return self._sum(terms, lambda jet: self.values.at_faces(jet, axis))

        if axis in balance.carried:
            parts.append(code.function("abs", at_faces(balance.carried[axis])))
        for other in self.evolved if self.structure.steepens or self.structure.slips else ():
            there = balance.couplings.get((axis, other))
            if there and (back := self.balances[other].couplings.get((axis, unknown))):
                square = code.function("*", at_faces(there), at_faces(back))
                if not self.structure.steepens:
                    square = code.function("*", square, code.once("band", self._band))
                parts.append(code.function("sqrt", code.function("abs", square)))
        return code.total([({(): 1.0}, [part]) for part in parts]) if parts else None

    def _band(self) -> int:
        """1 beside the rim, where slip would let the shortest waves grow, and else 0."""
        band, cells = self.code.fill(0.0), np.flatnonzero(self.mesh.near_rim(_DAMPED_LAYERS))
        self.code.on_faces(machine.FIX, band, cells, np.ones(len(cells)))
        return band

    def _force(self, row: int, draw: Callable[[], int]) -> None:
        code, mesh, (place, conserved, density) = self.code, self.mesh, self.noise[row]
        amplitude: Constant = {(place,): math.prod(mesh.spacings) ** -0.5}

        def root(axis: int | None) -> list[int]:
            if not density:
                return []
            jet = self.values.plain(density)
            value = self.values.at_cells(jet) if axis is None else self.values.at_faces(jet, axis)
            return [code.function("sqrt", code.function("max", value, code.fill(0.0)))]

        if not conserved:
            code.total([(amplitude, [draw(), *root(None)])], self.forces[row])
            return
        code.fill(0.0, self.forces[row])
        for axis in self.axes:
            weights = code.constant(*_NOISE_FILTER), mesh.strides[axis], len(_NOISE_FILTER)
            white = code.emit(machine.STENCIL, None, [draw()], *weights)
            flux = code.total([(amplitude, [white, *root(axis)])])
            self._diverge(self.forces[row], flux, row, axis, share=0)

    def _diverge(
        self, out: int, flux: int, row: int, axis: int, *, slip: int | None = None, share: float = 1
    ) -> None:
        """With a `share` of the given fluxes. What the rim's steps hold back is added to `slip`."""
        code, mesh = self.code, self.mesh

        def subtract(target: int, sign: int) -> None:
            weight = code.constant(sign / mesh.spacings[axis])
            code.emit(machine.DIVERGENCE, target, [flux], weight, mesh.strides[axis])

        if mesh.domain.periodic[axis]:
            code.on_faces(machine.REPEAT, flux, mesh.side_faces(axis, 1), mesh.side_faces(axis, 0))
        for rim, sign in ((False, 1), (True, -1)):
            faces, known = self.conditions.fluxes(row, axis, rim=rim)
            code.on_faces(machine.FIX, flux, faces, share * known)
            if slip is not None:
                subtract(slip, sign)
        subtract(out, 1)

    def _sum(self, terms: Sum, value: Callable[[Jet], int], out: int | None = None) -> int:
        return self.code.total([(c, [*map(value, each)]) for each, c in terms.items()], out)

    def _carries(self, monomial: Monomial, unknown: Unknown) -> bool:
        """Whether it holds the component, but none of its derivatives."""
        own = [
            jet
            for jet in monomial
            if jet[:2] == unknown
            or (not jet.component and self.structure.depends(jet.field, unknown[0]))
        ]
        return bool(own) and not any(any(jet.orders) for jet in own)
