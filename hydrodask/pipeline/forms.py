"""The estimators in the order in which they are tried: the most telling and the cheapest first."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from hydrodask.estimates.estimate import Estimator, Question, Unsuited
from hydrodask.fitting import relations
from hydrodask.fitting import search as by_simulation
from hydrodask.pipeline.opening import with_open_sides
from hydrodask.pipeline.settings import CANDIDATE_FORMS
from hydrodask.pipeline.validating import examine, judge_candidates
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.forms import increments, tracks
from hydrodask.validation.results import Validation
from hydrodask.validation.verdict import judge, unjudged

# Only the candidates of `discover` can honour these, so a user who gives one has chosen that form.
_OF_CANDIDATES = (
    "cutoff",
    "criterion",
    "resampling",
    "subsamples",
    "importance",
    "budget",
    "bounds",
)


@dataclass(frozen=True)
class Form:
    """`name` is the value of --form that runs it. `auto` skips one that does not apply."""

    name: str
    run: Callable[[Question], Validation]
    applies: bool = True
    label: str = ""


def all_forms(question: Question, candidates: Candidates | None = None) -> Iterator[Form]:
    first = question.frames[0]
    carried = bool(first.densities) and 1 in first.ranks.values()
    yield Form("tracks", _judged(tracks.estimate), bool(question.particles))
    yield Form("simulation", _judged(relations.estimate), carried, "relation")
    yield Form("increments", _judged(increments.estimate))
    yield Form("weak" if question.settings.get("weak") else "smooth", partial(_best_of, candidates))
    # Thousands of forecasts are affordable on a line, and needed where frames are few.
    affordable = first.domain.dimensions == 1 or question.split.by != "stretch"
    yield Form("simulation", _judged(by_simulation.estimate, on_steps=True), affordable)


def forms_for(question: Question, candidates: Candidates | None) -> list[Form]:
    settings, forms = question.settings, list(all_forms(question, candidates))
    if (named := settings.get("form", "auto")) != "auto":
        own = [form for form in forms if form.name == named]
        return [form for form in own if form.applies or not form.label]
    if any(settings.get(name) is not None for name in _OF_CANDIDATES):
        return [form for form in forms if form.name in CANDIDATE_FORMS]
    return [form for form in forms if form.applies]


def _judged(estimator: Estimator, *, on_steps: bool = False) -> Callable[[Question], Validation]:
    """With `on_steps`, the leading models are also checked on held-out steps."""

    def run(question: Question) -> Validation:
        estimates = estimator(question)
        if not question.settings.get("validate", True):
            return unjudged(estimates[0], question.settings)
        verdict = partial(judge, settings=question.settings, examine=examine if on_steps else None)
        validation = verdict(estimates)
        if validation.grade != "validated" and (opened := with_open_sides(estimates)):
            again = verdict(opened)
            return again if again.grade == "validated" else validation
        return validation

    return run


def _best_of(candidates: Candidates | None, question: Question) -> Validation:
    if candidates is None:
        raise Unsuited("The record is too short or too uneven to be smoothed in time.")
    return judge_candidates(candidates, question)
