"""The dispersion relation of a model."""

import math
from itertools import cycle
from typing import Unpack

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from hydrodask.errors import InputError
from hydrodask.model import stability
from hydrodask.model.model import Model
from hydrodask.report.figures import canvas, layout, style
from hydrodask.report.figures.layout import Margins, Place
from hydrodask.report.notation import units_of, with_unit

_WAVENUMBERS = 200
_DASHES = ("-", "--", ":", "-.")
# A Gaussian kernel leaves about 1% of a wave with k σ = 3.
_KERNEL_REACH = 3.0


def dispersion(
    model: Model,
    found: stability.Stability | None = None,
    *,
    wavenumbers: ArrayLike | None = None,
    direction: ArrayLike | None = None,
    **place: Unpack[Place],
) -> Figure:
    """Growth rate and frequency of small waves on the state that `model.stability()` found.

    A single `ax` gets the growth rate alone.
    """
    found = found or model.stability()
    fastest = found.fastest_wavelength
    peak = 2 * math.pi / fastest if fastest and math.isfinite(fastest) else None
    if wavenumbers is None:
        wavenumbers = max(1.6 * (peak or 0), _resolved(model, found))
    wavenumbers = _range(wavenumbers)
    if direction is not None or not wavenumbers[0] <= (peak or 0) <= wavenumbers[-1]:
        peak = None
    along = found.direction if direction is None else direction
    rates = stability.dispersion(model, found.state, wavenumbers, along, follow=True)
    count = 1 if len(layout.given_axes(place)) == 1 else 2
    figure, axes = layout.panels(
        count, layout.across(place, count), place, height=2.0, margins=Margins()
    )
    growth = axes[0]
    length_unit, time_unit = units_of(model.info)
    x = with_unit("wavenumber", length_unit, "rad/")
    parts = [
        (rates.real, with_unit("Re λ", time_unit, "1/"), "Growth rate"),
        (rates.imag, with_unit("Im λ", time_unit, "rad/"), "Frequency"),
    ]
    for panel, (part, y, title) in zip(axes, parts, strict=False):
        # A branch has the same dashes in both panels.
        for branch, dashes in zip(part.T, cycle(_DASHES)):
            panel.plot(wavenumbers, branch, color=style.colour(0), ls=dashes)
        canvas.label(panel, x=x, y=y, title=title)
    highest, lowest = rates.real.max(), rates.real.min()
    if highest > 1e-6 * np.abs(rates).max():
        # The damping of short waves would flatten a narrow band of growth.
        growth.set_ylim(max(1.05 * lowest, -6 * highest) - highest / 10, 1.5 * highest)
        leading = rates.real.max(axis=1)
        growth.fill_between(
            wavenumbers, 0, leading, where=leading > 0, color=style.colour(1), alpha=0.3
        )
    if peak:
        growth.plot(
            peak, found.growth_rate, "o", color=style.colour(1), label=f"wavelength {fastest:.3g}"
        )
        canvas.legend_above(growth)
    for panel in axes:
        panel.axhline(0, color=style.faint(), lw=0.8, zorder=0)
        panel.set_xlim(wavenumbers[0], wavenumbers[-1])
    return figure


def _range(given: ArrayLike) -> np.ndarray:
    """Wavenumbers from the largest, from the two ends, or as they are."""
    values = np.sort(np.asarray(given, dtype=float).ravel())
    values = np.append(0.0, values) if values.size == 1 else values
    if not (values.size and np.isfinite(values).all() and values[0] < values[-1]):
        raise InputError(f"Give a range of wavenumbers, as in (0, 2), not {given!r}.")
    return np.linspace(values[0], values[1], _WAVENUMBERS) if values.size == 2 else values


def _resolved(model: Model, found: stability.Stability) -> float:
    """The largest wavenumber that the model's data could speak for, or else its own scale."""
    info = model.info
    if info.get("sigma"):
        return _KERNEL_REACH / info["sigma"]
    if info.get("grid") and info.get("box"):
        sides = np.diff(np.reshape(info["box"], (-1, 2))).ravel()
        return float(np.min(np.pi / 2 * np.asarray(info["grid"]) / sides))
    return 3 * stability.linearise(model, found.state).natural_wavenumber
