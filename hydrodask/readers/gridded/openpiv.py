"""A series of OpenPIV text files, each one vector field with a row per node.

The columns are x, y, u, v, then flags and mask, or a signal-to-noise ratio and mask in older
versions. A header line is optional. A flag or mask other than 0 marks an unmeasured vector.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.columns import plain_name, split_unit
from hydrodask.readers.gridded.source import COMPONENT, GridSource, StoredArray
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.series import frame_numbers, largest_series
from hydrodask.readers.tables.delimited import read_numbers
from hydrodask.readers.text import read_blocks

SUFFIXES = (".txt", ".vec", ".dat", ".csv", ".tsv")
# A camera of 100 megapixels with a vector every 8 pixels would fill about 100 MB.
_LARGEST_FILE = 2**28
_VECTOR_COLUMNS = ("x", "y", "u", "v")
_MARKS = {"flag": "flags", "flags": "flags", "mask": "mask"}


def holds_vectors(paths: Sequence[Path], encoding: str | None) -> bool:
    """Whether the first file of the series gives u and v on a lattice."""
    series, _ = largest_series(paths, SUFFIXES)
    if not series or series[0].stat().st_size > _LARGEST_FILE or not _names_vectors(series):
        return False
    try:
        names, table = read_numbers(series[0], encoding)
    except InputError:
        return False
    if table.shape[1] < 4:
        return False
    if names:
        return set(_VECTOR_COLUMNS) <= set(map(plain_name, names)) and _on_lattice(table, names)
    # A table of particles that starts with frame and id is a lattice too, of consecutive integers.
    counts = all((np.diff(np.unique(column)) == 1).all() for column in table.T[:2])
    return _on_lattice(table, _VECTOR_COLUMNS) and not counts


def _names_vectors(series: Sequence[Path]) -> bool:
    """A cheap test that spares a long table of tracks from being parsed whole."""
    start = next(read_blocks(series[0], size=4096), b"")[:4096].decode(errors="replace")
    words = set(re.findall(r"[a-z]+", start.lower()))
    if words & {"frame", "id", "particle"} and not set(_VECTOR_COLUMNS) <= words:
        return False
    return len(series) > 1 or set(_VECTOR_COLUMNS) <= words


def _on_lattice(table: np.ndarray, names: Sequence[str]) -> bool:
    plain = [plain_name(name) for name in names]
    points = table[:, [plain.index("x"), plain.index("y")]]
    sizes = [np.unique(column).size for column in points.T]
    # Nearly full is enough here, so that a damaged file gets the reader's own message.
    return min(sizes) > 1 and 0.5 * np.prod(sizes) < len(points) < 1.5 * np.prod(sizes)


@dataclass(frozen=True)
class _Series:
    """The files as one array shaped (time, component, x, y)."""

    paths: Sequence[Path]
    names: Sequence[str]
    marks: Sequence[str]
    x: np.ndarray
    y: np.ndarray
    encoding: str | None

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.paths), 2, self.x.size, self.y.size)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array([self._frame(path) for path in self.paths[index[0]]])

    def _frame(self, path: Path) -> np.ndarray:
        header, table = read_numbers(path, self.encoding)
        names = _column_names(header, table) if header else self.names
        if table.shape[1] != len(names) or not {*_VECTOR_COLUMNS, *self.marks} <= set(names):
            raise InputError(
                f"{path}: its {table.shape[1]} columns are not those of {self.paths[0].name} "
                f"({', '.join(self.names)}). Export the whole series in the same way."
            )
        columns = dict(zip(names, table.T, strict=True))
        i, j = np.searchsorted(self.x, columns["x"]), np.searchsorted(self.y, columns["y"])
        known = np.isin(columns["x"], self.x) & np.isin(columns["y"], self.y)
        if not known.all():
            row = int(np.argmin(known))
            raise InputError(
                f"{path}: data row {row + 1} is at ({columns['x'][row]:g}, {columns['y'][row]:g}), "
                f"which is no node of {self.paths[0].name}. All files need the same grid."
            )
        visits = np.zeros(self.shape[2:], int)
        np.add.at(visits, (i, j), 1)
        if (visits != 1).any():
            a, b = np.argwhere(visits != 1)[0]
            raise InputError(
                f"{path}: the node ({self.x[a]:g}, {self.y[b]:g}) has {visits[a, b]} rows, and the "
                f"file has {len(table)} for a grid of {self.x.size} x {self.y.size}. If it is "
                "truncated, export it again or remove it from the series."
            )
        vectors = np.array([columns["u"], columns["v"]])
        for mark in self.marks:
            vectors[:, columns[mark] != 0] = np.nan
        frame = np.empty(self.shape[1:])
        frame[:, i, j] = vectors
        return frame


def from_openpiv(label: str, paths: Sequence[Path], options: ReadOptions) -> GridSource:
    series, notes = largest_series(paths, SUFFIXES)
    if len(series) < 2:
        raise InputError(
            f"{series[0]} holds one vector field, and equations need a series. "
            "Give the folder, or a pattern such as 'field_*.txt'."
        )
    if any(theirs or ours not in _MARKS for ours, theirs in options.columns.items()):
        raise InputError(
            f"{label}: OpenPIV's columns are fixed, so --columns takes only flags=none and "
            "mask=none, which keep the marked vectors."
        )
    header, table = read_numbers(series[0], options.encoding)
    names = _column_names(header, table)
    ignored = {_MARKS[name] for name in options.columns}
    marks = [name for name in names if name in _MARKS and name not in ignored]
    x, y = (np.unique(table[:, names.index(axis)]) for axis in "xy")
    counter, gaps = frame_numbers(series)
    notes += gaps
    if not header:
        notes.append(f"With no header, the columns are taken as {', '.join(names)}.")
    if marks:
        notes.append(
            f"Vectors whose {' or '.join(marks)} entry is not 0 are masked. To keep what OpenPIV "
            f"put in their place, give --columns {marks[0]}=none."
        )
    units = defaultdict(str, {plain_name(name): split_unit(name)[1] for name in header or ()})
    vectors = _Series(series, names, marks, x, y, options.encoding)
    arrays = {"v": StoredArray(vectors, ("time", COMPONENT, "x", "y"), {"units": units["u"]})}
    attrs = {"length_unit": units["x"]}
    return GridSource(label, arrays, None, counter, [x, y], attrs, notes)


def _column_names(header: Sequence[str] | None, table: np.ndarray) -> list[str]:
    if header:
        return [_MARKS.get(plain_name(name), plain_name(name)) for name in header]
    extras = table[:, 4:]
    # Flags are 0, 1 or 2, whereas a signal-to-noise ratio takes any value.
    is_mark = [bool(np.isin(column, (0, 1, 2)).all()) for column in extras.T]
    marks = iter(("flags", "mask"))
    names = [next(marks, "") if mark else "" for mark in is_mark]
    return [*_VECTOR_COLUMNS, *(name or f"unused{i + 1}" for i, name in enumerate(names))]
