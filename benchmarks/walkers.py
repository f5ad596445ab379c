"""Particles with known laws, for the benchmark and the tests of the form `tracks`.

They share no code with it. Arrays are shaped (frame, axis, particle).
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hydrodask.domain import Domain
from hydrodask.estimates.estimate import Question
from hydrodask.estimates.frames import ParticleFrames
from hydrodask.storage.layout import FrameBatch, ParticleMetadata
from hydrodask.storage.particles import ParticleStore, write_particles

INTERVAL = 0.1
PARTICLES = 10_000


def walk(
    count: int = 1000,
    frames: int = 60,
    *,
    side: float = 10,
    dimensions: int = 2,
    diffusivity: Any = 0.0,
    speed: Any = 0.0,
    rotational_diffusion: float = 0.0,
    rotation: float = 0.0,
    tumbling: float = 0.0,
    torque: Callable[[np.ndarray], np.ndarray] | None = None,
    drift: Callable[[np.ndarray, np.ndarray], Any] = lambda x, n: 0.0,
    confine: Callable[[np.ndarray], np.ndarray] = lambda x: x,
    start: Callable[[np.ndarray], np.ndarray] = lambda x: x,
    substeps: int = 4,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and headings. A heading turns for half a substep before and after each move."""
    rng, dt = np.random.default_rng(seed), INTERVAL / substeps

    def anywhere(size: int) -> np.ndarray:
        return _unit(rng.standard_normal((dimensions, size)))

    def turned(n: np.ndarray) -> np.ndarray:
        if dimensions == 2 and (rotation or rotational_diffusion):
            kick = np.sqrt(rotational_diffusion * dt) * rng.standard_normal(count)
            z = (n[0] + 1j * n[1]) * np.exp(1j * (rotation * dt / 2 + kick))
            n = np.array([z.real, z.imag])
        elif rotational_diffusion:
            n = _unit(n + np.sqrt(rotational_diffusion * dt) * rng.standard_normal(n.shape))
        if torque:
            n = _unit(n + torque(n) * dt / 2)
        if tumbling:
            n = np.where(rng.random(count) > np.exp(-tumbling * dt / 2), anywhere(count), n)
        return n

    x, n = start(rng.uniform(0, side, (dimensions, count))), anywhere(count)
    film = np.empty((2, frames, dimensions, count))
    for frame in range(frames):
        film[:, frame] = x, n
        for _ in range(substeps):
            n = turned(n)
            move = (speed * n + drift(x, n)) * dt
            if np.any(diffusivity):
                move = move + np.sqrt(2 * diffusivity * dt) * rng.standard_normal(x.shape)
            x, n = confine(x + move), turned(n)
    return film[0], film[1]


def neighbours(x: np.ndarray, side: float, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian density of the others at each particle, and its gradient, pair by pair."""
    tree = KDTree(x.T % side % side, boxsize=side)
    i, j = tree.query_pairs(4 * width, output_type="ndarray").T
    apart = (x[:, i] - x[:, j] + side / 2) % side - side / 2
    kernel = np.exp(-np.sum(apart**2, axis=0) / (2 * width**2))
    kernel /= (2 * np.pi * width**2) ** (len(x) / 2)
    count = x.shape[1]
    slopes = [np.bincount(j, row, count) - np.bincount(i, row, count) for row in apart * kernel]
    return np.bincount(i, kernel, count) + np.bincount(j, kernel, count), np.array(
        slopes
    ) / width**2


def question(
    path: Path,
    position: np.ndarray,
    heading: np.ndarray | None = None,
    *,
    box: tuple[float, float] = (0, 10),
    boundary: str = "periodic",
    interval: float = INTERVAL,
    arena: Any = None,
    columns: dict[str, Any] | None = None,
    **settings: Any,
) -> Question:
    """Store the tracks, and ask for their law. A position that is NaN was not seen."""
    frames, dimensions, count = position.shape
    domain = Domain((box,) * dimensions, (boundary,) * dimensions)
    if all(domain.periodic):
        position = (position - box[0]) % (box[1] - box[0]) + box[0]
    values = {"id": np.arange(count), **dict(zip("xyz", position.swapaxes(0, 1), strict=False))}
    if heading is not None:
        values |= dict(zip(("nx", "ny", "nz"), heading.swapaxes(0, 1), strict=False))
    seen = np.isfinite(position[:, 0])
    values = {
        name: np.broadcast_to(each, seen.shape)[seen]
        for name, each in (values | (columns or {})).items()
    }
    batch = FrameBatch(np.arange(frames) * interval, np.arange(frames), seen.sum(axis=1), values)
    species = ["A", "B"] if "species" in values else []
    metadata = ParticleMetadata(dimensions, domain.bounds, domain.boundaries, species=species)
    write_particles(path, [batch], metadata, fingerprint=str(path))
    return question_of(ParticleStore(path), arena, **settings)


def question_of(store: ParticleStore, arena: Any = None, **settings: Any) -> Question:
    domain = Domain.from_attrs(store.attrs)
    domain = domain.with_arena(arena) if arena else domain
    frames = ParticleFrames.of(store, domain, min(domain.lengths) / 10, "rho")
    return Question((frames,), (store,), settings)


def write_swimmers(path: Path, observations: float) -> None:
    """A record of any length, never held whole: speed 1, and rotational diffusion 0.5."""
    metadata = ParticleMetadata(2, ((0, 20),) * 2, ("periodic",) * 2)
    frames = round(observations / PARTICLES)
    write_particles(path, _stream(frames), metadata, fingerprint=f"{frames} frames")


def _stream(frames: int) -> Iterator[FrameBatch]:
    rng = np.random.default_rng(0)
    z = rng.uniform(0, 20, PARTICLES) + 1j * rng.uniform(0, 20, PARTICLES)
    theta = rng.uniform(-np.pi, np.pi, PARTICLES)
    for frame in range(frames):
        columns = {"x": z.real % 20, "y": z.imag % 20, "theta": theta}
        columns = {name: np.float32(values) for name, values in columns.items()}
        index = (np.array([each]) for each in (frame * INTERVAL, frame, PARTICLES))
        yield FrameBatch(*index, {**columns, "id": np.arange(PARTICLES)})
        turned = theta + np.sqrt(INTERVAL) * rng.standard_normal(PARTICLES)
        z, theta = z + INTERVAL * (np.exp(1j * theta) + np.exp(1j * turned)) / 2, turned


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=0)
