"""Try the forms that suit the data, in turn, until the verdict validates a model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from importlib import import_module
from time import time
from typing import Any

from hydrodask.errors import AccessError, InputError
from hydrodask.estimates.estimate import Check, Estimate, Grade, Question, Rival, Unsuited
from hydrodask.pipeline.advice import advice_for
from hydrodask.pipeline.forms import CANDIDATE_FORMS, FORMS, Form, forms_for
from hydrodask.pipeline.opening import with_open_sides
from hydrodask.pipeline.validating import judge_candidates
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.forms.increments import check_steps
from hydrodask.validation.messages import no_model
from hydrodask.validation.options import Options
from hydrodask.validation.results import Validation
from hydrodask.validation.verdict import is_better, judge, unjudged


@dataclass(frozen=True)
class Attempt:
    """What came of one form, in a sentence. It is `refused` if it gave nothing to judge."""

    form: str
    outcome: str
    grade: Grade
    seconds: float
    refused: bool = False
    cut_short: bool = False


@dataclass(frozen=True)
class Search:
    """`form` is the value of --form that gives this validation directly."""

    validation: Validation
    tried: tuple[Attempt, ...] = ()
    advice: tuple[str, ...] = ()
    form: str | None = None
    timed_out: bool = False

    def to_json(self) -> dict[str, Any]:
        return {
            "form": self.form,
            "timed_out": self.timed_out,
            "tried": [asdict(attempt) for attempt in self.tried],
            "advice": list(self.advice),
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any], validation: Validation) -> "Search":
        tried = tuple(Attempt(**each) for each in document["tried"])
        advice = tuple(document["advice"])
        return cls(validation, tried, advice, document["form"], document["timed_out"])


def search(
    question: Question, candidates: Candidates | None = None, earlier: Search | None = None
) -> Search:
    """Goes on from an `earlier` search that ran out of time. One form is tried however late."""
    tried = list(earlier.tried if earlier else ())
    best = (earlier.validation, earlier.form) if earlier and earlier.validation.trial else None
    deadline = question.deadline
    if tried and tried[-1].cut_short:
        # It gets all the time that it needs now, or no rerun would get past it.
        question = replace(question, deadline=math.inf)
        tried.pop()
    waiting = forms_for(question)[len(tried) :]
    while waiting:
        form, started = waiting.pop(0), time()
        name = form.label or form.name
        try:
            validation = _run(form, question, candidates, best[0].grade if best else "none")
        except InputError as refusal:
            # A fault in the input must be heard, unless another form has got past it.
            if not isinstance(refusal, Unsuited) and (
                best is None or isinstance(refusal, AccessError)
            ):
                raise
            tried.append(Attempt(name, str(refusal), "none", time() - started, refused=True))
        else:
            tried.append(Attempt(name, validation.sentence, validation.grade, time() - started))
            # A relation also says how fast things move, which a better forecast alone does not.
            if best is None or (is_better(validation, best[0]) and not _has_relation(best[0])):
                best = validation, form.name
            if validation.grade == "validated" or not question.settings.get("validate", True):
                return Search(validation, tuple(tried), form=form.name)
            if _is_undecidable(validation):
                waiting = []
            elif form.label and validation.grade == "approximate":
                # It yields only to a validated model of the form that comes next.
                waiting = waiting[:1]
        if form.hurries and time() > question.deadline:
            tried[-1] = replace(tried[-1], cut_short=True)
        if time() > deadline:
            break
        question = replace(question, deadline=deadline)
    timed_out = bool(waiting) or any(each.cut_short for each in tried)
    return _without_validated(question, best, tried, timed_out=timed_out)


def _run(
    form: Form, question: Question, candidates: Candidates | None, so_far: Grade
) -> Validation:
    if form.name in CANDIDATE_FORMS:
        if candidates is None:
            raise Unsuited("The record is too short or too uneven to be smoothed in time.")
        return judge_candidates(candidates, question)
    estimates = import_module(form.module).estimate(question)
    if question.settings.get("chiral") is False and any(map(_is_chiral, estimates)):
        raise Unsuited("The law tells left from right. Leave out --no-chiral to allow that.")
    if not question.settings.get("validate", True):
        return unjudged(estimates[0], question.settings)
    faults = [next((c for c in each.checks if not c.passed), None) for each in estimates]
    if so_far == "approximate" and not form.on_steps and all(faults) and faults[0]:
        # Wrong laws are the slowest to simulate, and this one has nothing to win.
        raise Unsuited(f"Its model could not have been validated. {faults[0].sentence}")
    verdict = partial(
        judge, settings=question.settings, examine=_on_steps if form.on_steps else None
    )
    validation = verdict(estimates)
    if validation.grade != "validated" and (opened := with_open_sides(estimates)):
        again = verdict(opened)
        return again if again.grade == "validated" else validation
    return validation


def _on_steps(estimate: Estimate) -> tuple[Sequence[Check], Sequence[Rival]]:
    return check_steps(estimate.model, estimate.frames, estimate.split, estimate.closure)


def _is_chiral(estimate: Estimate) -> bool:
    equations = estimate.model.all_equations.values()
    return any(entry.term.chiral for each in equations for entry in each.entries)


def _has_relation(validation: Validation) -> bool:
    model = validation.closest
    return validation.grade == "approximate" and model is not None and bool(model.relations)


def _is_undecidable(validation: Validation) -> bool:
    """Whether a law fits at every wavelength but has rivals. No other form can part those.

    Nor can any describe a mixture of particles by one density, though fields may not show it.
    """
    failed = [check.name for check in validation.checks if not check.passed]
    if "alike" in failed and validation.grade == "approximate":
        return True
    exact = validation.shortest_wavelength is None and validation.grade == "approximate"
    return exact and "rivals" in failed and not any(name.startswith("left") for name in failed)


def _without_validated(
    question: Question,
    best: tuple[Validation, str | None] | None,
    tried: Sequence[Attempt],
    *,
    timed_out: bool,
) -> Search:
    # The first forms see the data most directly, so their reasons say most.
    refusals = [
        each.outcome for each in tried if each.refused and each.form in FORMS and not each.cut_short
    ][:1]
    if best is None:
        because = "Time ran out." if timed_out else (refusals or [tried[-1].outcome])[0]
        nothing = no_model(because[0].lower() + because[1:], Options.of(question.settings))
        advice = advice_for(question, (), refusals)
        return Search(nothing, tuple(tried), advice, timed_out=timed_out)
    validation, form = best
    advice = advice_for(question, validation.checks, refusals * (validation.grade == "none"))
    return Search(validation, tuple(tried), advice, form, timed_out)
