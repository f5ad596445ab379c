"""What a run would need, without doing it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from hydrodask.domain import Domain
from hydrodask.fields.coarse_graining import TASK_OBSERVATIONS
from hydrodask.fields.kernel import Kernel
from hydrodask.fields.smoothing import plan_windows
from hydrodask.parallel import worker_memory, worker_slots
from hydrodask.pipeline.preparing import prepare
from hydrodask.pipeline.settings import Settings
from hydrodask.regression.discovery import time_blocks
from hydrodask.regression.sampling import TILES_PER_AXIS, affordable_frames
from hydrodask.storage.layout import field_ranks

# Copies that a task holds at its peak, of its particle columns and of its window of frames.
_COLUMN_COPIES = 4
_WINDOW_COPIES = 5


def estimate(sources: Sequence[Any], settings: Settings) -> list[str]:
    """Lines that give the tasks, memory and disk of each stage. Files are imported to scratch."""
    inputs = prepare(sources, settings, lambda kind, run: None)
    library, lines, disk = inputs.library, [], 0
    for source, particles, fields in zip(sources, inputs.particles, inputs.fields, strict=True):
        time, domain = fields["time"].to_numpy(), Domain.from_attrs(fields.attrs)
        shape = [fields.sizes[axis] for axis in domain.axes]
        lines.append(f"{source}: {len(time):,} frames, on a grid of {' × '.join(map(str, shape))}")
        disk += fields.nbytes
        if particles is not None:
            tasks, memory = _coarse_graining(particles, fields)
            lines.append(_stage("coarse-grain", tasks, memory))
            disk += 0 if particles.encoding["source"] == str(source) else particles.nbytes
        values = sum(domain.dimensions**rank for rank in field_ranks(fields).values())
        frame_bytes = 8 * values * math.prod(shape)
        frames = affordable_frames(frame_bytes)
        start, stop = settings.get("window", (time[0], time[-1]))
        windows = plan_windows(time, (start, stop), frames)
        memory = _WINDOW_COPIES * frame_bytes * min(frames, len(time))
        lines.append(_stage("evaluate terms", len(windows), memory))
    dimensions = library.space.dimensions
    blocks = len(sources) * time_blocks(library) * TILES_PER_AXIS[dimensions] ** dimensions
    moments = 8 * blocks * sum((len(terms) + 1) ** 2 for terms in library.equations.values())
    sizes = ", ".join(f"{len(terms)} terms for {name}" for name, terms in library.equations.items())
    return [
        *lines,
        f"Library: {sizes}. Its moments take {format_bytes(moments)}.",
        f"Disk: at most {format_bytes(disk + moments)}, before compression.",
        f"Cluster: {worker_slots()} tasks at once, with {format_bytes(worker_memory())} for each.",
    ]


def _coarse_graining(particles: xr.Dataset, fields: xr.Dataset) -> tuple[int, int]:
    array = next(iter(fields.data_vars.values())).data
    tasks = sum(len(layer) for name, layer in array.dask.layers.items() if name != array.name)
    frames = max(array.chunks[0])
    rows = min(frames * int(particles["count"].max()), TASK_OBSERVATIONS)
    kernel = Kernel(Domain.from_attrs(fields.attrs), fields.attrs["sigma"])
    frame_bytes = fields.nbytes / fields.sizes["time"]
    grids = frames * frame_bytes * (2 + np.prod(kernel.fine_shape) / np.prod(kernel.shape))
    row_bytes = particles.nbytes / particles.sizes["observation"]
    return tasks, int(_COLUMN_COPIES * rows * row_bytes + grids)


def _stage(name: str, tasks: int, memory: int) -> str:
    return f"  {name}: at most {tasks:,} tasks, about {format_bytes(memory)} of memory each"
