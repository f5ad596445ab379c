"""`read`: any source of particles or fields as a lazy dataset."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import xarray as xr

from hydrodask.domain import BoundaryLike, BoxLike
from hydrodask.errors import InputError
from hydrodask.readers.columns import ColumnsLike, check_particle_columns
from hydrodask.readers.damage import damage_reported
from hydrodask.readers.formats import expand, find_files, open_recording
from hydrodask.readers.gridded.reading import read_gridded, recognise
from hydrodask.readers.importing import import_recording
from hydrodask.readers.options import MissingLike, ReadOptions
from hydrodask.readers.own_stores import store_recording
from hydrodask.readers.recording import Recording
from hydrodask.readers.tables.data_frames import frame_table, is_data_frame
from hydrodask.readers.tables.interpreting import table_rows
from hydrodask.readers.trackers.idtracker import attributes_file
from hydrodask.readers.video.footage import is_video
from hydrodask.storage.files import is_remote, locate
from hydrodask.storage.fingerprint import of_files, stage_key
from hydrodask.storage.particles import as_particle_store
from hydrodask.storage.scratch import scratch_path
from hydrodask.storage.stores import check_output, is_current, open_store, store_kind


def read(
    source: Any,
    *,
    out: str | PathLike[str] | None = None,
    fps: float | None = None,
    dt: float | None = None,
    scale: float | None = None,
    columns: ColumnsLike | None = None,
    box: BoxLike | None = None,
    boundary: BoundaryLike | None = None,
    angle_unit: str | None = None,
    flip_angles: bool = False,
    y_down: bool = False,
    length_unit: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    table: str | None = None,
    axes: str | Sequence[str] | None = None,
    missing: MissingLike | None = None,
) -> xr.Dataset:
    """Particles or fields from a file, folder, pattern, list of files, data frame or xarray object.

    The format is recognised from the content. The data stream into the store `out`, or into a
    temporary one, and an unchanged source is not read twice. One of hydrodask's own stores opens in
    place, unless options convert it. The attributes `notes` and `warnings` say what was assumed.

    fps, dt: the frame rate or the time per frame; for step-numbered dumps, dt is per step.
    scale: length per unit of the file. `box` is in scaled lengths.
    columns: {role: name or position from 1}, or "x=A,y=B". None leaves a role out, and a new name
        keeps any other numeric column. For gridded fields it renames, as in "rho=NAME".
    angle_unit: "radians" or "degrees".
    flip_angles: the file's angles run from its x away from its y.
    y_down: the file's y points down, as in an image. Mirroring it flips chirality.
    length_unit, time_unit: labels for the results; they convert nothing.
    encoding: the code page of a text file that is neither Unicode nor cp1252.
    table: the sheet, HDF5 key, MATLAB variable or DeepLabCut body part, where there are several.
    axes: the order of a gridded array's axes, such as "time,y,x", where their lengths do not tell.
    missing: the numbers that stand for no value, or "none". By default, marks such as -999 that
        lie far from all other values do.
    """
    options = ReadOptions.parse(
        fps=fps,
        dt=dt,
        scale=scale,
        columns=columns,
        box=box,
        boundary=boundary,
        angle_unit=angle_unit,
        flip_angles=flip_angles,
        y_down=y_down,
        length_unit=length_unit,
        time_unit=time_unit,
        encoding=encoding,
        table=table,
        missing=missing,
    )
    _, importer = _route(source, options, axes)
    return importer(out=None if out is None else fspath(out))


def kind_of(source: Any, *, axes: str | Sequence[str] | None = None, **options: Any) -> str:
    """Whether `read` would give "particles" or "fields", found without importing anything."""
    return _route(source, ReadOptions.parse(**options), axes)[0]


def _route(
    source: Any, options: ReadOptions, axes: str | Sequence[str] | None
) -> tuple[str, Callable[..., xr.Dataset]]:
    """The kind of a source, and the function that imports it into `out`."""
    if is_data_frame(source):
        recording = Recording("the data frame", "a table")
        recording.chunks = table_rows(recording, frame_table(recording.place, source), options)
        return "particles", partial(_import, recording, options, uuid.uuid4().hex)
    if isinstance(source, xr.Dataset | xr.DataArray):
        if recognise(source, options):
            return "fields", partial(read_gridded, source, options, axes=axes)
        return "particles", partial(_read_own, source, "the dataset", options)

    names = _names(source)
    if len(names) == 1 and (kind := store_kind(names[0])):
        return kind, partial(_read_own, open_store(names[0]), names[0], options)
    if remote := next(filter(is_remote, names), None):
        if len(names) == 1 and recognise(remote, options):
            return "fields", partial(read_gridded, remote, options, axes=axes)
        raise InputError(f"{remote}: only zarr stores are read from a URL. Download it first.")

    place = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
    paths = expand(names)
    with damage_reported(place):
        if recognise(paths, options):
            return "fields", partial(read_gridded, paths, options, axes=axes)
    if is_video(paths):
        return "particles", partial(_track, paths, options)
    files = find_files(paths)
    content = of_files([*files, *filter(None, map(attributes_file, files[:1]))])
    return "particles", partial(_import, open_recording(place, files, options), options, content)


def _names(source: Any) -> list[str]:
    names = list(source) if isinstance(source, list | tuple) else [source]
    if not names or not all(isinstance(name, str | PathLike) and fspath(name) for name in names):
        raise InputError(
            "Expected a path, a list of paths, a pandas or Dask data frame or an xarray object, "
            f"but got {type(source).__name__} {str(source)[:40]!r}. Save arrays with np.savez."
        )
    return [fspath(name) for name in names]


def _read_own(dataset: Any, place: str, options: ReadOptions, *, out: str | None) -> xr.Dataset:
    """One of our own datasets as it is, or a converted copy if any option is given."""
    store = as_particle_store(dataset) if "observation" in dataset.dims else None
    if not options.given():
        return dataset if store is None else store.dataset()
    if out is not None and locate(out) == (locate(place) if store is None else store.path):
        raise InputError(f"{out} is both the source and the output. Give another --out.")
    if store is None:
        return read_gridded(dataset, options, out=out)
    return _import(store_recording(store, place, options), options, store.state(), out=out)


def _track(paths: list[Path], options: ReadOptions, *, out: str | None) -> xr.Dataset:
    from hydrodask.readers.video.tracking import track

    given = options.given()
    given.pop("y_down", None)  # Pictures are always turned so that y points up.
    if unfit := sorted(
        given.keys() & {"columns", "angle_unit", "flip_angles", "encoding", "table"}
    ):
        raise InputError(
            f"{paths[0]} is video, to which --{unfit[0].replace('_', '-')} does not apply."
        )
    return track(paths, out=out, **given)


def _import(
    recording: Recording, options: ReadOptions, content: str, *, out: str | None
) -> xr.Dataset:
    check_particle_columns(options.columns)
    identity = stage_key(__name__, content, options)
    path = scratch_path("particles.zarr", key=identity) if out is None else out
    if not is_current(path, identity):
        check_output(path, "particles")
        import_recording(recording, path, options, fingerprint=identity)
    return open_store(path)
