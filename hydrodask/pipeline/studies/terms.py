"""One set of terms for all the conditions of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

from hydrodask.errors import InputError
from hydrodask.estimates.estimate import Grade, Question
from hydrodask.model.equation import Equation
from hydrodask.model.model import Model
from hydrodask.parallel import map_tasks
from hydrodask.pipeline.learning import candidates_for
from hydrodask.pipeline.search import search
from hydrodask.pipeline.settings import FORMS
from hydrodask.terms.matching import are_equal
from hydrodask.terms.space import Space


@dataclass(frozen=True)
class Law:
    """What the search found for one condition alone. `model` is None if its grade is "none"."""

    grade: Grade
    sentence: str
    form: str | None = None
    model: Model | None = None
    rivals: tuple[Model, ...] = ()


def search_conditions(questions: Sequence[Question]) -> list[Law]:
    """The condition with the most frames picks the form. The others then use it, side by side."""
    middle = (len(questions) - 1) / 2
    waiting = sorted(
        range(len(questions)),
        key=lambda i: (-sum(len(run.time) for run in questions[i].frames), abs(i - middle)),
    )
    laws: dict[int, Law] = {}
    form = questions[0].settings.get("form")
    while waiting and form is None:
        law = laws[waiting[0]] = _search(questions[waiting[0]])
        waiting.pop(0)
        form = law.form if law.model else None
    chosen = {"form": form, **({"weak": True} if form == "weak" else {})} if form in FORMS else {}
    rest = [replace(questions[i], settings={**questions[i].settings, **chosen}) for i in waiting]
    laws |= zip(waiting, map_tasks("search conditions", _search, rest), strict=True)
    return [laws[index] for index in range(len(questions))]


def common_model(laws: Sequence[Law]) -> Model:
    """The fewest terms that hold each condition's law, or one of that law's rivals.

    A term that one condition needs is fitted in all, since leaving it out biases the others.
    """
    choices = [(law.model, *law.rivals) for law in laws if law.model]
    own = [each[0] for each in choices]
    offered = [*own, *(rival for each in choices for rival in each[1:])]
    offered += [reduce(_joined, own, start) for start in own]
    return min(
        (
            model
            for model in offered
            if all(any(_holds(model, one) for one in each) for each in choices)
        ),
        key=_size,
        default=max(offered, key=_size),
    )


def same_terms(first: Model, second: Model) -> bool:
    return _holds(first, second) and _holds(second, first)


def _search(question: Question) -> Law:
    try:
        found = search(question, candidates_for(question)[0])
    except InputError as error:
        return Law("none", str(error))
    validation = found.validation
    model = validation.closest if validation.grade != "none" else None
    rivals = tuple(rival.model for rival in validation.rivals)
    return Law(validation.grade, validation.sentence, found.form, model, rivals)


def _size(model: Model) -> int:
    return sum(len(each.entries) for each in model.all_equations.values())


def _space(first: Model, second: Model) -> Space:
    specs = {spec.name: spec for model in (second, first) for spec in model.space.fields}
    return Space(first.space.dimensions, tuple(specs.values()))


def _lacking(own: Equation, other: Equation, space: Space) -> tuple:
    """The entries of `other` whose terms `own` has under no spelling."""
    return tuple(
        entry
        for entry in other.entries
        if not any(
            e.term == entry.term or are_equal(e.term, entry.term, space) for e in own.entries
        )
    )


def _holds(model: Model, other: Model) -> bool:
    space, equations = _space(model, other), model.all_equations
    return all(
        name in equations
        and equations[name].order == equation.order
        and not _lacking(equations[name], equation, space)
        for name, equation in other.all_equations.items()
    )


def _joined(model: Model, other: Model) -> Model:
    """With the other's terms too. Where the two give a field different left sides, ours stays."""
    space = _space(model, other)
    equations = dict(model.all_equations)
    for name, equation in other.all_equations.items():
        own = equations.setdefault(name, equation)
        if own.order == equation.order:
            equations[name] = replace(own, entries=own.entries + _lacking(own, equation, space))
    in_time: Mapping[str, Equation] = {n: each for n, each in equations.items() if each.order}
    return model.replace(
        equations=in_time,
        relations={name: each for name, each in equations.items() if not each.order},
        orders={name: each.order for name, each in in_time.items()},
        derived=other.derived | model.derived,
        fields=space,
    )
