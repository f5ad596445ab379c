"""The built-in solver beside Dedalus on one rank: PDE 8 to t = 200, at a largest error of 1e-4.

Both use the same modes, dealiasing and initial state, and each gets about the loosest setting that
meets the error. Our time includes set-up; Dedalus's covers only its steps.
"""

import math
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import Comparison, best_time, print_comparisons
from hydrodask.cluster.launching import launched, plan_launch
from hydrodask.domain import Domain
from hydrodask.model.model import Model
from hydrodask.simulation.initial import noisy_state
from hydrodask.simulation.spectral import solver as spectral
from hydrodask.simulation.trajectory import State

DURATION, ERROR, NODES = 200.0, 1e-4, 64


def plain_dedalus(state: State, duration: float, steps: int) -> State:
    """The last state of _dedalus_pde8.py, and its `seconds`."""
    script = Path(__file__).with_name("_dedalus_pde8.py")
    command = [sys.executable, "-P", str(script), str(duration), str(steps)]
    launch = plan_launch(1, None)
    if launch.warnings:
        raise RuntimeError("MPI cannot be kept on loopback here, so Dedalus is not started.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "start.npz", rho=state["rho"], p=state["p"])
        with launched(launch, command, folder) as process:
            if process.wait():
                raise RuntimeError((folder / "log").read_text())
        with np.load(folder / "end.npz") as end:
            return dict(end)


def run() -> list[Comparison]:
    model = Model.example("chiral-pde8")
    domain = Domain.from_attrs(model.info)
    state = noisy_state(model, domain, (NODES, NODES), noise=0.1)

    def ours(tolerance: float) -> State:
        *_, (_, end) = spectral.start(model, state, domain, [0, DURATION], tolerance=tolerance)
        return end

    reference = ours(1e-10)

    def error(end: State) -> float:
        return max(np.abs(end[name] - reference[name]).max() for name in reference)

    tolerance = 1e-3
    while (our_error := error(ours(tolerance))) > ERROR:
        tolerance /= 2
    seconds = best_time(lambda: ours(tolerance), warm_up=False)

    # RK443 is of third order, so each run tells how many steps the next needs.
    steps, theirs = 800, plain_dedalus(state, DURATION, 800)
    for _ in range(4):
        if 0.8 * ERROR < error(theirs) <= ERROR:
            break
        steps = math.ceil(steps * (error(theirs) / (0.9 * ERROR)) ** (1 / 3))
        theirs = plain_dedalus(state, DURATION, steps)
    if not error(theirs) <= ERROR:
        raise AssertionError(f"Dedalus does not converge to our answer: off by {error(theirs):.1e}")
    return [
        Comparison(
            work=f"PDE 8 to t = 200 on {NODES}² nodes, error 1e-4",
            peer=f"Dedalus RK443, one rank, step {DURATION / steps:.3f}",
            ours=seconds,
            theirs=float(theirs["seconds"]),
            target=50,
            check=f"errors {our_error:.1e} and {error(theirs):.1e}",
        )
    ]


if __name__ == "__main__":
    print_comparisons(run())
