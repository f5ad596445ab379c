"""Finite volumes beside py-pde: two Fisher-KPP fronts that meet between walls.

First each takes the coarsest grid that keeps the error under 0.005, then both take py-pde's. The
reference is the spectral solver on a fine grid. Our time includes set-up. That of py-pde leaves out
its compilation, which it repeats for every model and grid, and is the better of its adaptive
Runge-Kutta scheme and Euler's at the longest step that is stable.
"""

import math
from collections.abc import Callable

import numpy as np
import pde
from scipy.interpolate import RectBivariateSpline

from benchmarks.harness import Comparison, best_time, print_comparisons
from hydrodask.domain import Domain
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.simulation.forecast import prepare, start_run
from hydrodask.simulation.trajectory import Grid

SIDE, DURATION, ERROR = 40.0, 8.0, 0.005
DOMAIN = Domain(((0.0, SIDE),) * 2, ("wall", "wall"))
MODEL = Model({"rho": "lap(rho) + rho - rho^2"})


def start(cells: int) -> np.ndarray:
    x, y = np.meshgrid(*[DOMAIN.even_nodes(0, cells)] * 2, indexing="ij")
    return sum(0.5 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 4) for a, b in ((12, 14), (28, 25)))


def ours(cells: int, solver: str = "volumes", tolerance: float = 1e-4) -> np.ndarray:
    grid = Grid(DOMAIN, (DOMAIN.even_nodes(0, cells),) * 2, ("rho",))
    law, times = Law.of(MODEL), np.array([0, DURATION])
    state, drivers = prepare(law, {"rho": start(cells)}, grid, None, times)
    run = start_run(solver, MODEL, law, state, grid, drivers, times, None, {"tolerance": tolerance})
    return run.collect().fields["rho"][-1]


def theirs(cells: int, scheme: str) -> Callable[[], np.ndarray]:
    field = pde.ScalarField(pde.CartesianGrid([[0, SIDE]] * 2, cells), start(cells))
    equation = pde.PDE({"rho": "laplace(rho) + rho - rho**2"}, bc={"derivative": 0})
    step = DURATION / math.ceil(DURATION / (0.24 * (SIDE / cells) ** 2))
    if scheme == "Euler":
        solver = pde.solvers.EulerSolver(equation, adaptive=False)
    else:
        solver = pde.solvers.RungeKuttaSolver(equation, adaptive=True, tolerance=1e-4)
    stepper = solver.make_stepper(field, dt=step)

    def solve() -> np.ndarray:
        state = field.copy()
        stepper(state, 0.0, DURATION)
        return state.data

    return solve


def run() -> list[Comparison]:
    fine = DOMAIN.even_nodes(0, 192)
    reference = RectBivariateSpline(fine, fine, ours(192, "spectral", 1e-8), kx=5, ky=5)

    def error(end: np.ndarray) -> float:
        nodes = DOMAIN.even_nodes(0, len(end))
        return float(np.abs(end - reference(nodes, nodes)).max())

    our_cells = next(cells for cells in range(24, 400, 8) if error(ours(cells)) < ERROR)
    rivals = []
    for scheme in ("Euler", "Runge-Kutta"):
        # Both are of second order in the spacing, so each run tells what grid the next needs.
        cells = 96
        for _ in range(4):
            solve = theirs(cells, scheme)
            if 0.6 * ERROR < (missed := error(solve())) < ERROR:
                break
            cells = math.ceil(cells * math.sqrt(missed / (0.9 * ERROR)))
        else:
            raise AssertionError(f"py-pde does not converge to our answer: off by {missed:.1e}")
        rivals.append((best_time(solve, warm_up=False), scheme, cells, missed))
    seconds, scheme, their_cells, missed = min(rivals)
    return [
        Comparison(
            work=f"Fisher-KPP between walls, {label} ({cells}² cells)",
            peer=f"py-pde {scheme}, {their_cells}² cells",
            ours=best_time(lambda cells=cells: ours(cells)),
            theirs=seconds,
            target=target,
            check=f"errors {error(ours(cells)):.1e} and {missed:.1e}",
        )
        for label, cells, target in (("equal error", our_cells, 3), ("equal grid", their_cells, 1))
    ]


if __name__ == "__main__":
    print_comparisons(run())
