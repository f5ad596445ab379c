"""The form "simulation": the simplest small model whose forecasts meet the data."""

import time
from dataclasses import replace

import numpy as np

from hydrodask.estimates.estimate import Check, Estimate, Question, Rival, Unsuited
from hydrodask.estimates.origin import origin_of
from hydrodask.fitting.candidates import (
    Family,
    Subset,
    SubsetFit,
    fit_subsets,
    library_for,
    promising,
    with_all_terms,
)
from hydrodask.fitting.held_out import (
    CHOOSING,
    SIGNIFICANT,
    Comparisons,
    check_terms,
    clearly_worse,
)
from hydrodask.fitting.law import ParametricLaw
from hydrodask.fitting.named import noise_notes
from hydrodask.fitting.objective import Comparison, Objective
from hydrodask.fitting.optimiser import minimise
from hydrodask.fitting.resolution import resolved
from hydrodask.fitting.runs import check_replicates, check_sizes, placed
from hydrodask.fitting.uncertainty import FittedValues, finish

# Snapshots pin down few numbers. One more term is tried, as a challenger.
MOST_TERMS = 4
_MOST_ROUNDS = 4
# A challenger that removes less of the squared held-out error leaves the law much as it is.
LEFT_OVER = 0.25
_MOST_RIVALS = 3
# Diffusion is first tried at this share of its natural size.
_FIRST_DIFFUSION = 0.1


def estimate(question: Question) -> list[Estimate]:
    """The simplest model that no other clearly beats, and whose terms all bear out."""
    warnings = check_replicates(question.frames)
    template = with_all_terms(library_for(question.frames[0], question.settings))
    parts = Comparisons.of(question, template)
    warnings += check_sizes(parts.whole.shots, list(template.equations))
    family = Family.of(template, parts.fit)
    most = MOST_TERMS * len(template.equations)
    fitted = _explore(family, parts.fit, most, question.deadline)
    first = _simplest(family, fitted, parts.fit, most)
    if not (
        first.subset or any(each.entries for each in family.model_of(first).equations.values())
    ):
        raise Unsuited(
            "No small model forecasts the fitted frames clearly better than no change at all. "
            "Record more replicates, or times between which the fields change by more than their "
            "noise."
        )
    chosen, checks = first, check_terms(family.model_of(first), parts, "none")
    # A term may describe only the quirks of the frames that it was chosen on.
    while not all(check.passed for check in checks):
        smaller = _simplest(family, fitted, parts.fit, len(chosen.subset) - 1)
        if not 0 < len(smaller.subset) < len(chosen.subset):
            break
        if not _challenge(family, smaller, fitted, parts)[0].passed:
            break
        chosen, checks = smaller, check_terms(family.model_of(smaller), parts, "none")
    rivals = _rivals(family, chosen, first, fitted, parts)
    found = _as_estimate(family, chosen, rivals, parts, question)
    note = f"Chose among {len(fitted)} small models from {len(family.terms)} terms."
    return [
        replace(
            found,
            checks=(*checks, *found.checks, *_challenge(family, chosen, fitted, parts)),
            notes=(note, *found.notes),
            warnings=tuple(warnings),
        )
    ]


def _explore(family: Family, comparison: Comparison, most: int, deadline: float) -> list[SubsetFit]:
    """Fit what looks promising near the best model so far, until nothing new does."""
    zeros = np.zeros(len(family.terms))
    # Without diffusion a forecast keeps all the noise of its start, which misleads the screening.
    spreading = tuple(
        index
        for index, (term, (name, _)) in enumerate(zip(family.terms, family.places, strict=True))
        if (term.degree, term.derivative_order) == (1, 2) and name in term.fields
    )
    gentle = np.where(np.isin(range(len(zeros)), spreading), _FIRST_DIFFUSION * family.sizes, 0)
    first = {(): zeros, spreading: gentle}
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
    family: Family, fitted: list[SubsetFit], comparison: Comparison, most: int
) -> SubsetFit:
    """The simplest candidate that no other clearly beats."""
    allowed = [each for each in fitted if len(each.subset) <= most] or fitted
    best = min(allowed, key=lambda each: each.cost)
    good = [
        each
        for each in allowed
        if not clearly_worse(each.residuals, best.residuals, comparison.groupings, CHOOSING)
    ]
    return min(good, key=lambda each: (family.price(each.subset), each.cost))


def _as_estimate(
    family: Family, chosen: SubsetFit, rivals: list[Rival], parts: Comparisons, question: Question
) -> Estimate:
    law, sizes = family.law_of(chosen.subset), family.sizes[list(chosen.subset)]
    objective, whole = Objective(law, parts.fit), Objective(law, parts.whole)
    optimum = minimise(objective, chosen.values[list(chosen.subset)], sizes)
    assert optimum is not None
    fit = own = finish(objective, optimum, sizes, parts.fit.noise)
    if final := minimise(whole, optimum.values, sizes):
        fit = resolved(whole, final, finish(whole, final, sizes, parts.whole.noise))
    frames = question.frames[0]
    info = origin_of(frames)
    model = placed(law.with_errors(own.values, sizes, own.covariance)[0], frames, info)
    published, covariance = law.with_errors(fit.values, sizes, fit.covariance)
    return Estimate(
        model,
        "simulation",
        question.frames,
        parts.split,
        tuple(_check_unbiased(law, fit)),
        tuple(replace(each, model=placed(each.model, frames, info)) for each in rivals),
        placed(published, frames, info),
        covariance,
        notes=(parts.describe(), *noise_notes(law, fit)),
    )


def _check_unbiased(law: ParametricLaw, fit: FittedValues) -> list[Check]:
    """A term may improve forecasts only by smoothing the noise of their start."""
    idle = (np.abs(fit.values) < SIGNIFICANT * fit.errors) & (
        np.abs(fit.shift) > np.abs(fit.values)
    )
    return [
        Check(
            f"noise and {name}",
            False,
            f"The term {name} only smooths the noise of measurement, and vanishes without it.",
            "none",
        )
        for name in np.array(law.unknowns)[idle]
    ]


def _challenge(
    family: Family, chosen: SubsetFit, fitted: list[SubsetFit], parts: Comparisons
) -> list[Check]:
    """Whether the candidate that fitted best does much better on held-out frames."""
    if parts.test is None:
        return []
    best = family.model_of(min(fitted, key=lambda each: each.cost))
    own, challenger = parts.test.residuals([family.model_of(chosen), best])
    share = max(float(np.nan_to_num(1 - challenger @ challenger / max(own @ own, 1e-300))), 0.0)
    beaten = share > LEFT_OVER and clearly_worse(own, challenger, parts.test.groupings)
    sentence = f"No other of the {len(fitted)} small models forecasts held-out frames much better."
    if beaten:
        sentence = f"{best} removes {share:.0%} of the squared error of held-out forecasts."
    return [Check("richer model", not beaten, sentence, "approximate", share, LEFT_OVER)]


def _rivals(
    family: Family, chosen: SubsetFit, first: SubsetFit, fitted: list[SubsetFit], parts: Comparisons
) -> list[Rival]:
    """Other laws that do as well, on fitted and on held-out frames, the simplest first.

    One that needs more terms to do so is named but casts no doubt, unless it was chosen `first`.
    """
    if parts.test is None:
        return []
    own_terms, size = set(chosen.subset), len(chosen.subset)
    peers = [
        each
        for each in sorted(fitted, key=lambda each: family.price(each.subset))
        if len(each.subset) <= size + 1
        and not (set(each.subset) <= own_terms or set(each.subset) >= own_terms)
        and not clearly_worse(each.residuals, chosen.residuals, parts.fit.groupings, CHOOSING)
    ]
    if first is not chosen and first not in peers:
        peers.append(first)
    own, *others = parts.test.residuals([family.model_of(each) for each in (chosen, *peers)])
    rivals = [
        Rival(family.model_of(peer), len(peer.subset) <= size or peer is first)
        for peer, gaps in zip(peers, others, strict=True)
        if not clearly_worse(gaps, own, parts.test.groupings)
    ]
    doubts, rest = ([each for each in rivals if each.differs == wanted] for wanted in (True, False))
    return [*doubts[:_MOST_RIVALS], *rest[:1]]
