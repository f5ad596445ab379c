"""What the user says about a source, checked before any of it is read."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from hydrodask.arguments import check_positive
from hydrodask.domain import BoundaryLike, Bounds, parse_boundary, parse_box
from hydrodask.errors import InputError
from hydrodask.readers.columns import parse_columns
from hydrodask.readers.gridded.coordinates import parse_axes
from hydrodask.readers.units import ANGLE_UNITS, tidy_unit

MissingLike = str | float | Sequence[float]


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read`. None means that the file, or the default, decides."""

    fps: float | None = None
    dt: float | None = None
    scale: float | None = None
    columns: Mapping[str, str | None] = field(default_factory=dict)
    box: Bounds | None = None
    boundary: BoundaryLike | None = None
    angle_unit: str | None = None
    flip_angles: bool = False
    y_down: bool = False
    length_unit: str | None = None
    time_unit: str | None = None
    encoding: str | None = None
    table: str | None = None
    axes: tuple[str, ...] | None = None
    remove_drift: bool = False
    # The numbers that stand for no value. None looks for the usual ones.
    missing: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        for name in ("fps", "dt", "scale"):
            check_positive(f"--{name}", getattr(self, name))
        if self.fps is not None and self.dt is not None:
            raise InputError("--fps and --dt both set the time step. Give only one of them.")
        if self.boundary is not None:
            names = self.boundary.split(",") if isinstance(self.boundary, str) else self.boundary
            parse_boundary(names, min(max(len(names), 1), 3))
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except LookupError:
                raise InputError(
                    f"{self.encoding!r} is not a text encoding. Give one such as --encoding cp1251."
                ) from None

    @classmethod
    def parse(cls, **keywords: Any) -> "ReadOptions":
        """Options from the looser forms that people type."""
        given = {name: value for name, value in keywords.items() if value is not None}
        return cls(**given | {n: parse(given[n]) for n, parse in _PARSERS.items() if n in given})

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "ReadOptions":
        """The options among the arguments of `read` or `track`, which name them as here."""
        return cls.parse(**{each.name: arguments.get(each.name) for each in fields(cls)})

    def given(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        return {name: value for name, value in asdict(self).items() if value or value == ()}

    @property
    def interval(self) -> float | None:
        """The time step that --fps or --dt gives."""
        return self.dt if self.fps is None else 1 / self.fps

    def refuse(self, names: Collection[str], reason: str) -> None:
        """Raise if any of these options is given."""
        for name in sorted(self.given().keys() & names):
            raise InputError(f"{reason}. Leave out --{name.replace('_', '-')}.")


def _parse_missing(missing: MissingLike) -> tuple[float, ...]:
    items = missing.split(",") if isinstance(missing, str) else np.ravel(missing).tolist()
    try:
        return tuple(float(item) for item in items if str(item).strip().lower() != "none")
    except (TypeError, ValueError):
        raise InputError(
            f"--missing is a list of numbers, as in --missing=-999,0, or none; not {missing!r}."
        ) from None


def _parse_angle_unit(text: str) -> str:
    if (unit := tidy_unit(str(text))) not in ANGLE_UNITS:
        raise InputError(f"--angle-unit is radians or degrees, not {text!r}.")
    return unit


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "columns": parse_columns,
    "box": parse_box,
    "angle_unit": _parse_angle_unit,
    "missing": _parse_missing,
    "axes": parse_axes,
}
