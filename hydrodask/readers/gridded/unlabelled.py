"""Bare arrays with coordinate vectors, whose axes must be told apart by their lengths."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.columns import Names, listed, renaming
from hydrodask.readers.containers import arrays_in
from hydrodask.readers.gridded.coordinates import COMPONENT, COUNTERS, coordinate_role, spatial_axes
from hydrodask.readers.lazy import lazy_variable
from hydrodask.readers.recording import Format, Recording

_Coordinates = Mapping[str, "_Coordinate"]


class _Coordinate(NamedTuple):
    """`mesh_axis` is the axis along which it varies, if it was stored as a meshgrid."""

    name: str
    values: np.ndarray
    mesh_axis: int | None = None


def _numeric(recording: Recording) -> dict[str, Any]:
    return {n: a for n, a in arrays_in(recording.container).items() if a.dtype.kind in "iufc"}


def _holds_grid(recording: Recording) -> bool:
    """Whether x is an axis of some array, rather than the positions of particles."""
    names = {theirs: ours for ours, theirs in recording.options.columns.items()}
    named = {names.get(name, name): array for name, array in _numeric(recording).items()}
    if named and recording.options.axes:
        return True
    roles = {coordinate_role(name) for name in named}
    needed = 1 + len(roles & set(AXES))
    if not any(len(_long_sizes(array)) >= min(needed, 3) for array in named.values()):
        return False
    coordinates = _coordinates(named)
    if "x" not in coordinates or not roles & {"x", "y"} <= set(coordinates):
        return False
    steps = np.diff(coordinates["x"].values)
    return bool(steps.size and ((steps > 0).all() or (steps < 0).all()))


def _read(recording: Recording) -> xr.Dataset:
    label, axes, arrays = recording.place, recording.options.axes, _numeric(recording)
    names = renaming(label, arrays, recording.options.columns)
    named = {names.get(name, name): array for name, array in arrays.items()}
    coordinates = _coordinates(named)
    taken = {coordinate.name for coordinate in coordinates.values()}
    coordinates = {role: each for role, each in coordinates.items() if each.values.size > 1}
    space = spatial_axes(label, [*coordinates, *(axes or ())], named)

    fitted = {n: _orders(a, space, coordinates, axes) for n, a in named.items() if n not in taken}
    orders = {name: fitting for name, fitting in fitted.items() if fitting}
    if not orders:
        lengths = ", ".join(f"{each.name} {each.values.size}" for each in coordinates.values())
        shapes = ", ".join(f"{name} {array.shape}" for name, array in named.items())
        raise InputError(
            f"{label}: no array has the axes {','.join(axes or ('time', *space))}, with lengths "
            f"{lengths}. It holds {shapes}. Save each field with one axis per coordinate, time "
            "included, or correct --axes."
        )
    # A field without time has its axes in the order of those with it.
    spatial = [role for role in next(iter(orders.values()))[0] if role in space]
    for name, array in named.items():
        spare = name not in orders and not coordinate_role(name)
        if spare and (fitting := _orders(array, space, coordinates, spatial, static=True)):
            orders[name] = fitting
    dims = {role: role for role in ("time", *space)}
    dims |= {role: each.name for role, each in coordinates.items()}
    fields = {}
    for name, fitting in orders.items():
        if len(fitting) > 1:
            raise InputError(
                f"{label}: the axes of {name!r}, shaped {named[name].shape}, could be "
                f"{' or '.join(','.join(order) for order in fitting)}. Which is it? Say so with, "
                f"for example, --axes {','.join(fitting[0])}."
            )
        recording.note("Axes", f"Axes of {name!r}: {', '.join(fitting[0])}.")
        roles = iter(fitting[0])
        order = [next(roles) if size > 1 else "" for size in named[name].shape]
        labels = [dims.get(role, f"{name} {i}") for i, role in enumerate(order)]
        flat = [dim for dim, role in zip(labels, order, strict=True) if not role]
        fields[name] = lazy_variable(labels, named[name]).squeeze(flat)
    for dim in dims.values():
        sizes = {name: each.sizes[dim] for name, each in fields.items() if dim in each.dims}
        if len(set(sizes.values())) > 1:
            raise InputError(
                f"{label}: the arrays differ in length along {dim}: {sizes}. Save a coordinate "
                f"vector named {dim}, and fields that match it."
            )
    if unused := [name for name in named if name not in fields and name not in taken]:
        recording.note("Left out", f"Not fields in time and space: {listed(unused)}.")
    # The axes and the new names are applied by now.
    columns = {ours: theirs and ours for ours, theirs in recording.options.columns.items()}
    columns = {ours: name for ours, name in columns.items() if name in (None, *fields)}
    recording.options = replace(recording.options, axes=None, columns=columns)
    return xr.Dataset(fields, {each.name: each.values for each in coordinates.values()})


ARRAYS = Format("arrays on a grid", _holds_grid, _read, "fields")


def _long_sizes(array: Any) -> tuple[int, ...]:
    return tuple(size for size in array.shape if size != 1)


def _coordinates(arrays: Mapping[str, Any]) -> dict[str, _Coordinate]:
    found: dict[str, _Coordinate] = {}
    # An exact name beats another spelling, and a time beats a frame counter.
    for name in sorted(arrays, key=lambda n: (n not in ("time", *AXES), n.lower() in COUNTERS)):
        role = coordinate_role(name)
        if role and role not in found and (coordinate := _as_coordinate(name, arrays[name])):
            found[role] = coordinate
    return found


def _as_coordinate(name: str, array: Any) -> _Coordinate | None:
    if 0 in array.shape or not array.shape:
        return None
    if len(_long_sizes(array)) <= 1:
        return _Coordinate(name, np.real(array[...]).ravel())
    # A corner of a meshgrid shows along which axis it varies, without loading the rest.
    corner = np.squeeze(array[tuple(slice(0, 3) for _ in array.shape)])
    varying = [axis for axis in range(corner.ndim) if np.diff(corner, axis=axis).any()]
    if len(varying) != 1:
        return None
    long_axes = [axis for axis, size in enumerate(array.shape) if size != 1]
    along = long_axes[varying[0]]
    near, far = (
        np.real(array[tuple(slice(None) if i == along else end for i in range(len(array.shape)))])
        for end in (0, -1)
    )
    return _Coordinate(name, near, varying[0]) if np.allclose(near, far) else None


def _orders(
    array: Any, space: Names, coordinates: _Coordinates, axes: Names | None, static: bool = False
) -> list[tuple[str, ...]]:
    """Every labelling of the array's axes that its shape, the meshgrids and the user allow."""
    shape = _long_sizes(array)
    clock = () if static else ("time",)
    rank = len(shape) - len(clock) - len(space)
    if not 0 <= rank <= 2:
        return []
    lengths = {role: coordinate.values.size for role, coordinate in coordinates.items()}
    lengths[COMPONENT] = len(space)
    meshed = {c.mesh_axis: role for role, c in coordinates.items() if c.mesh_axis is not None}
    wanted = list(axes) if axes else [meshed[axis] for axis in sorted(meshed)]
    if not rank:
        wanted = [role for role in wanted if role != COMPONENT]
    labels = (*clock, *[COMPONENT] * rank, *space)
    return [
        order
        for order in dict.fromkeys(itertools.permutations(labels))
        if all(lengths.get(role, size) == size for role, size in zip(order, shape, strict=True))
        and [role for role, _ in itertools.groupby(role for role in order if role in wanted)]
        == [role for role, _ in itertools.groupby(wanted)]
    ]
