"""What every gridded format boils down to: named arrays with labelled axes, read on demand."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.columns import listed

COMPONENT = "component"
COUNTERS = ("frame", "frames", "step", "steps", "iteration")
_SPELLINGS = {
    "time": ("time", "t", "times", "tt", "ts", "tspan", "tcoordinate", *COUNTERS),
    **{
        axis: (axis, axis * 2, f"{axis}s", f"{axis}grid", f"grid{axis}", f"{axis}coordinate")
        for axis in AXES
    },
}


class Sliceable(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any) -> Any: ...


@dataclass(frozen=True)
class StoredArray:
    """An array as its file holds it. Each axis is time, x, y, z, component, or "" if of size 1."""

    data: Sliceable
    axes: tuple[str, ...]
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        return self.axes.count(COMPONENT)

    @property
    def static(self) -> bool:
        return "time" not in self.axes

    def read(self, start: int, stop: int) -> np.ndarray:
        """Frames start:stop, shaped (time, *components, *grid)."""
        pick: dict[str, Any] = {"time": slice(start, stop), "": 0}
        block = np.asarray(self.data[tuple(pick.get(axis, slice(None)) for axis in self.axes)])
        kept = [("time", COMPONENT, *AXES).index(axis) for axis in self.axes if axis]
        block = block.transpose(np.argsort(kept, kind="stable"))
        return np.broadcast_to(block, (stop - start, *block.shape)) if self.static else block


@dataclass
class GridSource:
    """A file's arrays and coordinates, in its own order and units.

    `time` is None if the file gives no physical time; `counter` then numbers the frames. An entry
    of `nodes` is None along an axis that has no coordinates. `attrs` may give box, boundary, sigma
    and units.
    """

    label: str
    arrays: dict[str, StoredArray]
    time: np.ndarray | None
    counter: np.ndarray
    nodes: list[np.ndarray | None]
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        array = next(iter(self.arrays.values()))
        return tuple(array.data.shape[array.axes.index(axis)] for axis in AXES[: len(self.nodes)])


def coordinate_role(name: str) -> str | None:
    """The coordinate (time, x, y or z) that a name such as "T", "x_grid" or "y (mm)" stands for."""
    bare = re.sub(r"[\W_]", "", re.split(r"[(\[]", name)[0]).lower()
    return next((role for role, names in _SPELLINGS.items() if bare in names), None)


def parse_axes(axes: str | Iterable[str]) -> tuple[str, ...]:
    """The order of an array's axes from text such as "t,y,x"."""
    given = [name.strip() for name in (axes.split(",") if isinstance(axes, str) else axes)]
    roles = tuple(coordinate_role(name) or name.lower() for name in given)
    named = [role for role in roles if role != COMPONENT]
    if not set(named) <= {"time", *AXES} or len(set(named)) != len(named) or "time" not in named:
        raise InputError(
            f"Expected time and each of x, y, z at most once, and perhaps component, but got "
            f"{axes!r}. Give the axes in the order of the array, as in --axes time,y,x."
        )
    return roles


def renaming(label: str, names: Iterable[str], columns: Mapping[str, Any]) -> dict[str, str]:
    """The file's name -> the user's name for it, from the option that maps the other way."""
    present = list(names)
    columns = {ours: theirs for ours, theirs in columns.items() if theirs is not None}
    for ours, theirs in columns.items():
        if theirs not in present:
            raise InputError(
                f"{label}: --columns {ours}={theirs} names nothing among {listed(present)}. "
                "Use one of these names."
            )
        if ours in present and ours not in columns.values():
            raise InputError(
                f"{label}: --columns {ours}={theirs} takes a name that the file already uses. "
                f"Rename that one too, as in --columns {ours}={theirs},other={ours}."
            )
    return {theirs: ours for ours, theirs in columns.items()}


def spatial_axes(label: str, roles: Iterable[str], names: Iterable[str]) -> tuple[str, ...]:
    """The axes among `roles`, which must be x, or x and y, or all three."""
    found = tuple(axis for axis in AXES if axis in set(roles))
    if not found or found != AXES[: len(found)]:
        lacking = next(axis for axis in AXES if axis not in found)
        raise InputError(
            f"{label}: no coordinate for {lacking} among {listed(names)}. Name it with --columns "
            f"{lacking}=NAME, or give the order of the arrays' axes, as in --axes time,y,x."
        )
    return found
