"""The dispersion relation of a model."""

import math

import numpy as np
from matplotlib.figure import Figure

from hydrodask.model import stability
from hydrodask.model.model import Model
from hydrodask.report.figures import canvas
from hydrodask.report.notation import units_of, with_unit

_WAVENUMBERS = 200
# A Gaussian kernel leaves about 1% of a wave with k σ = 3.
_KERNEL_REACH = 3.0


def dispersion(model: Model, found: stability.Stability | None = None) -> Figure:
    """Growth rate and frequency of small waves on the state that `model.stability()` found."""
    found = found or model.stability()
    fastest = found.fastest_wavelength
    peak = 2 * math.pi / fastest if fastest and math.isfinite(fastest) else None
    wavenumbers = np.linspace(0, max(1.6 * (peak or 0), _resolved(model, found)), _WAVENUMBERS)
    rates = stability.dispersion(model, found.state, wavenumbers, found.direction)
    figure, ((growth, turning),) = canvas.panels(1, 2, width=canvas.WIDE, height=2.0, left=0.8)
    growth.plot(wavenumbers, rates.real, color=canvas.BLUE, lw=1.2)
    turning.plot(wavenumbers, np.sort(rates.imag, axis=1), color=canvas.BLUE, lw=1.2)
    highest, lowest = rates.real.max(), rates.real.min()
    if highest > 1e-6 * np.abs(rates).max():
        # The damping of short waves would flatten a narrow band of growth.
        growth.set_ylim(max(1.05 * lowest, -6 * highest) - highest / 10, 1.5 * highest)
        leading = rates[:, 0].real
        growth.fill_between(
            wavenumbers, 0, leading, where=leading > 0, color=canvas.ORANGE, alpha=0.3
        )
    if peak:
        growth.plot(
            peak, found.growth_rate, "o", color=canvas.ORANGE, label=f"wavelength {fastest:.3g}"
        )
        canvas.legend_above(growth)
    length_unit, time_unit = units_of(model.info)
    x = with_unit("wavenumber", length_unit, "rad/")
    canvas.label(growth, x=x, y=with_unit("Re λ", time_unit, "1/"), title="Growth rate")
    canvas.label(turning, x=x, y=with_unit("Im λ", time_unit, "rad/"), title="Frequency")
    for axes in (growth, turning):
        axes.axhline(0, color=canvas.RULE, lw=0.8, zorder=0)
        axes.set_xlim(0, wavenumbers[-1])
    return figure


def _resolved(model: Model, found: stability.Stability) -> float:
    """The largest wavenumber that the model's data could speak for, or else its own scale."""
    info = model.info
    if info.get("sigma"):
        return _KERNEL_REACH / info["sigma"]
    if info.get("grid") and info.get("box"):
        sides = np.diff(np.reshape(info["box"], (-1, 2))).ravel()
        return float(np.min(np.pi / 2 * np.asarray(info["grid"]) / sides))
    return 3 * stability.linearise(model, found.state).natural_wavenumber
