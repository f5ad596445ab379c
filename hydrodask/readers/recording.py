"""What a reader is handed and hands back. Other packages' readers use these classes too."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import AXES, Bounds
from hydrodask.errors import InputError
from hydrodask.readers.columns import USUAL_NAMES, Aliases, Names, choose_columns
from hydrodask.readers.containers import open_container
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.text import read_blocks
from hydrodask.readers.units import ANGLE_UNITS, convert_speed, split_unit
from hydrodask.storage.checkpoints import Checkpoints

# Equally long arrays by role, in the file's units and in any order. `frame` or `time` and `x` are
# always there. `id` and `species` may hold text; everything else is numbers, NaN where missing.
Rows = dict[str, np.ndarray]

CHUNK_ROWS = 2**18


@dataclass
class Recording:
    """A source being read, and what its files say. A reader may add to that until its last row."""

    place: str
    options: ReadOptions
    paths: Sequence[Path] = ()
    # Closed once the source is read.
    cleanup: ExitStack = field(default_factory=ExitStack)
    # Where the store goes, and the place for costly pieces that should outlive a kill.
    out: str | None = None
    checkpoints: Checkpoints | None = None
    format: str = ""
    # The source as xarray sees it, if it has named dimensions.
    dataset: xr.Dataset | None = None
    bounds: Bounds | None = None
    boundaries: tuple[str, ...] | None = None
    length_unit: str = ""
    # The unit of the `time` column. "step" marks a simulation's step numbers.
    time_unit: str = ""
    speed_unit: str = ""
    angle_unit: str | None = None
    # The time from one frame number to the next, where the file states it.
    interval: float | None = None
    interval_unit: str = "s"
    # Why z is no coordinate, where the format says so.
    flat_because: str = ""
    from_images: bool = False
    # Whether the rows were measured here, so that their clock and axes need no judging.
    measured: bool = False
    # Whether one id may stand for a whole family of dividing tracks.
    branching: bool = False
    # False once the ids that a reader made up from the order of rows turn out to mean nothing.
    ids_hold: bool = True
    decisions: dict[str, list[str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def path(self) -> Path:
        return self.paths[0]

    @cached_property
    def start(self) -> bytes:
        """The first bytes of the first file."""
        if self.path.is_dir():
            return b""
        with self.path.open("rb") as file:
            return file.read(128)

    @cached_property
    def top(self) -> str:
        """The first lines of the first file, decompressed and decoded."""
        return next(read_blocks(self.path, self.options.encoding, size=2**16), b"").decode()

    @cached_property
    def container(self) -> dict[str, Any]:
        """What the first file holds, if it is NumPy's, MATLAB's or HDF5; else nothing."""
        return open_container(self.path, self.start, self.cleanup)

    def record(self) -> dict[str, Any]:
        """The attributes in which a store says how it was read."""
        decisions = {"Format": [f"Read {self.place} as {self.format}."], **self.decisions}
        origin = {"source": self.place, "reader": self.format, "decisions": decisions}
        notes = [text for texts in decisions.values() for text in texts]
        return {"notes": notes, "warnings": self.warnings, "provenance": origin | self.provenance}

    def note(self, topic: str, text: str) -> None:
        """Record a decision. The topic, such as "Time", is its row in the table on import."""
        if text not in self.decisions.setdefault(topic, []):
            self.decisions[topic].append(text)

    def warn(self, text: str, place: object = None) -> None:
        if (text := f"{place or self.place}: {text}") not in self.warnings:
            self.warnings.append(text)

    def error(self, text: str) -> InputError:
        """The refusal of this source, to be raised."""
        return InputError(f"{self.place}: {text}")

    def select(
        self, names: Names, *, place: str = "", aliases: Aliases = USUAL_NAMES, timed: bool = False
    ) -> dict[str, int]:
        """The position of each role among the names. `timed` demands a frame or a time."""
        indices = choose_columns(names, self.options.columns, place or self.place, aliases, timed)
        self.adopt_columns({role: names[index] for role, index in indices.items()})
        return indices

    def pick(self, columns: Mapping[str, Any], **how: Any) -> dict[str, Any]:
        """As `select`, but gives the named columns themselves."""
        names = list(columns)
        return {role: columns[names[index]] for role, index in self.select(names, **how).items()}

    def adopt_columns(self, names: dict[str, str]) -> None:
        self.note("Columns", ", ".join(f"{role} = {name!r}" for role, name in names.items()) + ".")
        self.adopt_units(names)

    def adopt_units(self, names: dict[str, str]) -> None:
        """Take the units that the names of these roles state. A number, as in x[2], is none."""
        units = {role: split_unit(name)[1] for role, name in names.items()}
        units = {role: unit for role, unit in units.items() if not unit.isdecimal()}
        self.length_unit = self.length_unit or units.get("x", "")
        self.time_unit = self.time_unit or units.get("time", "")
        self.speed_unit = self.speed_unit or units.get("vx", "")
        if units.get("theta") in ANGLE_UNITS:
            self.angle_unit = self.angle_unit or units["theta"]

    def stored_length_unit(self) -> str:
        scale = self.options.scale or 1
        unit = self.options.length_unit or (self.length_unit if scale == 1 else "")
        scaled = "" if scale == 1 else f", after multiplying the coordinates by {scale:g}"
        self.note("Units", f"Lengths are in {unit or 'no stated unit'}{scaled}.")
        return unit

    def note_y(self) -> None:
        case = "As this tracker's y points down" if self.from_images else "If it points down"
        text = f"y is taken to point up. {case}, --y-down gives the chirality as seen."
        if self.measured:
            text = "y points up from the bottom, so rotations are as seen on screen."
        elif self.options.y_down:
            text = "y points down in the file, so the data are mirrored to point up."
        self.note("Axes", text)

    def speed_factor(self, unit: str, time_unit: str) -> tuple[float, str]:
        """The factor that puts velocities in the file's own lengths and times, and their unit."""
        factor, converted = convert_speed(unit, self.length_unit, time_unit)
        stated = f"the lengths are in {self.length_unit} and the velocities in {unit}"
        if factor is None:
            self.warn(f"{stated}, which do not convert. Export both in one unit.")
        elif factor != 1:
            self.note("Units", f"As {stated}, those are multiplied by {factor:g}, to {converted}.")
        return factor or 1.0, converted


Matcher = Callable[[Recording], object]


@dataclass(frozen=True)
class Format:
    """A kind of file. `matches` must be cheap, as it is asked about the files of other kinds.

    `read` gives chunks of rows for the kind "particles", and for "fields" a dataset whose values
    load lazily. `several` says that one recording may span many files.
    """

    name: str
    matches: Matcher
    read: Callable[[Recording], Any]
    kind: str = "particles"
    several: bool = False


def vector_columns(prefix: str, vectors: np.ndarray) -> Rows:
    """{"vx": ..., "vy": ...} from the prefix "v" and an array shaped (rows, axes)."""
    return {prefix + axis: column for axis, column in zip(AXES, vectors.T, strict=False)}
