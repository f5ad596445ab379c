"""Spectra and distributions of the data beside those of a simulation."""

from typing import Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hydrodask.errors import InputError
from hydrodask.report.figures import canvas, layout, style
from hydrodask.report.figures.layout import Margins, Place
from hydrodask.report.notation import units_of, with_unit
from hydrodask.terms.errors import choices
from hydrodask.validation.results import Validation

# Spectra are shown down to this share of the data's peak.
_DEPTH = 1e-6


def simulation_name(validation: Validation) -> str:
    names = {"validated": "model", "approximate": "approximate model", "none": "rejected model"}
    return names[validation.grade]


def spectra(validation: Validation, *, field: str | None = None, **place: Unpack[Place]) -> Figure:
    """For each field, or one, late in the record: spatial and temporal spectra, and quantiles."""
    data, model, trial = validation.data, validation.simulation, validation.trial
    if not (data and model and trial and model.spatial):
        raise InputError(f"No simulation reached the end of the record. {validation.verdict}")
    length_unit, time_unit = units_of(trial.model.info)
    names = [name for name in model.spatial if name in data.spatial]
    if field is not None and field not in names:
        raise InputError(f"There is no spectrum of {field!r}. {choices(field, names)}")
    names = [field] if field else names
    columns = 3 if layout.across(place, 3) == 3 else 1
    figure, axes = layout.panels(3 * len(names), columns, place, height=1.55, margins=Margins())
    styles = {
        "data": (data, style.ink(), "-"),
        simulation_name(validation): (model, style.colour(1), "--"),
    }
    for (spatial, temporal, values), name in zip(axes.reshape(-1, 3), names, strict=True):
        for title, (each, colour, dashes) in styles.items():
            line = {"color": colour, "ls": dashes, "label": title}
            spatial.plot(each.wavenumber[1:], each.spatial[name][1:], **line)
            temporal.plot(each.frequency, each.temporal[name], **line)
            quantiles = each.quantiles[name]
            values.plot((np.arange(len(quantiles)) + 0.5) / len(quantiles), quantiles, **line)
        _decades(spatial)
        _decades(temporal)
        symbol = canvas.symbol(name)
        size = f"|{symbol}|" if trial.model.space[name].rank else symbol
        wavenumber = with_unit("wavenumber", length_unit, "rad/")
        frequency = with_unit("angular frequency", time_unit, "rad/")
        canvas.label(spatial, x=wavenumber, y="variance per shell", title=f"{symbol} in space")
        canvas.label(temporal, x=frequency, y="power", title=f"{symbol} in time")
        canvas.label(values, x="share of the box below", y=size, title=f"Distribution of {size}")
    canvas.legend(axes[2], "upper left")
    return figure


def _decades(axes: Axes) -> None:
    """A logarithmic scale that spans the first curve, and the top of the second."""
    (along, data), (_, model) = (line.get_data() for line in axes.lines)
    if not np.max(data, initial=0) > 0:
        return
    floor = max(np.min(data) / 10, _DEPTH * np.max(data))
    axes.set_ylim(floor, 3 * max(np.max(data), np.max(model)))
    axes.set_yscale("log")
    above = np.flatnonzero(np.maximum(data, model) > floor)
    axes.set_xlim(0, np.take(along, above[-1] + 1, mode="clip"))
    canvas.decade_ticks(axes.yaxis)
