"""Try the forms that suit the data, cheapest first, until the verdict validates a model."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from time import time
from typing import Any

from hydrodask.estimates.estimate import Grade, Question
from hydrodask.pipeline.settings import Checks, part
from hydrodask.pipeline.validating import validate
from hydrodask.regression.candidates import Candidates
from hydrodask.validation.results import Validation


@dataclass(frozen=True)
class Attempt:
    """What came of one form, in a sentence."""

    form: str
    outcome: str
    grade: Grade
    seconds: float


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
    if candidates is None:
        return Search(Validation("No form suits these data.", "", {}))
    started, form = time(), "weak" if question.settings.get("weak") else "smooth"
    fields = [run.store.dataset() for run in question.frames]  # type: ignore[attr-defined]
    options = part(question.settings, Checks, also=("seed", "confirm"))
    known = ("tolerances", "budget", "bounds", "diffusivity", "seed", "confirm")
    validation = validate(candidates, fields, **{k: options[k] for k in known if k in options})
    attempt = Attempt(form, validation.sentence, validation.grade, time() - started)
    return Search(validation, (attempt,), form=form)
