"""Fields whose dimensions have names: NetCDF, zarr and xarray objects."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.columns import Names, listed, renaming
from hydrodask.readers.gridded.coordinates import COMPONENT, COUNTERS, coordinate_role, spatial_axes
from hydrodask.readers.recording import Format, Recording
from hydrodask.readers.series import largest_series
from hydrodask.readers.units import tidy_unit
from hydrodask.storage import files
from hydrodask.storage.layout import COMPONENT_DIMS

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")


def is_zarr(place: str | Path) -> bool:
    if not (files.is_remote(str(place)) or Path(place).is_dir()):
        return False
    return any(files.exists(files.join(str(place), name)) for name in ("zarr.json", ".zgroup"))


def dataset_of(recording: Recording) -> xr.Dataset | None:
    """The source opened lazily, if its dimensions have names."""
    if recording.dataset is None:
        paths, hdf5 = recording.paths, recording.start and h5py.is_hdf5(recording.path)
        if recording.path.suffix.lower() in _NETCDF:
            paths = largest_series(recording, _NETCDF)
        elif not (is_zarr(recording.path) or (hdf5 and _is_netcdf(recording.path))):
            return None
        # Left to guess, xarray imports every plug-in, and that of Dedalus starts MPI.
        engine = "zarr" if recording.path.is_dir() else "h5netcdf" if hdf5 else "scipy"
        opened = open_labelled(recording.place, list(map(str, paths)), engine)
        recording.dataset = recording.cleanup.enter_context(opened)
    return recording.dataset


def _is_netcdf(path: Path) -> bool:
    with h5py.File(path, "r") as file:
        return "_NCProperties" in file.attrs


LABELLED = Format(
    "labelled fields", lambda it: dataset_of(it) is not None, dataset_of, "fields", several=True
)


def open_labelled(label: str, paths: Names, engine: str) -> xr.Dataset:
    """Open one file lazily, or several that follow each other in time."""
    # Times stay numbers: decoding would turn "seconds since ..." into dates.
    options: dict[str, Any] = {"engine": engine, "decode_times": False, "decode_timedelta": False}
    if engine == "zarr":
        options["consolidated"] = False
    try:
        first = xr.open_dataset(paths[0], cache=False, **options)
        if len(paths) == 1:
            return first
        with first:
            clocks = [name for name in (*first.dims, *first.coords) if _role(first, name) == "time"]
        options |= {"data_vars": "all", "coords": "minimal", "compat": "override", "join": "exact"}
        along = str(clocks[0]) if clocks else "time"
        return xr.open_mfdataset(list(paths), combine="nested", concat_dim=along, **options)
    except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
        reason = str(error).strip().split("\n")[0][:200]
        raise InputError(
            f"{label} cannot be opened as fields with named dimensions ({reason}). If it is "
            "incomplete, copy it again; otherwise write it with xarray, as NetCDF-4 or zarr, "
            "with one grid for all files."
        ) from error


def standardise(recording: Recording, dataset: xr.Dataset) -> xr.Dataset:
    """The fields alone, on dimensions with our names, and the coordinates that the file has.

    Frames are labelled by `time` if the file gives a physical time, and by `frame` in any case.
    """
    label, axes = recording.place, recording.options.axes
    present = dict.fromkeys(map(str, (*dataset.dims, *dataset.variables)))
    dataset = dataset.rename(renaming(label, present, recording.options.columns))
    dataset = dataset if axes else _with_time(dataset)
    roles, coordinates = _dimension_roles(label, dataset, axes)
    space = spatial_axes(label, roles.values(), map(str, dataset.dims))
    if "time" not in roles.values():
        raise InputError(
            f"{label}: no time among the dimensions {listed(map(str, dataset.dims))}. Name the "
            "dimension with --columns time=NAME."
        )
    found = {name: _as_field(array, roles, space) for name, array in dataset.data_vars.items()}
    fields = {name: array for name, array in found.items() if array is not None}
    fields = {n: a for n, a in fields.items() if "time" in a.dims or not _role(dataset, n)}
    if not any("time" in array.dims for array in fields.values()):
        raise InputError(
            f"{label}: none of {listed(map(str, found))} is a numeric field over time, "
            f"{', '.join(space)}, with any other dimension of {len(space)} components. Select one "
            "level of other dimensions, or split them into variables."
        )
    if unused := [str(name) for name in found if name not in (*fields, *coordinates.values())]:
        recording.note("Left out", f"Not fields in time and space: {listed(unused)}.")

    stated = {axis: dataset[coordinates[axis]] for axis in space if axis in coordinates}
    units = {tidy_unit(str(array.attrs.get("units", ""))) for array in stated.values()} - {""}
    if len(units) > 1:
        raise InputError(
            f"{label}: the coordinates are in different units ({listed(sorted(units))}). "
            "Convert them to one unit of length."
        )
    recording.length_unit = str(dataset.attrs.get("length_unit", "".join(units)))
    coords: dict[str, Any] = {axis: array.values for axis, array in stated.items()}
    clock = next(dimension for dimension, role in roles.items() if role == "time")
    coords["frame"] = ("time", np.arange(dataset.sizes[clock]))
    if "time" in coordinates and coordinates["time"].lower() in COUNTERS:
        coords["frame"] = ("time", dataset[coordinates["time"]].values)
    elif "time" in coordinates:
        coords["time"], unit = clock_values(dataset[coordinates["time"]])
        recording.time_unit = str(dataset.attrs.get("time_unit", unit))
    return xr.Dataset(fields, coords, dataset.attrs)


def _with_time(dataset: xr.Dataset) -> xr.Dataset:
    """A snapshot, whose dimensions are all of space or of components, as a record of one frame."""
    roles = [_role(dataset, name) for name, size in dataset.sizes.items() if size > 3]
    if not roles or not set(roles) <= set(AXES):
        return dataset
    clocks = [name for name in dataset.variables if _role(dataset, name) == "time"]
    if not clocks and not any(_role(dataset, name) == "time" for name in dataset.dims):
        short = {size for name, size in dataset.sizes.items() if not _role(dataset, name)}
        return dataset.expand_dims(time=[0.0]) if short <= {1, len(roles)} else dataset
    if len(clocks) == 1 and not dataset[clocks[0]].ndim:
        return dataset.set_coords(clocks[0]).expand_dims(clocks[0])
    return dataset


def _role(dataset: xr.Dataset, name: Any) -> str | None:
    """The coordinate that a name stands for, by its spelling or by the CF attribute `axis`."""
    declared = dataset.variables[name].attrs.get("axis", "") if name in dataset.variables else ""
    return coordinate_role(str(name)) or coordinate_role(str(declared))


def _dimension_roles(
    label: str, dataset: xr.Dataset, axes: Names | None
) -> tuple[dict[str, str], dict[str, str]]:
    """Dimension -> role, and role -> the variable that holds its coordinates."""
    long = [str(name) for name, size in dataset.sizes.items() if size > 1]
    # One frame is enough to start a simulation from.
    if not axes and not any(_role(dataset, name) == "time" for name in long):
        long += [str(name) for name in dataset.dims if _role(dataset, name) == "time"]
    roles = {name: role for name in long if (role := _role(dataset, name))}
    coordinates = {}
    # A time beats a frame counter along the same dimension, so it comes later.
    for name in sorted(map(str, dataset.variables), key=lambda n: n.lower() not in COUNTERS):
        dims, role = dataset.variables[name].dims, _role(dataset, name)
        if role and len(dims) == 1 and dims[0] in long and roles.get(str(dims[0]), role) == role:
            roles[str(dims[0])] = role
            coordinates[role] = name
    if axes and dataset.data_vars:
        shapes = ([d for d in each.dims if d in long] for each in dataset.values())
        fitting = next((each for each in shapes if len(each) == len(axes)), None)
        if fitting is None:
            raise InputError(
                f"{label}: no variable has the {len(axes)} axes of --axes {','.join(axes)}. "
                f"The dimensions are {listed(long)}; give one name for each."
            )
        roles = {str(d): role for d, role in zip(fitting, axes, strict=True) if role != COMPONENT}
        along = {str(dataset.variables[name].dims[0]): name for name in coordinates.values()}
        coordinates = {
            role: along.get(name, name)
            for name, role in roles.items()
            if name in along or name in dataset.variables
        }
    for role in set(roles.values()):
        if len(rivals := [name for name in roles if roles[name] == role]) > 1:
            raise InputError(
                f"{label}: {listed(rivals)} all stand for {role}. Put the fields on one grid, or "
                f"rename the others, as in --columns other={rivals[1]}."
            )
    return roles, coordinates


def _as_field(array: xr.DataArray, roles: Mapping[Any, str], space: Names) -> xr.Variable | None:
    """The array with each dimension named for its role, and its components in order."""
    others = [dim for dim in array.dims if dim not in roles]
    components = [dim for dim in others if array.sizes[dim] == len(space)]
    flat = [dim for dim in others if dim not in components]
    shaped = len(components) < 3 and all(array.sizes[dim] == 1 for dim in flat)
    spatial = set(space) <= set(map(roles.get, array.dims))
    if not (shaped and spatial and array.dtype.kind in "iufc"):
        return None
    for dim in components:
        names = [str(name).lower() for name in array[dim].values]
        if sorted(names) in (list(space), list("uvw"[: len(space)])):
            array = array.isel({dim: np.argsort(names)})
    variable = array.variable.isel(dict.fromkeys(flat, 0))
    labels = {**roles, **dict(zip(components, COMPONENT_DIMS, strict=False))}
    variable.dims = tuple(labels[dim] for dim in variable.dims)
    return variable


def clock_values(clock: xr.DataArray) -> tuple[np.ndarray, str]:
    """Times as numbers, and their unit."""
    values = clock.values
    if values.dtype.kind in "mM":
        elapsed = values - values.flat[0] if values.dtype.kind == "M" else values
        return elapsed / np.timedelta64(1, "s"), "s"
    return values, tidy_unit(str(clock.attrs.get("units", "")).split(" since ")[0])
