"""Which name of a gridded source stands for which coordinate."""

import re
from collections.abc import Iterable

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.columns import listed

COMPONENT = "component"
COUNTERS = ("frame", "frames", "step", "steps", "iteration")
_SPELLINGS = {
    "time": ("time", "t", "times", "tt", "ts", "tspan", "tcoordinate", *COUNTERS),
    **{a: (a, a * 2, f"{a}s", f"{a}grid", f"grid{a}", f"{a}coordinate") for a in AXES},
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
