"""Run a particle model and stream its frames into a store."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.agents.planar import PlanarMotion
from hydrodask.agents.population import Population
from hydrodask.agents.spatial import SpatialMotion
from hydrodask.domain import AXES
from hydrodask.parallel import report_progress
from hydrodask.storage.capacity import Need, require_room
from hydrodask.storage.fingerprint import stage_key
from hydrodask.storage.layout import ORIENTATIONS, FrameBatch, ParticleMetadata
from hydrodask.storage.particles import write_particles
from hydrodask.storage.scratch import scratch_path
from hydrodask.storage.stores import check_output, is_current, open_store

# Reversals and divisions are drawn between steps, often enough that each is this unlikely.
_EVENT_CHANCE = 0.01
# The peak of memory for a particle while it moves, and for a frame's entry in the store's index.
_BYTES_PER_PARTICLE = 250
_BYTES_PER_FRAME = 450


@dataclass(frozen=True)
class Run:
    """A motion, the random events that interrupt it, and when it is looked at."""

    motion: PlanarMotion | SpatialMotion
    duration: float
    steps_per_frame: int
    reversal: float = 0.0
    growth: float = 0.0

    @property
    def interval(self) -> float:
        return self.steps_per_frame * self.motion.time_step

    @property
    def frames(self) -> int:
        return math.floor(self.duration / self.interval + 1e-9) + 1

    def states(self, population: Population, rng: np.random.Generator) -> Iterator[Population]:
        """The population at each frame, starting with the one given."""
        dt = self.motion.time_step
        chance = max(self.reversal, self.growth) * dt
        stride = max(1, int(_EVENT_CHANCE / chance)) if chance else self.steps_per_frame
        yield population
        for _ in range(1, self.frames):
            for done in range(0, self.steps_per_frame, stride):
                steps = min(stride, self.steps_per_frame - done)
                # Half the events before the motion and half after leave no first-order error.
                population = self._events(population, steps * dt / 2, rng)
                population = self.motion.advance(population, steps, rng)
                population = self._events(population, steps * dt / 2, rng)
            yield population

    def _events(self, population: Population, span: float, rng: np.random.Generator) -> Population:
        if self.reversal:
            odd_reversals = -math.expm1(-2 * self.reversal * span) / 2
            population = population.reversed(rng.random(len(population)) < odd_reversals)
        if self.growth:
            # The descendants of one cell after a given time are geometrically distributed.
            family = rng.geometric(math.exp(-self.growth * span), len(population))
            population = population.divided(family - 1)
        return population


def check_population(particles: float) -> None:
    memory = _BYTES_PER_PARTICLE * particles
    require_room([Need("move the particles", "Use fewer --particles.", memory, on_workers=False)])


def check_record(frames: float, frame_bytes: float, path: str | PathLike[str]) -> None:
    remedy = "Use a shorter --duration or fewer --particles."
    memory, disk = _BYTES_PER_FRAME * frames, frames * frame_bytes
    require_room([Need("list the frames", remedy, memory, disk, on_workers=False)], path)


def record(
    run: Run,
    population: Population,
    rng: np.random.Generator,
    *,
    settings: Mapping[str, Any],
    out: str | PathLike[str] | None,
) -> xr.Dataset:
    """Store the run, unless `out` holds it already. `settings` must determine the whole of it."""
    identity = stage_key("hydrodask.agents", dict(settings))
    path = scratch_path("particles.zarr", key=identity) if out is None else out
    if not is_current(path, identity):
        check_output(path, "particles")
        species = int(population.species.max()) + 1
        growth = run.growth * run.duration
        mean = len(population) * (math.expm1(growth) / growth if growth else 1)
        floats = len(population.position) + len(population.heading)
        check_record(run.duration / run.interval, 4 * floats * mean, path)
        metadata = ParticleMetadata(
            dimensions=population.dimensions,
            bounds=((0.0, run.motion.side),) * population.dimensions,
            boundaries=("periodic",) * population.dimensions,
            species=[chr(ord("A") + index) for index in range(species)] if species > 1 else [],
            provenance={"generator": dict(settings), "moments": _moments(population)},
        )
        batches = _batches(run, run.states(population, rng), labelled=species > 1)
        write_particles(path, batches, metadata, fingerprint=identity, resumable=True)
    return open_store(path)


def _moments(population: Population) -> dict[str, float]:
    speed, rotation = population.speed, population.rotation
    return {
        "speed": float(speed.mean()),
        "rotation": float(rotation.mean()),
        "speed_squared": float(np.mean(speed**2)),
        "speed_rotation": float(np.mean(speed * rotation)),
    }


def _batches(run: Run, states: Iterable[Population], *, labelled: bool) -> Iterator[FrameBatch]:
    # Rounding to float32 must not put a particle on the upper edge.
    inside = np.nextafter(np.float32(run.motion.side), np.float32(0))
    for frame, state in enumerate(states):
        position = np.minimum(state.position.astype(np.float32), inside)
        headings = ("theta",) if state.dimensions == 2 else ORIENTATIONS
        columns: dict[str, np.ndarray] = {
            **dict(zip(AXES, position, strict=False)),
            **dict(zip(headings, state.heading.astype(np.float32), strict=False)),
            "id": np.arange(len(state), dtype=np.int64),
        }
        if labelled:
            columns["species"] = state.species
        time = np.array([frame * run.interval])
        yield FrameBatch(time, np.array([frame]), np.array([len(state)]), columns)
        report_progress("generate frames", frame + 1, run.frames)
