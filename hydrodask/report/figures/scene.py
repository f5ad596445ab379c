"""What a picture or a movie shows: one field or term of the data and of a simulation."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.fields.resampling import nearest
from hydrodask.report.figures import canvas, style
from hydrodask.report.figures.comparison import simulation_name
from hydrodask.report.frames import Film
from hydrodask.report.notation import span, with_unit
from hydrodask.terms.errors import choices
from hydrodask.validation.results import Validation

# A long, thin box is stretched into this range of height over width. Its axes tell its true size.
_SHAPES = (0.4, 1.6)


@dataclass(frozen=True, eq=False)
class Scene:
    """`films` are by title, the data first. `times` are frames of the data."""

    films: dict[str, Film]
    field: str
    times: np.ndarray
    cmap: style.Shades
    limits: tuple[float, float] | None

    @classmethod
    def of(
        cls,
        data: xr.Dataset | Validation | Film,
        simulated: xr.Dataset | Film | None,
        *,
        field: str | None,
        name: str,
        across: str,
        times: ArrayLike | None,
        count: int,
        held_out: bool,
        cmap: style.Shades,
        limits: tuple[float, float] | None,
    ) -> "Scene":
        """At `times`, or else at `count` times from the first to the last."""
        if limits is not None and not (np.shape(limits) == (2,) and limits[0] < limits[1]):
            raise InputError(f"Give the limits as a lower and an upper one, not {limits!r}.")
        if isinstance(data, Validation):
            if simulated is not None:
                raise InputError(
                    "A verdict holds its own simulation. Pass the fields in its place."
                )
            name = simulation_name(data) if name == "model" else name
            field, data, simulated = _kept_frames(data, field, across, held_out)
        elif held_out:
            raise InputError("Only a result with a verdict has held-out frames.")
        if not isinstance(data, Film):
            if not (isinstance(data, xr.Dataset) and "time" in data.coords):
                raise InputError("Expected fields from hd.coarse_grain, hd.read or hd.simulate.")
            record = np.atleast_1d(data["time"])
            data = Film.of(data, times=_chosen(record, times, count), across=across, term=field)
            times = data.time
        field = next(iter(data.values)) if field is None else field
        if field not in data.values:
            raise InputError(f"There is no field {field!r}. {choices(field, data.values)}")
        shown, films = _chosen(data.time, times, count), {"data": data}
        if simulated is not None and not isinstance(simulated, Film):
            term = field if field in data.symbols else None
            simulated = Film.of(simulated, times=shown, across=across, term=term)
        if simulated is not None and field in simulated.values:
            films["data " if name == "data" else name] = simulated
        return cls(films, field, shown, cmap, None if limits is None else (limits[0], limits[1]))

    @property
    def data(self) -> Film:
        return self.films["data"]

    @property
    def planar(self) -> bool:
        return len(self.data.axes) == 2

    @property
    def shape(self) -> float:
        """Of a map: its height over its width."""
        across, up = (np.ptp(each) * len(each) / (len(each) - 1) for each in self.data.points)
        return float(np.clip(up / across, *_SHAPES))

    @property
    def quantity(self) -> str:
        symbol = self.data.symbols.get(self.field) or canvas.symbol(self.field)
        sized = self.planar and self.data.rank(self.field)
        return with_unit(f"|{symbol}|" if sized else symbol, self.data.units[self.field])

    @property
    def axis_labels(self) -> list[str]:
        labels = [with_unit(AXES[axis], self.data.length_unit) for axis in self.data.axes]
        return [*labels, self.quantity][:2]

    def clock(self, time: float) -> str:
        # Enough digits to tell frames apart, however late the record starts.
        reach = np.ptp(self.data.time) or abs(time) / 10 or 1.0
        decimals = max(2 - int(np.floor(np.log10(reach))), 0)
        decimals *= bool(np.any(self.times.round(decimals) % 1))
        return f"t = {time:.{decimals}f} {self.data.time_unit}".strip()


def _kept_frames(
    validation: Validation, field: str | None, across: str, held_out: bool
) -> tuple[str, Film, Film]:
    whole, part = (
        (validation.data, validation.simulation),
        (validation.held_out, validation.forecast),
    )
    model = validation.closest
    for data, run in [part] if held_out else [whole, part]:
        if model and data and run and data.frames and run.frames:
            info = model.info | (model.geometry.to_attrs() if model.geometry else {})
            field = field or next(
                name for name in (*model.equations, *run.frames) if name in run.frames
            )
            first, second = (Film.of_portrait(each, info, across, field) for each in (data, run))
            return field, first, second
    what = "No held-out frames were forecast" if held_out else "Nothing was simulated"
    raise InputError(f"{what}, so there is nothing to show. {validation.verdict}")


def _chosen(record: np.ndarray, times: ArrayLike | None, count: int) -> np.ndarray:
    """The nearest times of the record. One alone is by default the last."""
    if times is None:
        return record[np.unique(np.linspace(len(record) - 1, 0, count).round().astype(int))]
    try:
        wanted = np.asarray(times, dtype=float).ravel()
    except (TypeError, ValueError):
        wanted = np.zeros(0)
    slack = np.diff(record).max() / 2 if len(record) > 1 else 1e-3 * abs(record[0])
    if not (
        wanted.size and record[0] - slack <= wanted.min() <= wanted.max() <= record[-1] + slack
    ):
        raise InputError(f"Give times from {span(record[0], record[-1])}, not {times!r}.")
    return record[np.unique(nearest(record, wanted))]
