"""The job of a polynomial law in a periodic or walled box, which Fourier series serve."""

from pathlib import Path
from typing import Any

import numpy as np

from hydrodask.simulation.spectral.forcing import Forcing
from hydrodask.simulation.spectral.operators import linear_matrices
from hydrodask.simulation.spectral.series import from_series, to_series
from hydrodask.simulation.spectral.setup import Setup
from hydrodask.simulation.trajectory import Ending, State
from hydrodask.terms.fluxes import along


class MirroredJob:
    def __init__(self, problem: Setup, random: np.random.Generator | None) -> None:
        self._problem, self._tail = problem, 0.0
        self.first = problem.converter.to_state(problem.initial)
        self.numbers = _numbers(problem) | {"noise": [], "seed": 0}
        if random is not None and problem.law.noise:
            forcing = Forcing(problem, linear_matrices(problem.system, problem.basis), random)
            self.numbers |= {
                "noise": _noise(problem),
                "seed": int(random.integers(2**63)),
                "longest_span": min(forcing.longest_span, np.ptp(problem.times)),
            }

    def write(self, folder: Path) -> None:
        problem = self._problem
        np.save(folder / "initial.npy", self._series(problem.initial))
        if problem.supply is not None:
            for index, time in enumerate(problem.times[1:], start=1):
                series = self._series(problem.with_supplied(problem.supply(time)))
                np.save(folder / f"supply-{index}.npy", series[list(problem.system.supplied)])

    def state(self, rows: np.ndarray, time: float) -> State:
        problem = self._problem
        pairs = zip(rows, problem.system.parities, strict=True)
        state = problem.converter.assemble(
            np.array([from_series(values, problem.basis, parity) for values, parity in pairs])
        )
        self._tail = max(self._tail, problem.tail(problem.converter.to_amplitudes(state)))
        return state

    def ending(self, outcome: str, time: float, steps: int, step: float) -> Ending:
        # Noise fills the outer modes on any grid.
        tail = 0.0 if self.numbers["noise"] else self._tail
        return self._problem.ending(outcome, time, steps, step, tail)

    def _series(self, amplitudes: np.ndarray) -> np.ndarray:
        problem = self._problem
        rows = zip(problem.converter.to_rows(amplitudes), problem.system.parities, strict=True)
        return np.array([to_series(values, problem.basis, parity) for values, parity in rows])


def _numbers(problem: Setup) -> dict[str, Any]:
    system, basis = problem.system, problem.basis
    return {
        "sizes": [2 * (top + 1) for top in basis.highest],
        "periods": (np.array(basis.domain.lengths) * np.where(basis.walls, 2, 1)).tolist(),
        "walls": basis.walls,
        "points": [
            2 * size if wall else size + size % 2
            for size, wall in zip(basis.padded(system.degree), basis.walls, strict=True)
        ],
        "parities": system.parities,
        "field_of_row": problem.field_of_row.tolist(),
        "means": np.bincount(problem.field_of_row, np.abs(system.reference)).tolist(),
        "supplied": system.supplied,
        "steered": problem.supply is not None,
        "linear": [[*key, value] for key, value in system.linear.items() if value],
        "products": [
            [*key, [[[(system.row(j), *j.orders) for j in m], value] for m, value in terms]]
            for key, polynomial in system.products.items()
            if (terms := [item for item in polynomial.items() if item[1]])
        ],
        "times": problem.times.tolist(),
        "ceiling": problem.ceiling,
    }


def _noise(problem: Setup) -> list[list[Any]]:
    """For each white noise: row, derivatives, amplitude, and its density's row and mean."""
    system, dimensions = problem.system, len(problem.basis.shape)
    channels = []
    for row, (name, _) in enumerate(system.unknowns):
        if noise := problem.law.noise.get(name):
            density = system.rows(noise.density).start if noise.density else None
            mean = 0.0 if density is None else system.reference[density]
            fluxes = [along(axis, dimensions) for axis in range(dimensions)]
            for orders in fluxes if noise.conserved else [(0,) * dimensions]:
                channels.append([row, orders, noise.amplitude, density, mean])
    return channels
