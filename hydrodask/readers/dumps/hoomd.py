"""HOOMD-blue's GSD trajectories."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import gsd.hoomd
import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.columns import choose_columns
from hydrodask.readers.damage import damage_reported
from hydrodask.readers.dumps.snapshots import (
    MAX_PARTICLES,
    Snapshot,
    body_axis,
    rectangular_bounds,
    snapshot_rows,
)
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording, Rows, vector_columns


def read_gsd(recording: Recording, paths: Sequence[Path], options: ReadOptions) -> Iterator[Rows]:
    def snapshots() -> Iterator[Snapshot]:
        for path in paths:
            with damage_reported(path), gsd.hoomd.open(str(path), "r") as trajectory:
                yield from _snapshots(recording, trajectory, str(path), options)

    return snapshot_rows(recording, snapshots(), options, ordered=True)


def _snapshots(
    recording: Recording, trajectory: Any, path: str, options: ReadOptions
) -> Iterator[Snapshot]:
    size = len(trajectory)
    oriented, moving = (_is_recorded(trajectory, name) for name in ("orientation", "velocity"))
    for name, recorded in (("orientation", oriented), ("velocity", moving)):
        if size and not recorded and trajectory.file.chunk_exists(0, f"particles/{name}"):
            recording.note(f"The {name} is written in the first frame only, so it is not used.")
    for index in range(size):
        place = f"{path}, frame {index}"
        _check_count(trajectory.file, index, place)
        frame = trajectory[index]
        dimensions = 2 if frame.configuration.dimensions == 2 else 3
        columns = _columns(frame, dimensions, oriented=oriented, moving=moving)
        names = list(columns)
        selection = choose_columns(names, options.columns, place=place, timed=False)
        recording.adopt(selection)
        if "nx" in selection.indices:
            recording.note("The orientation is the body's x axis, turned by the quaternion.")
        lx, ly, lz, xy, xz, yz = frame.configuration.box.astype(float)
        cell = np.array([[lx, 0, 0], [xy * ly, ly, 0], [xz * lz, yz * lz, lz]])
        cell = cell[:dimensions, :dimensions]
        yield Snapshot(
            place,
            {role: columns[names[i]] for role, i in selection.indices.items()},
            step=float(frame.configuration.step),
            bounds=rectangular_bounds(cell, (-np.diag(cell) / 2).tolist(), place) or None,
            boundaries=("periodic",) * dimensions,
        )


def _is_recorded(trajectory: Any, name: str) -> bool:
    """GSD fills in what a frame lacks from the first frame, which would freeze it silently."""
    frames = range(min(1, len(trajectory) - 1), len(trajectory)) if len(trajectory) else ()
    return any(trajectory.file.chunk_exists(frame, f"particles/{name}") for frame in frames)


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
