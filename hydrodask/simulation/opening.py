"""Open whatever a user gives as the initial state."""

from os import PathLike

import numpy as np
import xarray as xr

from hydrodask.domain import BoundaryLike, BoxLike, Domain
from hydrodask.errors import InputError
from hydrodask.model.model import Model
from hydrodask.simulation.preparation import from_fields, from_particles
from hydrodask.storage import files
from hydrodask.storage.stores import open_store, store_kind


def open_initial(
    model: Model,
    initial: xr.Dataset | files.PathLike,
    out: files.PathLike | None,
    box: BoxLike | None,
    boundary: BoundaryLike | None,
    duration: float | None,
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
        data = _imported(model, initial, box, boundary, duration or 0.0)
        notes += data.attrs["notes"]
    elif "observation" in data.dims:
        data = from_particles(model, data, box, boundary)
        notes += data.attrs["notes"]
    if out is not None and data.encoding.get("source") == files.locate(out):
        raise InputError(
            f"{out} holds the initial state, which would be lost. Choose another --out."
        )
    if "time" not in data.coords:
        data = data.assign_coords(time=0.0)
    if "time" in data.dims and not data.sizes["time"]:
        raise InputError("The initial fields hold no frame. Select at least one.")
    data = data if "time" in data.dims else data.expand_dims("time")
    return from_fields(model, data)


def _sides_of(model: Model) -> BoundaryLike | None:
    """The model's sides, unless they are all periodic, which a reader can tell from the data."""
    if model.geometry is None and not model.info.get("boundary"):
        return None
    domain = model.geometry or Domain.from_attrs(
        {"box": [0, 1] * model.space.dimensions, "boundary": model.info["boundary"]}
    )
    return None if all(domain.periodic) else domain.boundaries


def _imported(
    model: Model,
    source: xr.Dataset | files.PathLike,
    box: BoxLike | None,
    boundary: BoundaryLike | None,
    duration: float,
) -> xr.Dataset:
    # The readers take a second to load, and most runs start from a store or from noise.
    from hydrodask.readers.reading import kind_of, read

    if kind_of(source) != "fields":
        return from_particles(model, source, box, boundary)
    # The sides of an averaged model are not those of the file.
    averaged = "average" in (model.info.get("preparation") or ())
    learned = _sides_of(model)
    data = read(source, box=box, boundary=boundary or (None if averaged else learned))
    domain = Domain.from_attrs(data.attrs)
    # Sides that were only guessed to be open are no reason to run without data for them.
    span = float(np.ptp(data["time"].to_numpy()))
    followed = span > 0 and (learned is not None or duration <= span * (1 + 1e-9))
    if boundary is not None or not domain.has_open_side or followed:
        return data
    # Read as open, the box would end on the last node, one cell short of the period.
    data = read(source, box=box, boundary=domain.without_open_sides().boundaries)
    note = "With no boundary given and no frames to follow, the box was made periodic."
    return data.assign_attrs(notes=[*data.attrs["notes"], note])


def _not_fields() -> InputError:
    return InputError(
        "The initial state must be fields, such as the fields.zarr that `learn` writes, or a "
        "NetCDF file, or else tracks like those that the model was learned from."
    )
