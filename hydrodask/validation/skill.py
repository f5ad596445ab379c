"""Whether a model beats the empty explanations, and whether it leaves much to explain."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from hydrodask.comparison.baselines import DECAY, DIFFUSION, MEAN, PERSISTENCE, SIDES
from hydrodask.comparison.significance import FAR_LESS, NEGLIGIBLE, Advantage, advantage, negligible
from hydrodask.comparison.survey import Survey
from hydrodask.estimates.estimate import Check, Estimate, Grade, Rival
from hydrodask.model.model import Model
from hydrodask.terms.matching import are_equal
from hydrodask.terms.parser import parse
from hydrodask.validation.forecasts import MODEL, Forecasts
from hydrodask.validation.trials import Score

# The most of the foreseeable change, in squares, that a validated law may leave: an error of 3%
# where the data are clean, and up to 10% where noise of measurement is as large. The law of fields
# that fluctuate is a closure, and may be off by 30%.
MOST_LEFT_OF_CLEAN, MOST_LEFT_OF_NOISY, MOST_LEFT_OF_FLUCTUATING = 0.001, 0.01, 0.09
# Data that could hide this much, or an error of a half, cannot validate anything.
MOST_HIDDEN = 0.25
# A change below this share of a field's square, or a part in 10¹² of its size, is rounding.
_ROUNDING = 1e-24

_WORDS = {
    PERSISTENCE: "assuming that nothing changes",
    MEAN: "the mean field",
    DECAY: "decay to the mean",
    DIFFUSION: "diffusion alone",
    SIDES: "a straight line between the open sides",
}


def scores(forecasts: Forecasts) -> tuple[Score, ...]:
    return tuple(
        Score(
            name,
            forecasts.span(name, horizon),
            {
                key: math.sqrt(errors.sum(axis=1).mean())
                for key, errors in forecasts.errors(name, horizon).items()
            },
        )
        for name, by_horizon in forecasts.outcomes.items()
        for horizon in sorted(by_horizon)
    )


def is_still(forecasts: Forecasts, name: str, survey: Survey) -> bool:
    """Whether neither the data nor the model change a field by more than rounding."""
    errors = forecasts.errors(name, max(forecasts.outcomes[name]))
    largest = max(errors[key].sum(axis=1).max() for key in (MODEL, PERSISTENCE))
    return bool(largest <= _ROUNDING * np.mean(survey.means[name].local ** 2))


def skill_checks(model: Model, name: str, forecasts: Forecasts) -> Iterator[tuple[str, Check]]:
    """Each empty explanation that the equation is not itself, and how it fares against it."""
    errors = {horizon: forecasts.errors(name, horizon) for horizon in forecasts.outcomes[name]}
    kind = kind_of(model, name)
    for key in _WORDS:
        if key != kind and all(key in each for each in errors.values()):
            yield key, _against(key, name, forecasts, errors)


def worst_ratio(checks: Iterable[Check]) -> float:
    """The error over that of persistence, for the field that is forecast worst."""
    against = (check for check in checks if check.name.endswith(f"against {PERSISTENCE}"))
    return max((check.value or 0.0 for check in against), default=math.inf)


def longest_check(name: str, forecasts: Forecasts, most: float) -> Check:
    """At the longest horizon, the error may not clearly exceed `most` times that of persistence."""
    horizon = max(forecasts.outcomes[name])
    errors, ratio = forecasts.errors(name, horizon), forecasts.ratio(name, horizon)
    worse = _advantage(errors | {"limit": most**2 * errors[PERSISTENCE]}, "limit", MODEL)
    sentence = (
        f"{_ahead(horizon).capitalize()}, its error in {name} is {ratio:.3g} times that of "
        f"persistence{f', and {most:g} is allowed' if worse.clear else ''}."
    )
    return Check(f"longest forecast of {name}", not worse.clear, sentence, value=ratio, limit=most)


def _against(
    key: str,
    name: str,
    forecasts: Forecasts,
    errors: Mapping[int, Mapping[str, np.ndarray]],
) -> Check:
    """Noise in the start favours whatever smooths it, so one clear win at any horizon counts."""
    gains = {horizon: _advantage(each, MODEL, key) for horizon, each in errors.items()}
    ratios = {horizon: forecasts.ratio(name, horizon, key) for horizon in errors}
    horizon = min(errors, key=lambda each: (not gains[each].clear, ratios[each]))
    ratio, won = ratios[horizon], gains[horizon].clear
    lost = ratio >= 1 and any(_advantage(each, key, MODEL).clear for each in errors.values())
    # A law that ties with a simpler one is unproven, but one that ties with no law at all is none.
    unproven = ratio < FAR_LESS if key in (PERSISTENCE, MEAN) else not lost
    otherwise: Grade = "approximate" if unproven else "none"
    how = "better" if won else "worse" if lost else "not clearly better"
    sentence = (
        f"It forecasts {name} {how} than {_WORDS[key]}, with {ratio:.2g} of that error "
        f"{_ahead(horizon)}."
    )
    return Check(f"{name} against {key}", won, sentence, otherwise, ratio, 1.0)


def leftover_check(estimate: Estimate, name: str, forecasts: Forecasts) -> Check:
    """A leftover that is clearly there must be small, and a large one must have had no room."""
    found, label = forecasts.leftovers(name), f"leftover of {name}"
    wholes = {horizon: forecasts.ratio(name, horizon) ** 2 for horizon in forecasts.outcomes[name]}
    limit = MOST_LEFT_OF_FLUCTUATING
    if not (estimate.frames[0].sigma or estimate.model.noise):
        noise = wholes[1] - found[1].share if 1 in found else wholes[min(wholes)]
        limit = min(max(noise, MOST_LEFT_OF_CLEAN), MOST_LEFT_OF_NOISY)
    # With no leftover to measure, error cannot be told from noise, so none is excused.
    if not found and (whole := max(wholes.values())) <= MOST_LEFT_OF_CLEAN:
        sentence = f"Of the whole change in {name}, it leaves {_percent(whole)} unexplained."
        return Check(label, True, sentence, value=whole, limit=MOST_LEFT_OF_CLEAN)
    if found:
        horizon = max(found, key=lambda each: found[each].share / max(limit, found[each].margin))
        share = max(found[horizon].share, 0.0)
        sentence = (
            f"Of the change in {name} that can be foreseen {_ahead(horizon)}, it leaves "
            f"{_percent(share)} unexplained"
        )
        if share > max(limit, found[horizon].margin):
            sentence += f", and {_percent(limit)} is allowed: a term is missing, or is off."
            return Check(label, False, sentence, value=share, limit=limit)
        # Noise adds to the model's error and to the change alike, so their ratio is a bound too.
        hidden = min(min(left.share + left.margin, wholes[h]) for h, left in found.items())
        if _growth_of_error(forecasts, name) <= limit:
            hidden = min(hidden, wholes[max(wholes)])
        if hidden <= MOST_HIDDEN:
            sentence += "." if share <= limit else ", which may be chance."
            return Check(label, True, sentence, value=share, limit=limit)
    sentence = (
        f"The held-out frames are too few or too noisy to show that no term is missing for {name}."
    )
    return Check(label, False, sentence)


def _growth_of_error(forecasts: Forecasts, name: str) -> float:
    """What the longest forecasts' error adds to the shortest ones', as a share of the change.

    A missing term makes the error grow with the horizon, and noise of measurement does not.
    """
    horizons = forecasts.outcomes[name]
    first, last = (forecasts.errors(name, each) for each in (min(horizons), max(horizons)))
    grown = last[MODEL].sum(axis=1).mean() - first[MODEL].sum(axis=1).mean()
    change = last[PERSISTENCE].sum(axis=1).mean()
    return float(grown / change) if len(horizons) > 1 and change else math.inf


def _percent(share: float) -> str:
    return "all" if share >= 0.995 else "under 0.01%" if share < 1e-4 else f"{100 * share:.2g}%"


def kind_of(model: Model, name: str) -> str | None:
    """The empty explanation that an equation is, if it is one."""
    equation, space = model.equations[name], model.space
    if equation.order > 1:
        return None
    for kind, spellings in {DECAY: (name, "1"), DIFFUSION: (f"lap({name})",)}.items():
        terms = [parse(text, space) for text in spellings]
        if all(
            any(each.term.rank == one.rank and are_equal(each.term, one, space) for one in terms)
            for each in equation.entries
        ):
            return kind
    return None


def empty_rival(model: Model, name: str, key: str, survey: Survey) -> Rival:
    """The model with decay or diffusion alone as one of its equations."""
    rates = survey.rates[survey.horizons[-1]][name]
    terms = {f"lap({name})": rates.diffusivity} if key == DIFFUSION else {name: -rates.decay}
    if key == DECAY and not model.space[name].rank:
        terms["1"] = rates.decay * survey.means[name].uniform.item()
    orders = {field: order for field, order in model.orders.items() if field != name}
    return Rival(model.replace(equations={**model.equations, name: terms}, orders=orders))


def _advantage(errors: Mapping[str, np.ndarray], own: str, other: str) -> Advantage:
    """The model has been through a solver, and so is excused all that is negligible."""
    change = errors[PERSISTENCE]
    slack = negligible(errors[own], change) if own == MODEL else NEGLIGIBLE**2 * change
    return advantage(errors[own], errors[other], slack)


def _ahead(horizon: int) -> str:
    return "one frame ahead" if horizon == 1 else f"{horizon} frames ahead"
