"""Which name of a gridded source stands for which coordinate."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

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
