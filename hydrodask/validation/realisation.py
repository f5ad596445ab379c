"""A run with a model's noise, to set beside fields that were counted from particles."""

from dataclasses import replace
from typing import Any

import numpy as np

from hydrodask.estimates.frames import Arrays, Frames
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.simulation.choice import is_nonlinear
from hydrodask.simulation.forecast import Forecast, forecast

# The noise of a hundred times as many particles, and noise that only makes the solver step alike.
_FAINT, _SILENT = 0.1, 1e-9


def realisation(
    model: Model, start: Arrays, frames: Frames, times: np.ndarray, seed: int, **options: Any
) -> tuple[Forecast, Forecast | None]:
    """The run, and also its mean if it was made from that.

    Where a cell holds less than a particle, noise drives the density below zero, and its root then
    feeds on that. A linear law has the same correlations with fainter noise, magnified afterwards.
    """
    counted = frames.sigma and any(each.density for each in model.noise.values())
    if not counted or is_nonlinear(Law.of(model, 0.0), derivatives=0):
        return forecast(model, start, frames, times, seed=seed, **options), None
    faint, mean = (
        forecast(_quieter(model, share), start, frames, times, seed=seed, **options)
        for share in (_FAINT, _SILENT)
    )
    values = {n: each + (faint.values[n] - each) / _FAINT for n, each in mean.values.items()}
    return replace(faint, values=values, failure=faint.failure or mean.failure), mean


def _quieter(model: Model, share: float) -> Model:
    noise = {n: replace(each, amplitude=share * each.amplitude) for n, each in model.noise.items()}
    return model.replace(noise=noise)
