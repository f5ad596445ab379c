"""The paper's chiral particles, beside a plain serial Numba cell list.

Ours includes writing the store. The plain one keeps no frames.
"""

import math
import tempfile
import time

import numpy as np
from numba import njit

from benchmarks.harness import Comparison, print_comparisons
from hydrodask.agents import chiral_particles as paper
from hydrodask.agents.planar import PlanarMotion

PARTICLES, SIDE, DURATION = 12_000, 100.0, 1300


@njit(cache=True, inline="always")
def wrap(value, low, period):
    return value + period if value < low else value - period if value >= low + period else value


@njit(cache=True, fastmath=True)
def plain(x, y, theta, speed, rotation, steps, dt, alignment, diffusion, rng):
    """Linked cells of side 1, with each pair visited once and no trigonometry per pair."""
    cells = int(SIDE)
    head, following = np.empty((cells, cells), np.int32), np.empty(len(x), np.int32)
    kick = math.sqrt(2 * diffusion * dt)
    for _ in range(steps):
        head[:] = -1
        for i in range(len(x)):
            a, b = wrap(int(x[i]), 0, cells), wrap(int(y[i]), 0, cells)
            following[i], head[a, b] = head[a, b], i
        cos, sin, torque = np.cos(theta), np.sin(theta), np.zeros(len(x))
        for i in range(len(x)):
            for right, up in ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1)):
                a, b = wrap(int(x[i]) + right, 0, cells), wrap(int(y[i]) + up, 0, cells)
                j = head[a, b] if right or up else following[i]
                while j >= 0:
                    dx, dy = wrap(x[j] - x[i], -SIDE / 2, SIDE), wrap(y[j] - y[i], -SIDE / 2, SIDE)
                    if dx * dx + dy * dy < 1:
                        sine = sin[j] * cos[i] - cos[j] * sin[i]
                        torque[i] += sine
                        torque[j] -= sine
                    j = following[j]
        for i in range(len(x)):
            x[i] = wrap(x[i] + dt * speed[i] * cos[i], 0.0, SIDE)
            y[i] = wrap(y[i] + dt * speed[i] * sin[i], 0.0, SIDE)
            theta[i] += dt * (rotation[i] + alignment * torque[i]) + kick * rng.standard_normal()


def run_plain(start, steps, diffusion):
    (x, y), theta = start.position.copy(), start.heading[0].copy()
    settings = (paper.TIME_STEP, paper.ALIGNMENT, diffusion, np.random.default_rng(0))
    plain(x, y, theta, start.speed, start.rotation, steps, *settings)
    return x, y, theta


def contrast(x, y):
    """The relative spread of counts in cells of side 5, which vortices raise from 0.18."""
    counts = np.histogram2d(x, y, 20, [[0, SIDE]] * 2)[0]
    return counts.std() / counts.mean()


def run() -> list[Comparison]:
    rng = np.random.default_rng(0)
    start = paper.draw_population(PARTICLES, SIDE, rng)
    quiet = PlanarMotion(SIDE, paper.TIME_STEP, 0.0, np.array([[paper.ALIGNMENT]]))
    apart = quiet.advance(start, 25, rng).heading[0] - run_plain(start, 25, 0.0)[2]
    # Now and then rounding puts a pair on the other side of the interaction radius for one step.
    error = np.quantile(np.abs(np.exp(1j * apart) - 1), 0.99)

    paper.chiral(particles=100, duration=1)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        particles = paper.chiral(out=f"{folder}/chiral.zarr", duration=DURATION)
        ours = time.perf_counter() - began
        last = particles.isel(observation=slice(-PARTICLES, None))
        our_contrast = contrast(last.x.to_numpy(), last.y.to_numpy())
    steps = (particles.sizes["time"] - 1) * paper.STEPS_PER_FRAME
    began = time.perf_counter()
    x, y, _ = run_plain(start, steps, paper.ROTATIONAL_DIFFUSION)
    theirs = time.perf_counter() - began

    check = (
        f"99% of angles within {error:.0e} after 25 noise-free steps; "
        f"final density contrast {our_contrast:.2f} and {contrast(x, y):.2f}"
    )
    if error > 1e-5 or abs(our_contrast / contrast(x, y) - 1) > 0.3:
        raise AssertionError(f"The two simulations disagree: {check}")
    work = f"Chiral particles, N = {PARTICLES:,}, to t = {DURATION}"
    return [Comparison(work, "a plain serial Numba cell list", ours, theirs, 2, check)]


if __name__ == "__main__":
    print_comparisons(run())
