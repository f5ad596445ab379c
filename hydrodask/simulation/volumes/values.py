"""Code for the values of fields and their derivatives, at the cells and at the faces."""

import functools
import math
from collections.abc import Callable, Mapping

from hydrodask.model.law import Unknown
from hydrodask.simulation.volumes import machine
from hydrodask.simulation.volumes.assembler import Assembler, stencil_weights
from hydrodask.simulation.volumes.ghosts import Conditions
from hydrodask.simulation.volumes.structure import Structure
from hydrodask.terms.expansion import Jet
from hydrodask.terms.formula import Formula
from hydrodask.terms.space import AXES


class Values:
    """Each method returns the register that holds the value. The `position` begins at that one."""

    def __init__(
        self, structure: Structure, code: Assembler, conditions: Conditions,
        unknowns: tuple[Unknown, ...], position: int,
    ) -> None:  # fmt: skip
        self.structure, self.code, self.conditions = structure, code, conditions
        self.mesh, self.unknowns, self.position = structure.mesh, unknowns, position
        self.axes = range(structure.form.space.dimensions)

    def plain(self, name: str) -> Jet:
        return Jet(name, (), (0,) * len(self.axes))

    def at_cells(self, jet: Jet) -> int:
        if any(jet.orders):
            axis = max(axis for axis in self.axes if jet.orders[axis])
            return self._stencil(jet, axis, at_face=False)
        if jet[:2] in self.unknowns:
            return self.unknowns.index(jet[:2])
        if (formula := self.structure.formulas[jet.field]) is None:
            return self.position + jet.component[0]
        return self.code.once(jet, lambda: self._formula(formula, self.at_cells, None))

    def at_faces(self, jet: Jet, axis: int) -> int:
        return self._stencil(jet, axis, at_face=True)

    def with_own(self, unknown: Unknown, value: int, axis: int, jet: Jet) -> int:
        """At the faces, if the component had the given values there."""
        if jet[:2] == unknown:
            return value
        formula = self.structure.formulas.get(jet.field)
        if formula is None or not self.structure.depends(jet.field, unknown[0]):
            return self.at_faces(jet, axis)
        inner = functools.partial(self.with_own, unknown, value, axis)
        return self.code.once((jet, value), lambda: self._formula(formula, inner, axis))

    def _stencil(self, jet: Jet, axis: int, *, at_face: bool) -> int:
        order = jet.orders[axis]
        inner = jet._replace(orders=(*jet.orders[:axis], 0, *jet.orders[axis + 1 :]))
        keeps_sign = jet.field in self.structure.positive or jet.field in self.structure.formulas
        bounded = (
            self.structure.limited
            and at_face
            and order < 2
            and keeps_sign
            and not any(inner.orders)
        )
        source = self.at_cells(inner)
        if (
            at_face
            and not (any(jet.orders) or self.structure.slips)
            and source < len(self.unknowns)
        ):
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
                return code.function("max", value(self.plain(name)), code.fill(0.0))
            if name in space:
                return value(self.plain(name))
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
