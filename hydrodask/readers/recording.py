"""What every format's reader hands over: raw rows, and what the file says about them."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from hydrodask.domain import AXES, Bounds
from hydrodask.readers.columns import Selection, tidy_unit
from hydrodask.readers.options import angle_unit_named

# Equally long arrays by role, in the file's units and in any order. `frame` or `time` and `x` are
# always there. `id` and `species` may hold text; everything else is numbers, NaN where missing.
Rows = dict[str, np.ndarray]

CHUNK_ROWS = 2**18


@dataclass
class Recording:
    """A source being read. A reader may fill in the fields until `chunks` is exhausted."""

    place: str
    format: str
    chunks: Iterable[Rows] = ()
    bounds: Bounds | None = None
    boundaries: tuple[str, ...] | None = None
    length_unit: str = ""
    # The unit of the `time` column. "step" marks a simulation's step numbers.
    time_unit: str = ""
    # The time from one frame number to the next, where the file states it.
    interval: float | None = None
    interval_unit: str = "s"
    angle_unit: str | None = None
    # Why z is no coordinate, where the format says so.
    flat_because: str = ""
    from_images: bool = False
    # Whether one id may stand for a whole family of dividing tracks.
    branching: bool = False
    # False once the ids that a reader made up from the order of rows turn out to mean nothing.
    ids_hold: bool = True
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Closed once the rows are read.
    cleanup: ExitStack = field(default_factory=ExitStack)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def adopt(self, selection: Selection) -> None:
        """Note the columns chosen, and take the units that their names state."""
        self.note(selection.note)
        units = {role: tidy_unit(unit) for role, unit in selection.units.items()}
        self.length_unit = self.length_unit or units.get("x", "")
        self.time_unit = self.time_unit or units.get("time", "")
        self.angle_unit = self.angle_unit or angle_unit_named(units.get("theta", ""))


def vector_columns(prefix: str, vectors: np.ndarray) -> Rows:
    """{"vx": ..., "vy": ...} from the prefix "v" and an array shaped (rows, axes)."""
    return {prefix + axis: column for axis, column in zip(AXES, vectors.T, strict=False)}
