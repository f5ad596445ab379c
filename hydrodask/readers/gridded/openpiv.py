"""A series of OpenPIV text files, each one vector field with a row per node.

The columns are x, y, u, v, then flags and mask, or a signal-to-noise ratio and mask in older
versions. A header line is optional. A flag or mask other than 0 marks an unmeasured vector.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.columns import plain_name, split_unit
from hydrodask.readers.gridded.source import COMPONENT, GridSource, StoredArray
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording
from hydrodask.readers.series import frame_numbers, largest_series
from hydrodask.readers.tables.delimited import text_table
from hydrodask.readers.text import read_blocks

SUFFIXES = (".txt", ".vec", ".dat", ".csv", ".tsv")
# A camera of 100 megapixels with a vector every 8 pixels would fill about 100 MB.
_LARGEST_FILE = 2**28
_VECTOR_COLUMNS = ("x", "y", "u", "v")
_MARKS = {"flag": "flags", "flags": "flags", "mask": "mask"}
# PIVlab's counterpart of the flags, in which 1 is a measured vector, 0 masked and 2 replaced.
_VECTOR_TYPES = ("vectortype", "typevector")


def holds_vectors(paths: Sequence[Path], encoding: str | None) -> bool:
    """Whether the files give u and v on a lattice."""
    series, _ = largest_series(paths, SUFFIXES)
    if not series or series[0].stat().st_size > _LARGEST_FILE or not _names_vectors(series):
        return False
    # Particles may start on a lattice too, so the last file is tested as well.
    verdicts = []
    for path in (series[0], series[-1]):
        # A damaged file has no say here. The reader will name it.
        with suppress(InputError):
            verdicts.append(_on_lattice(*_read_columns(path, encoding)))
    return bool(verdicts) and all(verdicts)


def _names_vectors(series: Sequence[Path]) -> bool:
    """A cheap test that spares a long table of tracks from being parsed whole."""
    start = next(read_blocks(series[0], size=4096), b"")[:4096].decode(errors="replace")
    words = set(re.findall(r"[a-z]+", start.lower()))
    if words & {"frame", "id", "particle"} and not set(_VECTOR_COLUMNS) <= words:
        return False
    return len(series) > 1 or set(_VECTOR_COLUMNS) <= words


def _on_lattice(header: Sequence[str], columns: Mapping[str, np.ndarray]) -> bool:
    axes = [np.unique(columns[axis]) for axis in "xy"]
    # A table of particles that starts with frame and id is a lattice too, of consecutive integers.
    counts = not header and all((np.diff(axis) == 1).all() for axis in axes)
    # Nearly full is enough here, so that a truncated file gets the reader's own message.
    filled = len(columns["x"]) / (axes[0].size * axes[1].size)
    return min(axis.size for axis in axes) > 1 and 0.5 < filled < 1.5 and not counts


def _read_columns(path: Path, encoding: str | None) -> tuple[list[str], dict[str, np.ndarray]]:
    """The header, if any, and the columns by name. Unnamed ones after v are "5" and "6"."""
    table = text_table(Recording(str(path), "OpenPIV"), path, ReadOptions(encoding=encoding))
    names = [_MARKS.get(plain_name(name), plain_name(name)) for name in table.names]
    typed = [i for i, name in enumerate(names) if name in _VECTOR_TYPES]
    names = ["flags" if i in typed else name for i, name in enumerate(names)]
    # A lone word above the rows is a title.
    headed = table.headed and sum(map(bool, names)) > 1
    if not headed:
        names = [*_VECTOR_COLUMNS, "5", "6"][: len(names)]
    if not set(_VECTOR_COLUMNS) <= set(names):
        raise InputError(f"{path}: expected the columns x, y, u and v. Export it again.")
    wanted = [
        i for i, name in enumerate(names) if not headed or name in (*_VECTOR_COLUMNS, *_MARKS)
    ]
    chunks = table.read(dict.fromkeys(wanted, "x"))
    values = np.hstack([[chunk[index] for index in wanted] for chunk in chunks])
    values = values[:, ~np.isnan(values).all(axis=0)]
    columns = {names[index]: column for index, column in zip(wanted, values, strict=True)}
    if typed:
        columns["flags"] = columns["flags"] - 1
    return list(table.names) if headed else [], columns


@dataclass(frozen=True)
class _Series:
    """The files as one array shaped (time, component, x, y)."""

    paths: Sequence[Path]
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
        _, columns = _read_columns(path, self.encoding)
        if not set(self.marks) <= set(columns):
            raise InputError(
                f"{path}: it lacks the flags or mask that {self.paths[0].name} has. "
                "Export the whole series in the same way."
            )
        i, j = np.searchsorted(self.x, columns["x"]), np.searchsorted(self.y, columns["y"])
        known = np.isin(columns["x"], self.x) & np.isin(columns["y"], self.y)
        if not known.all():
            row = int(np.argmin(known))
            raise InputError(
                f"{path}: data row {row + 1} is at ({columns['x'][row]:g}, {columns['y'][row]:g}), "
                "which is no node of the series' grid. Mend it; all files need the same grid."
            )
        visits = np.zeros(self.shape[2:], int)
        np.add.at(visits, (i, j), 1)
        if (visits != 1).any():
            a, b = np.argwhere(visits != 1)[0]
            raise InputError(
                f"{path}: the node ({self.x[a]:g}, {self.y[b]:g}) has {visits[a, b]} rows, and the "
                f"file has {len(known)} for a grid of {self.x.size} x {self.y.size}. If it is "
                "truncated, export it again or remove it from the series."
            )
        vectors = np.array([columns["u"], columns["v"]])
        for mark in self.marks:
            vectors[:, np.abs(columns[mark]) > 0] = np.nan
        frame = np.empty(self.shape[1:])
        frame[:, i, j] = vectors
        return frame


def _leaves_vectors(columns: Mapping[str, np.ndarray], mark: str) -> bool:
    return mark in columns and bool(np.isfinite(columns["u"][columns[mark] == 0]).any())


def _mostly_marked(columns: Mapping[str, np.ndarray], mark: str) -> bool:
    """Among the vectors that hold a motion, since masked ones are often written as zero."""
    moving = np.hypot(columns["u"], columns["v"]) > 0
    return bool(np.count_nonzero(columns[mark][moving]) > np.count_nonzero(moving) / 2)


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
    header, columns = _read_columns(series[0], options.encoding)
    x, y = (np.unique(columns[axis][np.isfinite(columns[axis])]) for axis in "xy")
    counter, gaps = frame_numbers(series)
    notes += gaps
    extras = [name for name in columns if name not in _VECTOR_COLUMNS]
    if header:
        marks = {name: name for name in extras}
    else:
        # Flags are 0, 1 or 2, whereas a signal-to-noise ratio takes any value.
        flagging = [name for name in extras if np.isin(columns[name], (0, 1, 2)).all()]
        # Nor is a column flags if it leaves no vector: it may be a ratio of 1, or 1 may mean valid.
        ends = (columns, _read_columns(series[-1], options.encoding)[1])
        flagging = [name for name in flagging if any(_leaves_vectors(end, name) for end in ends)]
        marks = dict(zip(flagging, ("flags", "mask"), strict=False))
        if flagging == extras == ["5"] and not options.columns and _mostly_marked(columns, "5"):
            raise InputError(
                f"{series[0]}: the fifth column is mostly not 0, so it may be OpenPIV's mask or "
                "PIVlab's vector type, which mean the opposite. Export the files with a header "
                "line, or keep every vector with --columns flags=none."
            )
        taken = [*_VECTOR_COLUMNS, *(marks.get(name, "(unused)") for name in extras)]
        notes.append(f"With no header, the columns are taken as {', '.join(taken)}.")
    ignored = {_MARKS[name] for name in options.columns}
    marks = {name: role for name, role in marks.items() if role not in ignored}
    if marks:
        notes.append(
            f"Vectors whose {' or '.join(marks.values())} entry is not 0 are masked. To keep what "
            f"OpenPIV put in their place, give --columns {next(iter(marks.values()))}=none."
        )
    units = defaultdict(str, {plain_name(name): split_unit(name)[1] for name in header})
    vectors = _Series(series, list(marks), x, y, options.encoding)
    arrays = {"v": StoredArray(vectors, ("time", COMPONENT, "x", "y"), {"units": units["u"]})}
    # A camera's view never wraps around.
    attrs = {"length_unit": units["x"], "boundary": "open"}
    return GridSource(label, arrays, None, counter, [x, y], attrs, notes)
