"""Whether a model is well-posed, conserves what the data conserve, and keeps densities positive."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hydrodask.comparison.survey import Survey
from hydrodask.errors import InputError
from hydrodask.estimates.estimate import Check, Estimate
from hydrodask.model.model import Model
from hydrodask.model.reduction import reduced, stored_name
from hydrodask.model.stability import analyse
from hydrodask.terms.space import rate_name
from hydrodask.validation.cases import Ground
from hydrodask.validation.forecasts import Forecasts
from hydrodask.validation.options import Options

# A change whose net is less than the first share of its size only moves a field around. A model
# that nets more than the second makes or destroys it.
CONSERVED, NOT_CONSERVED = 1e-3, 0.02
# The share of a density's mass that may lie below zero, beyond what the data's does. Solvers ring
# in a void, and a few moments cannot quite hold a sharp edge.
MOST_NEGATIVE = 0.05
# Less than this share below zero is not worth a figure.
_UNMENTIONED = 5e-4
# An ill-posed law stands if its fastest waves are this many times longer than the shortest that it
# claims. Its growth then lies well inside the claim, and not at the edge.
_WITHIN_CLAIM = 2


def posedness(estimate: Estimate, survey: Survey) -> tuple[Check | None, dict[str, Any]]:
    """The check, and the stability of the homogeneous state. This runs in a task."""
    model, ranks = estimate.published, estimate.frames[0].ranks
    means = {
        name: each.uniform.item()
        for name, each in survey.means.items()
        if name in model.space and not ranks[name] and name not in model.relations
    }
    finest = max(math.pi / np.diff(nodes).mean() for nodes in estimate.frames[0].nodes)
    claimed = estimate.shortest_wavelength
    try:
        top = 2 * math.pi / claimed if claimed else finest
        found = analyse(_as_simulated(model, means), means, max_wavenumber=top)
    except InputError:
        # Not every model has a homogeneous state. Its forecasts then show whether it can be run.
        return None, {}
    if found.well_posed:
        return Check("well-posed", True, "It is well-posed.", "none"), found.to_json()
    if claimed and not (found.fastest_wavelength or math.inf) < _WITHIN_CLAIM * claimed:
        sentence = f"It is well-posed only for the wavelengths that it claims, above {claimed:.3g}."
        return Check("well-posed", True, sentence, "none"), found.to_json()
    return Check("well-posed", False, f"It is {found.reason}.", "none"), found.to_json()


def _as_simulated(model: Model, means: Mapping[str, float]) -> Model:
    """With its diffusivity, which acts on a field and on its rate, and so is no stiffness."""
    if not (diffusivity := model.diffusivity):
        return model
    names = [*model.equations, *(stored_name(rate_name(name)) for name in model.orders)]
    model = reduced(model, means) if model.orders else model
    for name in names:
        model = model.add(name, f"lap({name})", diffusivity)
    return model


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
        if share < _UNMENTIONED:
            sentence = f"Forecasts keep {name} positive."
        yield Check(f"positivity of {name}", passed, sentence, "none", share, MOST_NEGATIVE)
