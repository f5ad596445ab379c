"""Particles in NumPy, MATLAB and HDF5 files: named arrays, a table, or a struct per frame."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import h5py
import numpy as np

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers import containers
from hydrodask.readers.arrays import component_axis, read_arrays, read_constants, rows_are_tracks
from hydrodask.readers.columns import listed, usual_role, vector_prefix
from hydrodask.readers.containers import NPY_START, PICKLE_ADVICE, arrays_in, cells_in
from hydrodask.readers.labels import natural_key
from hydrodask.readers.lazy import Items
from hydrodask.readers.recording import Format, Recording, Rows, vector_columns
from hydrodask.readers.tables.interpreting import table_rows
from hydrodask.readers.tables.pandas_hdf5 import pandas_rows
from hydrodask.readers.tables.table import array_table, position_names
from hydrodask.readers.trackers.pedestrians import BODY_HEIGHT

Struct = Mapping[str, Any]
# The path of a part that could hold the tracks, and the way to read it.
_Found = tuple[str, Callable[[], Iterator[Rows]]]


def _read_npy(recording: Recording) -> Iterator[Rows]:
    array = recording.container["u"]
    if array.dtype.hasobject:
        raise InputError(
            f"{recording.place} {PICKLE_ADVICE}. idtracker.ai also writes its trajectories as .h5 "
            "and CSV, and the array under its key 'trajectories' can be saved with np.save."
        )
    if array.shape and (array.dtype.names or len(array.shape) == 2):
        return table_rows(recording, array_table(recording.place, array))
    if component_axis(array.shape):
        return read_arrays(recording, {"trajectories": array})
    raise recording.error(
        f"expected an array shaped (frames, particles, axes) or (rows, "
        f"columns), but got {array.shape}. For a field on a grid, give --axes time,y,x."
    )


def _read_nested(recording: Recording) -> Iterator[Rows]:
    top, table = recording.container, recording.options.table
    if top and all(getattr(value, "dtype", None) == np.dtype(object) for value in top.values()):
        raise InputError(f"{recording.place} {PICKLE_ADVICE}.")
    if "trajectories" in top and "frames_per_second" in top:
        recording.format, recording.length_unit = "idtracker.ai trajectories", "px"
        recording.from_images = True
    found = dict(_layouts(recording, top, ""))
    # In DeepLabCut's file, --table would name a body part.
    if table is not None and "df_with_missing" not in top:
        wanted = f"/{table.strip('/')}/".replace(".", "/").replace("//", "/")
        paths = {path: f"{path}/".replace(".", "/") for path in found}
        inside = [path for path, plain in paths.items() if plain == wanted]
        found = {p: found[p] for p in inside or paths if paths[p].startswith(wanted)}
    # trackpy may keep a table for each frame.
    per_frame = found and all(re.fullmatch(r"/Frame_\d+", path) for path in found)
    if len(found) > 1 and not per_frame:
        raise recording.error(
            f"{listed([path or '/' for path in found])} could each hold the "
            "tracks. Choose one with --table NAME."
        )
    if not found:
        where = f"in {table!r}, " if table else ""
        objects = any(value is None for value in top.values())
        raise recording.error(
            f"found 0 sets of tracks, with no column for x {where}among "
            f"{listed(top)}. Name the arrays with --columns x=NAME,y=NAME, or the columns of a "
            "matrix with --columns frame=1,id=2,x=3,y=4. For fields on a grid, give --axes."
            + (" Export a MATLAB table with writetable." if objects else "")
        )
    if not per_frame and any(found):
        recording.note("Columns", f"The tracks are in {listed(found)} (--table).")
    read_constants(recording, arrays_in(top))
    for path in sorted(found, key=natural_key):
        yield from found[path]()


NPY = Format("a NumPy array", lambda recording: recording.start.startswith(NPY_START), _read_npy)
NESTED = Format(
    "named arrays", lambda found: found.container or h5py.is_hdf5(found.path), _read_nested
)


def _has_positions(recording: Recording, names: Iterable[str]) -> bool:
    asked = recording.options.columns.get("x")
    return any(n == asked or usual_role(n) == "x" or vector_prefix(n) == "" for n in names)


def _layouts(recording: Recording, struct: Struct, label: str) -> Iterator[_Found]:
    arrays, cells = arrays_in(struct), cells_in(struct)
    proper = [n for n, a in arrays.items() if len(a.shape) == 3 or vector_prefix(n) != ""]
    if _has_positions(recording, proper):
        yield label, partial(read_arrays, recording, arrays)
    elif _has_positions(recording, cells):
        yield label, partial(_read_structs, recording, _by_frame(cells, arrays))
    if _has_positions(recording, [*proper, *cells]) and not recording.options.table:
        return
    for name, value in struct.items():
        path = f"{label}/{name}"
        if isinstance(value, dict):
            yield from _layouts(recording, value, path)
        elif isinstance(value, h5py.Group) and name != "_Frames_Cache":
            yield path, partial(pandas_rows, recording, value)
        elif isinstance(value, Items) and len(value) and isinstance(value[0], dict):
            if _has_positions(recording, value[0]):
                yield path, partial(_read_structs, recording, value)
        elif name in cells:
            filled = (cell for cell in value if np.prod(getattr(cell, "shape", 0)))
            if names := _column_names(recording, struct, next((c.shape[-1] for c in filled), 0)):
                frames = Items(len(value), partial(_split_matrix, value, names))
                yield path, partial(_read_structs, recording, frames)
        elif name in arrays:
            yield from _array_layout(recording, struct, value, path)


def _array_layout(recording: Recording, struct: Struct, array: Any, path: str) -> Iterator[_Found]:
    chosen = path.strip("/") == (recording.options.table or "").strip("/")
    if array.dtype.names:
        if chosen or _has_positions(recording, array.dtype.names):
            yield path, partial(_read_table, recording, array, None, path)
    elif chosen and component_axis(array.shape):
        yield path, partial(read_arrays, recording, {"positions": array})
    elif len(array.shape) == 2 and min(array.shape) > 1:
        names = _listed_names(struct, array.shape[1])
        if not names and (names := _listed_names(struct, array.shape[0])):
            array = array[...].T
        if chosen or _column_names(recording, struct, array.shape[1]):
            yield path, partial(_read_table, recording, array, names, path)


def _read_table(
    recording: Recording, array: Any, names: list[str] | None, path: str
) -> Iterator[Rows]:
    if isinstance(array, h5py.Dataset):
        read_constants(recording, containers.numeric_attributes(array))
        if path == "/trajectory" and "fps" in array.attrs:
            recording.format, recording.flat_because = "Jülich pedestrian HDF5", BODY_HEIGHT
            unit = re.search(r"\[(c?m)\]", containers.text_attribute(array, "x"))
            recording.length_unit = unit[1] if unit else "m"
    return table_rows(recording, array_table(f"{recording.place}, {path}", array, names))


def _listed_names(struct: Struct, width: int) -> list[str] | None:
    """A list of as many strings as there are columns."""
    for value in struct.values():
        names = re.split(r"\s*[,;\t]\s*|\s+(?![(\[])", value) if isinstance(value, str) else value
        fits = isinstance(names, Sequence) and len(names) == width > 1
        if fits and all(isinstance(name, str) for name in names):
            return list(names)
    return None


def _column_names(recording: Recording, struct: Struct, width: int) -> list[str] | None:
    """The file's names for so many columns; else their positions, if --columns gives such."""
    asked = [int(each) for each in recording.options.columns.values() if each and each.isdecimal()]
    numbered = position_names(width) if asked and max(asked) <= width else None
    return _listed_names(struct, width) or numbered


def _split_matrix(matrices: Items, names: list[str], index: int) -> Struct:
    values = matrices[index][...]
    return dict(zip(names, values.T, strict=True)) if values.size else {}


def _by_frame(cells: Mapping[str, Items], arrays: Struct) -> Items:
    """Structs from cell arrays such as x{k} and y{k}, and vectors such as t(k)."""
    size = max(map(len, cells.values()))
    fields: dict[str, Any] = {name: cell for name, cell in cells.items() if len(cell) == size}
    for name, array in arrays.items():
        if sorted(array.shape) == [1, size]:
            fields[name] = array[...].reshape(size, 1)
    return Items(size, lambda index: {name: field[index] for name, field in fields.items()})


def _read_structs(recording: Recording, structs: Items) -> Iterator[Rows]:
    """Each struct is a frame, unless its own frame or time advances: then it is a track."""
    by_column = _vectors_are_columns(structs)
    by_position = str(recording.options.columns.get("x")).isdecimal()
    tracks: bool | None = None
    opening: list[Rows] = []
    for index, struct in enumerate(structs):
        place = f"{recording.place}, element {index + 1}"
        columns = _columns(struct, by_column)
        if "firstframe" in columns and "x" in columns:  # Ctrax and JAABA's tracks
            columns["frame"] = columns["firstframe"][0] + np.arange(columns["x"].size)
        if not (_has_positions(recording, columns) or (columns and by_position)):
            continue
        rows = recording.pick(columns, place=place)
        size = rows["x"].size
        for role, values in rows.items():
            if values.size != size and (values.size != 1 or role in AXES):
                raise InputError(
                    f"{place}: x has {size} values but {role} has {values.size}. Save them "
                    f"equally long, or leave it out with --columns {role}=none."
                )
        rows = {role: np.broadcast_to(values, size) for role, values in rows.items()}
        clock = rows.get("frame", rows.get("time"))
        if tracks is None and size > 1:
            tracks = clock is not None and bool(np.ptp(clock) > 0)
            recording.note("Columns", f"Each element is one {'track' if tracks else 'frame'}.")
            if tracks and recording.interval is None:
                read_constants(recording, arrays_in(struct))
        if clock is None:
            if "y" in rows and len(opening) < 2:
                opening.append(rows)
                _warn_of_tracks(recording, opening)
            rows["frame"] = np.full(size, index)
        elif tracks and "id" not in rows and "id" not in recording.options.columns:
            rows["id"] = np.full(size, index)
        yield rows


def _warn_of_tracks(recording: Recording, elements: Sequence[Rows]) -> None:
    size = min(len(rows["x"]) for rows in elements)
    if rows_are_tracks(*(np.array([rows[axis][:size] for rows in elements]) for axis in "xy")):
        recording.warn(
            "each element is read as one frame, but its points line up like "
            "one track. If it is a track, add a field `frame` with the frame of each point."
        )


def _vectors_are_columns(structs: Items) -> bool:
    """Whether positions are stored (axes, particles). A frame of two particles cannot tell."""
    for struct in structs:
        shapes = [a.shape for n, a in arrays_in(struct).items() if vector_prefix(n) == ""]
        if not shapes:
            return False
        if max(shapes[0]) > 3:
            return bool(shapes[0][1] > 3)
    return False


def _columns(struct: Struct, by_column: bool) -> Rows:
    columns: Rows = {}
    for name, array in arrays_in(struct).items():
        values, prefix = array[...], vector_prefix(name)
        vectors = values.T if by_column else values
        if prefix is not None and values.ndim == 2 and vectors.shape[1] in (2, 3) and values.size:
            columns |= vector_columns(prefix, vectors)
        elif values.size:
            columns[name] = values.ravel()
    return columns
