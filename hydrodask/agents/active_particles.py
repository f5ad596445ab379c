"""Self-propelled particles with given parameters, in one to three dimensions."""

import math
import string
from collections.abc import Sequence
from os import PathLike

import numpy as np
import xarray as xr

from hydrodask.agents.initial import scatter
from hydrodask.agents.planar import PlanarMotion
from hydrodask.agents.population import Population
from hydrodask.agents.recording import Run, check_population, record
from hydrodask.agents.spatial import SpatialMotion
from hydrodask.arguments import real_number, whole_number
from hydrodask.errors import InputError

_MOST_PARTICLES = 10**8
# Shorter steps would turn a heading by less than its rounding error.
_MOST_STEPS_PER_FRAME = 10**6


def active(
    *,
    out: str | PathLike[str] | None = None,
    seed: int = 0,
    particles: int = 12_000,
    duration: float = 50,
    dimensions: int = 2,
    side: float = 100,
    speed: float | Sequence[float] = 1.0,
    rotation: float | Sequence[float] = 0.0,
    rotational_diffusion: float = 0.0,
    alignment: float | Sequence[Sequence[float]] = 0.0,
    nematic: bool = False,
    reversal: float = 0.0,
    growth: float = 0.0,
    pattern: float | None = None,
    interval: float = 0.5,
    time_step: float = 0.02,
) -> xr.Dataset:
    """Simulate self-propelled particles in a periodic box of edge `side`, and return them lazily.

    One `speed` or `rotation` per species gives equal numbers of species A, B, ...
    In the plane, particles closer than 1 align: `alignment[a][b]` turns species a towards b, and
    `nematic` aligns their axes instead of their headings. Particles turn about at the rate
    `reversal` and divide at the rate `growth`. They start uniform, or with density and heading in
    a random pattern whose shortest wavelength is `pattern`. Frames are `interval` apart, and the
    step is shortened from `time_step` to divide that.
    """
    speeds = [real_number("a speed", value, least=0) for value in _listed(speed)]
    rotations = [real_number("a rotation rate", value) for value in _listed(rotation)]
    coupling = _coupling(alignment, len(speeds), len(rotations))
    species = len(coupling)
    seed = whole_number("the seed", seed, least=0)
    particles = whole_number("the number of particles", particles, least=species)
    dimensions = whole_number("the dimensions", dimensions, least=1)
    side = real_number("the side of the box", side, above=0)
    diffusion = real_number("the rotational diffusion", rotational_diffusion, least=0)
    reversal = real_number("the reversal rate", reversal, least=0)
    growth = real_number("the growth rate", growth, least=0)
    interval = real_number("the interval", interval, above=0)
    duration = real_number("the duration", duration, least=interval)
    steps = math.ceil(interval / _checked_step(time_step, interval) * (1 - 1e-9))
    time_step = interval / steps
    if pattern is not None:
        pattern = real_number("the pattern's wavelength", pattern, above=0)

    mistakes = {
        f"Particles move in 1, 2 or 3 dimensions, not {dimensions}.": dimensions > 3,
        "Rotation and alignment are defined in the plane only. Leave them out, or use 2 "
        "dimensions.": dimensions != 2 and (any(rotations) or coupling.any()),
        "On a line, headings cannot diffuse. Give a reversal rate instead.": (
            dimensions == 1 and diffusion > 0
        ),
        "Nematic alignment needs a strength. Give a non-zero alignment.": (
            nematic and not coupling.any()
        ),
        f"No wave of length {pattern} fits a box of side {side:g}. Give a shorter pattern.": (
            pattern is not None and pattern > side
        ),
        "A particle would cross half the box in one step. Give a shorter time step.": (
            max(speeds) * time_step >= side / 2
        ),
        f"The population would pass {_MOST_PARTICLES:,}. Lower the number of particles, the "
        "growth rate or the duration.": growth * duration
        > math.log(_MOST_PARTICLES) - math.log(particles),
    }
    for message, made in mistakes.items():
        if made:
            raise InputError(message)

    settings = {
        "model": "active",
        "seed": seed,
        "particles": particles,
        "duration": duration,
        "dimensions": dimensions,
        "side": side,
        "speed": speeds,
        "rotation": rotations,
        "rotational_diffusion": diffusion,
        "alignment": coupling.tolist(),
        "nematic": bool(nematic),
        "reversal": reversal,
        "growth": growth,
        "pattern": pattern,
        "interval": interval,
        "time_step": time_step,
    }
    check_population(particles * math.exp(growth * duration))
    rng = np.random.default_rng(seed)
    label = (np.arange(particles) * species // particles).astype(np.int16)
    placed = [scatter(int(count), dimensions, side, pattern, rng) for count in np.bincount(label)]
    population = Population(
        np.hstack([position for position, _ in placed]),
        np.hstack([heading for _, heading in placed]),
        np.broadcast_to(speeds, species)[label],
        np.broadcast_to(rotations, species)[label],
        label,
    )
    motion = (
        PlanarMotion(side, time_step, diffusion, coupling, bool(nematic), centred=True)
        if dimensions == 2
        else SpatialMotion(side, time_step, diffusion)
    )
    run = Run(motion, duration, steps, reversal, growth)
    return record(run, population, rng, settings=settings, out=out)


def _checked_step(time_step: float, interval: float) -> float:
    time_step = real_number("the time step", time_step, above=0)
    if interval / time_step > _MOST_STEPS_PER_FRAME:
        raise InputError(
            f"A frame may take at most {_MOST_STEPS_PER_FRAME:,} steps. Give a time step of at "
            f"least {interval / _MOST_STEPS_PER_FRAME:g}, or a shorter interval."
        )
    return time_step


def _listed(value: object) -> list[object]:
    return list(np.array(value, dtype=object).ravel())


def _coupling(alignment: object, speeds: int, rotations: int) -> np.ndarray:
    """The alignment matrix, whose size is the number of species that the options agree on."""
    values = [real_number("the alignment", value) for value in _listed(alignment)]
    species = max(speeds, rotations, math.isqrt(len(values)), 1)
    if not {speeds, rotations} <= {1, species} or len(values) not in (1, species**2):
        raise InputError(
            f"Got {speeds} speeds, {rotations} rotation rates and {len(values)} alignment "
            "strengths. Give each once for all, or once per species (per pair, for alignment)."
        )
    if species > len(string.ascii_uppercase):
        raise InputError(f"Species are named A to Z, so give at most 26, not {species}.")
    return np.resize(values, (species, species))
