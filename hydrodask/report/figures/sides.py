"""Both sides of an equation, evaluated on the data along a line."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.fields.resampling import cell_centres
from hydrodask.fields.smoothing import Window
from hydrodask.model.equation import Equation
from hydrodask.parallel import map_tasks
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.evaluation import Columns
from hydrodask.regression.sampling import Run
from hydrodask.report.figures import canvas
from hydrodask.storage.fields import as_field_store
from hydrodask.terms.expansion import expand
from hydrodask.terms.parser import parse
from hydrodask.terms.space import Space

_WINDOWS = 2
_POINTS = 160
_MOST_TIMES = 128


@dataclass(frozen=True, eq=False)
class Sides:
    """Per field, (2, time, point): the measured rate of change, then the sum of the terms.

    The line runs along `axis`, through the middle. Tensors give their component along it.
    """

    time: np.ndarray
    axis: int
    points: list[np.ndarray]
    values: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, candidates: Candidates, fields: xr.Dataset, equations: Mapping[str, Equation]
    ) -> "Sides":
        """Smoothed as for the fit, over the start of the first run's learning window."""
        space, wavenumbers = candidates.space, candidates._evidence.wavenumbers[0]
        store = as_field_store(fields)
        run = Run(store, tuple(space.ranks), candidates.window, candidates.cutoff, wavenumbers)
        windows = run.windows[:_WINDOWS]
        if not windows:
            raise InputError(
                "These fields have no unbroken stretch inside the learning window. Pass the fields "
                "that the candidates were learned from."
            )
        # A picture cannot cross a gap in the record.
        windows = [each for each in windows if each.start < windows[0].stop]
        axis = int(np.argmax([upper - lower for lower, upper in run.interior]))
        points = [
            cell_centres(*pair, _POINTS if i == axis else 1) for i, pair in enumerate(run.interior)
        ]
        parts = map_tasks(
            "evaluate equations", _evaluate, windows, run, points, axis, equations, space
        )
        values = {name: np.concatenate([each[name] for _, each in parts], 1) for name in equations}
        return cls(np.concatenate([time for time, _ in parts]), axis, points, values)


def kymographs(
    candidates: Candidates,
    fields: xr.Dataset | Sides,
    equation: Equation,
) -> Figure:
    """The measured rate of change, the equation's terms summed on the same data, and the rest."""
    name = equation.field
    sides = fields if isinstance(fields, Sides) else Sides.of(candidates, fields, {name: equation})
    measured, summed = sides.values[name]
    figure, axes = canvas.panels(
        1, 3, width=canvas.WIDE, height=1.9, left=0.8, right=1.1, gaps=(0.12, 0)
    )
    low, high = canvas.limits(measured, signed=True)
    component = AXES[sides.axis] * candidates.space[name].rank
    rate = f"∂{canvas.symbol(name)}/∂t" + (f", {component} component" if component else "")
    pictures = {
        f"measured {rate}": measured,
        "sum of the terms": summed,
        "left over": measured - summed,
    }
    line = sides.points[sides.axis]
    for panel, (title, values) in zip(axes[0], pictures.items(), strict=True):
        image = panel.pcolorfast(
            _edges(sides.time),
            _edges(line),
            np.ma.masked_invalid(values.T),
            cmap=canvas.shades("RdBu_r"),
            vmin=low,
            vmax=high,
        )
        panel.spines[:].set_visible(False)
        canvas.label(panel, title=title)
    length_unit, time_unit = canvas.units_of(candidates.info)
    elsewhere = [f"{AXES[i]} = {at[0]:.3g}" for i, at in enumerate(sides.points) if i != sides.axis]
    along = canvas.with_unit(AXES[sides.axis], length_unit)
    canvas.label(axes[0, 0], y=f"{along} at {', '.join(elsewhere)}" if elsewhere else along)
    for panel in axes[0]:
        canvas.label(panel, x=canvas.with_unit("t", time_unit))
    for panel in axes[0, 1:]:
        panel.set_yticks([])
    canvas.colour_bar(image, axes, "")
    return figure


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _evaluate(
    window: Window,
    run: Run,
    points: list[np.ndarray],
    axis: int,
    equations: Mapping[str, Equation],
    space: Space,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    # No more times than frames, so that this takes no more memory than the fit did.
    times = cell_centres(window.first, window.last, min(window.stop - window.start, _MOST_TIMES))
    terms = {name: [entry.term for entry in each.entries] for name, each in equations.items()}
    sampler = run.sampler(window, times, points)
    columns, counted = Columns.compile(terms, space).evaluate(sampler, slice(None))
    sides = {}
    for name, equation in equations.items():
        component = list(expand(parse(name, space), space)).index((axis,) * space[name].rank)
        rows = columns[name][component]
        summed = np.array([entry.coefficient for entry in equation.entries]) @ rows[:-1]
        sides[name] = np.where(counted, [rows[-1], summed], np.nan).reshape(2, len(times), -1)
    return times, sides
