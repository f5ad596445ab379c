"""Laws and statistics as curves over their data."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from hydrodask.estimates.estimate import Curve
from hydrodask.report.figures import canvas

_COLUMNS = 3
# Positive values that span more than this factor are drawn on a logarithmic scale.
_WIDE_RANGE = 300


def curves(listed: Sequence[Curve]) -> Figure:
    """Each as the data's points with one standard error, and the model's line."""
    columns = min(len(listed), _COLUMNS)
    figure, axes = canvas.panels(
        math.ceil(len(listed) / columns),
        columns,
        width=canvas.NARROW if columns == 1 else canvas.WIDE,
        height=1.8,
        left=0.8,
        gaps=(0.85, 0.85),
    )
    for panel, curve in zip(axes.flat, listed, strict=False):
        error = np.nan_to_num(np.abs(curve.error), posinf=0) if len(curve.error) else None
        panel.errorbar(
            curve.x, curve.measured, error, fmt="o", ms=3, lw=0.8, color=canvas.INK, label="data"
        )
        panel.plot(curve.x, curve.fitted, color=canvas.ORANGE, lw=1.4, label="model")
        canvas.label(panel, x=curve.x_label, y=curve.y_label, title=curve.title)
        values = np.array(curve.measured, dtype=float)
        values = values[np.isfinite(values)]
        if len(values) and 0 < _WIDE_RANGE * values.min() < values.max():
            panel.set_yscale("log")
            panel.set_ylim(values.min() / 3, values.max() * 3)
            canvas.decade_ticks(panel.yaxis)
    for panel in axes.flat[len(listed) :]:
        panel.set_visible(False)
    canvas.legend(axes[0, 0])
    return figure
