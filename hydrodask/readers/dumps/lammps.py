"""LAMMPS text dumps of the styles atom and custom."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from hydrodask.domain import AXES, Bounds
from hydrodask.errors import InputError
from hydrodask.readers.dumps.snapshots import Snapshot, TextFrames, cell_bounds, snapshot_format
from hydrodask.readers.recording import Recording, Rows

_NAMES = {
    "id": ("id",),
    **{axis: (axis, f"{axis}u", f"{axis}s", f"{axis}su") for axis in AXES},
    **{f"v{axis}": (f"v{axis}",) for axis in AXES},
    **{f"n{axis}": (f"mu{axis}",) for axis in AXES},
    "theta": ("theta",),
    # Types may share an element: all are C unless dump_modify names them.
    "species": ("typelabel", "type", "element"),
}
_QUATERNION = ("quatw", "quati", "quatj", "quatk")
_COMPUTED_QUATERNION = re.compile(r"c_(?:q|quat\w*|orient\w*)\[4\]", re.IGNORECASE)
# Fixed faces hold walls; shrink-wrapped ones follow the particles.
_BOUNDARIES = {"pp": "periodic", "ff": "wall"}
_UNITS = {
    "real": ("Å", "fs"),
    "metal": ("Å", "ps"),
    "si": ("m", "s"),
    "cgs": ("cm", "s"),
    "micro": ("µm", "µs"),
    "nano": ("nm", "ns"),
}


def _snapshots(recording: Recording, path: Path) -> Iterator[Snapshot]:
    text = TextFrames(recording, path)
    header, count, started = Snapshot("", {}), None, False
    while (line := text.next_filled_line()) is not None:
        item, started = " ".join(line.split()), True
        if item == "ITEM: TIMESTEP":
            header = replace(header, step=_numbers(text, 1)[0], place=text.place)
        elif item == "ITEM: TIME":
            header = replace(header, time=_numbers(text, 1)[0])
        elif item == "ITEM: UNITS":
            recording.length_unit, recording.time_unit = _UNITS.get(_value(text), ("", ""))
        elif item == "ITEM: NUMBER OF ATOMS":
            count = text.count(_value(text))
        elif item.startswith("ITEM: BOX BOUNDS"):
            bounds, boundaries = _box(text, item.split()[3:])
            header = replace(header, bounds=bounds, boundaries=boundaries)
        elif item.startswith("ITEM: ATOMS") and count is not None and header.bounds is not None:
            if not text.names or item.split()[2:] != text.names:
                _select(recording, text, item.split()[2:])
            yield replace(header, rows=_placed(text, count, header.bounds))
            header, count, started = Snapshot("", {}), None, False
        elif text.peek() is None and "ITEM: ".startswith(item[:6]):
            break
        else:
            raise InputError(
                f"{text.place}: expected the TIMESTEP, NUMBER OF ATOMS, BOX BOUNDS and ATOMS of a "
                f"frame, but got {item[:50]!r}. Use a dump of the style atom or "
                "custom, in which each frame has as many rows as it says."
            )
    if started:
        raise text.truncated()


LAMMPS = snapshot_format(
    "a LAMMPS dump", lambda found: found.top.lstrip().startswith("ITEM:"), _snapshots, ordered=False
)


def _value(text: TextFrames) -> str:
    line = text.next_filled_line()
    if line is None:
        raise text.truncated()
    return line


def _numbers(text: TextFrames, count: int) -> list[float]:
    line = _value(text)
    try:
        numbers = [float(word) for word in line.split()[:count]]
    except ValueError:
        numbers = []
    if len(numbers) < count or not np.isfinite(numbers).all():
        if text.peek() is None:
            raise text.truncated()
        raise InputError(
            f"{text.place}: expected {count} numbers but got {line[:60]!r}. Mend that line."
        )
    return numbers


def _box(text: TextFrames, words: list[str]) -> tuple[Bounds, tuple[str, ...] | None]:
    place, width = text.place, 4 if "abc" in words else 3 if "xy" in words else 2
    lines = [_numbers(text, width) for _ in AXES[:2]]
    # Other 2D codes that write this format may give z no flag, and no bounds either.
    flat = width == 2 and (text.peek() or "").startswith("ITEM: ATOMS")
    rows = np.array([*lines, [0.0, 0.0] if flat else _numbers(text, width)])
    if width == 4:
        cell, origin = rows[:, :3], rows[:, 3]
    else:
        cell, origin = np.diag(rows[:, 1] - rows[:, 0]), rows[:, 0]
        cell[[1, 2, 2], [0, 0, 1]] = rows[:, 2] if width == 3 else 0
    flags = [word for word in words if len(word) == 2 and set(word) <= set("pfsm")]
    boundaries = (*(_BOUNDARIES.get(flag, "open") for flag in flags), "open")[:3]
    return cell_bounds(cell, origin.tolist(), place), boundaries if len(flags) > 1 else None


def _select(recording: Recording, text: TextFrames, names: list[str]) -> None:
    if not names and text.peek() is not None:
        raise InputError(
            f"{text.place}: ITEM: ATOMS names no columns. Add their names to each such line, "
            "as in 'ITEM: ATOMS id type xs ys zs' for the style atom."
        )
    try:
        oriented = text.select(names, _QUATERNION, aliases=_NAMES)
    except InputError:
        if text.peek() is None:
            raise text.truncated() from None
        raise
    if not oriented and (computed := next(filter(_COMPUTED_QUATERNION.fullmatch, names), None)):
        recording.warn(
            f"{computed[:-3]}[1] to [4] may be a quaternion, but the dump does "
            "not say in which order, so the orientation is not read. Name the four columns "
            f"{', '.join(_QUATERNION)}, with dump_modify colname or in the ITEM: ATOMS lines."
        )


def _placed(text: TextFrames, count: int, bounds: Bounds) -> Rows:
    """Scaled coordinates are fractions of this frame's box."""
    rows = text.particles(count)
    for axis, (lower, upper) in zip(AXES, bounds, strict=False):
        if axis in rows and text.names[text.selection[axis]] in (f"{axis}s", f"{axis}su"):
            rows[axis] = lower + rows[axis] * (upper - lower)
    return rows
