"""`read`: any source of particles or fields as a lazy dataset."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import xarray as xr
from dask.base import tokenize

from hydrodask.domain import BoundaryLike, BoxLike
from hydrodask.errors import InputError
from hydrodask.readers.columns import ColumnsLike
from hydrodask.readers.formats import expand, identify
from hydrodask.readers.gridded.labelled import LABELLED, is_zarr, open_labelled
from hydrodask.readers.gridded.piv import holds_vectors
from hydrodask.readers.importing import import_source
from hydrodask.readers.options import MissingLike, ReadOptions
from hydrodask.readers.own_stores import store_rows
from hydrodask.readers.recording import Format, Recording
from hydrodask.readers.tables.data_frames import frame_table, is_data_frame
from hydrodask.readers.tables.interpreting import table_format
from hydrodask.readers.trackers.idtracker import attributes_file
from hydrodask.readers.trackers.poses import LABELLED_TRACKS
from hydrodask.readers.video.footage import is_video
from hydrodask.storage.files import is_remote, locate
from hydrodask.storage.fingerprint import of_files
from hydrodask.storage.particles import as_particle_store
from hydrodask.storage.stores import open_store, store_kind

_Importer = Callable[..., xr.Dataset]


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
    remove_drift: bool = False,
) -> xr.Dataset:
    """Particles or fields from a file, folder, pattern, list of files, data frame or xarray object.

    The format is recognised from the content. The data stream into the store `out`, or into a
    temporary one, and an unchanged source is not read twice. One of hydrodask's own stores opens in
    place, unless options convert it. The attributes `notes` and `warnings` say what was assumed,
    and `provenance["decisions"]` holds the notes by topic.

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
    remove_drift: subtract the mean step of the tracks from each frame to the next.
    """
    options = ReadOptions.among(locals())
    with ExitStack() as cleanup:
        return _route(source, options, cleanup)[1](out=out)


def kind_of(source: Any, **options: Any) -> str:
    """Whether `read` would give "particles" or "fields", found without importing anything."""
    with ExitStack() as cleanup:
        return _route(source, ReadOptions.parse(**options), cleanup)[0]


def is_footage(source: Any) -> bool:
    """Whether `read` would track the source, as a video."""
    names = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(n, str | PathLike) and not is_remote(fspath(n)) for n in names):
        return False
    paths = expand(names)
    # PIV programs write their vectors beside the images.
    return is_video(paths) and not holds_vectors(Recording("", ReadOptions(), paths))


def _route(source: Any, options: ReadOptions, cleanup: ExitStack) -> tuple[str, _Importer]:
    """The kind of a source, and the function that imports it into `out`."""
    if is_data_frame(source):
        recording = Recording("the data frame", options, [Path()])
        form = table_format("a table", bool, lambda *_: frame_table(source))
        return form.kind, partial(import_source, form, recording, uuid.uuid4().hex)
    if isinstance(source, xr.Dataset | xr.DataArray):
        if {"observation", "count"} <= {*source.dims, *getattr(source, "variables", ())}:
            return "particles", partial(_read_own, source, "the dataset", options)
        return _route_dataset(source, f"The xarray {type(source).__name__}", options)

    names = _names(source)
    place = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
    if len(names) == 1 and (kind := store_kind(place)):
        return kind, partial(_read_own, open_store(place), place, options)
    if remote := next(filter(is_remote, names), None):
        if len(names) > 1 or not is_zarr(remote):
            raise InputError(f"{remote}: only zarr stores are read from a URL. Download it first.")
        dataset = cleanup.enter_context(open_labelled(remote, names, "zarr"))
        return _route_dataset(dataset, remote, options, of_files(names))
    if is_footage(names):
        return "particles", partial(read_footage, names, options)
    form, recording = identify(place, expand(names), options, cleanup)
    content = of_files([*recording.paths, *filter(None, [attributes_file(recording.path)])])
    return form.kind, partial(import_source, form, recording, content)


def _route_dataset(
    dataset: xr.Dataset | xr.DataArray, place: str, options: ReadOptions, content: str = ""
) -> tuple[str, _Importer]:
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name=dataset.name or "u").assign_attrs(dataset.attrs)
    recording = Recording(place, options, dataset=dataset)
    form = LABELLED_TRACKS if LABELLED_TRACKS.matches(recording) else LABELLED
    return form.kind, partial(import_source, form, recording, content or tokenize(dataset))


def _names(source: Any) -> list[str]:
    names = list(source) if isinstance(source, list | tuple) else [source]
    if not names or not all(isinstance(name, str | PathLike) and fspath(name) for name in names):
        raise InputError(
            "Expected a path, a list of paths, a pandas or Dask data frame or an xarray object, "
            f"but got {type(source).__name__} {str(source)[:40]!r}. Save arrays with np.savez."
        )
    return [fspath(name) for name in names]


def _read_own(dataset: Any, place: str, options: ReadOptions, *, out: Any) -> xr.Dataset:
    """One of our own datasets as it is, or a converted copy if any option is given."""
    store = as_particle_store(dataset) if "observation" in dataset.dims else None
    if not options.given():
        return dataset if store is None else store.dataset()
    if out is not None and locate(out) == (locate(place) if store is None else store.path):
        raise InputError(f"{out} is both the source and the output. Give another --out.")
    if store is None:
        return _route_dataset(dataset, place, options, of_files([place]))[1](out=out)
    name = "a store of particles, whose own notes still apply"
    form = Format(name, bool, partial(store_rows, store))
    return import_source(form, Recording(place, options), store.state(), out=out)


def read_footage(source: Any, options: ReadOptions, **tracking: Any) -> xr.Dataset:
    from hydrodask.readers.video.tracking import track

    unfit = ("columns", "angle_unit", "flip_angles", "encoding", "table", "axes", "missing")
    options.refuse(unfit, "The source is video")
    given = options.given()
    given.pop("y_down", None)  # Pictures are always turned so that y points up.
    return track(source, **given, **tracking)
