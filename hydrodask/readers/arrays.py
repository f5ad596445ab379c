"""Particles held in named arrays, as .npz, .mat and HDF5 files hold them."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from hydrodask.domain import AXES, parse_box
from hydrodask.errors import InputError
from hydrodask.readers.columns import ROLES, listed, plain_name, usual_role, vector_prefix
from hydrodask.readers.damage import check_limit
from hydrodask.readers.lazy import Lazy
from hydrodask.readers.recording import CHUNK_ROWS, Recording, Rows

# Anything with .shape, .dtype and slicing along its first axis, so that it can stay on disk.
Arrays = Mapping[str, Any]

MAX_CELLS = 10**11
MAX_ROW_CELLS = 2 * 10**8
_FEWEST_STEPS = 10
_RATES = ("fps", "framerate", "framespersecond")


def read_arrays(recording: Recording, arrays: Arrays) -> Iterator[Rows]:
    """Rows from matrices shaped (frames, particles), or from equally long vectors."""
    options = recording.options
    read_constants(recording, arrays)
    named = {name: array for name, array in _split_vectors(arrays).items() if array.shape}
    # MATLAB stores a parameter, such as the duration T, as a matrix of one value.
    if any(usual_role(name) == "x" and min(array.shape) > 1 for name, array in named.items()):
        asked = options.columns.values()
        named = {n: a for n, a in named.items() if math.prod(a.shape) != 1 or n in asked}
    shapes = {array.shape for name, array in named.items() if usual_role(name) == "x"}
    # An array of another shape cannot be a missing y, so it does not stand in the way of 1D data.
    likely = {n: a for n, a in named.items() if usual_role(n) or a.shape in shapes}
    chosen = recording.pick(named if options.columns or not likely else likely)
    shape = chosen["x"].shape
    check_size(recording.place, shape)
    # MATLAB's vectors may be rows or columns, in one file.
    fitting = (shape, shape[::-1]) if "id" in chosen else (shape,)
    vector = len(shape) == 1 or (len(shape) == 2 and 1 in shape)
    if vector and all(array.shape in fitting for array in chosen.values()):
        yield from _long_form(recording, chosen)
    elif len(shape) == 2:
        yield from _matrices(recording, chosen, numbered="id" not in options.columns)
    else:
        raise recording.error(
            f"expected x shaped (frames, particles), or columns of one length, "
            f"but got {', '.join(f'{role} {array.shape}' for role, array in chosen.items())}. "
            "Save the arrays in one of those layouts."
        )


def check_size(place: str, shape: tuple[int, ...]) -> None:
    remedy = "Split the record into several files."
    check_limit(place, math.prod(shape), MAX_CELLS, "values in one array", remedy)
    check_limit(place, math.prod(shape[1:]), MAX_ROW_CELLS, "values in one frame", remedy)


def row_slices(shape: tuple[int, ...]) -> Iterator[slice]:
    """Ranges of the first axis that each hold about one chunk of values."""
    step = max(1, CHUNK_ROWS // max(1, math.prod(shape[1:])))
    for start in range(0, shape[0], step):
        yield slice(start, min(start + step, shape[0]))


def _whole(array: Any) -> np.ndarray:
    return np.ravel(array[...])


def read_constants(recording: Recording, arrays: Arrays) -> None:
    for name, array in arrays.items():
        plain, size = plain_name(name), math.prod(array.shape)
        if array.dtype.kind not in "fiu":
            continue
        if size == 1 and plain in (*_RATES, "dt") and 0 < (value := _whole(array)[0]) < np.inf:
            recording.interval = float(value if plain == "dt" else 1 / value)
            recording.interval_unit = "" if plain == "dt" else "s"
            if plain == "dt":
                recording.note(
                    "Time",
                    f"Unless there are times, the file's {name!r} is the time between stored "
                    "frames. If it is the integration step, give the former with --dt.",
                )
        elif plain == "box" and array.shape in ((1, 2), (2, 2), (3, 2), (4,), (6,)):
            try:
                recording.bounds = parse_box(_whole(array).tolist())
                text = f"The box is the file's {name!r}, read as X0, X1, Y0, Y1."
            except InputError:
                text = f"The file's {name!r} is not X0, X1, Y0, Y1, so it is not used."
            recording.note("Box", text)


def component_axis(shape: tuple[int, ...]) -> int | None:
    """Where x, y, z run in an array of vectors: last, or in the middle as MATLAB users like."""
    if len(shape) != 3:
        return None
    return 2 if shape[2] <= 3 else 1 if shape[1] in (2, 3) else None


def rows_are_tracks(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether steps along the rows of these matrices are far shorter than those across them."""
    with np.errstate(invalid="ignore"):
        lengths = [np.hypot(*np.diff(np.array([x, y], float), axis=axis)) for axis in (1, 2)]
    across, along = (length[np.isfinite(length)] for length in lengths)
    # The upper quartile, because particles that start on a lattice are neighbours at first.
    enough = min(across.size, along.size) >= _FEWEST_STEPS
    return enough and bool(5 * np.quantile(along, 0.75) < np.median(across))


def _frame_axis(recording: Recording, chosen: Arrays, clocks: list[int]) -> int:
    shape = chosen["x"].shape
    if shape[0] != shape[1] and clocks and math.prod(shape) not in clocks:
        return int(shape[1] in clocks and shape[0] not in clocks)
    # A matrix of times or a vector of ids is taken as it stands.
    plain = all((a.shape == shape) != (role in ("frame", "time")) for role, a in chosen.items())
    if not (plain and "y" in chosen and shape[0] > 1):
        return 0
    rows = slice(0, max(2, next(row_slices(shape)).stop))
    x, y = (np.asarray(chosen[axis][rows]) for axis in "xy")
    if x.dtype.kind + y.dtype.kind != "ff" or not rows_are_tracks(x, y):
        return 0
    recording.warn(
        "each row of x and y is taken as one particle, because the rows form "
        "continuous tracks and the columns do not. To settle it, save the data as a table."
    )
    return 1


def _split_vectors(arrays: Arrays) -> dict[str, Any]:
    split, roles = {}, set(map(usual_role, arrays))
    for name, array in arrays.items():
        prefix, along = vector_prefix(name), component_axis(array.shape)
        if prefix is None or along is None or prefix + "x" in roles:
            split[name] = array
            continue
        shape = (array.shape[0], array.shape[3 - along])
        for index, axis in enumerate(AXES[: array.shape[along]]):
            load = partial(_component, array, index, along)
            split[prefix + axis] = Lazy(shape, array.dtype, load)
    return split


def _component(vectors: Any, index: int, along: int, rows: slice) -> np.ndarray:
    return np.asarray(vectors[rows]).take(index, along)


def _long_form(recording: Recording, chosen: Arrays) -> Iterator[Rows]:
    if not chosen.keys() & {"frame", "time"}:
        raise recording.error(
            f"no array for frame or time beside {listed(chosen)}. "
            "Name it with --columns frame=NAME or time=NAME."
        )
    columns = {role: _whole(a) if a.shape[0] == 1 else a for role, a in chosen.items()}
    for rows in row_slices(columns["x"].shape):
        yield {role: np.asarray(column[rows]).ravel() for role, column in columns.items()}


def _matrices(recording: Recording, chosen: Arrays, *, numbered: bool) -> Iterator[Rows]:
    shape = chosen["x"].shape
    clocks = [math.prod(chosen[role].shape) for role in ("frame", "time") if role in chosen]
    frame_axis = _frame_axis(recording, chosen, clocks)
    layout = "(particles, frames)" if frame_axis else "(frames, particles)"
    recording.note("Columns", f"The arrays are shaped {layout} = {shape}.")
    vectors = {}
    if not clocks:
        vectors["frame"] = (frame_axis, np.arange(shape[frame_axis]))
    if numbered and "id" not in chosen:
        vectors["id"] = (1 - frame_axis, np.arange(shape[1 - frame_axis]))
    for role, array in chosen.items():
        if array.shape == shape:
            continue
        axis = frame_axis if role in ("frame", "time") else 1 - frame_axis
        may_be_vector = role in ("frame", "time", "id", "species") or role not in ROLES
        if not (may_be_vector and array.shape in ((size := shape[axis],), (size, 1), (1, size))):
            raise recording.error(
                f"x is shaped {layout} = {shape}, which {role}, shaped {array.shape}, does not "
                f"fit. Save them with matching shapes, or leave it out with --columns {role}=none."
            )
        vectors[role] = (axis, _whole(array))
    for rows in row_slices(shape):
        chunk = {r: np.asarray(a[rows]).ravel() for r, a in chosen.items() if r not in vectors}
        count = rows.stop - rows.start
        for role, (axis, values) in vectors.items():
            chunk[role] = np.tile(values, count) if axis else values[rows].repeat(shape[1])
        yield chunk
