"""HOOMD-blue's GSD trajectories."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gsd.hoomd
import numpy as np

from hydrodask.readers.damage import check_limit
from hydrodask.readers.dumps import snapshots
from hydrodask.readers.dumps.snapshots import Snapshot, body_axis, cell_bounds, snapshot_format
from hydrodask.readers.recording import Recording, Rows, vector_columns

_FILTER = "Write a part of the system with a filter."
_MAGIC = (0x65DF65DF65DF65DF).to_bytes(8, "little")


def _snapshots(recording: Recording, path: Path) -> Iterator[Snapshot]:
    with gsd.hoomd.open(str(path), "r") as trajectory:
        yield from _frames(recording, trajectory, str(path))


GSD = snapshot_format(
    "HOOMD GSD", lambda found: found.start.startswith(_MAGIC), _snapshots, ordered=True
)


def _frames(recording: Recording, trajectory: Any, path: str) -> Iterator[Snapshot]:
    for index in range(len(trajectory)):
        if trajectory.file.chunk_exists(index, "particles/N"):
            count = trajectory.file.read_chunk(index, "particles/N")[0]
            check_limit(
                path, count, snapshots.MAX_PARTICLES, f"particles in frame {index}", _FILTER
            )
    oriented, moving = (_written(trajectory, name) for name in ("orientation", "velocity"))
    # GSD fills in what a frame lacks from the first: it is either constant, or was not recorded.
    if oriented == [0] and len(trajectory) > 1:
        recording.warn(
            "orientations are written in the first frame only, so they never change. "
            "If the particles do turn, leave them out with --columns nx=none."
        )
    if moving == [0] and len(trajectory) > 1 and not _is_ballistic(trajectory):
        moving = []
        recording.note(
            "Left out", "Velocities are written in the first frame only, so they are not used."
        )
    for index, frame in enumerate(trajectory):
        place = f"{path}, frame {index}"
        dimensions = 2 if frame.configuration.dimensions == 2 else 3
        rows = recording.pick(
            _columns(frame, dimensions, bool(oriented), bool(moving)), place=place
        )
        if "nx" in rows:
            recording.note("Columns", snapshots.BODY_AXIS_NOTE)
        lx, ly, lz, xy, xz, yz = frame.configuration.box.astype(float)
        cell = np.array([[lx, 0, 0], [xy * ly, ly, 0], [xz * lz, yz * lz, lz]])
        cell = cell[:dimensions, :dimensions]
        bounds = cell_bounds(cell, (-np.diag(cell) / 2).tolist(), place) or None
        step, boundaries = float(frame.configuration.step), ("periodic",) * dimensions
        yield Snapshot(place, rows, step, bounds=bounds, boundaries=boundaries)


def _written(trajectory: Any, name: str) -> list[int]:
    file, frames = trajectory.file, range(len(trajectory))
    return [frame for frame in frames if file.chunk_exists(frame, f"particles/{name}")]


def _is_ballistic(trajectory: Any) -> bool:
    """Whether the last step still goes the way of the first frame's velocities."""
    before, after = trajectory[-2].particles, trajectory[-1].particles
    if before.N != after.N or not after.N:
        return False
    step, sides = after.position - before.position, trajectory[-1].configuration.box[:3]
    step -= sides * np.rint(step / np.where(sides > 0, sides, np.inf))
    lengths = np.linalg.norm(step, axis=1) * np.linalg.norm(after.velocity, axis=1)
    return bool(np.mean((step * after.velocity).sum(axis=1) > 0.99 * lengths) > 0.5)


def _columns(frame: Any, dimensions: int, oriented: bool, moving: bool) -> Rows:
    particles = frame.particles
    columns = vector_columns("", particles.position[:, :dimensions])
    if moving:
        columns |= vector_columns("v", particles.velocity[:, :dimensions])
    if oriented:
        columns |= dict(list(body_axis(*particles.orientation.T).items())[:dimensions])
    named = particles.N and particles.typeid.max() < len(particles.types)
    types = np.array(particles.types, object)
    columns["typeid"] = types[particles.typeid] if named else particles.typeid
    columns |= {name: getattr(particles, name) for name in ("mass", "charge", "diameter", "body")}
    return columns | {
        name: values
        for name, values in frame.log.items()
        if name.startswith("particles/") and np.shape(values) == (particles.N,)
    }
