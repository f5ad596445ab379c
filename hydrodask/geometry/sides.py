"""The condition at one side, and its text, as in `--boundary periodic,wall/value:rho=1`.

Commas separate axes, and a slash the lower side of an axis from the upper one.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from hydrodask.errors import InputError
from hydrodask.geometry.box import AXES

PERIODIC, WALL, OPEN, VALUE, FLUX = "periodic", "wall", "open", "value", "flux"
BOUNDARIES = (PERIODIC, WALL, OPEN)

BoundaryLike = str | Sequence[str]

_EVERY_FIELD = ""
_TARGET = re.compile(r"[^\W\d]\w*(\.[xyz]{1,2})?")
_EXAMPLES = (
    "Write, for example, --boundary wall, --boundary periodic,wall or, for the two sides of one "
    "axis, --boundary value:rho=1/open."
)


@dataclass(frozen=True)
class Side:
    """periodic; wall; open, where the recording gives the values; or a given value or flux.

    `values` pairs a field (`rho`), a component (`p.x`) or "" (every field) with a number. For a
    field that it does not name, such a side is a wall. A flux is what enters, per unit of the
    side's size and of time.
    """

    kind: str
    values: tuple[tuple[str, float], ...] = ()

    @property
    def is_periodic(self) -> bool:
        return self.kind == PERIODIC

    @property
    def is_wall(self) -> bool:
        return self.kind == WALL

    @property
    def is_open(self) -> bool:
        return self.kind == OPEN

    @property
    def is_given(self) -> bool:
        """Whether it holds a value or a flux."""
        return self.kind in (VALUE, FLUX)

    @property
    def fields(self) -> set[str]:
        """The fields that it names."""
        return {target.partition(".")[0] for target, _ in self.values} - {_EVERY_FIELD}

    def value(self, field: str, component: Sequence[int] = ()) -> float | None:
        """The value at which this side holds a component, if it does."""
        return self._number(field, component) if self.kind == VALUE else None

    def flux(self, field: str, component: Sequence[int] = ()) -> float | None:
        """The inflow of a component through this side, if it is given."""
        return self._number(field, component) if self.kind == FLUX else None

    def __str__(self) -> str:
        parts = [f"{target}={number!r}".lstrip("=") for target, number in self.values]
        return ":".join([self.kind, *(part.removesuffix(".0") for part in parts)])

    def _number(self, field: str, component: Sequence[int]) -> float | None:
        numbers = dict(self.values)
        letters = "".join(AXES[axis] for axis in component)
        for target in (f"{field}.{letters}", f"{field}.{letters[::-1]}", field, _EVERY_FIELD):
            if target in numbers:
                return numbers[target]
        return None


def parse_side(text: str) -> Side:
    """A side from "wall", "value:0", "value:rho=1:p.x=0.5" or "flux:rho=0.2"."""
    kind, *parts = (part.strip() for part in text.split(":"))
    kind = kind.lower()
    if kind in BOUNDARIES and not parts:
        return Side(kind)
    if kind not in (VALUE, FLUX):
        raise InputError(
            f"Expected periodic, wall or open, or else value:... or flux:..., but got {text!r}. "
            + _EXAMPLES
        )
    values: dict[str, float] = {}
    for part in parts or [""]:
        target, _, digits = (word.strip() for word in part.rpartition("="))
        try:
            number = float(digits)
        except ValueError:
            number = math.nan
        named = _TARGET.fullmatch(target) if target else True
        if not (math.isfinite(number) and named) or target in values:
            raise InputError(
                f"The side {text!r} needs one finite number for each field that it names. Write "
                f"{kind}:0 for all fields, or {kind}:rho=1:p.x=0.5 for some."
            )
        values[target] = number
    return Side(kind, tuple(values.items()))


@lru_cache(maxsize=256)
def parse_sides(text: str) -> tuple[Side, Side]:
    """The lower and the upper side of an axis, from "wall" or "wall/open"."""
    sides = [parse_side(part) for part in text.split("/")]
    if len(sides) > 2 or sides[0].is_periodic != sides[-1].is_periodic:
        raise InputError(
            f"An axis has two sides, and both are periodic or neither is, but got {text!r}. "
            + _EXAMPLES
        )
    return sides[0], sides[-1]


def axis_text(lower: Side, upper: Side) -> str:
    return str(lower) if lower == upper else f"{lower}/{upper}"


def parse_boundary(boundary: BoundaryLike, dimensions: int) -> tuple[str, ...]:
    """The text of each axis in its usual spelling, from one for all or from "periodic,wall"."""
    given = boundary.split(",") if isinstance(boundary, str) else list(boundary)
    if len(given) == 1:
        given *= dimensions
    if len(given) != dimensions:
        raise InputError(
            f"Expected periodic, wall or open, once or for each of the {dimensions} axes, but got "
            f"{boundary!r}. {_EXAMPLES}"
        )
    return tuple(axis_text(*parse_sides(str(text))) for text in given)


def wraps(boundary: str) -> bool:
    """Whether the text of an axis makes it periodic. For readers, which have no box yet."""
    return parse_sides(boundary)[0].is_periodic


def mirrors(boundary: str) -> bool:
    """Whether the text of an axis has a wall at both ends."""
    return all(side.is_wall for side in parse_sides(boundary))


def is_bounded(boundary: str) -> bool:
    """Whether the text of an axis says where the system ends, and not only the view of it."""
    return not any(side.is_open for side in parse_sides(boundary))
