"""The cases as a result, with the verdict, notes and warnings in plain words."""

import math
from collections.abc import Iterator, Sequence

from hydrodask.comparison.bulk import Bulk
from hydrodask.comparison.significance import NEGLIGIBLE
from hydrodask.estimates.estimate import Check, Estimate, Rival
from hydrodask.model.model import Model
from hydrodask.validation import skill
from hydrodask.validation.acceptance import SENSITIVE
from hydrodask.validation.cases import Case
from hydrodask.validation.options import Options
from hydrodask.validation.results import Validation
from hydrodask.validation.trials import (
    ACCEPTED,
    APPROXIMATE,
    BLEW_UP,
    CALIBRATED,
    CANDIDATE,
    ILL_POSED,
    REJECTED,
    Trial,
)

RULE = (
    "A model is approximate if it is physical and forecasts held-out frames better than "
    "persistence, the mean, decay and diffusion alone. It is validated if it also leaves little "
    "that could be foreseen, has no idle term and no rival, and matches the data's statistics. "
    "The better grade wins, then the clearly better forecast, then the fewer terms."
)
_RIVALS_NAMED = 2
# Noise below this share of a field's variance is not worth a note.
_FAINT_NOISE = NEGLIGIBLE**4


def no_model(because: str, options: Options) -> Validation:
    return Validation(f"No model, because {because.rstrip('.')}.", RULE, options.tolerances)


def untested(estimate: Estimate, options: Options) -> Validation:
    reason = "It has not been simulated."
    model, form = _with_claims(estimate), estimate.form
    trial = Trial(f"{form} 0", model, reason=reason, form=form, curves=estimate.curves)
    return Validation(
        f"Not validated: the {form} form gives a model of {trial.complexity} terms. {reason}",
        RULE,
        options.tolerances,
        (trial,),
        shown=0,
        notes=list(estimate.notes),
        warnings=list(estimate.warnings),
        split=estimate.split,
        covariance=estimate.covariance,
        shortest_wavelength=estimate.shortest_wavelength,
        estimate=estimate,
    )


def rivals_check(rivals: Sequence[Rival]) -> Check:
    differing = [rival.model for rival in rivals if rival.differs]
    if not differing:
        sentence = "The other laws that fit as well behave alike, or lie outside the given library."
        return Check("rivals", True, sentence)
    named = " or from ".join("; ".join(str(m).splitlines()) for m in differing[:_RIVALS_NAMED])
    rest = len(differing) - _RIVALS_NAMED
    sentence = (
        f"The data cannot tell it from {named}{f' (and {rest} more)' if rest > 0 else ''}: they "
        "show too few kinds of pattern, so add a run that starts differently."
    )
    return Check("rivals", False, sentence, value=len(differing), limit=0)


def conclude(cases: Sequence[Case], chosen: Case, options: Options) -> Validation:
    for case in cases:
        if case.grade == "validated" and not case.runs:
            sentence = "Another model was preferred, so this one had no long run."
            case.checks.append(Check("long run", False, sentence))
    estimate = chosen.estimate
    run = chosen.runs[0] if chosen.runs else None
    held_out, forecast = (run and run.pictures) or (None, None)
    return Validation(
        verdict=_verdict(chosen, len(cases)),
        rule=RULE,
        tolerances=options.tolerances,
        trials=tuple(_trial(case, number) for number, case in enumerate(cases)),
        shown=cases.index(chosen),
        data=run.data.portrait if run else None,
        simulation=run.model.portrait if run and len(run.model.portrait.time) else None,
        notes=[*estimate.notes, *_notes(chosen)],
        warnings=[*estimate.warnings, *(c.sentence for c in chosen.checks if c.name == SENSITIVE)],
        held_out=held_out,
        forecast=forecast,
        split=estimate.split,
        covariance=estimate.covariance,
        shortest_wavelength=estimate.shortest_wavelength,
        estimate=estimate,
    )


def _verdict(case: Case, tried: int) -> str:
    terms = f"{case.terms} term{'s' if case.terms != 1 else ''}"
    among = f", out of {tried} tried" if tried > 1 else ""
    if case.grade == "validated":
        return f"Validated a model of {terms}{among}. {_reason(case)}"
    if case.grade == "approximate":
        return f"Found an approximate model of {terms}{among}. {_reason(case)}"
    if tried == 1:
        return f"No model, because the one that was tried fails. {_reason(case)}"
    return f"No model, because all {tried} tried fail. The closest has {terms}. {_reason(case)}"


def _reason(case: Case) -> str:
    if case.failed:
        return case.failed[0].sentence
    return (
        f"It passes all {len(case.checks)} checks on held-out frames, which it forecasts with "
        f"{skill.worst_ratio(case.checks):.2g} of the error of persistence."
    )


def _with_claims(estimate: Estimate) -> Model:
    """The published model, with what a later verdict on it needs to know."""
    fitted = sorted({estimate.split.runs[each.run] for each in estimate.split.fit})
    claims = {
        "fitted_runs": list(estimate.split.runs) if estimate.refitted else fitted,
        "shortest_wavelength": estimate.shortest_wavelength,
        "closure": list(estimate.closure),
    }
    model, stated = estimate.published, {key: value for key, value in claims.items() if value}
    return model.replace(info=stated | model.info) if stated else model


def _trial(case: Case, number: int) -> Trial:
    estimate, model = case.estimate, _with_claims(case.estimate)
    outcome = {"validated": ACCEPTED, "approximate": APPROXIMATE, "none": REJECTED}[case.grade]
    if case.forecasts.failure:
        outcome = BLEW_UP
    elif any(check.name == "well-posed" for check in case.failed):
        outcome = ILL_POSED
    entries = (entry for each in model.equations.values() for entry in each.entries)
    run = case.runs[0] if case.runs else None
    return Trial(
        label=f"{estimate.form} {number}",
        model=model,
        origin=CALIBRATED if any(e.regressed is not None for e in entries) else CANDIDATE,
        stability=case.stability,
        outcome=outcome,
        reason=_reason(case),
        solver=run.solver if run else case.forecasts.solver,
        grid=case.ground.views[0].lattice.shape,
        end_time=run.end_time if run else None,
        final=run is not None,
        statistics=tuple(case.statistics),
        distance=case.distance,
        form=estimate.form,
        checks=tuple(case.checks),
        rivals=tuple(case.rivals),
        scores=skill.scores(case.forecasts) if case.ran else (),
        curves=tuple(case.curves),
    )


def _notes(case: Case) -> Iterator[str]:
    estimate, model, survey = case.estimate, case.estimate.published, case.ground.survey
    if estimate.split.fit:
        yield estimate.split.describe()
    for name, by_horizon in case.forecasts.outcomes.items() if case.ran else ():
        shares = {h: 1 - case.forecasts.ratio(name, h) ** 2 for h in sorted(by_horizon)}
        listed = ", ".join(
            f"{max(share, 0):.0%} over {horizon} frame{'s' if horizon > 1 else ''}"
            for horizon, share in shares.items()
        )
        yield f"Of a held-out step of {name}, noise included, the model explains {listed}."
    if estimate.shortest_wavelength:
        yield f"It was tested on wavelengths above {estimate.shortest_wavelength:.3g}."
    if estimate.closure:
        yield (
            f"The equation for {' and '.join(estimate.closure)} only closes the others, and was "
            "judged through them."
        )
    if model.supplied:
        yield f"With no equation, {', '.join(model.supplied)} followed the data."
    if any(frames.domain.has_open_side for frames in estimate.frames):
        yield "At open sides, forecasts were given the recorded values."
    if any(isinstance(view.frames, Bulk) for view in case.ground.views):
        yield (
            "Particles gather at the wall, in a layer that a law of the bulk does not describe. "
            "The model was tested away from it, and given the recorded values at its edge."
        )
    if model.diffusivity:
        yield f"The model keeps the diffusivity of {model.diffusivity:g} added to its equations."
    for name, cutoff in survey.cutoffs.items():
        variance = survey.means[name].local.var()
        if survey.noise[name] > _FAINT_NOISE * variance:
            yield (
                f"The field {name} carries white noise. Waves shorter than "
                f"{2 * math.pi / cutoff:.3g} hold nothing else, and forecasts started without them."
            )
