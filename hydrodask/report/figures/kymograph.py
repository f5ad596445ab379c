"""Both sides of an equation, as pictures in space and time."""

from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hydrodask.domain import AXES
from hydrodask.model.equation import Equation
from hydrodask.regression.candidates import Candidates
from hydrodask.report.figures import canvas, layout, style
from hydrodask.report.figures.layout import Margins, Place
from hydrodask.report.notation import units_of, with_unit
from hydrodask.report.residuals import Sides


def kymographs(
    candidates: Candidates,
    fields: xr.Dataset | Sides,
    equation: Equation,
    *,
    times: tuple[float, float] | None = None,
    cmap: style.Shades = "RdBu_r",
    **place: Unpack[Place],
) -> Figure:
    """The measured rate of change, the equation's terms summed on the same data, and the rest.

    `times` are the first and last to show, by default the start of the learning window.
    """
    name = equation.field
    sides = (
        fields
        if isinstance(fields, Sides)
        else Sides.of(candidates, fields, {name: equation}, times)
    )
    measured, summed = sides.values[name]
    stacked = layout.across(place, 3) < 3
    margins = Margins(right=1.1, gaps=(0.12, 0))
    figure, axes = layout.panels(
        3, 1 if stacked else 3, place, height=0.9 if stacked else 1.9, margins=margins
    )
    low, high = canvas.limits(measured, signed=True)
    component = AXES[sides.axis] * candidates.space[name].rank
    rate = f"∂{canvas.symbol(name)}/∂t" + (f" ({component})" if component else "")
    pictures = {
        f"measured {rate}": measured,
        "sum of the terms": summed,
        "left over": measured - summed,
    }
    line = sides.points[sides.axis]
    for panel, (title, values) in zip(axes, pictures.items(), strict=True):
        image = panel.pcolorfast(
            _edges(sides.time),
            _edges(line),
            np.ma.masked_invalid(values.T),
            cmap=style.shades(cmap or "RdBu_r"),
            vmin=low,
            vmax=high,
        )
        canvas.label(panel, title=title)
    length_unit, time_unit = units_of(candidates.info)
    elsewhere = [f"{AXES[i]} = {at[0]:.3g}" for i, at in enumerate(sides.points) if i != sides.axis]
    along = with_unit(AXES[sides.axis], length_unit)
    y = f"{along} at {', '.join(elsewhere)}" if elsewhere else along
    canvas.label(axes[1 if stacked else 0], y=y)
    for panel in axes[2:] if stacked else axes:
        canvas.label(panel, x=with_unit("t", time_unit))
    for panel in axes[:2] if stacked else axes[1:]:
        panel.tick_params(**{"labelbottom" if stacked else "labelleft": False})
    canvas.colour_bar(image, axes, "")
    return figure


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
