"""Recognises gridded sources and imports them into a field store."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path

import fsspec
import h5py
import xarray as xr
from dask.base import tokenize

from hydrodask import __version__
from hydrodask.errors import InputError
from hydrodask.readers.damage import damage_reported
from hydrodask.readers.gridded import openpiv
from hydrodask.readers.gridded.containers import open_arrays
from hydrodask.readers.gridded.conversion import convert
from hydrodask.readers.gridded.labelled import from_dataset, open_labelled
from hydrodask.readers.gridded.source import GridSource, parse_axes
from hydrodask.readers.gridded.unlabelled import from_arrays, holds_grid
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.series import largest_series
from hydrodask.storage import files
from hydrodask.storage.fields import append_fields
from hydrodask.storage.fingerprint import fingerprint, of_files
from hydrodask.storage.scratch import scratch_path
from hydrodask.storage.stores import check_output, is_current, open_store

# Local files or folders, the URL of a zarr group, or an object in memory.
Gridded = Sequence[Path] | str | xr.Dataset | xr.DataArray

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_CONTAINERS = (".npz", ".mat", ".h5", ".hdf5")


def recognise(source: Gridded, options: ReadOptions) -> bool:
    """Whether the source holds fields on a grid rather than particles."""
    return _kind(source, options) is not None


def read_gridded(
    source: Gridded,
    options: ReadOptions,
    *,
    out: str | PathLike[str] | None = None,
    axes: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Import the fields into `out` or a temporary store, unless it holds them already."""
    kind = _kind(source, options)
    if kind is None:
        raise InputError(f"{_label(source)} holds no fields on a grid. Read it as particles.")
    for name in sorted(options.given().keys() & {"angle_unit", "flip_angles", "table"}):
        option = name.replace("_", "-")
        raise InputError(f"{_label(source)} holds fields on a grid. Leave out --{option}.")
    order = None if axes is None else parse_axes(axes)
    given = options.given()
    with damage_reported(_label(source)), _opened(source, kind, options, order) as (grid, content):
        identity = fingerprint("gridded", __version__, content, given, order)
        path = scratch_path("fields.zarr", key=identity) if out is None else out
        if not is_current(path, identity):
            check_output(path, "fields")
            provenance = {"source": grid.label, "reader": kind, "options": given}
            append_fields(path, convert(grid, options, provenance), fingerprint=identity)
    return open_store(path)


def _kind(source: Gridded, options: ReadOptions) -> str | None:
    if isinstance(source, xr.Dataset | xr.DataArray):
        return None if "observation" in source.dims else "xarray"
    first = source if isinstance(source, str) else str(source[0])
    if isinstance(source, str) or source[0].is_dir():
        if any(files.exists(files.join(first, name)) for name in ("zarr.json", ".zgroup")):
            return "zarr"
        if isinstance(source, str):
            return None
    if _netcdf_files(source):
        return "NetCDF"
    if len(source) == 1 and source[0].suffix.lower() in _CONTAINERS:
        try:
            with damage_reported(source[0]):
                if _has_named_dimensions(source[0]):
                    return "NetCDF"
                return "arrays" if holds_grid(open_arrays(source[0]), options.columns) else None
        except InputError:
            # The particle readers say what is wrong with a damaged file.
            return None
    return "OpenPIV" if openpiv.holds_vectors(source, options.encoding) else None


def _netcdf_files(paths: Sequence[Path]) -> list[Path]:
    return largest_series(paths, _NETCDF)[0]


def _has_named_dimensions(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as file:
        return "_NCProperties" in file.attrs


@contextmanager
def _opened(
    source: Gridded, kind: str, options: ReadOptions, axes: tuple[str, ...] | None
) -> Iterator[tuple[GridSource, str]]:
    """The source, open for reading, and a token that changes when its content does."""
    label = _label(source)
    with ExitStack() as cleanup:
        if isinstance(source, xr.Dataset | xr.DataArray):
            dataset, content = source, tokenize(source)
        elif isinstance(source, str) or kind == "zarr":
            place = source if isinstance(source, str) else str(source[0])
            dataset = cleanup.enter_context(_open_dataset(label, [place], "zarr"))
            content = _tree_token(place)
        elif kind == "NetCDF":
            paths = _netcdf_files(source) or list(source)
            # Left to guess, xarray imports every plug-in, and that of Dedalus starts MPI.
            engine = "h5netcdf" if h5py.is_hdf5(paths[0]) else "scipy"
            dataset = cleanup.enter_context(_open_dataset(label, list(map(str, paths)), engine))
            content = of_files(paths)
        elif kind == "arrays":
            arrays = open_arrays(source[0])
            yield from_arrays(label, arrays, axes=axes, columns=options.columns), of_files(source)
            return
        else:
            series, _ = largest_series(source, openpiv.SUFFIXES)
            yield openpiv.from_openpiv(label, source, options), of_files(series)
            return
        yield from_dataset(label, dataset, axes=axes, columns=options.columns), content


def _open_dataset(label: str, paths: Sequence[str], engine: str) -> xr.Dataset:
    try:
        return open_labelled(paths, engine=engine)
    except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
        reason = str(error).strip().split("\n")[0][:200]
        raise InputError(
            f"{label} cannot be opened as fields with named dimensions ({reason}). If it is "
            "incomplete, copy it again; otherwise write it with xarray, as NetCDF-4 or zarr, "
            "with one grid for all files."
        ) from error


def _tree_token(place: str) -> str:
    filesystem, root = fsspec.core.url_to_fs(place)
    entries = filesystem.find(root, detail=True).items()
    stamps = ("size", "mtime", "ETag", "created")
    return tokenize(
        sorted((name, [str(info.get(key)) for key in stamps]) for name, info in entries)
    )


def _label(source: Gridded) -> str:
    if isinstance(source, xr.Dataset | xr.DataArray):
        return f"The xarray {type(source).__name__}"
    if isinstance(source, str):
        return source
    return str(source[0]) + (f" and {len(source) - 1} more" if len(source) > 1 else "")
