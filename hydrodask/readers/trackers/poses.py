"""Tracks with named dimensions: from xarray, NetCDF or zarr, as movement writes, and SLEAP's."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from hydrodask.readers.arrays import read_arrays
from hydrodask.readers.columns import usual_role, vector_prefix
from hydrodask.readers.gridded.coordinates import coordinate_role
from hydrodask.readers.gridded.labelled import clock_values, dataset_of
from hydrodask.readers.recording import Format, Recording, Rows
from hydrodask.readers.trackers.exports import choose_body_part
from hydrodask.readers.units import tidy_unit

_CLOCKS = ("frame", "time")
_SLEAP_KEYS = {"tracks", "node_names"}


def _positions(recording: Recording) -> xr.DataArray | None:
    """A position that changes in time is a particle's, whereas a grid's x stays."""
    if (data := dataset_of(recording)) is None:
        return None
    clocks = [data[n] for n in (*data.variables, *data.dims) if usual_role(str(n)) in _CLOCKS]
    asked, moving = recording.options.columns.get("x"), []
    for name in map(str, (*data.variables, *data.dims)):
        timed = any(clock.ndim and set(clock.dims) <= set(data[name].dims) for clock in clocks)
        named = name == asked or coordinate_role(name) == "x" or data[name].attrs.get("axis") == "X"
        if recording.options.axes or (named and not timed):
            return None
        if timed and (named or usual_role(name) == "x" or vector_prefix(name) == ""):
            moving.append(data[name])
    return moving[0] if moving else None


def _read_labelled(recording: Recording) -> Iterator[Rows]:
    data, positions = dataset_of(recording), _positions(recording)
    assert data is not None and positions is not None
    recording.length_unit = tidy_unit(str(positions.attrs.get("units", "")))
    for dim in {"keypoints", "keypoint", "bodyparts"} & set(data.dims):
        parts = list(map(str, data[dim].values))
        data = data.isel({dim: parts.index(choose_body_part(recording, parts))}, drop=True)
    if "space" in data.coords:
        data = data.sortby("space")
    first = [dim for dim in data.dims if usual_role(str(dim)) in _CLOCKS]
    data = data.transpose(*first, ..., "space", missing_dims="ignore")
    arrays = {str(name): array for name, array in data.variables.items() if array.ndim}
    for name in [name for name in arrays if usual_role(name) == "time"]:
        values, unit = clock_values(data[name])
        recording.time_unit = unit or tidy_unit(str(data.attrs.get("time_unit", "")))
        arrays[name] = xr.Variable(data[name].dims, values)
    return read_arrays(recording, arrays | {"fps": np.array(data.attrs.get("fps") or 0, float)})


def _read_sleap(recording: Recording) -> Iterator[Rows]:
    """`tracks` is shaped (animals, axes, body parts, frames)."""
    recording.from_images, recording.length_unit = True, "px"
    parts, tracks = list(recording.container["node_names"].asstr()), recording.container["tracks"]
    if tracks.shape[1:3] not in ((2, len(parts)), (3, len(parts))):
        raise ValueError(f"tracks {tracks.shape} is not shaped (animals, axes, body parts, frames)")
    points = tracks[:, :, parts.index(choose_body_part(recording, parts))]
    axes = dict(zip("xyz", points.transpose(1, 2, 0), strict=False))
    return read_arrays(recording, axes | {"frame": np.arange(tracks.shape[3])})


LABELLED_TRACKS = Format("labelled tracks", lambda it: _positions(it) is not None, _read_labelled)
SLEAP = Format("a SLEAP analysis", lambda it: it.container.keys() >= _SLEAP_KEYS, _read_sleap)
