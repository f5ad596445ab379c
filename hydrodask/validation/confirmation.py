"""Check the built-in solver's account of a model against Dedalus."""

from dataclasses import dataclass

import numpy as np

from hydrodask.errors import InputError, RunError
from hydrodask.model.model import Model
from hydrodask.simulation import builtin, dedalus
from hydrodask.simulation.trajectory import FINISHED
from hydrodask.validation.record import Reference
from hydrodask.validation.running import supply

AGREEMENT = 0.01

# The horizon, in forecast horizons: several times what it takes the data to change.
_LAGS = 4
_TOLERANCE = 1e-5
_MAX_STEPS = 2000
_TIMEOUT = 120.0


@dataclass(frozen=True)
class Confirmation:
    """Both solvers ran from the data at `start` to `end`.

    `difference` is the rms gap between them over the rms change of the field, for the worst field.
    It and `agrees` are None if the comparison could not be made.
    """

    solver: str
    start: float
    end: float
    difference: float | None
    agrees: bool | None
    message: str


def confirm_model(model: Model, reference: Reference) -> Confirmation:
    """This runs in a task."""
    plan = reference.plan
    known, middle = plan.store.time, len(plan.forecasts) // 2
    first = min(int(plan.forecasts[middle]), max(len(known) - 1 - _LAGS * plan.lag, 0))
    times = known[first : first + _LAGS * plan.lag + 1 : plan.lag]
    start, end = float(times[0]), float(times[-1])
    frame = plan.frame(first, reference.lattice, masked=False)
    state = {name: frame[name] for name in model.space.ranks}
    problem = model, state, reference.lattice.domain, times
    options = {
        "tolerance": _TOLERANCE,
        "diffusivity": model.info.get("diffusivity", 0.0),
        "supplied": supply(model, reference),
    }
    try:
        ours = builtin.integrate(*problem, **options)
        theirs = dedalus.integrate(*problem, **options, max_steps=_MAX_STEPS, timeout=_TIMEOUT)
    except (InputError, RunError) as error:
        return Confirmation("dedalus", start, end, None, None, f"Dedalus did not run: {error}")
    reached = min(len(ours.time), len(theirs.time)) - 1
    if not reached:
        reason = theirs.reason if theirs.outcome != FINISHED else ours.reason
        message = f"The solvers could not be compared: one {reason}."
        return Confirmation("dedalus", start, end, None, None, message)
    difference = 0.0
    for name in model.equations:
        first_state, mine = ours.fields[name][0], ours.fields[name][1 : reached + 1]
        change = max(np.linalg.norm(mine - first_state), 1e-4 * np.linalg.norm(mine), 1e-300)
        gap = np.linalg.norm(theirs.fields[name][1 : reached + 1] - mine)
        difference = max(difference, float(gap / change))
    agrees, end = difference <= AGREEMENT, float(times[reached])
    message = (
        f"Dedalus {'confirms' if agrees else 'does not confirm'} the built-in solver: from "
        f"t = {start:.4g} to {end:.4g} they differ by {difference:.1e} of the fields' change."
    )
    return Confirmation("dedalus", start, end, difference, agrees, message)
