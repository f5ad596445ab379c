"""Check the built-in solver's account of a model against Dedalus."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hydrodask.comparison.significance import NEGLIGIBLE
from hydrodask.comparison.survey import Survey
from hydrodask.comparison.view import View
from hydrodask.errors import InputError
from hydrodask.estimates.estimate import Estimate
from hydrodask.simulation.forecast import forecast

_FRAMES = 5
# Of each solver's steps: a hundredth of the difference that is negligible.
_TOLERANCE = 1e-4
_MAX_STEPS = 2000


@dataclass(frozen=True)
class Confirmation:
    """Both solvers ran from the data at `start` to `end`.

    `difference` is the rms gap between them over the rms change of the field, for the worst field,
    on the places and waves that forecasts are scored on. It and `agrees` are None if the
    comparison could not be made.
    """

    solver: str
    start: float
    end: float
    difference: float | None
    agrees: bool | None
    message: str


def confirm_model(
    estimate: Estimate, views: Sequence[View], survey: Survey, ranks: int
) -> Confirmation:
    """Over the longest horizon of the forecasts, without noise. This runs in a task."""
    stretch, model = estimate.split.test[0], estimate.published
    view = views[stretch.run]
    frames, first = view.frames, max(stretch.start - 1, survey.lookback)
    last = min(first + survey.horizons[-1], len(frames.time) - 1)
    times = frames.time[np.unique(np.linspace(first, last, _FRAMES).astype(int))]
    start, end = float(times[0]), float(times[-1])
    problem = (
        model,
        survey.start(view, first, frames.read_pair(first, last)[0]),
        frames,
        times,
    )
    try:
        theirs = forecast(
            *problem, solver="dedalus", ranks=ranks, tolerance=_TOLERANCE, max_steps=_MAX_STEPS
        )
    except InputError as error:
        return Confirmation("dedalus", start, end, None, None, f"Dedalus did not run: {error}")
    ours = forecast(*problem, tolerance=_TOLERANCE)
    if failure := theirs.failure or ours.failure:
        message = f"Dedalus and the built-in solver could not be compared. {failure}"
        return Confirmation("dedalus", start, end, None, None, message)
    difference = 0.0
    for name in model.equations:
        films = [[view.even(frame) for frame in each.values[name][0]] for each in (ours, theirs)]
        known = view.known([*films[0], *films[1]])
        mine, other = (np.array([view.modes(frame, known) for frame in film]) for film in films)
        change = max(np.linalg.norm(mine - mine[0]), _TOLERANCE * np.linalg.norm(mine), 1e-300)
        difference = max(difference, float(np.linalg.norm(other - mine) / change))
    agrees = difference <= NEGLIGIBLE
    message = (
        f"Dedalus {'confirms' if agrees else 'does not confirm'} the built-in solver: from "
        f"t = {start:.4g} to {end:.4g} they differ by {difference:.1e} of the fields' change."
    )
    return Confirmation("dedalus", start, end, difference, agrees, message)
