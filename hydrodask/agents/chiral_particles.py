"""The aligning chiral particles of Supekar et al., which gather into vortices."""

import math
from os import PathLike

import numpy as np
import xarray as xr

from hydrodask.agents.initial import scatter
from hydrodask.agents.planar import PlanarMotion
from hydrodask.agents.population import Population
from hydrodask.agents.recording import Run, check_population, record
from hydrodask.arguments import real_number, whole_number

DENSITY = 1.2
TIME_STEP = 0.0176
STEPS_PER_FRAME = 25
ALIGNMENT = 0.018
ROTATIONAL_DIFFUSION = 0.009


def chiral(
    *,
    out: str | PathLike[str] | None = None,
    seed: int = 0,
    particles: int = 12_000,
    duration: float = 1300,
    alignment: float = ALIGNMENT,
    rotational_diffusion: float = ROTATIONAL_DIFFUSION,
) -> xr.Dataset:
    """Simulate the paper's Eq. 1 from a uniform random state, and return the lazy particles.

    The periodic box grows with the number of particles, at 1.2 per square interaction radius.
    Frames are 0.44 apart. They stream into the store `out`, or into a temporary one.
    """
    seed = whole_number("the seed", seed, least=0)
    particles = whole_number("the number of particles", particles, least=1)
    duration = real_number("the duration", duration, least=STEPS_PER_FRAME * TIME_STEP)
    alignment = real_number("the alignment", alignment)
    diffusion = real_number("the rotational diffusion", rotational_diffusion, least=0)
    settings = {
        "model": "chiral",
        "seed": seed,
        "particles": particles,
        "duration": duration,
        "alignment": alignment,
        "rotational_diffusion": diffusion,
        "time_step": TIME_STEP,
    }
    check_population(particles)
    rng = np.random.default_rng(seed)
    side = math.sqrt(particles / DENSITY)
    motion = PlanarMotion(side, TIME_STEP, diffusion, np.array([[alignment]]))
    run = Run(motion, duration, STEPS_PER_FRAME)
    return record(run, draw_population(particles, side, rng), rng, settings=settings, out=out)


def draw_population(count: int, side: float, rng: np.random.Generator) -> Population:
    """Normal speeds and orbit radii, redrawn until both are positive and Ω = v/R ≤ 1.4."""
    accepted = np.empty((2, 0))
    while accepted.shape[1] < count:
        speed, radius = trial = rng.normal([[1.0], [2.2]], [[0.4], [1.7]], (2, count))
        accepted = np.hstack([accepted, trial[:, (speed > 0) & (speed <= 1.4 * radius)]])
    speed, radius = accepted[:, :count]
    position, heading = scatter(count, 2, side, None, rng)
    return Population(position, heading, speed, speed / radius, np.zeros(count, np.int16))
