"""Vector fields with a row for each node, as PIV programs write them, a file a frame."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.geometry.sides import OPEN
from hydrodask.readers.columns import USUAL_NAMES, find_columns, usual_role
from hydrodask.readers.lazy import lazy_frames
from hydrodask.readers.recording import Format, Recording, Rows
from hydrodask.readers.series import frame_numbers, largest_series
from hydrodask.readers.tables.delimited import text_table
from hydrodask.readers.tables.table import Table
from hydrodask.readers.text import read_blocks

_SUFFIXES = (".txt", ".vec", ".dat", ".csv", ".tsv", ".v3d", ".tec")
# A camera of 100 megapixels with a vector every 8 pixels would fill about 100 MB.
_LARGEST_FILE = 2**28
_NEEDED = {"x", "y", "vx", "vy"}
# The columns that judge a vector: their names, and the entry of a measured one.
_MARKS = {
    "flags": ("flag flags status", "0"),
    "mask": ("mask", "0"),
    "valid": ("valid isvalid chc", "above 0"),
    "type": ("vectortype typevector", "1"),
}
_NAMES = {role: USUAL_NAMES[role] for role in ("id", *AXES)} | {
    f"v{axis}": (*USUAL_NAMES[f"v{axis}"], f"velocity{u} {u}velocity {u}vel {u}component")
    for axis, u in zip(AXES, "uvw", strict=True)
}
_NAMES |= {role: (names,) for role, (names, _) in _MARKS.items()}


def holds_vectors(recording: Recording) -> bool:
    """Whether the files give u and v on a lattice."""
    recording = replace(recording, decisions={}, warnings=[])
    series = largest_series(recording, _SUFFIXES)
    if not series or series[0].stat().st_size > _LARGEST_FILE:
        return False
    if recording.start and re.search(r"(?i)\b(?:F|DATAPACKING)\s*=\s*BLOCK\b", recording.top):
        raise InputError(f"{recording.path}: Tecplot's BLOCK form is not read. Write it as POINT.")
    # Particles may start on a lattice too, so the last file is tested as well.
    verdicts = []
    for path in dict.fromkeys((series[0], series[-1])):
        # A damaged file has no say here. The reader will name it.
        with suppress(InputError):
            table, indices = _open(recording, path)
            timed = {"frame", "time"} & set(map(usual_role, table.names))
            whole = len(series) == 1 and (timed or not table.headed)
            if "id" in indices or whole or not set(indices) >= _NEEDED:
                return False
            verdicts.append(_on_lattice(table.headed, _columns(table, indices)))
    return bool(verdicts) and all(verdicts)


def _on_lattice(headed: bool, columns: Rows) -> bool:
    axes = [np.unique(columns[axis]) for axis in AXES if axis in columns]
    # A table of particles that starts with frame and id is a lattice too, of consecutive integers.
    counts = not headed and all((np.diff(axis) == 1).all() for axis in axes)
    # Nearly full is enough here, so that a truncated file gets the reader's own message.
    filled = len(columns["x"]) / np.prod([axis.size or 1 for axis in axes], dtype=float)
    return min(axis.size for axis in axes[:2]) > 1 and 0.5 < filled < 1.5 and not counts


def _open(recording: Recording, path: Path) -> tuple[Table, dict[str, int]]:
    top = next(read_blocks(path, recording.options.encoding, size=2**14), b"").decode()
    rows = re.search(r"(?m)^[ \t]*[-+.]?\d", top)
    head = top[: rows.start() if rows else 0]
    names = _declared_names(head, len(top[len(head) :].partition("\n")[0].split()))
    table = text_table(recording, path, titles=head.count("\n") if names else 0)
    # A lone word above the rows is a title.
    headed = bool(names) or (table.headed and sum(map(bool, table.names)) > 1)
    table = replace(table, names=names[: len(table.names)] or table.names, headed=headed)
    requested = recording.options.columns
    indices = find_columns(table.names, requested, table.place, _NAMES)
    if not table.headed and not requested.get("x"):
        roles = ("x", "y", "vx", "vy", "5", "6")[: len(table.names)]
        indices |= {role: i for i, role in enumerate(roles) if i not in indices.values()}
    return table, indices


def _declared_names(head: str, width: int) -> list[str]:
    """The columns of Tecplot's VARIABLES, which Insight uses too, or of DaVis's first line."""
    if head.startswith("#DaVis") and len(units := re.findall(r'"([^"]*)"', head)[1::2]) > 2:
        axes = AXES[: 3 if width > 5 else 2]
        return [*(f"{a} [{units[0]}]" for a in axes), *(f"v{a} [{units[-1]}]" for a in AXES)]
    listing = re.search(r"(?is)\bVARIABLES\s*=(.*?)(?:\bZONE\b|\bDATASETAUXDATA\b|$)", head)
    return ["".join(n) for n in re.findall(r'"([^"]*)"|([^\s,"]+)', listing[1])] if listing else []


def _columns(table: Table, indices: dict[str, int]) -> Rows:
    chunks = table.read(dict.fromkeys(indices.values(), "x"))
    values = np.hstack([[chunk[index] for index in indices.values()] for chunk in chunks])
    return dict(zip(indices, values[:, ~np.isnan(values).all(axis=0)], strict=True))


def _read(recording: Recording) -> xr.Dataset:
    series = largest_series(recording, _SUFFIXES)
    if len(series) < 2:
        raise InputError(
            f"{series[0]} holds one vector field, and equations need a series. "
            "Give the folder, or a pattern such as 'field_*.txt'."
        )
    table, indices = _open(recording, series[0])
    # Flags are 0, 1 or 2, whereas a signal-to-noise ratio takes any value.
    first = _columns(table, indices)
    if "6" in first and first["vx"][0] != 0 == np.ptp(first["vx"]):
        raise InputError(
            f"{series[0]}: its third column is constant, so it may be z and not u. Say which is "
            "which, as in --columns x=1,y=2,vx=4,vy=5."
        )
    flagging = [n for n in "56" if n in first and np.isin(first[n], (0, 1, 2)).all()]
    roles = dict(zip(flagging, ("flags", "mask"), strict=False))
    names = {roles.get(r, r): table.names[i] for r, i in indices.items() if r in roles or r > "6"}
    recording.adopt_columns(names)
    if recording.top.startswith("#DaVis") and recording.options.missing is None:
        recording.options = replace(recording.options, missing=(0.0,))
    reader = replace(recording)

    def load(index: int) -> tuple[str, Rows]:
        columns = _columns(*_open(reader, series[index]))
        return str(series[index]), {roles.get(role, role): each for role, each in columns.items()}

    return vector_fields(recording, load, frame_numbers(recording, series))


def vector_fields(
    recording: Recording, frame: Callable[[int], tuple[str, Rows]], numbers: np.ndarray
) -> xr.Dataset:
    """The vector `v` from the place and the columns of each frame."""
    options, first = recording.options, frame(0)[1]
    nodes = {a: np.unique(first[a][np.isfinite(first[a])]) for a in AXES if a in first}
    nodes = {axis: values for axis, values in nodes.items() if axis != "z" or values.size > 1}
    if "vz" in first and "z" not in nodes:
        recording.note(
            "Left out", "The nodes lie in a plane, so the velocity across it is not kept."
        )
    marks = _choose_marks(recording, first, frame(len(numbers) - 1)[1])
    blank_zeros = 0 in (options.missing or ())
    if blank_zeros:
        recording.note("Left out", "Zero vectors are masked. --missing none keeps them.")
    elif options.missing is None and (zeros := np.sum(_sound(first, marks) & ~_moving(first))):
        recording.warn(
            f"{zeros:,} vectors of the first frame are exactly zero, and count as fluid at rest. "
            "If they were not measured, give --missing 0."
        )
    # Both options are spent: a single component of zero is a value.
    others = options.missing and (tuple(filter(None, options.missing)) or None)
    recording.options = replace(options, columns={}, missing=others)

    def load(index: int) -> np.ndarray:
        place, columns = frame(index)
        if absent := {*marks, *nodes, *(f"v{axis}" for axis in nodes)} - columns.keys():
            raise InputError(f"{place}: it lacks {min(absent)}. Export the whole series alike.")
        kept = _sound(columns, marks) & (_moving(columns) | (not blank_zeros))
        vectors = np.where(kept, [columns[f"v{axis}"] for axis in nodes], np.nan)
        return vectors[:, _row_of_each_node(place, columns, nodes)]

    vector = lazy_frames(("frame", "component", *nodes), len(numbers), load)
    vector.attrs["units"] = recording.speed_unit
    # A camera's view never wraps around.
    attrs = {"length_unit": recording.length_unit, "boundary": OPEN}
    return xr.Dataset({"v": vector}, {"frame": numbers, **nodes}, attrs)


def _moving(columns: Rows) -> np.ndarray:
    return (columns["vx"] != 0) | (columns["vy"] != 0)


def _sound(columns: Rows, marks: Sequence[str]) -> np.ndarray:
    sound = np.isfinite(columns["vx"])
    for mark in marks:
        entry, wanted = columns[mark], _MARKS[mark][1]
        sound &= entry > 0 if wanted == "above 0" else ~(abs(entry - int(wanted)) > 0)
    return sound


def _choose_marks(recording: Recording, first: Rows, last: Rows) -> list[str]:
    requested, marks = recording.options.columns, []
    # flags=none keeps the vectors that were replaced, whatever the program calls that column.
    ignored = {role for role, name in requested.items() if name is None}
    ignored |= {"valid", "type"} if "flags" in ignored else set()
    # Masked vectors are often written as zero, so only those that hold a motion have a say.
    moving = _moving(first) & _sound(first, ())
    for mark in [mark for mark in _MARKS if mark in first and mark not in ignored]:
        rule = f"{mark} entry is not {_MARKS[mark][1]}"
        most = _sound(first, [mark])[moving].sum() < moving.sum() / 2
        if not any(mark in end and _sound(end, [mark]).any() for end in (first, last)):
            recording.warn(f"every vector's {rule}, so that column is taken to mask none.")
        elif most and mark == "flags" and not requested:
            raise recording.error(
                f"most vectors' {rule}, so that column may be OpenPIV's flags "
                "or PIVlab's vector type, which mean the opposite. Give --columns flags=N if "
                "0 is valid or valid=N if it is not, or keep every vector with flags=none."
            )
        else:
            marks.append(mark)
            recording.note("Left out", f"Vectors whose {rule}; --columns {mark}=none keeps them.")
    return marks


def _row_of_each_node(place: str, columns: Rows, nodes: Rows) -> np.ndarray:
    shape = [len(values) for values in nodes.values()]
    known = np.all([np.isin(columns[axis], values) for axis, values in nodes.items()], axis=0)
    if not known.all():
        raise InputError(
            f"{place}: data row {np.argmin(known) + 1} is at no node of the first frame's grid. "
            "Mend it; all frames need the same grid."
        )
    node = np.ravel_multi_index([np.searchsorted(v, columns[a]) for a, v in nodes.items()], shape)
    if not len(node) == np.prod(shape) == len(np.unique(node)):
        raise InputError(
            f"{place}: its {len(node)} rows do not hold each node of a grid of "
            f"{' x '.join(map(str, shape))} once. If it is truncated, export it again or remove it."
        )
    return np.argsort(node).reshape(shape)


PIV = Format("PIV vectors", holds_vectors, _read, "fields", several=True)
