"""Fields whose dimensions have names: NetCDF, zarr and xarray objects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.columns import listed
from hydrodask.readers.gridded.source import (
    COMPONENT,
    COUNTERS,
    GridSource,
    StoredArray,
    coordinate_role,
    renaming,
    spatial_axes,
)

_KEPT_ATTRS = ("box", "boundary", "sigma", "length_unit", "time_unit")


def open_labelled(paths: Sequence[str], *, engine: str) -> xr.Dataset:
    """Open one file lazily, or several that follow each other in time."""
    # Times stay numbers: decoding would turn "seconds since ..." into dates.
    options: dict[str, Any] = {"engine": engine, "decode_times": False, "decode_timedelta": False}
    if engine == "zarr":
        options["consolidated"] = False
    if len(paths) == 1:
        return xr.open_dataset(paths[0], cache=False, **options)
    with xr.open_dataset(paths[0], **options) as first:
        clocks = [
            str(name) for name in (*first.dims, *first.coords) if _role(first, name) == "time"
        ]
    return xr.open_mfdataset(
        list(paths),
        combine="nested",
        concat_dim=clocks[0] if clocks else "time",
        data_vars="all",
        coords="minimal",
        compat="override",
        join="exact",
        **options,
    )


def from_dataset(
    label: str,
    dataset: xr.Dataset | xr.DataArray,
    *,
    axes: Sequence[str] | None,
    columns: Mapping[str, Any],
) -> GridSource:
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name=dataset.name or "u").assign_attrs(dataset.attrs)
    present = dict.fromkeys(map(str, (*dataset.dims, *dataset.variables)))
    dataset = dataset.rename(renaming(label, present, columns))
    dataset = dataset if axes else _with_time(dataset)
    roles, coordinates = _dimension_roles(label, dataset, axes)
    space = spatial_axes(label, roles.values(), map(str, dataset.dims))
    if "time" not in roles.values():
        raise InputError(
            f"{label}: no time among the dimensions {listed(map(str, dataset.dims))}. Name the "
            "dimension with --columns time=NAME."
        )

    arrays, unused = {}, []
    for name, variable in dataset.data_vars.items():
        labels = _labels(variable, roles, space)
        if (
            labels
            and variable.dtype.kind in "iufc"
            and ("time" in labels or not _role(dataset, name))
        ):
            ordered = _components_in_order(variable, roles, space)
            arrays[str(name)] = StoredArray(ordered.variable, labels, variable.attrs)
        elif name not in coordinates.values():
            unused.append(str(name))
    if all(array.static for array in arrays.values()):
        raise InputError(
            f"{label}: none of {listed([*arrays, *unused])} is a numeric field over time, "
            f"{', '.join(space)}, with any other dimension of {len(space)} components. Select one "
            "level of other dimensions, or split them into variables."
        )

    attrs = {key: dataset.attrs[key] for key in _KEPT_ATTRS if key in dataset.attrs}
    nodes = [dataset[coordinates[axis]].values if axis in coordinates else None for axis in space]
    stated = [dataset[coordinates[a]].attrs.get("units") for a in space if a in coordinates]
    units = {str(unit) for unit in stated if unit}
    if len(units) > 1:
        raise InputError(
            f"{label}: the coordinates are in different units ({listed(sorted(units))}). "
            "Convert them to one unit of length."
        )
    if units:
        attrs.setdefault("length_unit", units.pop())
    clock = next(dimension for dimension, role in roles.items() if role == "time")
    time, counter = None, np.arange(dataset.sizes[clock])
    if "time" in coordinates and coordinates["time"].lower() in COUNTERS:
        counter = dataset[coordinates["time"]].values
    elif "time" in coordinates:
        time, unit = _times(dataset[coordinates["time"]])
        attrs.setdefault("time_unit", unit)
    notes = [f"Not read, as they are no fields in time and space: {listed(unused)}."]
    return GridSource(label, arrays, time, counter, nodes, attrs, notes if unused else [])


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
    label: str, dataset: xr.Dataset, axes: Sequence[str] | None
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


def _labels(
    variable: xr.DataArray, roles: Mapping[str, str], space: tuple[str, ...]
) -> tuple[str, ...] | None:
    """The role of each axis of a field; None for a variable that is no field."""
    labels = []
    for dimension, size in variable.sizes.items():
        if dimension not in roles and size not in (1, len(space)):
            return None
        labels.append(roles.get(str(dimension), COMPONENT if size == len(space) else ""))
    return tuple(labels) if set(space) <= set(labels) and labels.count(COMPONENT) < 3 else None


def _components_in_order(
    variable: xr.DataArray, roles: Mapping[str, str], space: tuple[str, ...]
) -> xr.DataArray:
    for dimension in variable.dims:
        if dimension not in roles and dimension in variable.coords:
            names = [str(name).lower() for name in variable[dimension].values]
            for spelling in (AXES, ("u", "v", "w")):
                if sorted(names) == list(spelling[: len(space)]):
                    variable = variable.isel({dimension: np.argsort(names)})
    return variable


def _times(clock: xr.DataArray) -> tuple[np.ndarray, str]:
    values = clock.values
    if values.dtype.kind in "mM":
        elapsed = values - values[0] if values.dtype.kind == "M" else values
        return elapsed / np.timedelta64(1, "s"), "s"
    unit = str(clock.attrs.get("units", "")).split(" since ")[0]
    return values, {"seconds": "s", "second": "s"}.get(unit, unit)
