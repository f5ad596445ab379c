"""A few frames of a record, cut down to what a picture can show."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hydrodask.domain import AXES, Domain
from hydrodask.errors import InputError
from hydrodask.fields.resampling import cell_centres, nearest
from hydrodask.parallel import map_tasks
from hydrodask.report.figures.canvas import units_of
from hydrodask.storage.fields import FieldStore
from hydrodask.storage.layout import COMPONENT_DIMS, field_ranks

_FRAMES = 24
_MOST_POINTS = {1: 1024, 2: 128}


@dataclass(frozen=True, eq=False)
class Film:
    """Fields shaped (time, *components, *points), on even `points` along the shown `axes`.

    A 3D record is cut through its middle, which `cut` describes. Tensors keep every component.
    """

    time: np.ndarray
    axes: tuple[int, ...]
    points: tuple[np.ndarray, ...]
    values: dict[str, np.ndarray]
    units: dict[str, str]
    length_unit: str
    time_unit: str
    cut: str

    @classmethod
    def of(
        cls,
        fields: xr.Dataset,
        *,
        times: Sequence[float] | np.ndarray | None = None,
        count: int | None = None,
        across: str = "z",
    ) -> "Film":
        """The frames nearest to `times`, or else `count` of them spread over the record."""
        if not (isinstance(fields, xr.Dataset) and "box" in fields.attrs and "x" in fields.dims):
            raise InputError("Expected fields from hd.coarse_grain, hd.read or hd.simulate.")
        if across not in AXES:
            raise InputError(f"A slice is taken across x, y or z, not {across!r}.")
        fields = fields if "time" in fields.dims else fields.expand_dims("time")
        time, domain = fields["time"].to_numpy(), Domain.from_attrs(fields.attrs)
        wanted = (
            np.linspace(time[0], time[-1], count or _FRAMES) if times is None else np.asarray(times)
        )
        frames = np.unique(nearest(time, wanted))
        nodes = [fields[axis].to_numpy() for axis in domain.axes]
        hidden = AXES.index(across) if domain.dimensions == 3 else None
        axes = tuple(axis for axis in range(domain.dimensions) if axis != hidden)
        points = [_even(each, _MOST_POINTS[len(axes)]) for each in nodes]
        cut = ""
        if hidden is not None:
            points[hidden] = nodes[hidden][[len(nodes[hidden]) // 2]]
            cut = f"slice at {across} = {points[hidden][0]:.3g}"
        store = FieldStore.origin(fields)
        if store and store.holds(fields):
            reduced = map_tasks("read frames", _stored_frame, frames.tolist(), store, points)
        else:
            reduced = [_reduce(_frame(fields, index), nodes, points) for index in frames]
        values = {name: np.stack([frame[name] for frame in reduced]) for name in reduced[0]}
        if hidden is not None:
            values = {name: each.squeeze(hidden - 3) for name, each in values.items()}
        units = {name: str(fields[name].attrs.get("units", "")) for name in values}
        shown = tuple(points[axis] for axis in axes)
        return cls(time[frames], axes, shown, values, units, *units_of(fields.attrs), cut)

    def rank(self, name: str) -> int:
        return self.values[name].ndim - 1 - len(self.axes)

    def size(self, name: str) -> np.ndarray:
        """(time, *points): a scalar itself, and otherwise the magnitude. On a line, the sign too."""
        values, rank = self.values[name], self.rank(name)
        flat = values.reshape(len(values), -1, *values.shape[1 + rank :])
        return flat[:, 0] if flat.shape[1] == 1 else np.sqrt((flat**2).sum(axis=1))

    def frame_at(self, time: float) -> int | None:
        """The nearest frame, or None after the film has ended."""
        slack = np.diff(self.time).min() / 2 if len(self.time) > 1 else 1e-9 * abs(time)
        return None if time > self.time[-1] + slack else int(np.abs(self.time - time).argmin())


def _even(nodes: np.ndarray, most: int) -> np.ndarray:
    steps = np.diff(nodes)
    if np.allclose(steps, steps.mean(), rtol=1e-3, atol=0):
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
    frame: dict[str, np.ndarray], nodes: Sequence[np.ndarray], points: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    """Linear interpolation, because a spectral one would ring at the edges of a mask."""
    reduced = {}
    for name, values in frame.items():
        values = np.where(np.isfinite(values), values, np.nan)
        for axis, (given, wanted) in enumerate(zip(nodes, points, strict=True), -len(nodes)):
            place = np.interp(wanted, given, np.arange(len(given)))
            share = (place % 1).reshape(-1, *[1] * (-axis - 1))
            below, above = (values.take(f(place).astype(int), axis) for f in (np.floor, np.ceil))
            values = below + share * (above - below)
        reduced[name] = values
    return reduced
