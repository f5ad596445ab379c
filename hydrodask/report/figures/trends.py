"""A study's coefficients against its conditions."""

import json
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hydrodask.errors import InputError
from hydrodask.model.model import Model
from hydrodask.report.figures import canvas, layout, style
from hydrodask.report.figures.layout import Margins, Place
from hydrodask.report.notation import with_unit
from hydrodask.terms.errors import choices

_COLUMNS = 3
_MARKERS = "osD^v<>p"

Panel = tuple[str, xr.DataArray, xr.DataArray, str]


def trends(
    study: xr.Dataset,
    *,
    parameters: bool | None = None,
    only: str | Sequence[str] | None = None,
    **place: Unpack[Place],
) -> Figure:
    """Each coefficient, or each named unknown if there are any, with one standard error.

    The first condition of numbers runs along x, and the others make a series each. A hollow point
    belongs to a condition whose model failed its checks. `only` picks unknowns or terms.
    """
    named = "parameter" in study.dims if parameters is None else parameters
    listed = _parameters(study) if named else _coefficients(study)
    if only is not None:
        keys = [each[1]["parameter" if named else "term"].item() for each in listed]
        wanted = [only] if isinstance(only, str) else list(only)
        for name in [name for name in wanted if name not in keys] or [""] * (not wanted):
            raise InputError(f"The study has no {name!r}. {choices(name, keys)}")
        listed = [each for key, each in zip(keys, listed, strict=True) if key in wanted]
    columns = layout.across(place, min(len(listed), _COLUMNS))
    figure, axes = layout.panels(len(listed), columns, place, height=1.8, margins=Margins())
    for panel, each in zip(axes, listed, strict=True):
        _draw(panel, study, *each)
    if axes[0].get_legend_handles_labels()[0]:
        canvas.legend(axes[0])
    return figure


def _parameters(study: xr.Dataset) -> list[Panel]:
    each = (study.sel(parameter=name) for name in study["parameter"].to_numpy())
    return [
        (one["parameter"].item(), one["value"], one["value_stderr"], one["parameter_unit"].item())
        for one in each
    ]


def _coefficients(study: xr.Dataset) -> list[Panel]:
    model, listed = Model.from_json(json.loads(study.attrs["model"])), []
    for name, equation in model.all_equations.items():
        for entry in equation.entries:
            one = study.sel(field=name, term=str(entry.term))
            title = f"{entry.term.pretty}  in  {equation.parts(latex=False)[0]}"
            listed.append((title, one["coefficient"], one["stderr"], one["unit"].item()))
    return listed


def _draw(
    axes: Axes, study: xr.Dataset, title: str, value: xr.DataArray, error: xr.DataArray, unit: str
) -> None:
    names = study.attrs["conditions"]
    names = names.split("\n") if isinstance(names, str) else names
    varying = [name for name in names if len(np.unique(study[name])) > 1] or names
    along = next((name for name in varying if study[name].dtype.kind == "f"), varying[0])
    x, numeric = study[along].to_numpy(), study[along].dtype.kind == "f"
    if not numeric:
        kinds = list(dict.fromkeys(x))
        x = np.array([kinds.index(each) for each in x])
        axes.set_xticks(
            range(len(kinds)),
            [canvas.plain(each) for each in kinds],
            **style.letters("".join(kinds)),
        )
        axes.set_xlim(-0.5, len(kinds) - 0.5)
    series = np.array(
        [
            ", ".join(
                f"{name} = {_spelt(study[name][i].item())}" for name in varying if name != along
            )
            for i in range(len(x))
        ]
    )
    y, failed = value.to_numpy(), study["grade"].to_numpy() == "none"
    for number, label in enumerate(dict.fromkeys(series)):
        own = np.flatnonzero(series == label)
        own = own[np.argsort(x[own], kind="stable")]
        marker, colour = _MARKERS[number % len(_MARKERS)], style.colour(number)
        axes.errorbar(
            x[own],
            y[own],
            np.nan_to_num(error.to_numpy()[own]),
            fmt=marker + ("-" if numeric else ""),
            color=colour,
            ms=4,
            elinewidth=0.9,
            capsize=2,
            # A label that starts with an underscore would be left out of the legend.
            label=f" {canvas.plain(label)}" if label else None,
        )
        hollow = own[failed[own]]
        axes.plot(
            x[hollow], y[hollow], marker, color=colour, mfc=axes.get_facecolor(), ms=4, zorder=3
        )
    x_label = with_unit(along, study[along].attrs.get("units", ""))
    canvas.label(axes, x=x_label, y="" if unit == "1" else unit, title=title)


def _spelt(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"
