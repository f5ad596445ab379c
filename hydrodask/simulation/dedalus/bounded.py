"""The job of any other law or domain: sides with conditions, a disc, formulas, a pressure."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hydrodask.model.derived import with_derived
from hydrodask.model.law import Law
from hydrodask.simulation.dedalus.expressions import Node
from hydrodask.simulation.dedalus.formulation import disc_of, formulate, own_laplacians, recorded
from hydrodask.simulation.dedalus.regridding import Regridding
from hydrodask.simulation.trajectory import Ending, Grid, State, reason_for
from hydrodask.terms.expansion import expand

# A field at a time, on the nodes.
Recording = Callable[[str, float], np.ndarray]

# Over the whole run, the added viscosity spreads a field by this share of a cell.
_SPREAD = 0.1
# Room for a nonlinear diffusivity to grow beyond its first value.
_HEADROOM = 2.0
_RUNAWAY = 1e9


class BoundedJob:
    def __init__(
        self, law: Law, state: State, grid: Grid, times: np.ndarray, recording: Recording
    ) -> None:
        self._law, self._recording, self._regridding = law, recording, Regridding(grid)
        self._start, self._times, domain = state, times, grid.domain
        self._shown = [*law.form.rates, *law.form.solved]
        self._inside = domain.inside(grid.nodes)
        self.first = {name: np.where(self._inside, each, np.nan) for name, each in state.items()}
        known = with_derived(law.derived, state, grid.nodes, times[0], check=False)
        implicit = {name: _nonlinear_diffusivity(law, name, known) for name in law.form.rates}
        cell = min(np.divide(domain.lengths, grid.shape))
        problem = formulate(law, domain, viscosities(law, cell, np.ptp(times) or 1.0), implicit)
        self._inputs = list(problem.inputs)
        index = {name: number for number, name in enumerate([*problem.unknowns, *problem.inputs])}
        disc = disc_of(domain)
        size = max(np.abs(values).max() for values in state.values())
        self.numbers: dict[str, Any] = {
            "disc": disc and [disc.x, disc.y, disc.radius],
            "sizes": self._regridding.sizes,
            "bounds": domain.bounds,
            "periodic": domain.periodic,
            "fields": [[each.rank, each.without] for each in problem.unknowns.values()],
            "unknowns": list(range(len(problem.unknowns))),
            "inputs": [[index[name], rank] for name, rank in problem.inputs.items()],
            "shown": [index[name] for name in self._shown],
            "exempt": list(range(len(law.form.rates), len(self._shown))),
            "equations": [
                [_numbered(side, index) for side in sides]
                for sides in (*problem.equations, *problem.conditions)
            ],
            "polar": [[_numbered(side, index) for side in sides] for sides in problem.polar],
            "steered": bool(problem.inputs),
            "times": times.tolist(),
            "ceiling": _RUNAWAY * size if size else math.inf,
        }
        # Ranks share out the modes of the first axis, which must therefore be independent.
        self.divisible = domain.dimensions > 1 and (disc is not None or all(domain.periodic[:-1]))

    def write(self, folder: Path) -> None:
        space, grid = self._law.space, self._regridding.grid.shape
        blank = {name: np.zeros((len(grid),) * space[name].rank + grid) for name in self._shown}
        self._save(folder / "initial.npy", [(blank | self._start)[name] for name in self._shown])
        sources = {recorded(name): name for name in self._shown}
        for index, time in enumerate(self._times if self._inputs else ()):
            fields = [self._recording(sources.get(name, name), time) for name in self._inputs]
            self._save(folder / f"supply-{index}.npy", fields)

    def state(self, rows: np.ndarray, time: float) -> State:
        space, state = self._law.space, {}
        for name in self._shown:
            own, rows = np.split(rows, [space.dimensions ** space[name].rank])
            state[name] = self._regridding.from_rows(own, space[name].rank)
        for name in self._law.inputs:
            state[name] = np.where(self._inside, self._recording(name, time), np.nan)
        return state

    def ending(self, outcome: str, time: float, steps: int, step: float) -> Ending:
        reason = reason_for(outcome, time, steps, step)
        return Ending(
            outcome=outcome, reason=reason, end_time=time, steps=steps, tail=0.0, warnings=()
        )

    def _save(self, path: Path, fields: list[np.ndarray]) -> None:
        np.save(path, np.concatenate([self._regridding.to_rows(values) for values in fields]))


def viscosities(law: Law, cell: float, duration: float) -> dict[str, float]:
    """For each field without a Laplacian of its own, one too weak to be seen on such cells."""
    return {
        name: (_SPREAD * cell) ** 2 / duration
        for name in law.form.rates
        if not own_laplacians(law, name)
    }


def _nonlinear_diffusivity(law: Law, name: str, state: Mapping[str, np.ndarray]) -> float:
    """A bound on what multiplies the second derivative of a field in its nonlinear terms."""
    space, largest = law.space, np.zeros(())
    first = (0,) * space[name].rank
    curvature = (name, first, (2,) + (0,) * (space.dimensions - 1))
    for term, value in law.terms(name):
        for monomial, weight in expand(term, space)[first].items() if term.degree > 1 else ():
            others = [jet for jet in monomial if tuple(jet) != curvature]
            plain = all(jet.field in state and not any(jet.orders) for jet in others)
            if plain and len(others) == len(monomial) - 1:
                factors = (state[jet.field][jet.component] for jet in others)
                largest = largest + value * weight * math.prod(factors)
    return _HEADROOM * max(float(np.nanmax(largest)), 0.0)


def _numbered(node: Node, index: Mapping[str, int]) -> Node:
    if not isinstance(node, tuple):
        return node
    if node[0] == "field":
        return ["field", index[node[1]]]
    return [node[0], *(_numbered(each, index) for each in node[1:])]
