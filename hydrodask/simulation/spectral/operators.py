"""A system's linear and nonlinear parts, acting on amplitudes."""

import math

import numpy as np

from hydrodask.simulation.spectral.basis import ModeBasis
from hydrodask.simulation.spectral.system import System, differentiated
from hydrodask.simulation.spectral.transforms import ToGrid, ToModes, kernel, mirror_signs
from hydrodask.terms.program import Program


def linear_matrices(system: System, basis: ModeBasis) -> np.ndarray:
    """L for each mode, (row, column, mode)."""
    rows = len(system.unknowns)
    matrices = np.zeros((rows, rows, basis.size), dtype=complex)
    for (row, column, orders), value in system.linear.items():
        matrices[row, column] += value * basis.symbol(orders)
    return matrices


class Products:
    """N(u), free of aliasing, plus a constant `drift` that moves the supplied rows."""

    def __init__(self, system: System, basis: ModeBasis) -> None:
        self.drift = np.zeros((len(system.unknowns), basis.size), dtype=complex)
        shape = basis.padded(system.degree)
        # Products that differ only in their sign in the mirror are added before their transform.
        sums = list(dict.fromkeys(key[:2] for key in system.products))
        firsts = [next(key for key in system.products if key[:2] == each) for each in sums]
        keys = firsts + [key for key in system.products if key not in firsts]
        self._program = Program.compile(system.products[key] for key in keys)
        self._values = np.empty((len(keys), math.prod(shape)))
        self._sums = self._values[: len(sums)]
        self._flipped = [
            (self._values[place], mirror_signs(shape, key[2]))
            for place, key in enumerate(keys)
            if any(key[2])
        ]
        self._added = [
            (self._values[sums.index(key[:2])], self._values[place])
            for place, key in enumerate(keys)
            if place >= len(sums)
        ]
        inputs, outputs = (
            [(row, n, differentiated(system.parities[row], n, basis.walls)) for row, n in channels]
            for channels in ([(system.row(jet), jet.orders) for jet in self._program.jets], sums)
        )
        self._to_grid = ToGrid(basis, shape, inputs) if inputs else None
        self._to_modes = ToModes(basis, shape, outputs) if outputs else None

    def __call__(self, amplitudes: np.ndarray, out: np.ndarray) -> None:
        out[...] = self.drift
        if self._to_modes is None:
            return
        jets = self._to_grid(amplitudes) if self._to_grid else self._values[:0]
        self._program.run(jets, self._values)
        for values, signs in self._flipped:
            values *= signs
        for total, values in self._added:
            total += values
        self._to_modes(self._sums, out)


class Reality:
    """Removes the amplitudes that no real field of the right parity has.

    No product sees them, so nothing would stop an unstable L from growing them out of round-off.
    """

    def __init__(self, system: System, basis: ModeBasis) -> None:
        self._modes, self._partners = basis.conjugates
        parities = np.array(system.parities)
        self._signs = (-1.0) ** parities.sum(axis=1)
        # A sine has no mode zero.
        self._absent = np.flatnonzero(parities @ (basis.numbers == 0))

    def __call__(self, amplitudes: np.ndarray) -> None:
        _project(amplitudes, self._modes, self._partners, self._signs, self._absent)


@kernel
def _project(
    amplitudes: np.ndarray, modes: np.ndarray, partners: np.ndarray, signs: np.ndarray,
    absent: np.ndarray,
) -> None:  # fmt: skip
    for row in range(signs.size):
        values = amplitudes[row]
        for i in range(modes.size):
            mean = 0.5 * (values[modes[i]] + signs[row] * values[partners[i]].conjugate())
            values[partners[i]] = signs[row] * mean.conjugate()
            values[modes[i]] = mean
    flat = amplitudes.reshape(-1)
    for index in absent:
        flat[index] = 0
