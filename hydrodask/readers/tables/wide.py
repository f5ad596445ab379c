"""Wide tables: a row for each frame, and columns such as x1, y1, x2, y2 for the particles."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.columns import USUAL_NAMES, find_columns, usual_role
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.tables.table import Table
from hydrodask.readers.units import split_unit

_QUANTITY = r"(?P<role>v?[xyz]|theta|angle|heading)"
_PATTERNS = (
    rf"{_QUANTITY}[\s_.#-]*[(\[]?(?P<label>\d+)[)\]]?",
    rf"(?P<label>.+?)(?:[\s_.-]+|(?<=\d)){_QUANTITY}",
    rf"{_QUANTITY}[\s_.-]+(?P<label>.+)",
)
Particles = dict[str, dict[str, int]]


def split_wide_name(name: str) -> tuple[str, str] | None:
    """("x", "2") from "x2", "X_2 (px)" or "2.x"."""
    stem, unit = split_unit(name)
    for pattern in _PATTERNS:
        if match := re.fullmatch(pattern, name if unit.isdecimal() else stem, re.IGNORECASE):
            return usual_role(match["role"]) or "", match["label"]
    return None


def find_particles(names: Sequence[str], requested: Mapping[str, str | None]) -> Particles:
    """{label: {role: position}} if the table is wide, else nothing."""
    roles = {usual_role(name) for name in names if not split_unit(name)[1].isdecimal()}
    if roles & {"x", "id"} or requested.get("x") or requested.get("id"):
        return {}
    particles: Particles = {}
    for index, name in enumerate(names):
        if (parts := split_wide_name(name)) and parts[0] not in requested:
            columns = particles.setdefault(parts[1], {})
            # A repeated name is kept as a role of its own, for read_wide to refuse.
            columns[parts[0] if parts[0] not in columns else f"a second {parts[0]}"] = index
    return {label: roles for label, roles in particles.items() if roles.keys() & set(AXES)}


def _check_one_row_a_frame(table: Table, frames: np.ndarray, first: Mapping[str, int]) -> None:
    """Corners of boxes, or raw and smoothed positions, are named like a wide table's particles."""
    frames = frames[np.isfinite(frames.astype(float))]
    if 2 * len(np.unique(frames)) <= len(frames) > 0:
        choice = ",".join(f"{axis}={table.names[first[axis]]}" for axis in AXES if axis in first)
        raise InputError(
            f"{table.place}: it has several rows for each frame, and several columns that could "
            f"be x. Name the positions, as in --columns {choice}."
        )


def read_wide(recording: Recording, table: Table, particles: Particles) -> Iterator[Rows]:
    requested = recording.options.columns
    roles = sorted({"x"}.union(*particles.values()))
    for label, columns in particles.items():
        if absent := [role for role in roles if role not in columns or " " in role]:
            raise InputError(
                f"{table.place}: the particles do not all have the same columns: see {absent[0]} "
                f"for {label!r}. Give each particle the same ones, once, as in x1,y1,x2,y2."
            )
    clocks = {role: USUAL_NAMES[role] for role in ("frame", "time")}
    shared = find_columns(table.names, requested, table.place, clocks)
    first = next(iter(particles.values()))
    recording.adopt_units({role: table.names[i] for role, i in (first | shared).items()})
    clock = ", ".join(f"{role} = {table.names[index]!r}" for role, index in shared.items())
    recording.note(
        "Columns",
        f"The table is wide: {len(particles)} particles, with columns such as "
        f"{', '.join(repr(table.names[i]) for i in first.values())}; "
        f"{clock or 'each row is the next frame'}.",
    )
    wanted = {i: role for columns in (shared, *particles.values()) for role, i in columns.items()}
    labels, start, first_empty = np.array(list(particles), object), 0, None
    for chunk in table.read(wanted):
        size = len(chunk[first["x"]])
        if "frame" in shared and start == 0:
            _check_one_row_a_frame(table, chunk[shared["frame"]], first)
        rows = {
            role: np.column_stack([chunk[columns[role]] for columns in particles.values()]).ravel()
            for role in roles
        }
        rows |= {role: chunk[index].repeat(len(labels)) for role, index in shared.items()}
        if not shared.keys() & clocks.keys():
            rows["frame"] = np.arange(start, start + size).repeat(len(labels))
            held = np.isfinite(rows["x"].astype(float))
            empty = np.setdiff1d(rows["frame"], rows["frame"][held])
            first_empty = empty[0] if first_empty is None and empty.size else first_empty
            if first_empty is not None and (rows["frame"][held] > first_empty).any():
                recording.warn(
                    f"data row {first_empty + 1} holds no position. Such rows count "
                    "as frames in which nothing was seen; delete them if they are mere spacing."
                )
        if "id" not in requested:
            rows["id"] = np.tile(labels, size)
        start += size
        yield rows
