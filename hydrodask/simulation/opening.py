"""Open whatever a user gives as the initial state."""

from os import PathLike

import xarray as xr

from hydrodask.domain import BoundaryLike, BoxLike, Domain
from hydrodask.errors import InputError
from hydrodask.simulation.initial import closed
from hydrodask.storage import files
from hydrodask.storage.stores import open_store, store_kind


def open_initial(
    initial: xr.Dataset | files.PathLike,
    out: files.PathLike | None,
    box: BoxLike | None,
    boundary: BoundaryLike | None,
    notes: list[str],
) -> xr.Dataset:
    """Fields with a time dimension. `box` and `boundary` apply to those that must be imported."""
    if isinstance(initial, str | PathLike):
        data = open_store(initial) if store_kind(initial) else None
    elif isinstance(initial, xr.Dataset) and initial.data_vars:
        data = initial if "box" in initial.attrs else None
    else:
        raise _not_fields()
    if data is None:
        data = _imported(initial, box, boundary)
        notes += data.attrs["notes"]
    if "observation" in data.dims:
        raise _not_fields()
    if out is not None and data.encoding.get("source") == files.locate(out):
        raise InputError(
            f"{out} holds the initial state, which would be lost. Choose another --out."
        )
    if "time" not in data.coords:
        data = data.assign_coords(time=0.0)
    if "time" in data.dims and not data.sizes["time"]:
        raise InputError("The initial fields hold no frame. Select at least one.")
    return data if "time" in data.dims else data.expand_dims("time")


def _imported(
    source: xr.Dataset | files.PathLike, box: BoxLike | None, boundary: BoundaryLike | None
) -> xr.Dataset:
    # The readers take a second to load, and most runs start from a store or from noise.
    from hydrodask.readers.reading import kind_of, read

    if kind_of(source) != "fields":
        raise _not_fields()
    data = read(source, box=box, boundary=boundary)
    domain = Domain.from_attrs(data.attrs)
    if boundary is not None or "open" not in domain.boundaries:
        return data
    # Read as open, the box would end on the last node, one cell short of the period.
    data = read(source, box=box, boundary=closed(domain).boundaries)
    note = "The initial state names no boundary that can be simulated, so it was made periodic."
    return data.assign_attrs(notes=[*data.attrs["notes"], note])


def _not_fields() -> InputError:
    return InputError(
        "The initial state must be fields, such as the fields.zarr that `learn` writes, or a "
        "NetCDF file. Pass particles through hd.coarse_grain."
    )
