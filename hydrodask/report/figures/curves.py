"""Laws and statistics as curves over their data."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from matplotlib.figure import Figure

from hydrodask.errors import InputError
from hydrodask.estimates.estimate import Curve
from hydrodask.report.figures import canvas, layout, style
from hydrodask.report.figures.layout import Margins, Place

_COLUMNS = 3
# Positive values that span more than this factor are drawn on a logarithmic scale.
_WIDE_RANGE = 300


def curves(listed: Sequence[Curve], **place: Unpack[Place]) -> Figure:
    """Each as the data's points with one standard error, and the model's line."""
    if not listed:
        raise InputError("There are no curves to draw: this estimator made none.")
    columns = layout.across(place, min(len(listed), _COLUMNS))
    margins = Margins(layout.NARROW if columns == 1 else layout.WIDE)
    figure, axes = layout.panels(len(listed), columns, place, height=1.8, margins=margins)
    for panel, curve in zip(axes, listed, strict=True):
        error = np.nan_to_num(np.abs(curve.error), posinf=0) if len(curve.error) else None
        panel.errorbar(
            curve.x, curve.measured, error, fmt="o", ms=3, lw=0.8, color=style.ink(), label="data"
        )
        panel.plot(curve.x, curve.fitted, color=style.colour(1), label="model")
        canvas.label(panel, x=curve.x_label, y=curve.y_label, title=curve.title)
        values = np.array(curve.measured, dtype=float)
        values = values[np.isfinite(values)]
        if len(values) and 0 < _WIDE_RANGE * values.min() < values.max():
            panel.set_yscale("log")
            panel.set_ylim(values.min() / 3, values.max() * 3)
            canvas.decade_ticks(panel.yaxis)
    canvas.legend(axes[0])
    return figure
