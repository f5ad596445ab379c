"""Both sides of an equation, as pictures in space and time."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hydrodask.domain import AXES
from hydrodask.model.equation import Equation
from hydrodask.regression.candidates import Candidates
from hydrodask.report.figures import canvas
from hydrodask.report.notation import units_of, with_unit
from hydrodask.report.residuals import Sides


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
    length_unit, time_unit = units_of(candidates.info)
    elsewhere = [f"{AXES[i]} = {at[0]:.3g}" for i, at in enumerate(sides.points) if i != sides.axis]
    along = with_unit(AXES[sides.axis], length_unit)
    canvas.label(axes[0, 0], y=f"{along} at {', '.join(elsewhere)}" if elsewhere else along)
    for panel in axes[0]:
        canvas.label(panel, x=with_unit("t", time_unit))
    for panel in axes[0, 1:]:
        panel.set_yticks([])
    canvas.colour_bar(image, axes, "")
    return figure


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
