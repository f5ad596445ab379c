"""The estimators in the order in which they are tried: the most telling and the cheapest first.

The command line lists their names, so this module imports none of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hydrodask.estimates.estimate import Question

# The forms whose equations are the candidates of `discover`.
CANDIDATE_FORMS = ("smooth", "weak")
# Only those forms can honour these, so a user who gives one has chosen them.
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
    """`name` is the value of --form that runs the function `estimate` of `module`.

    The search skips a form that does not apply, unless it was named. A form with a `label` is a
    short cut of the one with its name. One that is judged `on_steps` has no such checks of its own.
    One that `hurries` cuts its work short at the time limit.
    """

    name: str
    module: str
    applies: Callable[["Question"], bool] = lambda _: True
    label: str = ""
    on_steps: bool = False
    hurries: bool = True


def _has_particles(question: "Question") -> bool:
    return bool(question.particles)


def _has_a_carrier(question: "Question") -> bool:
    return bool(question.frames[0].densities) and 1 in question.frames[0].ranks.values()


def _is_small(question: "Question") -> bool:
    """Thousands of forecasts are cheap for scalars on a line, and needed where frames are few."""
    line = question.frames[0].domain.dimensions == 1 and not _has_a_carrier(question)
    return line or question.split.by != "stretch"


_CANDIDATES = "hydrodask.regression.forms.from_candidates"
TABLE = (
    Form("tracks", "hydrodask.regression.forms.tracks", _has_particles),
    Form("simulation", "hydrodask.fitting.relations", _has_a_carrier, label="relation"),
    Form("increments", "hydrodask.regression.forms.increments", hurries=False),
    Form("smooth", _CANDIDATES, lambda question: not question.settings.get("weak")),
    Form("weak", _CANDIDATES, lambda question: bool(question.settings.get("weak"))),
    Form("simulation", "hydrodask.fitting.search", _is_small, on_steps=True),
)
FORMS = ("auto", *dict.fromkeys(form.name for form in TABLE if not form.label))
MODULES = tuple(form.module for form in TABLE)


def forms_for(question: "Question") -> list[Form]:
    settings = question.settings
    forms = [form for form in TABLE if form.applies(question)]
    if (named := settings.get("form", "auto")) != "auto":
        return [form for form in TABLE if form.name == named and (form in forms or not form.label)]
    gated = (settings.get("tolerances") or {}).get("r2") is not None
    if gated or any(settings.get(name) not in (None, (), []) for name in _OF_CANDIDATES):
        return [form for form in forms if form.name in CANDIDATE_FORMS]
    return forms
