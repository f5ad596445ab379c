"""What a run would need, told without doing it; and the refusal of one that cannot fit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.fields.coarse_graining import TASK_OBSERVATIONS
from hydrodask.fields.kernel import Kernel
from hydrodask.fields.smoothing import plan_windows
from hydrodask.parallel import worker_memory_limit, worker_slots
from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.preparing import Inputs, prepare
from hydrodask.pipeline.settings import Settings
from hydrodask.regression.discovery import time_blocks
from hydrodask.regression.plan import TILES_PER_AXIS, affordable_frames
from hydrodask.storage.capacity import Need, require_room, size
from hydrodask.storage.layout import field_ranks
from hydrodask.storage.stores import store_kind

# Copies that a task holds at its peak, of its particle columns, its frames and the moments.
_COLUMN_COPIES = 4
_WINDOW_COPIES = 5
_MOMENT_COPIES = 4


def estimate(sources: Sequence[Any], settings: Settings) -> list[str]:
    """Lines that give the tasks, memory and disk of each stage. Files are imported to scratch."""
    inputs = prepare(sources, settings, lambda kind, run: None)
    library, lines, needs, disk = inputs.library, [], [], 0
    for source, particles, fields in zip(sources, inputs.particles, inputs.fields, strict=True):
        shape = " × ".join(str(fields.sizes[axis]) for axis in Domain.from_attrs(fields.attrs).axes)
        own = _needs(particles, fields, settings)
        lines.append(f"{source}: {fields.sizes['time']:,} frames, on a grid of {shape}")
        lines += [f"  {need}" for need in own]
        needs += own
        disk += fields.nbytes
        if particles is not None and particles.encoding["source"] != str(source):
            disk += particles.nbytes
    moments = _moments(inputs).disk
    sizes = ", ".join(f"{len(terms)} terms for {name}" for name, terms in library.equations.items())
    lines += [
        f"Library: {sizes}. Its moments take {size(moments)}.",
        f"Disk: at most {size(disk + moments)}, before compression.",
        f"Cluster: {worker_slots()} tasks at once, with {size(worker_memory_limit())} for each.",
    ]
    try:
        require_room([*needs, _moments(inputs)])
    except InputError as refusal:
        lines.append(f"This run would be refused. {refusal}")
    return lines


def require_room_for(inputs: Inputs, settings: Settings, folder: Folder) -> None:
    """Refuse a run before its fields are computed, if any of its stages cannot fit."""
    needs = [_moments(inputs)]
    for run, (particles, fields) in enumerate(zip(inputs.particles, inputs.fields, strict=True)):
        needs += _needs(particles, fields, settings)
        # Of a store that is there, only its writer knows how much can be kept.
        if not store_kind(folder.store("fields", run)):
            needs.append(Need("store the fields", _remedy(particles), disk=fields.nbytes))
    require_room(needs, folder.path)


def _needs(particles: xr.Dataset | None, fields: xr.Dataset, settings: Settings) -> list[Need]:
    time, domain = fields["time"].to_numpy(), Domain.from_attrs(fields.attrs)
    remedy, needs = _remedy(particles), []
    if particles is not None:
        tasks, memory = _coarse_graining(particles, fields)
        fewer = " Or take fewer --chunk-frames." if "chunk_frames" in settings else ""
        needs.append(Need("coarse-grain", remedy + fewer, memory, tasks=tasks))
    values = sum(domain.dimensions**rank for rank in field_ranks(fields).values())
    frame_bytes = 8 * values * math.prod(fields.sizes[axis] for axis in domain.axes)
    frames = affordable_frames(frame_bytes)
    start, stop = settings.get("window", (time[0], time[-1]))
    windows = plan_windows(time, (start, stop), frames)
    # No later stage holds more frames at once than this one.
    memory = _WINDOW_COPIES * frame_bytes * min(frames, len(time))
    return [*needs, Need("evaluate terms", remedy, memory, tasks=len(windows))]


def _moments(inputs: Inputs) -> Need:
    library, dimensions = inputs.library, inputs.library.space.dimensions
    blocks = len(inputs.fields) * time_blocks(library) * TILES_PER_AXIS[dimensions] ** dimensions
    moments = 8 * blocks * sum((len(terms) + 1) ** 2 for terms in library.equations.values())
    remedy = "Use fewer terms or fewer runs."
    return Need("select terms", remedy, _MOMENT_COPIES * moments, moments, on_workers=False)


def _remedy(particles: xr.Dataset | None) -> str:
    if particles is None:
        return "Crop the fields or thin their grid, or --average them along an axis."
    return "Choose a larger --sigma or a smaller --box."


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
