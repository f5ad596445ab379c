"""Extended XYZ, and plain XYZ as its simplest case."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hydrodask.domain import AXES, Bounds
from hydrodask.errors import InputError
from hydrodask.readers.columns import vector_prefix
from hydrodask.readers.dumps.snapshots import Snapshot, TextFrames, cell_bounds, snapshot_format
from hydrodask.readers.recording import Recording
from hydrodask.readers.tables.sniffing import MAX_COLUMNS
from hydrodask.readers.tables.table import position_names

_PAIR = re.compile(
    r"""(?<!\w)"?(\w+)"?\s*[=:]\s*("(?:[^"\\]|\\.)*"|'[^']*'|\{[^}]*\}|\[\s*\[.*?\]\s*\]|\[[^\]]*\]|\S+)"""
)
_PROPERTIES = re.compile(r"[^:]+:[SRIL]:\d{1,6}(?::[^:]+:[SRIL]:\d{1,6})*")
# OVITO's order: the real part comes last.
_QUATERNION = ("orientation_4", "orientation_1", "orientation_2", "orientation_3")


def _snapshots(recording: Recording, path: Path) -> Iterator[Snapshot]:
    text = TextFrames(recording, path)
    first = None
    while (line := text.next_filled_line()) is not None:
        count, comment = text.count(line), text.next_line()
        if comment is None or (count and text.peek() is None):
            raise text.truncated()
        place = text.place
        pairs = _PAIR.findall(comment[:65536])
        # A capital T is the temperature.
        keys = {key.lower(): value.strip("\"'") for key, value in pairs if key != "T"}
        bounds, boundaries = _box(keys, place)
        properties = keys.get("properties")
        if not text.names:
            names = _names(properties, place) if properties else _plain_names(text.peek() or "")
            text.select(names, _QUATERNION)
            first = properties
        if properties != first:
            raise InputError(
                f"{place}: Properties changes from {first} to {properties}, so the frames are "
                "not one trajectory. Keep each run in a file of its own."
            )
        rows = text.particles(count)
        step, time = _number(keys, ("step", "timestep")), _number(keys, ("time", "t"))
        # Some programs write the length of a step under "timestep".
        length = "step" not in keys and "." in keys.get("timestep", "") and time is not None
        step = step if step is not None and step.is_integer() and not length else None
        yield Snapshot(place, rows, step, time, bounds, boundaries)


def _number(keys: dict[str, str], names: Sequence[str]) -> float | None:
    try:
        return next((float(keys[name].rstrip(",;")) for name in names if name in keys), None)
    except ValueError:
        return None


def _words(value: str) -> list[str]:
    return re.findall(r"[^\s,\[\]{}]+", value)


def _box(keys: dict[str, str], place: str) -> tuple[Bounds | None, tuple[str, ...] | None]:
    if "lattice" not in keys:
        return None, None
    flags = _words(keys.get("pbc", "T T T"))
    try:
        cell = np.array(_words(keys["lattice"].lower().replace("d", "e")), float)
        cell = np.diag(cell) if cell.size == 3 else cell.reshape(3, 3)
        corner = keys.get("origin", keys.get("cell_origin", "0 0 0"))
        origin = np.array(_words(corner), float).reshape(3)
        periodic = np.broadcast_to([flag.lower() in ("t", "true", "1") for flag in flags], 3)
    except ValueError:
        raise InputError(
            f"{place}: expected nine numbers in Lattice, three in Origin and three flags in pbc. "
            'Write them as in Lattice="10 0 0 0 10 0 0 0 10" pbc="T T F".'
        ) from None
    boundaries = tuple("periodic" if flag else "open" for flag in periodic)
    return cell_bounds(cell, origin.tolist(), place) or None, boundaries


def _names(properties: str, place: str) -> list[str]:
    parts = properties.split(":")
    if not _PROPERTIES.fullmatch(properties) or sum(map(int, parts[2::3])) > MAX_COLUMNS:
        raise InputError(
            f"{place}: expected Properties as name:type:count triples, with at most "
            f"{MAX_COLUMNS:,} columns, but got {properties[:60]!r}. "
            "Write it as in Properties=species:S:1:pos:R:3."
        )
    names = []
    for name, count in zip(parts[::3], map(int, parts[2::3]), strict=True):
        prefix = vector_prefix(name)
        if prefix is not None and count in (2, 3):
            names += [prefix + axis for axis in AXES[:count]]
        else:
            names += [name] if count == 1 else [f"{name}_{i + 1}" for i in range(count)]
    # The atomic number Z is no coordinate.
    return ["atomic_number" if name == "Z" else name for name in names]


def _plain_names(row: str) -> list[str]:
    cells = row.split()
    width = len(cells)
    # A species is a name or a whole number, which is not written as 1.0 before just x and y.
    real = re.fullmatch(r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?", "".join(cells[:1]))
    if real and (width <= 3 or not float(real[0]).is_integer()):
        return [*AXES, *position_names(width)[3:]][:width]
    return ["species", *AXES, *position_names(width)[4:]][: max(width, 3)]


def _is_xyz(recording: Recording) -> bool:
    count, comment, row = [*recording.top.lstrip().split("\n", 3), "", ""][:3]
    particle = re.fullmatch(r"\s*[A-Za-z]\w*(\s+[-+.\d]\S*){2,}\s*", row)
    named = {".xyz", ".extxyz"} & {suffix.lower() for suffix in recording.path.suffixes}
    described = re.search("lattice|properties|timestep:", comment, re.IGNORECASE)
    return count.strip().isdecimal() and bool(named or particle or described)


XYZ = snapshot_format("XYZ", _is_xyz, _snapshots, ordered=True)
