"""A few frames of a record, cut down to what a picture can show.

This is apart from the figures, so that workers need not import matplotlib.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hydrodask.comparison.view import is_even
from hydrodask.domain import AXES, Domain
from hydrodask.errors import InputError
from hydrodask.fields.resampling import cell_centres, nearest
from hydrodask.parallel import map_tasks
from hydrodask.report.notation import units_of
from hydrodask.report.term_values import DrawnTerm
from hydrodask.storage.fields import FieldStore
from hydrodask.storage.layout import COMPONENT_DIMS, field_ranks

if TYPE_CHECKING:
    from hydrodask.validation.plot_data import Portrait

_FRAMES = 24
_MOST_POINTS = {1: 1024, 2: 128}


@dataclass(frozen=True, eq=False)
class Film:
    """Fields shaped (time, *components, *points), on even `points` along the shown `axes`.

    A 3D record is cut through its middle, which `cut` describes. Tensors keep every component.
    `outline` holds the closed curves of an arena, and `symbols` how a term is written.
    `record` holds all the times that the frames were chosen from.
    """

    time: np.ndarray
    axes: tuple[int, ...]
    points: tuple[np.ndarray, ...]
    values: dict[str, np.ndarray]
    units: dict[str, str]
    length_unit: str
    time_unit: str
    cut: str
    outline: tuple[np.ndarray, ...] = ()
    symbols: Mapping[str, str] = dataclasses.field(default_factory=dict)
    record: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        fields: xr.Dataset,
        *,
        times: np.ndarray | None = None,
        count: int | None = None,
        across: str = "z",
        term: str | None = None,
    ) -> "Film":
        """The frames nearest to `times`, or else `count` of them spread over the record.

        A `term` that is not one of the fields is evaluated, and stands in for them.
        """
        if not (isinstance(fields, xr.Dataset) and "box" in fields.attrs and "x" in fields.dims):
            raise InputError("Expected fields from hd.coarse_grain, hd.read or hd.simulate.")
        fields = fields if "time" in fields.dims else fields.expand_dims("time")
        time = fields["time"].to_numpy()
        wanted = np.linspace(time[0], time[-1], count or _FRAMES) if times is None else times
        indices = np.unique(nearest(time, wanted)).tolist()
        nodes = [fields[axis].to_numpy() for axis in Domain.from_attrs(fields.attrs).axes]
        points = _points(nodes, across)
        if term is not None and term not in field_ranks(fields):
            units = {name: fields[name].attrs.get("units", "") for name in field_ranks(fields)}
            drawn = DrawnTerm.of(term, field_ranks(fields), len(nodes))
            found = drawn.in_record(fields, indices, points)
            info = {**fields.attrs, "field_units": units}
            film = cls._of_term(term, drawn, time[indices], points, found, info)
            return dataclasses.replace(film, record=time)
        store = FieldStore.origin(fields)
        if store and store.holds(fields):
            frames = map_tasks("read frames", _stored_frame, indices, store, points)
        else:
            frames = [_reduce(_frame(fields, index), nodes, points) for index in indices]
        values = {name: np.stack([frame[name] for frame in frames]) for name in field_ranks(fields)}
        units = {name: fields[name].attrs.get("units", "") for name in values}
        film = cls._sliced(time[indices], points, values, {**fields.attrs, "field_units": units})
        return dataclasses.replace(film, record=time)

    @classmethod
    def of_portrait(
        cls,
        portrait: "Portrait",
        info: Mapping[str, Any],
        across: str = "z",
        term: str | None = None,
    ) -> "Film":
        """The frames that validation kept. A model's `info` gives their units."""
        nodes = [portrait.nodes[axis] for axis in AXES if axis in portrait.nodes]
        points = _points(nodes, across)
        if term is not None and term not in portrait.frames:
            ranks = {name: each.ndim - 1 - len(nodes) for name, each in portrait.frames.items()}
            drawn = DrawnTerm.of(term, ranks, len(nodes))
            found = drawn.in_frames(portrait.frames, portrait.time, nodes, info, points)
            return cls._of_term(term, drawn, portrait.time, points, found, info)
        return cls._sliced(portrait.time, points, _reduce(portrait.frames, nodes, points), info)

    @classmethod
    def _of_term(
        cls,
        name: str,
        drawn: DrawnTerm,
        time: np.ndarray,
        points: Sequence[np.ndarray],
        values: np.ndarray,
        info: Mapping[str, Any],
    ) -> "Film":
        info = {**info, "field_units": {name: drawn.unit(info)}}
        film = cls._sliced(time, points, {name: values}, info)
        return dataclasses.replace(film, symbols={name: drawn.term.pretty})

    @classmethod
    def _sliced(
        cls,
        time: np.ndarray,
        points: Sequence[np.ndarray],
        values: dict[str, np.ndarray],
        info: Mapping[str, Any],
    ) -> "Film":
        axes, cut = tuple(axis for axis, each in enumerate(points) if len(each) > 1), ""
        for hidden in set(range(len(points))) - set(axes):
            values = {name: each.squeeze(hidden - len(points)) for name, each in values.items()}
            cut = f"slice at {AXES[hidden]} = {points[hidden][0]:.3g}"
        units = {name: str(info.get("field_units", {}).get(name, "")) for name in values}
        arena = Domain.from_attrs(info).arena if "box" in info and axes == (0, 1) else None
        shown, outline = tuple(points[a] for a in axes), tuple(arena.rings if arena else ())
        return cls(time, axes, shown, values, units, *units_of(info), cut, outline)

    def rank(self, name: str) -> int:
        return self.values[name].ndim - 1 - len(self.axes)

    def size(self, name: str) -> np.ndarray:
        """(time, *points): a field of one component itself, and otherwise its magnitude."""
        values, rank = self.values[name], self.rank(name)
        flat = values.reshape(len(values), -1, *values.shape[1 + rank :])
        return flat[:, 0] if flat.shape[1] == 1 else np.sqrt((flat**2).sum(axis=1))

    def frame_at(self, time: float) -> int | None:
        """The nearest frame, or None if the record does not reach this time."""
        record = self.time if self.record is None else self.record
        slack = np.diff(record).min() / 2 if len(record) > 1 else 1e-9 * abs(time)
        covered = record[0] - slack <= time <= record[-1] + slack
        return int(np.abs(self.time - time).argmin()) if covered else None


def _points(nodes: Sequence[np.ndarray], across: str) -> list[np.ndarray]:
    if across not in AXES:
        raise InputError(f"A slice is taken across x, y or z, not {across!r}.")
    points = [_even(each, _MOST_POINTS[min(len(nodes), 2)]) for each in nodes]
    if len(nodes) == 3:
        hidden = nodes[AXES.index(across)]
        points[AXES.index(across)] = hidden[[len(hidden) // 2]]
    return points


def _even(nodes: np.ndarray, most: int) -> np.ndarray:
    if is_even(nodes):
        return nodes if len(nodes) <= most else np.linspace(nodes[0], nodes[-1], most)
    return cell_centres(nodes[0], nodes[-1], min(len(nodes), most))


def _frame(fields: xr.Dataset, index: int) -> dict[str, np.ndarray]:
    frame = fields[list(field_ranks(fields))].isel(time=index).compute()
    frame = frame.transpose(*COMPONENT_DIMS, *AXES, missing_dims="ignore")
    return {str(name): values.to_numpy() for name, values in frame.data_vars.items()}


def _stored_frame(
    index: int, store: FieldStore, points: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    frame = {name: values[0] for name, values in store.read(index, index + 1).items()}
    return _reduce(frame, store.nodes, points)


def _reduce(
    frame: Mapping[str, np.ndarray], nodes: Sequence[np.ndarray], points: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    """Linear interpolation, because a spectral one would ring at the edges of a mask."""
    reduced = {}
    for name, values in frame.items():
        values = np.where(np.isfinite(values), values, np.nan)
        for axis, (given, wanted) in enumerate(zip(nodes, points, strict=True), -len(nodes)):
            place = np.interp(wanted, given, np.arange(len(given)))
            share = (place % 1).reshape(-1, *[1] * (-axis - 1)).astype(values.dtype)
            below, above = (values.take(f(place).astype(int), axis) for f in (np.floor, np.ceil))
            values = below + share * (above - below)
        reduced[name] = values
    return reduced
