"""Whether a model is well-posed, conserves what the data conserve, and keeps densities positive."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hydrodask.comparison.survey import Survey
from hydrodask.errors import InputError
from hydrodask.estimates.estimate import Check, Estimate
from hydrodask.model.stability import analyse
from hydrodask.validation.cases import Ground
from hydrodask.validation.forecasts import Forecasts
from hydrodask.validation.options import Options

# A change whose net is less than the first share of its size only moves a field around. A model
# that nets more than the second makes or destroys it.
CONSERVED, NOT_CONSERVED = 1e-3, 0.02
# The share of a density's mass that may lie below zero, beyond what the data's does. Solvers ring
# in a void, and a few moments cannot quite hold a sharp edge.
MOST_NEGATIVE = 0.05


def posedness(estimate: Estimate, survey: Survey) -> tuple[Check | None, dict[str, Any]]:
    """The check, and the stability of the homogeneous state. This runs in a task."""
    model, ranks = estimate.published, estimate.frames[0].ranks
    for name in model.equations if model.diffusivity else ():
        model = model.add(name, f"lap({name})", model.diffusivity)
    means = {
        name: each.uniform.item()
        for name, each in survey.means.items()
        if name in model.space and not ranks[name] and name not in model.relations
    }
    finest = max(math.pi / np.diff(nodes).mean() for nodes in estimate.frames[0].nodes)
    claimed = estimate.shortest_wavelength
    try:
        found = analyse(model, means, max_wavenumber=2 * math.pi / claimed if claimed else finest)
    except InputError:
        # Not every model has a homogeneous state. Its forecasts then show whether it can be run.
        return None, {}
    if found.well_posed:
        return Check("well-posed", True, "It is well-posed.", "none"), found.to_json()
    if claimed and not (found.fastest_wavelength or math.inf) < 2 * claimed:
        sentence = f"It is well-posed only for the wavelengths that it claims, above {claimed:.3g}."
        return Check("well-posed", True, sentence, "none"), found.to_json()
    return Check("well-posed", False, f"It is {found.reason}.", "none"), found.to_json()


def physical_checks(
    name: str, forecasts: Forecasts, ground: Ground, options: Options
) -> Iterator[Check]:
    outcomes = [each for found in forecasts.outcomes[name].values() for each in found]
    data, model = np.mean([each.gained for each in outcomes], axis=0).tolist()
    if data < CONSERVED and all(view.frames.domain.is_closed for view in ground.views):
        passed = model <= NOT_CONSERVED
        sentence = f"It conserves {name}, as the data do."
        if not passed:
            sentence = (
                f"The data conserve {name}, but {model:.0%} of the change in the model is a net "
                "gain or loss."
            )
        yield Check(f"conservation of {name}", passed, sentence, "none", model, NOT_CONSERVED)
    if name in ground.survey.densities and "minimum" not in options.given:
        share = max(
            forecasts.overdrawn, *(each.negative[1] - each.negative[0] for each in outcomes)
        )
        passed = share <= MOST_NEGATIVE
        sentence = f"Forecasts put {100 * share:.2g}% of {name} below zero."
        if share < 5e-4:
            sentence = f"Forecasts keep {name} positive."
        yield Check(f"positivity of {name}", passed, sentence, "none", share, MOST_NEGATIVE)
