"""The HDF5 files of the PDE solvers Dedalus and py-pde."""

import json
from functools import partial

import h5py
import numpy as np
import xarray as xr

from hydrodask.domain import AXES
from hydrodask.geometry.sides import OPEN, PERIODIC
from hydrodask.readers.containers import members
from hydrodask.readers.lazy import lazy_frames
from hydrodask.readers.recording import Format, Recording

_RANKS = {"ScalarField": 0, "VectorField": 1, "Tensor2Field": 2}


def _read_dedalus(recording: Recording) -> xr.Dataset:
    """Each task's axes carry their labels and coordinates. A run may span several sets."""
    sets = [recording.cleanup.enter_context(h5py.File(path, "r")) for path in recording.paths]
    time = np.concatenate([each["scales/sim_time"] for each in sets])
    writes = [(each["tasks"], i) for each in sets for i in range(len(each["scales/sim_time"]))]

    def load(name: str, index: int) -> np.ndarray:
        tasks, write = writes[index]
        return tasks[name][write]

    fields, coords = {}, {"time": time}
    for name, task in members(sets[0]["tasks"]).items():
        dims = ["time"]
        for axis, dim in enumerate(list(task.dims)[1:]):
            placed = dim.label and len(dim) and task.shape[axis + 1] > 1
            dims.append(dim.label if placed else f"axis {axis} of {name}")
            coords |= {dim.label: dim[0][:]} if placed else {}
        if np.all(task.attrs.get("grid_space", True)):
            fields[name] = lazy_frames(dims, len(writes), partial(load, name))
        else:
            recording.note("Left out", f"{name!r} holds coefficients, not values on the grid.")
    return xr.Dataset(fields, coords)


def _read_py_pde(recording: Recording) -> xr.Dataset:
    """The values lie at the centres of cells. A collection stacks all its fields' components."""
    data, about = recording.container["data"], json.loads(_py_pde_attributes(recording))
    members = json.loads(about["fields"]) if "fields" in about else [about]
    grid = json.loads(members[0]["grid"])
    if grid["class"] not in ("CartesianGrid", "UnitGrid"):
        raise recording.error(f"it has a {grid['class']}. Use a CartesianGrid.")
    bounds = grid.get("bounds") or [(0, size) for size in grid["shape"]]
    coords = {
        axis: lower + (np.arange(size) + 0.5) * (upper - lower) / size
        for axis, (lower, upper), size in zip(AXES, bounds, grid["shape"], strict=False)
    }
    fields, start = {}, 0
    for index, member in enumerate(members):
        components = (len(coords),) * _RANKS[json.loads(member["class"])]
        rows = slice(start, start := start + int(np.prod(components)))

        def load(i: int, rows: slice = rows, shape: tuple[int, ...] = components) -> np.ndarray:
            return data[i].reshape(-1, *grid["shape"])[rows].reshape(*shape, *grid["shape"])

        name = json.loads(member["label"]) or (f"u{index + 1}" if len(members) > 1 else "u")
        dims = ["time", *"ij"[: len(components)], *coords]
        fields[name] = lazy_frames(dims, len(data), load)
    attrs = {"box": bounds, "boundary": [PERIODIC if each else OPEN for each in grid["periodic"]]}
    return xr.Dataset(fields, coords | {"time": recording.container["times"][:]}, attrs)


def _py_pde_attributes(recording: Recording) -> str:
    data = recording.container.get("data")
    return data.parent.attrs.get("field_attributes", "") if isinstance(data, h5py.Dataset) else ""


def _is_dedalus(recording: Recording) -> bool:
    return {"tasks", "scales"} <= recording.container.keys()


DEDALUS = Format("Dedalus snapshots", _is_dedalus, _read_dedalus, "fields", several=True)
PY_PDE = Format("a py-pde storage", _py_pde_attributes, _read_py_pde, "fields")
