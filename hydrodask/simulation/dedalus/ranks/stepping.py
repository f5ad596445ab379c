"""Time steps under error control, and the run from the first frame to the last."""

import json
import math
import runpy
from collections import deque
from pathlib import Path

import numpy as np

from .bounded import Bounded
from .mirrored import Mirrored

# RK443's local error is about this times the fourth difference of the solution over five steps.
_ERROR_CONSTANT = 0.06
_DIFFERENCE = (1, -4, 6, -4, 1)
_BLOCK = 16
_COLLAPSE = 1e-7
# A run that grows by this factor in a block is left to blow up, which says more than a stall.
_SOARING = 1.05

Simulation = Mirrored | Bounded
# The rule of the built-in solvers, read by its path so that a rank starts quickly.
Pace = runpy.run_path(str(Path(__file__).parents[2] / "pace.py"))["Pace"]


def run() -> None:
    job = json.loads(Path("job.json").read_text())
    simulation = Bounded(job) if "equations" in job else Mirrored(job)
    if simulation.comm.size != job["ranks"]:
        raise RuntimeError(
            f"This rank is one of {simulation.comm.size}, not of {job['ranks']}: the launcher "
            "started separate copies. For srun, add --mpi=pmix or --mpi=pmi2."
        )
    with np.errstate(all="ignore"):
        simulation.begin()
        stepper, outcome = _Stepper(simulation), "finished"
        for index, time in enumerate(job["times"][1:], start=1):
            if (outcome := _advance(simulation, stepper, index, time)) != "finished":
                break
            _save(simulation, f"frame-{index}.npy")
    if simulation.comm.rank == 0:
        end = {"outcome": outcome, "time": stepper.time, "steps": stepper.steps}
        Path("end.json").write_text(json.dumps(end | {"step": stepper.step}))


def _advance(simulation: Simulation, stepper: "_Stepper", index: int, end: float) -> str:
    # Wherever the forcing has a kink or a jump the history ends, since that is no error of a step.
    if simulation.job["steered"]:
        simulation.steer(index, stepper.time, end)
        stepper.history.clear()
    if not (isinstance(simulation, Mirrored) and simulation.job["noise"]):
        return stepper.reach(end)
    count = math.ceil((end - stepper.time) / simulation.job["longest_span"])
    for stop in np.linspace(stepper.time, end, count + 1)[1:].tolist():
        simulation.shake(stop - stepper.time)
        stepper.history.clear()
        if (outcome := stepper.reach(stop)) != "finished":
            break
    return outcome


def _save(simulation: Simulation, name: str) -> None:
    slices, rows, shape = simulation.frame()
    pieces = simulation.comm.gather((slices, rows))
    if simulation.comm.rank == 0:
        whole = np.empty((len(rows), *shape))
        for slices, piece in pieces:
            whole[:, *slices] = piece
        np.save("partial.npy", whole)
        Path("partial.npy").rename(name)


class _Stepper:
    """Steps in blocks of equal length, since each new length costs a factorisation per mode."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._job = simulation, simulation.job
        self.time, self.steps, self.step = self._job["times"][0], 0, 0.0
        self._longest = self._job["step"] or self._job["first_step"]
        self.history: deque[np.ndarray] = deque(maxlen=len(_DIFFERENCE))
        self._pace = Pace(self.time, self._job["times"][-1], self._job["max_steps"])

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
            simulation.solver.sim_time = self.time - job["times"][0]
            for _ in range(taken := min(count, _BLOCK)):
                simulation.solver.step(self.step)
                self.history.append(simulation.read())
            self.steps += taken
            sizes, earlier = simulation.sizes(self.history[-1]), simulation.sizes(before)
            if not job["step"] and not self._accepted(sizes, earlier):
                simulation.write(before)
                self.history.clear()
                if self.step < _COLLAPSE * (self.time - job["times"][0]) or not self._longest:
                    return "blew up"
                continue
            simulation.write(self.history[-1])
            self.time = end if taken == count else self.time + taken * self.step
            if not sizes.max() < job["ceiling"]:
                return "blew up"
            soaring = sizes.max() > _SOARING * earlier.max()
            if self._pace.is_hopeless(self.steps, self.time) and not soaring:
                return "stalled"
        return "finished"

    def _accepted(self, sizes: np.ndarray, earlier: np.ndarray) -> bool:
        difference = sum(w * series for w, series in zip(_DIFFERENCE, self.history, strict=True))
        errors = _ERROR_CONSTANT * self._simulation.sizes(np.asarray(difference))
        errors[self._simulation.exempt] = 0
        floor = 1e-9 * self._simulation.means + 1e-12 * sizes.max() + 1e-300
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
