"""Particles in MATLAB files: named arrays, a matrix with named columns, or a struct per frame."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.arrays import VECTOR_NAMES, read_arrays, read_constants, rows_are_tracks
from hydrodask.readers.columns import choose_columns, listed, usual_role
from hydrodask.readers.matlab_values import Items, open_matlab
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording, Rows, vector_columns
from hydrodask.readers.tables.interpreting import table_rows
from hydrodask.readers.tables.table import array_table, position_names

Struct = Mapping[str, Any]
_Found = tuple[str, Callable[[], Iterator[Rows]]]


def read_matlab(recording: Recording, path: Path, options: ReadOptions) -> Iterator[Rows]:
    with open_matlab(path) as variables:
        read_constants(recording, _arrays(variables))
        found = dict(_layouts(recording, variables, "", options))
        if options.table is not None:
            found = {
                n: read for n, read in found.items() if f"{n}.".startswith(f"{options.table}.")
            }
        if len(found) > 1:
            raise InputError(
                f"{path}: {listed([name or 'the top level' for name in found])} could each hold "
                "the tracks. Choose one with --table NAME."
            )
        if not found:
            objects = (
                " MATLAB tables and other objects cannot be read: export them with writetable."
                if any(value is None for value in variables.values())
                else ""
            )
            raise InputError(
                f"{path}: found no tracks among {listed(list(variables))}. Expected arrays x and "
                "y, a struct per frame, or a matrix whose columns are named by a cell array or, "
                f"by position, with --columns frame=1,id=2,x=3,y=4.{objects}"
            )
        name, read = found.popitem()
        if name:
            recording.note(f"The tracks are in the variable {name!r}.")
        yield from read()


def _arrays(struct: Struct) -> dict[str, Any]:
    return {name: value for name, value in struct.items() if hasattr(value, "shape")}


def _has_positions(struct: Struct, options: ReadOptions) -> bool:
    return any(
        name == options.columns.get("x")
        or usual_role(name) == "x"
        or name.lower() in VECTOR_NAMES[""]
        for name in struct
    )


def _layouts(
    recording: Recording, struct: Struct, label: str, options: ReadOptions
) -> Iterator[_Found]:
    """Each part of a struct that could be the tracks, with the way to read it."""
    arrays = _arrays(struct)
    cells = {
        n: v
        for n, v in struct.items()
        if isinstance(v, Items) and len(v) and hasattr(v[0], "shape")
    }
    proper = {
        n: a for n, a in arrays.items() if len(a.shape) == 3 or n.lower() not in VECTOR_NAMES[""]
    }
    if _has_positions(proper, options):
        yield label, partial(read_arrays, recording, arrays, options)
        return
    if _has_positions(cells, options):
        yield label, partial(_read_structs, recording, _by_frame(cells, arrays), options)
        return
    for name, value in struct.items():
        path = f"{label}.{name}".lstrip(".")
        if isinstance(value, dict):
            yield from _layouts(recording, value, path, options)
        elif isinstance(value, Items) and len(value) and isinstance(value[0], dict):
            if _has_positions(value[0], options):
                yield path, partial(_read_structs, recording, value, options)
        elif name in cells:
            width = next(
                (cell.shape[-1] for cell in value if np.prod(getattr(cell, "shape", 0))), 0
            )
            if names := _column_names(struct, width, options):
                frames = Items(len(value), partial(_split_matrix, value, names))
                yield path, partial(_read_structs, recording, frames, options)
        elif name in arrays and len(value.shape) == 2 and min(value.shape) > 1:
            yield from _matrix_layout(recording, struct, name, path, options)


def _matrix_layout(
    recording: Recording, struct: Struct, name: str, path: str, options: ReadOptions
) -> Iterator[_Found]:
    matrix = struct[name]
    names = _column_names(struct, matrix.shape[1], ReadOptions())
    if not names and (names := _column_names(struct, matrix.shape[0], ReadOptions())):
        matrix = matrix[0 : matrix.shape[0]].T
    if names or _column_names(struct, matrix.shape[1], options):
        table = array_table(f"{recording.place}, {path}", matrix, names)
        yield path, partial(table_rows, recording, table, options)


def _column_names(struct: Struct, width: int, options: ReadOptions) -> list[str] | None:
    """A list of as many strings as there are columns; else positions, if --columns gives them."""
    for value in struct.values():
        names = re.split(r"\s*[,;\t]\s*|\s+(?![(\[])", value) if isinstance(value, str) else value
        fits = isinstance(names, Sequence) and len(names) == width > 1
        if fits and all(isinstance(name, str) for name in names):
            return list(names)
    positions = [
        int(source) for source in options.columns.values() if source and source.isdecimal()
    ]
    return position_names(width) if positions and max(positions) <= width else None


def _split_matrix(matrices: Items, names: list[str], index: int) -> Struct:
    matrix = matrices[index]
    values = np.asarray(matrix[0 : matrix.shape[0]])
    return dict(zip(names, values.T, strict=True)) if values.size else {}


def _by_frame(cells: Mapping[str, Items], arrays: Struct) -> Items:
    """Structs from cell arrays such as x{k} and y{k}, and vectors such as t(k)."""
    size = max(map(len, cells.values()))
    fields: dict[str, Any] = {name: cell for name, cell in cells.items() if len(cell) == size}
    for name, array in arrays.items():
        if sorted(array.shape) == [1, size]:
            fields[name] = np.asarray(array[0 : array.shape[0]]).reshape(size, 1)
    return Items(size, lambda index: {name: field[index] for name, field in fields.items()})


def _read_structs(recording: Recording, structs: Items, options: ReadOptions) -> Iterator[Rows]:
    """Each struct is a frame, unless its own frame or time advances: then it is a track."""
    by_column = _vectors_are_columns(structs)
    tracks: bool | None = None
    opening: list[Rows] = []
    for index, struct in enumerate(structs):
        place = f"{recording.place}, element {index + 1}"
        columns = _columns(struct, by_column)
        if "firstframe" in columns and "x" in columns:  # Ctrax and JAABA's tracks
            columns["frame"] = columns["firstframe"][0] + np.arange(columns["x"].size)
        if not any(values.size > 1 or usual_role(name) == "x" for name, values in columns.items()):
            continue
        names = list(columns)
        if not _has_positions(columns, options) and not options.columns.get("x"):
            continue
        selection = choose_columns(names, options.columns, place=place, timed=False)
        recording.adopt(selection)
        rows = {role: columns[names[i]] for role, i in selection.indices.items()}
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
            recording.note(f"Each element is one {'track' if tracks else 'frame'}.")
            if tracks and recording.interval is None:
                read_constants(recording, _arrays(struct))
        if clock is None and "y" in rows and len(opening) < 2:
            opening.append(rows)
            if len(opening) == 2:
                _warn_of_tracks(recording, opening)
        if clock is None:
            rows["frame"] = np.full(size, index)
        elif tracks and "id" not in rows and "id" not in options.columns:
            rows["id"] = np.full(size, index)
        yield rows


def _warn_of_tracks(recording: Recording, elements: Sequence[Rows]) -> None:
    size = min(len(rows["x"]) for rows in elements)
    if rows_are_tracks(*(np.array([rows[axis][:size] for rows in elements]) for axis in "xy")):
        recording.warn(
            f"{recording.place}: each element is read as one frame, but its points line up like "
            "one track. If it is a track, add a field `frame` with the frame of each point."
        )


def _vector_prefix(name: str) -> str | None:
    return next((prefix for prefix, words in VECTOR_NAMES.items() if name.lower() in words), None)


def _vectors_are_columns(structs: Items) -> bool:
    """Whether positions are stored (axes, particles). A frame of two particles cannot tell."""
    for struct in structs:
        shapes = [a.shape for n, a in _arrays(struct).items() if _vector_prefix(n) == ""]
        if not shapes:
            return False
        if max(shapes[0]) > 3:
            return bool(shapes[0][1] > 3)
    return False


def _columns(struct: Struct, by_column: bool) -> Rows:
    columns: Rows = {}
    for name, array in _arrays(struct).items():
        values = np.asarray(array[0 : array.shape[0]])
        prefix = _vector_prefix(name)
        vectors = values.T if by_column else values
        if prefix is not None and values.ndim == 2 and vectors.shape[1] in (2, 3) and values.size:
            columns |= vector_columns(prefix, vectors)
        elif values.size:
            columns[name] = values.ravel()
    return columns
