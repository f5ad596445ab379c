"""What each Dedalus rank runs, as a script, in the folder that holds its job.

The job is numbers only, and equations are built from Dedalus's operators, never from text. Rank 0
writes each frame's series to `frame-N.npy`, touches `alive` as it goes, and ends with `end.json`.
"""

import functools
import json
import math
import operator
import sys
import traceback
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

# RK443's local error is about this times the fourth difference of the solution over five steps.
_ERROR_CONSTANT = 0.06
_DIFFERENCE = (1, -4, 6, -4, 1)
_BLOCK = 16
_COLLAPSE = 1e-7


class _Simulation:
    def __init__(self, job: dict[str, Any]) -> None:
        import dedalus.public as d3

        self.job, self._d3 = job, d3
        self._coordinates = [d3.Coordinate(f"x{axis}") for axis in range(len(job["sizes"]))]
        self._distributor = d3.Distributor(self._coordinates, dtype=np.float64)
        self.comm = self._distributor.comm
        # Dedalus rounds scale * size up to the number of grid points.
        self._scales = tuple((np.array(job["points"]) - 0.5) / job["sizes"])
        self._bases = tuple(
            d3.RealFourier(coordinate, size=size, bounds=(0, period), dealias=scale)
            for coordinate, size, period, scale in zip(
                self._coordinates, job["sizes"], job["periods"], self._scales, strict=True
            )
        )
        self.unknowns = [self._field(f"u{row}") for row in range(len(job["parities"]))]
        self.drifts = {row: self._field(f"s{row}") for row in job["supplied"]}
        self._slices = self._distributor.coeff_layout.slices(self.unknowns[0].domain, scales=1)
        self._jet = functools.cache(self._shared_derivative)
        self.solver = self._problem().build_solver(d3.RK443)

        entries = np.ix_(
            *(np.arange(n)[s] for n, s in zip(job["sizes"], self._slices, strict=True))
        )
        # The mean square of cos(k x) and sin(k x), and which of them each row's symmetry allows.
        self._weights = math.prod(np.where(entry < 2, 1.0, 0.5) for entry in entries)
        self._allowed = np.array(
            [
                math.prod(
                    (entry % 2 == odd) | (not wall)
                    for entry, odd, wall in zip(entries, parity, job["walls"], strict=True)
                )
                for parity in job["parities"]
            ]
        )

    def load(self, name: str) -> np.ndarray:
        return np.array(np.load(name, mmap_mode="r")[:, *self._slices])

    def read(self) -> np.ndarray:
        return self.shifted(np.array([unknown["c"] for unknown in self.unknowns]), -1)

    def write(self, series: np.ndarray) -> None:
        for unknown, values in zip(
            self.unknowns, self.shifted(series * self._allowed, 1), strict=True
        ):
            unknown["c"] = values

    def shifted(self, series: np.ndarray, direction: int) -> np.ndarray:
        """Move the origin from a wall to the first grid point, half a cell inside, or back.

        With walls midway between points, the built-in solver's quadrature is also this one's.
        """
        for axis in np.flatnonzero(self.job["walls"]):
            moved = np.moveaxis(series, axis + 1, -1)
            modes = np.arange(self.job["sizes"][axis])[self._slices[axis]][::2] // 2
            turn = np.exp(1j * direction * np.pi * modes / self.job["points"][axis])
            turned = np.ascontiguousarray(moved).view(complex) * turn
            series = np.moveaxis(turned.view(float), -1, axis + 1)
        return series

    def sizes(self, series: np.ndarray) -> np.ndarray:
        """The rms of each field, over all ranks."""
        squares = (series**2 * self._weights).sum(axis=tuple(range(1, series.ndim)))
        return np.sqrt(self.comm.allreduce(np.bincount(self.job["field_of_row"], squares)))

    def save(self, name: str) -> None:
        pieces = self.comm.gather((self._slices, self.read()))
        if self.comm.rank == 0:
            whole = np.empty((len(self.unknowns), *self.job["sizes"]))
            for slices, piece in pieces:
                whole[:, *slices] = piece
            np.save("partial.npy", whole)
            Path("partial.npy").rename(name)

    def _field(self, name: str) -> Any:
        return self._distributor.Field(name=name, bases=self._bases)

    def _derivative(self, operand: Any, orders: list[int] | tuple[int, ...]) -> Any:
        for coordinate, order in zip(self._coordinates, orders, strict=True):
            for _ in range(order):
                operand = self._d3.Differentiate(operand, coordinate)
        return operand

    def _shared_derivative(self, row: int, *orders: int) -> Any:
        jet = self._derivative(self.unknowns[row], orders)
        if any(orders):
            jet.store_last = True
        return jet

    def _signs(self, flips: list[int]) -> Any:
        """1 in the box and -1 in its mirror images, held on the grid so that it is not smoothed."""
        field = self._field("signs")
        field.change_scales(self._scales)
        grids = self._distributor.local_grids(*self._bases, scales=self._scales)
        field["g"] = math.prod(
            np.where(grid / period < 0.5 - 1e-9, 1.0, -1.0) ** flip
            for grid, period, flip in zip(grids, self.job["periods"], flips, strict=True)
        )
        return self._d3.Grid(field).evaluate()

    def _problem(self) -> Any:
        left = [self._d3.TimeDerivative(unknown) for unknown in self.unknowns]
        right = [self.drifts.get(row, 0) for row in range(len(self.unknowns))]
        for row, column, orders, value in self.job["linear"]:
            left[row] = left[row] - value * self._derivative(self.unknowns[column], orders)
        for row, orders, flips, monomials in self.job["products"]:
            total = sum(
                functools.reduce(operator.mul, (self._jet(*jet) for jet in jets), value)
                for jets, value in monomials
            )
            if any(flips):
                total = self._signs(flips) * total
            right[row] = right[row] + self._derivative(total, orders)
        problem = self._d3.IVP(self.unknowns)
        for sides in zip(left, right, strict=True):
            problem.add_equation(sides)
        return problem


class _Stepper:
    """Steps in blocks of equal length, since each new length costs a factorisation per mode."""

    def __init__(self, simulation: _Simulation) -> None:
        self._simulation, self._job = simulation, simulation.job
        self.time, self.steps, self.step = self._job["times"][0], 0, 0.0
        self._longest = self._job["step"] or self._job["first_step"]
        self.history: deque[np.ndarray] = deque(maxlen=len(_DIFFERENCE))

    def reach(self, end: float) -> str:
        simulation, job = self._simulation, self._job
        while self.time < end:
            if self.steps >= job["max_steps"]:
                return "stalled"
            if simulation.comm.rank == 0:
                Path("alive").touch()
            before = simulation.read()
            count = math.ceil((end - self.time) / self._longest * (1 - 1e-9))
            if not self.history or abs((end - self.time) / count - self.step) > 1e-10 * self.step:
                # An error estimate needs four equal steps.
                count = count if job["step"] else max(count, 4)
                self.step = (end - self.time) / count
                self.history.clear()
                self.history.append(before)
            for _ in range(taken := min(count, _BLOCK)):
                simulation.solver.step(self.step)
                self.history.append(simulation.read())
            self.steps += taken
            sizes = simulation.sizes(self.history[-1])
            if not job["step"] and not self._accepted(sizes, simulation.sizes(before)):
                simulation.write(before)
                self.history.clear()
                if self.step < _COLLAPSE * (self.time - job["times"][0]) or not self._longest:
                    return "blew up"
                continue
            simulation.write(self.history[-1])
            self.time = end if taken == count else self.time + taken * self.step
            if not sizes.max() < job["ceiling"]:
                return "blew up"
        return "finished"

    def _accepted(self, sizes: np.ndarray, earlier: np.ndarray) -> bool:
        difference = sum(w * series for w, series in zip(_DIFFERENCE, self.history, strict=True))
        errors = _ERROR_CONSTANT * self._simulation.sizes(np.asarray(difference))
        errors[[self._job["field_of_row"][row] for row in self._job["supplied"]]] = 0
        floor = 1e-9 * np.array(self._job["means"]) + 1e-12 * sizes.max() + 1e-300
        ratio = np.max(errors / np.maximum(np.maximum(sizes, earlier), floor))
        ratio = max(ratio / self._job["tolerance"], 1e-12) if np.isfinite(ratio) else math.inf
        factor = min(max(0.8 * ratio**-0.25, 0.1), 4)
        # On a ladder, so that round-off in the sums over ranks does not change the steps.
        rung = 2 ** (math.floor(2 * math.log2(factor * self.step)) / 2)
        if ratio > 1:
            self._longest = rung
        elif factor > 1.4:
            self._longest = max(rung, self._longest)
        return bool(ratio <= 1)


def _run() -> None:
    job = json.loads(Path("job.json").read_text())
    simulation = _Simulation(job)
    simulation.write(simulation.load("initial.npy"))
    stepper, outcome = _Stepper(simulation), "finished"
    for index, time in enumerate(job["times"][1:], start=1):
        if job["steered"]:
            change = simulation.load(f"supply-{index}.npy") - simulation.read()[job["supplied"]]
            for drift, values in zip(
                simulation.drifts.values(), simulation.shifted(change, 1), strict=True
            ):
                drift["c"] = values / (time - stepper.time)
            # The forcing has a kink here, which is no error of the steps.
            stepper.history.clear()
        if (outcome := stepper.reach(time)) != "finished":
            break
        simulation.save(f"frame-{index}.npy")
    if simulation.comm.rank == 0:
        end = {"outcome": outcome, "time": stepper.time, "steps": stepper.steps}
        Path("end.json").write_text(json.dumps(end | {"step": stepper.step}))


if __name__ == "__main__":
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            _run()
    except Exception:
        # The other ranks would wait for this one for ever.
        traceback.print_exc()
        if mpi := sys.modules.get("mpi4py.MPI"):
            mpi.COMM_WORLD.Abort(1)
        sys.exit(1)
