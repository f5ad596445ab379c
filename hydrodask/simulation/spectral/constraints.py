"""What follows from the other rows of the spectral solver: pressure, formulas and relations."""

from collections.abc import Sequence

import numpy as np

from hydrodask.errors import InputError
from hydrodask.model.derived import evaluate
from hydrodask.simulation.spectral.basis import ModeBasis
from hydrodask.simulation.spectral.operators import Products, linear_matrices
from hydrodask.simulation.spectral.setup import Setup
from hydrodask.simulation.spectral.system import System


class Projection:
    """Takes from each incompressible field the part along its wavevector, as a pressure does."""

    def __init__(self, system: System, basis: ModeBasis, names: Sequence[str]) -> None:
        self._fields = [system.rows(name) for name in names]
        lengths = np.linalg.norm(basis.wavevectors, axis=0)
        self._directions = basis.wavevectors / np.where(lengths > 0, lengths, 1)

    def __call__(self, amplitudes: np.ndarray) -> None:
        """In place, on an array shaped (row, ..., mode)."""
        directions = np.expand_dims(self._directions, tuple(range(1, amplitudes.ndim - 1)))
        for rows in self._fields:
            amplitudes[rows] -= directions * (directions * amplitudes[rows]).sum(axis=0)


class Computed:
    """Fills in the rows of derived fields, and of relations that must be solved for."""

    def __init__(self, setup: Setup, nodes: Sequence[np.ndarray]) -> None:
        self._setup, self._nodes = setup, nodes
        self._relations = [_Relation(setup, name) for name in setup.law.form.solved]

    def __call__(self, amplitudes: np.ndarray, time: float) -> None:
        law, converter = self._setup.law, self._setup.converter
        if law.derived:
            state = converter.to_state(amplitudes)
            state = {name: each for name, each in state.items() if name not in law.derived}
            for name, formula in law.derived.items():
                state[name] = evaluate(formula, state, self._nodes, time, check=False)
            fresh = converter.to_amplitudes(state)
            for rows in map(self._setup.system.rows, law.derived):
                amplitudes[rows] = fresh[rows]
        for relation in self._relations:
            relation.solve(amplitudes)


class _Relation:
    """v = L v + N(others), less a pressure if v is incompressible, solved mode by mode."""

    def __init__(self, setup: Setup, name: str) -> None:
        system, basis = setup.relation_system(name), setup.basis
        if any(jet.field == name for jet in system.jets):
            raise InputError(
                f"The relation for {name} can be simulated only if it is linear in {name}, with "
                "constant coefficients."
            )
        self._rows = rows = system.rows(name)
        self._products = Products(system, basis)
        self._linear = linear_matrices(system, basis)[rows]
        projector = np.eye(len(system.unknowns))[:, :, None] * np.ones(basis.size)
        if name in setup.law.incompressible:
            Projection(system, basis, [name])(projector)
        kept, own = (np.moveaxis(each[:, rows], -1, 0) for each in (projector[rows], self._linear))
        # A mode that the relation leaves open, such as the mean of a potential, is zero.
        self._inverse = np.linalg.pinv(kept - kept @ own @ kept, rtol=1e-12) @ kept
        self._rest = np.zeros_like(setup.initial)

    def solve(self, amplitudes: np.ndarray) -> None:
        amplitudes[self._rows] = 0
        self._products(amplitudes, self._rest)
        rest = self._rest[self._rows] + np.einsum("rcm,cm->rm", self._linear, amplitudes)
        amplitudes[self._rows] = np.einsum("mrc,cm->rm", self._inverse, rest)
