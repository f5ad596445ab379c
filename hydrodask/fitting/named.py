"""Fitting the user's own equations."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from hydrodask.errors import InputError
from hydrodask.estimates.estimate import Check, Estimate, Question
from hydrodask.estimates.origin import origin_of
from hydrodask.fitting.dimensions import LENGTH, TIME, Dimensions, find_dimensions
from hydrodask.fitting.equations import Equations, read_equations
from hydrodask.fitting.expanding import build_law
from hydrodask.fitting.held_out import SOLVER_ERROR, Comparisons, check_terms
from hydrodask.fitting.law import ParametricLaw
from hydrodask.fitting.objective import Comparison, Objective
from hydrodask.fitting.optimiser import Optimum, jacobian, minimise
from hydrodask.fitting.parameters import Parameters
from hydrodask.fitting.resolution import resolved
from hydrodask.fitting.runs import check_replicates, check_sizes, placed
from hydrodask.fitting.starting import data_scales, regressed
from hydrodask.fitting.uncertainty import INDISTINCT, FittedValues, finish, indistinct
from hydrodask.model.derived import evaluate, ingredients
from hydrodask.model.model import Model
from hydrodask.model.units import product_unit
from hydrodask.terms.errors import choices
from hydrodask.terms.space import Space

# An unknown whose natural size moves forecasts by less than this share of the change has no effect.
_NO_EFFECT = 1e-7
# A step that would still remove this share of the misfit shows that the optimiser was held back.
_LEFT_TO_GAIN = 0.1
# Where no first guess can be simulated, one this many times weaker is tried.
_GENTLER = 30
# One-sided differences are too rough to decide on effects as alike as this.
_NEARLY_INDISTINCT = 10 * INDISTINCT


@dataclass(frozen=True)
class NamedEstimate(Estimate):
    """`parameters` are the unknowns of the published model."""

    parameters: Parameters = field(kw_only=True)


def fit_model(
    model: "str | os.PathLike[str] | Model | Equations",
    question: Question,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
) -> NamedEstimate:
    """The values of a model's unknowns at which its forecasts best meet the data.

    Args:
        model: Equations such as "dt(u) = D*lap(u) - k*u", a file of them, or a Model or its file.
            The unknowns of a Model are its free coefficients, named like "u: lap(u)".
        question: The runs, which share the unknowns.
        start: Starting values, by name. Others come from the data.
        fixed: Values of unknowns that are not to be fitted.
    """
    warnings = check_replicates(question.frames)
    law, start, fixed = _law_for(read_equations(model), question, start or {}, fixed or {})
    evolved = list(law.template.equations)
    parts = Comparisons.of(question, law.template)
    warnings += check_sizes(parts.whole.shots, evolved)
    dimensions = find_dimensions(law)
    sizes = dimensions.sizes(data_scales(parts.fit.shots, evolved))
    values = _starting_values(law, parts.fit, sizes, start)
    _check_formulas_apart(law, values, sizes)

    objective, whole = Objective(law, parts.fit), Objective(law, parts.whole)
    optimum = minimise(objective, values, sizes, deadline=question.deadline)
    assert optimum is not None
    sizes = np.copysign(sizes, optimum.values)
    final = minimise(whole, optimum.values, sizes, deadline=question.deadline)
    if final is None:
        final, whole = optimum, objective
        warnings.append("The fitted law fails on the held-out frames, so they are left out of it.")
    _check_determined(whole, final, sizes)
    own = finish(objective, optimum, sizes, parts.fit.noise)
    fit = resolved(whole, final, finish(whole, final, sizes, whole.comparison.noise))

    info = origin_of(question.frames[0])
    names = dict(zip(law.unknowns, fit.values.tolist(), strict=True))
    parameters = Parameters(names, fit.covariance, _units(law, dimensions, info), dict(fixed))
    info["parameters"] = parameters.to_json()
    held, _ = law.with_errors(own.values, sizes, own.covariance)
    published, covariance = law.with_errors(fit.values, sizes, fit.covariance)
    return NamedEstimate(
        placed(held, question.frames[0], info),
        "simulation",
        question.frames,
        parts.split,
        (_check_settled(final), *check_terms(held, parts, "approximate")),
        refitted=placed(published, question.frames[0], info),
        covariance=covariance,
        notes=(parts.describe(), *noise_notes(law, fit)),
        warnings=(*warnings, *_loose(parameters)),
        parameters=parameters,
    )


def noise_notes(law: ParametricLaw, fit: FittedValues) -> list[str]:
    moved = [
        f"{name} by {shift:+.2g}"
        for name, shift, error in zip(law.unknowns, fit.shift, fit.errors, strict=True)
        if abs(shift) > error
    ]
    return [f"Allowing for noise in the starting frames moved {', '.join(moved)}."] if moved else []


def _law_for(
    model: Equations | Model,
    question: Question,
    start: Mapping[str, float],
    fixed: Mapping[str, float],
) -> tuple[ParametricLaw, dict[str, float], dict[str, float]]:
    """The law with its fixed values in place, and the starting and the fixed values."""
    frames = question.frames[0]
    if isinstance(model, Model):
        model = model.in_space(Space.from_ranks(frames.domain.dimensions, frames.ranks))
        law = ParametricLaw.of(model)
        numbers = (model.all_equations[name].coefficients[term] for name, term in law.coefficients)
        written = Equations((), {}, dict(zip(law.unknowns, numbers, strict=True)))
    else:
        law, written = build_law(model, frames.ranks, frames.domain.dimensions), model
    fixed = {**{n: v for n, v in written.fixed.items() if n not in start}, **fixed}
    start = {**written.start, **start}
    for name, value in (start | fixed).items():
        if name not in law.unknowns:
            raise InputError(
                f"{name} is given a value, but is no unknown of these equations. "
                f"{choices(name, law.unknowns)}"
            )
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"Give {name} a finite number, not {value!r}.")
    fixed = {name: float(value) for name, value in fixed.items()}
    return law.fixing(fixed), {n: v for n, v in start.items() if n not in fixed}, fixed


def _starting_values(
    law: ParametricLaw, comparison: Comparison, sizes: np.ndarray, given: Mapping[str, float]
) -> np.ndarray:
    """Of a few guesses, the one that forecasts best."""
    stated = np.array([given.get(name, np.nan) for name in law.unknowns], dtype=float)
    missing = np.isnan(stated)
    guesses = [stated]
    if missing.any():
        rough = regressed(law.fixing(given), comparison.shots, sizes[missing], comparison.weights)
        guesses = [stated.copy(), stated.copy()]
        guesses[0][missing], guesses[1][missing] = rough, sizes[missing]
    # A term that must damp may have come out with the wrong sign.
    flipped = [guesses[0] * (1 - 2 * each) for each in np.eye(len(sizes))[missing]]
    gentle = [np.where(missing, each / _GENTLER, each) for each in guesses]
    for points in (guesses, [*flipped, *gentle]):
        costs = np.sum(Objective(law, comparison).evaluate(np.array(points)) ** 2, axis=1)
        if np.isfinite(costs).any():
            return points[int(np.nanargmin(costs))]
    model = law.model(guesses[0])
    reason = "A coefficient is not finite."
    if model is not None:
        _check_finite(model, comparison)
        reason = comparison.failure(model) or "The forecast is not finite."
    tried = ", ".join(f"{n} = {v:.3g}" for n, v in zip(law.unknowns, guesses[0], strict=True))
    raise InputError(
        f"The equations cannot be simulated from the data{f' with {tried}' if tried else ''}. "
        f"{reason} Check their signs, or give other starting values, as in a line D ~ 300."
    )


def _check_finite(model: Model, comparison: Comparison) -> None:
    """Raise an error that names the formula and the place, if one is not finite on the data."""
    for excerpt in (shot.measured for shot in comparison.shots):
        for formula in model.derived.values():
            if not set(ingredients(formula)) & {*model.derived, *model.relations}:
                evaluate(formula, excerpt.arrays, excerpt.nodes, excerpt.times)


def _check_formulas_apart(law: ParametricLaw, values: np.ndarray, sizes: np.ndarray) -> None:
    inside = {name for formula in law.formulas.values() for name in formula.names}
    outside = [index for index, name in enumerate(law.unknowns) if name not in inside]
    if not outside:
        return
    # Away from any special value, and with rows of one size.
    generic = sizes * np.random.default_rng(0).uniform(0.5, 1, len(values))
    slopes = (law.slopes(generic, sizes) * sizes)[:, outside]
    slopes /= np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300)
    tied = indistinct(slopes)
    if tied.any():
        names = _listed([law.unknowns[outside[index]] for index in np.flatnonzero(tied)])
        raise InputError(
            f"No data can determine {names}: the equations stay the same when "
            + ("it changes. Remove it." if tied.sum() == 1 else "they change together. ")
            + ("" if tied.sum() == 1 else "Fix one of them, or write their combination as one.")
        )


def _check_determined(objective: Objective, optimum: Optimum, sizes: np.ndarray) -> None:
    slopes, names = optimum.jacobian, np.array(objective.law.unknowns)
    if not len(names):
        return
    effects = np.linalg.norm(slopes, axis=0) * np.maximum(np.abs(sizes), np.abs(optimum.values))
    if (effects < _NO_EFFECT).any():
        raise InputError(
            f"These data cannot determine {_listed(names[effects < _NO_EFFECT])}: the forecasts "
            "do not depend on it, as when its term is zero throughout. Fix or remove it, or add "
            "a run in which that term acts."
        )
    if indistinct(slopes, _NEARLY_INDISTINCT).any():
        backward = jacobian(objective, optimum.values, -sizes, optimum.residuals)
        tied = indistinct((slopes + np.where(np.isfinite(backward), backward, slopes)) / 2)
        if tied.any():
            raise InputError(
                f"These data cannot determine {_listed(names[tied])} apart: a change of one does "
                "the same to the forecasts as a change of the other. Fix one of them, or add a "
                "run with another pattern or range of values."
            )


def _check_settled(optimum: Optimum) -> Check:
    norms = np.linalg.norm(optimum.jacobian, axis=0)
    unit = optimum.jacobian / norms
    reachable = unit @ np.linalg.lstsq(unit, optimum.residuals)[0]
    # Near an exact fit, what is left is the solver's own error.
    left = float(reachable @ reachable) / max(optimum.cost, SOLVER_ERROR)
    if optimum.converged and left < _LEFT_TO_GAIN:
        return Check("optimum", True, "The fit came to rest at a best value of every unknown.")
    return Check(
        "optimum",
        False,
        "The fit did not come to rest, for want of time or because better values cannot be "
        "simulated. Check the signs of the terms, or give starting values.",
        "none",
    )


def _loose(parameters: Parameters) -> list[str]:
    errors = parameters.errors
    loose = [name for name, value in parameters.values.items() if errors[name] >= abs(value)]
    if not loose:
        return []
    return [
        f"These data cannot determine {_listed(loose)}, not even in sign: the error exceeds the "
        "value. Fix or remove it, or add runs that cover a wider range."
    ]


def _units(law: ParametricLaw, dimensions: Dimensions, info: Mapping) -> dict[str, str]:
    units = {name: unit or f"[{name}]" for name, unit in info["field_units"].items()}
    units |= {LENGTH: info.get("length_unit") or "L", TIME: info.get("time_unit") or "T"}
    bases = [units.get(base, f"[{base}]") for base in dimensions.bases]
    return {
        name: product_unit(zip(bases, powers.tolist(), strict=True)) if known else "?"
        for name, powers, known in zip(
            law.unknowns, dimensions.powers, dimensions.known, strict=True
        )
    }


def _listed(names: "list[str] | np.ndarray") -> str:
    *others, last = map(str, names)
    return f"{', '.join(others)} and {last}" if others else last
