"""The form "simulation": the simplest small model whose forecasts meet the data."""

import time
from dataclasses import replace

import numpy as np

from hydrodask.estimates.estimate import Check, Estimate, Question, Rival, Unsuited
from hydrodask.estimates.origin import origin_of
from hydrodask.fitting.candidates import (
    Candidate,
    Family,
    Subset,
    fit_subsets,
    library_for,
    promising,
)
from hydrodask.fitting.held_out import Trials, check_terms, clearly_worse
from hydrodask.fitting.law import Law
from hydrodask.fitting.named import noise_notes
from hydrodask.fitting.objective import Comparison, Objective
from hydrodask.fitting.optimiser import minimise
from hydrodask.fitting.runs import check_replicates, check_sizes, placed
from hydrodask.fitting.uncertainty import Fit, finish

# Snapshots pin down few numbers. One more term is tried, as a challenger.
MOST_TERMS = 4
_MOST_ROUNDS = 4
# On the fitted frames this is three standard errors of the added coefficient, which one useless
# term among twenty reaches about one time in twenty.
_CHOOSING_ERRORS = 1.5
# A challenger that removes less of the squared held-out error leaves the law much as it is.
LEFT_OVER = 0.25
_MOST_RIVALS = 3


def estimate(question: Question) -> list[Estimate]:
    """The chosen model, and a smaller one if held-out frames do not bear out all its terms."""
    warnings = check_replicates(question.frames)
    library = library_for(question.frames[0], question.settings)
    trials = Trials.of(question, list(library.equations))
    warnings += check_sizes(trials.whole.shots, list(library.equations))
    family = Family.of(library, trials.fit)
    most = MOST_TERMS * len(library.equations)
    fitted = _explore(family, trials.fit, most, question.deadline)
    estimates: list[Estimate] = []
    while not estimates or _has_idle_term(estimates[-1]):
        chosen = _simplest(family, fitted, trials.fit, most)
        if not (chosen.subset or any(library.fixed.values())):
            break
        found = _as_estimate(family, chosen, fitted, trials, question)
        estimates.append(replace(found, warnings=tuple(warnings)))
        most = len(chosen.subset) - 1
        if most < 0 or len(estimates) == 2:
            break
    if not estimates:
        raise Unsuited(
            "No small model forecasts the fitted frames clearly better than no change at all. "
            "Record more replicates, or times between which the fields change by more than their "
            "noise."
        )
    return estimates


def _explore(family: Family, comparison: Comparison, most: int, deadline: float) -> list[Candidate]:
    """Fit what looks promising near the best model so far, until nothing new does."""
    zeros = np.zeros(len(family.terms))
    # Without diffusion a forecast keeps all the noise of its start, which misleads the screening.
    spreading = tuple(
        index
        for index, (term, (name, _)) in enumerate(zip(family.terms, family.places, strict=True))
        if (term.degree, term.derivative_order) == (1, 2) and name in term.fields
    )
    first = {
        (): zeros,
        spreading: np.where(np.isin(range(len(zeros)), spreading), 0.1 * family.sizes, 0),
    }
    tried = fit_subsets(family, first, comparison, deadline)
    centres: set[Subset] = set()
    for _ in range(_MOST_ROUNDS):
        fitted = [each for each in tried.values() if each]
        if not fitted:
            raise Unsuited(
                "The fixed terms cannot be simulated from these data. Check the signs in --fix."
            )
        centre = _simplest(family, fitted, comparison, most) if centres else fitted[-1]
        if centre.subset in centres or time.time() > deadline:
            break
        centres.add(centre.subset)
        size = min(len(centre.subset) + len(comparison.weights) + 1, most + 1)
        starts = promising(family, centre, comparison, size)
        new = {subset: start for subset, start in starts.items() if not tried.get(subset)}
        tried |= fit_subsets(family, new, comparison, deadline)
    return [each for each in tried.values() if each]


def _simplest(
    family: Family, fitted: list[Candidate], comparison: Comparison, most: int
) -> Candidate:
    """The simplest candidate that no other clearly beats."""
    allowed = [each for each in fitted if len(each.subset) <= most] or fitted
    best = min(allowed, key=lambda each: each.cost)
    good = [
        each
        for each in allowed
        if not clearly_worse(each.residuals, best.residuals, comparison.blocks, _CHOOSING_ERRORS)
    ]
    return min(good, key=lambda each: (family.price(each.subset), each.cost))


def _as_estimate(
    family: Family, chosen: Candidate, fitted: list[Candidate], trials: Trials, question: Question
) -> Estimate:
    law, sizes = family.law_of(chosen.subset), family.sizes[list(chosen.subset)]
    own = _refit(law, trials.fit, chosen.values[list(chosen.subset)], sizes)
    assert own is not None
    fit = _refit(law, trials.whole, own.values - own.shift, sizes) or own
    frames = question.frames[0]
    info = origin_of(frames)
    model = placed(law.with_errors(own.values, sizes, own.covariance)[0], frames, info)
    published, covariance = law.with_errors(fit.values, sizes, fit.covariance)
    challenge, rivals = _compare_held_out(family, chosen, fitted, trials)
    return Estimate(
        model,
        "simulation",
        question.frames,
        trials.split,
        (*check_terms(model, trials, "none"), *challenge),
        tuple(Rival(placed(family.model_of(each), frames, info)) for each in rivals),
        placed(published, frames, info),
        covariance,
        notes=(
            f"Chose among {len(fitted)} small models from {len(family.terms)} terms.",
            trials.describe(),
            *noise_notes(law, fit),
        ),
    )


def _refit(law: Law, comparison: Comparison, start: np.ndarray, sizes: np.ndarray) -> Fit | None:
    objective = Objective(law, comparison)
    optimum = minimise(objective, start, sizes)
    return optimum and finish(objective, optimum, sizes, comparison.noise)


def _compare_held_out(
    family: Family, chosen: Candidate, fitted: list[Candidate], trials: Trials
) -> tuple[list[Check], list[Candidate]]:
    """Whether the best of all candidates does much better, and which as small do as well."""
    if trials.test is None:
        return [], []
    best = min(fitted, key=lambda each: each.cost)
    peers = [
        each
        for each in sorted(fitted, key=lambda each: each.cost)
        if len(each.subset) <= len(chosen.subset)
        and not set(each.subset) <= set(chosen.subset)
        and not clearly_worse(each.residuals, chosen.residuals, trials.fit.blocks, _CHOOSING_ERRORS)
    ]
    models = [family.model_of(each) for each in (chosen, best, *peers)]
    own, challenger, *others = trials.test.residuals(models)
    if not np.isfinite(own).all():
        return [], []
    blocks = trials.test.blocks
    rivals = [
        peer
        for peer, gaps in zip(peers, others, strict=True)
        if not clearly_worse(gaps, own, blocks)
    ]
    share = max(float(np.nan_to_num(1 - challenger @ challenger / max(own @ own, 1e-300))), 0.0)
    beaten = share > LEFT_OVER and clearly_worse(own, challenger, blocks)
    sentence = f"No other of the {len(fitted)} small models forecasts held-out frames much better."
    if beaten:
        sentence = f"{models[1]} removes {share:.0%} of the squared error of held-out forecasts."
    check = Check("richer model", not beaten, sentence, "approximate", share, LEFT_OVER)
    return [check], rivals[:_MOST_RIVALS]


def _has_idle_term(found: Estimate) -> bool:
    return any(not check.passed and check.otherwise == "none" for check in found.checks)
