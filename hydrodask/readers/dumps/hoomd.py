"""HOOMD-blue's GSD trajectories."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gsd.hoomd
import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.dumps.snapshots import (
    BODY_AXIS_NOTE,
    MAX_PARTICLES,
    Snapshot,
    body_axis,
    rectangular_bounds,
    snapshot_format,
)
from hydrodask.readers.recording import Recording, Rows, vector_columns

_MAGIC = (0x65DF65DF65DF65DF).to_bytes(8, "little")


def _snapshots(recording: Recording, path: Path) -> Iterator[Snapshot]:
    with gsd.hoomd.open(str(path), "r") as trajectory:
        yield from _frames(recording, trajectory, str(path))


GSD = snapshot_format(
    "HOOMD GSD", lambda found: found.start.startswith(_MAGIC), _snapshots, ordered=True
)


def _frames(recording: Recording, trajectory: Any, path: str) -> Iterator[Snapshot]:
    for index in range(len(trajectory)):
        _check_count(trajectory.file, index, f"{path}, frame {index}")
    oriented, moving = (_is_written(trajectory, name) for name in ("orientation", "velocity"))
    # GSD fills in what a frame lacks from the first: it is either constant, or was not recorded.
    if oriented and _is_frozen(trajectory, "orientation"):
        recording.warn(
            "orientations are written in the first frame only, so they never change. "
            "If the particles do turn, leave them out with --columns nx=none."
        )
    if moving and _is_frozen(trajectory, "velocity") and not _is_ballistic(trajectory):
        moving = False
        recording.note(
            "Left out", "Velocities are written in the first frame only, so they are not used."
        )
    for index, frame in enumerate(trajectory):
        place = f"{path}, frame {index}"
        dimensions = 2 if frame.configuration.dimensions == 2 else 3
        columns = _columns(frame, dimensions, oriented=oriented, moving=moving)
        names = list(columns)
        selection = recording.select(names, place=place)
        if "nx" in selection:
            recording.note("Columns", BODY_AXIS_NOTE)
        lx, ly, lz, xy, xz, yz = frame.configuration.box.astype(float)
        cell = np.array([[lx, 0, 0], [xy * ly, ly, 0], [xz * lz, yz * lz, lz]])
        cell = cell[:dimensions, :dimensions]
        yield Snapshot(
            place,
            {role: columns[names[i]] for role, i in selection.items()},
            step=float(frame.configuration.step),
            bounds=rectangular_bounds(cell, (-np.diag(cell) / 2).tolist(), place) or None,
            boundaries=("periodic",) * dimensions,
        )


def _is_written(trajectory: Any, name: str, first: int = 0) -> bool:
    frames = range(first, len(trajectory))
    return any(trajectory.file.chunk_exists(frame, f"particles/{name}") for frame in frames)


def _is_frozen(trajectory: Any, name: str) -> bool:
    return len(trajectory) > 1 and not _is_written(trajectory, name, first=1)


def _is_ballistic(trajectory: Any) -> bool:
    """Whether the last step still goes the way of the first frame's velocities."""
    before, after = trajectory[-2].particles, trajectory[-1].particles
    if before.N != after.N or not after.N:
        return False
    step, sides = after.position - before.position, trajectory[-1].configuration.box[:3]
    step -= sides * np.rint(step / np.where(sides > 0, sides, np.inf))
    lengths = np.linalg.norm(step, axis=1) * np.linalg.norm(after.velocity, axis=1)
    return bool(np.mean((step * after.velocity).sum(axis=1) > 0.99 * lengths) > 0.5)


def _check_count(file: Any, index: int, place: str) -> None:
    stated = file.chunk_exists(index, "particles/N")
    if stated and file.read_chunk(index, "particles/N")[0] > MAX_PARTICLES:
        raise InputError(
            f"{place}: it has more than the limit of {MAX_PARTICLES:,} particles. "
            "Write a part of the system with a filter."
        )


def _columns(frame: Any, dimensions: int, *, oriented: bool, moving: bool) -> Rows:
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
