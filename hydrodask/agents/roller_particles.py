"""Synthetic rollers: aligning, mutually repelling self-propelled discs in a channel.

Lengths are in mm and times in s, at the scales of the Quincke rollers of Geyer et al. that the
paper learns from. With r the distance to neighbour j, φ its bearing and w = max(0, 1 - r/R):

    dx_i = (v0 (cos θ_i, sin θ_i) - k Σ_j max(0, d - r) (cos φ, sin φ)) dt
    dθ_i = Σ_j w (A sin(θ_j - θ_i) - B sin(φ - θ_i)) dt + sqrt(2 D_r) dW_i

Turning away from neighbours (B) acts as a pressure, so the flock carries sound. The channel is
periodic along x. At its walls each disc meets the mirror images of itself and its neighbours.
"""

import math
from collections.abc import Iterator
from os import PathLike

import numpy as np
import xarray as xr

from hydrodask.agents.recording import check_population, check_record
from hydrodask.arguments import real_number, whole_number
from hydrodask.compiling import njit
from hydrodask.storage.fingerprint import stage_key
from hydrodask.storage.layout import FrameBatch, ParticleMetadata
from hydrodask.storage.particles import write_particles
from hydrodask.storage.scratch import scratch_path
from hydrodask.storage.stores import check_output, is_current, open_store

DIAMETER = 4.8e-3
AREA_FRACTION = 0.11
ASPECT_RATIO = 4.0
SPEED = 1.2
FRAME_INTERVAL = 2.4e-3

REACH = 5 * DIAMETER  # R
ALIGNMENT = 40.0  # A
AVOIDANCE = 30.0  # B
ROTATIONAL_DIFFUSION = 4.0  # D_r
CONTACT = 1.6 * DIAMETER  # d
STIFFNESS = 1000.0  # k

_STEPS_PER_FRAME = 8
# The flock starts with long waves in its heading, of this rms angle. They travel on as sound.
_INITIAL_SWAY = 0.35
_FEWEST_PARTICLES = 100


def rollers(
    *,
    out: str | PathLike[str] | None = None,
    seed: int = 0,
    particles: int = 2200,
    duration: float = 1.39,
) -> xr.Dataset:
    """Simulate synthetic rollers, and return the lazy particles, with ids and velocities.

    The channel grows with the number of particles, at an area fraction of 0.11. Frames are
    2.4 ms apart. They stream into the store `out`, or into a temporary one.
    """
    seed = whole_number("the seed", seed, least=0)
    particles = whole_number("the number of particles", particles, least=_FEWEST_PARTICLES)
    duration = real_number("the duration", duration, least=FRAME_INTERVAL)
    settings = {"model": "rollers", "seed": seed, "particles": particles, "duration": duration}
    identity = stage_key(__name__, settings)
    path = scratch_path("rollers.zarr", key=identity) if out is None else out
    if not is_current(path, identity):
        check_output(path, "particles")
        check_population(particles)
        check_record(duration / FRAME_INTERVAL, 4 * 8 * particles, path)
        width = math.sqrt(particles * math.pi * DIAMETER**2 / (4 * AREA_FRACTION * ASPECT_RATIO))
        size = (ASPECT_RATIO * width, width)
        metadata = ParticleMetadata(
            dimensions=2,
            bounds=((0.0, size[0]), (0.0, size[1])),
            boundaries=("periodic", "wall"),
            length_unit="mm",
            time_unit="s",
            notes=["These rollers are synthetic: a simulation at the scales of the experiment."],
            provenance={"generator": settings, "diameter": DIAMETER},
        )
        frames = math.floor(duration / FRAME_INTERVAL + 1e-9) + 1
        batches = _frames(particles, size, frames, np.random.default_rng(seed))
        write_particles(path, batches, metadata, fingerprint=identity, resumable=True)
    return open_store(path)


def _frames(
    count: int, size: tuple[float, float], frames: int, rng: np.random.Generator
) -> Iterator[FrameBatch]:
    dt = FRAME_INTERVAL / _STEPS_PER_FRAME
    kick = math.sqrt(2 * ROTATIONAL_DIFFUSION * dt)
    position, heading = _initial_state(count, size, rng)
    for frame in range(frames):
        for step in range(_STEPS_PER_FRAME):
            velocity, turning = rates(position, heading, *size)
            if step == 0:
                values = np.vstack([position, velocity])
                columns = dict(zip(("x", "y", "vx", "vy"), values, strict=True))
                columns["id"] = np.arange(count, dtype=np.int64)
                time = np.array([frame * FRAME_INTERVAL])
                yield FrameBatch(time, np.array([frame]), np.array([count]), columns)
            position += dt * velocity
            heading += dt * turning + kick * rng.standard_normal(count)
            position[0] %= size[0]
            folded = size[1] - np.abs(size[1] - np.abs(position[1]))
            heading[(position[1] < 0) | (position[1] > size[1])] *= -1
            position[1] = folded


def _initial_state(
    count: int, size: tuple[float, float], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Discs on random sites of a lattice too coarse for overlaps, heading roughly along x."""
    sites = np.array([int(length / (1.5 * DIAMETER)) for length in size])
    chosen = np.array(np.divmod(rng.choice(sites.prod(), count, replace=False), sites[1]))
    fraction = (chosen + 0.5 + rng.uniform(-0.2, 0.2, (2, count))) / sites[:, None]
    sway = np.zeros(count)
    for along in range(5):
        for across in (1, 2):
            wave = np.cos(2 * np.pi * (along * fraction[0] + rng.random()))
            sway += rng.normal() / across * wave * np.sin(np.pi * across * fraction[1])
    return fraction * np.array(size)[:, None], _INITIAL_SWAY * sway / np.sqrt(np.mean(sway**2))


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def rates(
    position: np.ndarray, heading: np.ndarray, length: float, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """dx/dt and the deterministic part of dθ/dt."""
    count = len(heading)
    discs = _with_images(position, heading, length, width)
    columns, rows = int(length / REACH) + 3, int(width / REACH) + 3
    cells = (discs[:, 1] / REACH + 1).astype(np.int64) * columns
    cells += (discs[:, 0] / REACH + 1).astype(np.int64)
    starts = np.zeros(rows * columns + 2, np.int64)
    for cell in cells:
        starts[cell + 2] += 1
    starts = np.cumsum(starts)
    ordered = np.empty((4, len(discs)))
    for i, cell in enumerate(cells):
        for k in range(4):
            ordered[k, starts[cell + 1]] = discs[i, k]
        starts[cell + 1] += 1

    velocity, turning = np.empty((2, count)), np.empty(count)
    for i in range(count):
        x, y, cos, sin = discs[i, 0], discs[i, 1], discs[i, 2], discs[i, 3]
        vx, vy, pull_x, pull_y = SPEED * cos, SPEED * sin, 0.0, 0.0
        for middle in (cells[i] - columns, cells[i], cells[i] + columns):
            # No branch skips the disc itself: its own terms vanish.
            for j in range(np.uint64(starts[middle - 1]), np.uint64(starts[middle + 2])):
                dx, dy = ordered[0, j] - x, ordered[1, j] - y
                r = math.sqrt(dx * dx + dy * dy + 1e-30)
                dx, dy, weight = dx / r, dy / r, max(0.0, 1 - r / REACH)
                pull_x += weight * (ALIGNMENT * ordered[2, j] - AVOIDANCE * dx)
                pull_y += weight * (ALIGNMENT * ordered[3, j] - AVOIDANCE * dy)
                push = STIFFNESS * max(0.0, CONTACT - r)
                vx, vy = vx - push * dx, vy - push * dy
        velocity[0, i], velocity[1, i] = vx, vy
        turning[i] = cos * pull_y - sin * pull_x
    return velocity, turning


@njit(cache=True, nogil=True)
def _with_images(
    position: np.ndarray, heading: np.ndarray, length: float, width: float
) -> np.ndarray:
    """Rows (x, y, cos θ, sin θ): the discs, then their images within reach of the channel."""
    discs = np.column_stack((position[0], position[1], np.cos(heading), np.sin(heading)))
    below, above = discs[discs[:, 1] < REACH], discs[discs[:, 1] > width - REACH]
    for images, wall in ((below, 0.0), (above, width)):
        images[:, 1] = 2 * wall - images[:, 1]
        images[:, 3] *= -1
    discs = np.vstack((discs, below, above))
    ahead, behind = discs[discs[:, 0] < REACH], discs[discs[:, 0] > length - REACH]
    ahead[:, 0] += length
    behind[:, 0] -= length
    return np.vstack((discs, ahead, behind))
