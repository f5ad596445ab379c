"""Circle swimmers that ignore each other: a record of any length, in closed form.

All move at unit speed, so their density obeys d(rho)/dt = -div(p) exactly.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hydrodask.storage.layout import FrameBatch, ParticleMetadata
from hydrodask.storage.particles import write_particles

SIDE = 100.0
INTERVAL = 0.44
_BATCH_OBSERVATIONS = 2**17


def swimmers(frames: int, particles: int) -> Iterator[FrameBatch]:
    random = np.random.default_rng(0)
    centre = random.uniform(0, SIDE, (2, particles)).astype(np.float32)
    phase = random.uniform(0, 1, particles)
    turning = random.uniform(0.2, 0.7, particles)
    radius = (1 / turning).astype(np.float32)
    step = max(1, _BATCH_OBSERVATIONS // particles)
    for first in range(0, frames, step):
        frame = np.arange(first, min(first + step, frames))
        turns = phase + np.outer(frame * INTERVAL, turning / (2 * np.pi))
        theta = (2 * np.pi * (turns - np.floor(turns))).astype(np.float32)
        x, y = centre[0] + radius * np.sin(theta), centre[1] - radius * np.cos(theta)
        columns = {
            name: (a - SIDE * np.floor(a / SIDE)).ravel() for name, a in (("x", x), ("y", y))
        }
        count = np.full(len(frame), particles)
        yield FrameBatch(frame * INTERVAL, frame, count, {**columns, "theta": theta.ravel()})


def write_store(path: Path | str, frames: int, particles: int) -> None:
    metadata = ParticleMetadata(2, ((0, SIDE), (0, SIDE)), ("periodic", "periodic"))
    write_particles(
        path, swimmers(frames, particles), metadata, fingerprint=f"{frames}x{particles}"
    )


def write_npz(path: Path, frames: int, particles: int) -> None:
    batches = list(swimmers(frames, particles))
    arrays = {
        name: np.concatenate([batch.columns[name] for batch in batches]).reshape(frames, particles)
        for name in ("x", "y", "theta")
    }
    np.savez(path, time=np.arange(frames) * INTERVAL, **arrays)


def learn_command(source: Path | str, out: Path | str, *more: object) -> list[str]:
    """The command that learns these swimmers' candidate equations."""
    command = [sys.executable, "-m", "hydrodask", "learn", source, "--out", out, "--chiral"]
    command += ["--box", f"0,{SIDE},0,{SIDE}", "--boundary", "periodic", "--sigma", 5]
    return list(map(str, [*command, "--no-validate", "--no-report", *more]))


def coefficients(candidates: str | bytes) -> dict[tuple[str, int, str], float]:
    """Every coefficient in the text of a candidates.json, by field, candidate and term."""
    return {
        (field, index, entry["term"]): entry["coefficient"]
        for field, listed in json.loads(candidates)["equations"].items()
        for index, candidate in enumerate(listed)
        for entry in candidate["terms"]
    }
