"""The published PDE 8 as a Dedalus user would write it, sharing no code with hydrodask.

Usage: _dedalus_pde8.py DURATION STEPS, in a folder that holds start.npz. It writes end.npz.
"""

import sys
import time

import numpy as np


def main(duration: float, steps: int) -> None:
    import dedalus.public as d3
    from dedalus.public import div, grad, lap, skew

    start = np.load("start.npz")
    coordinates = d3.CartesianCoordinates("x", "y")
    distributor = d3.Distributor(coordinates, dtype=np.float64)
    bases = [
        d3.RealFourier(coordinates[axis], size=len(start["rho"]), bounds=(0, 100), dealias=2)
        for axis in "xy"
    ]
    rho = distributor.Field(name="rho", bases=bases)
    p = distributor.VectorField(coordinates, name="p", bases=bases)
    rho["g"], p["g"] = start["rho"], start["p"]

    linear = (
        -0.009 * p + 0.440 * skew(p) - 0.595 * grad(rho)
        + 0.078 * grad(div(p)) + 0.277 * grad(div(skew(p)))
        - 0.155 * lap(p) + 0.196 * lap(skew(p))
        - 0.483 * lap(lap(p)) + 1.235 * lap(lap(skew(p)))
    )  # fmt: skip
    nonlinear = (
        (0.009 * rho - 0.080 * (p @ p) - 0.225 * div(p)) * p
        - 0.010 * rho * skew(p) - 0.463 * (p @ grad(p))
    )  # fmt: skip
    problem = d3.IVP([rho, p])
    problem.add_equation((d3.dt(rho) + 0.991 * div(p), 0))
    problem.add_equation((d3.dt(p) - linear, nonlinear))
    solver = problem.build_solver(d3.RK443)

    # The first step plans the transforms and factorises the matrices, so it is not timed.
    solver.step(duration / steps)
    clock = time.perf_counter()
    for _ in range(steps - 1):
        solver.step(duration / steps)
    seconds = time.perf_counter() - clock
    rho.change_scales(1)
    p.change_scales(1)
    np.savez("end.npz", rho=rho["g"], p=p["g"], seconds=seconds)


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
