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
from hydrodask.terms.matching import are_equal
from hydrodask.terms.space import Space

_STAGE = "search conditions"


@dataclass(frozen=True)
class ConditionLaw:
    """What the search found for one condition alone. `model` is None if its grade is "none"."""

    grade: Grade
    sentence: str
    form: str | None = None
    model: Model | None = None
    rivals: tuple[Model, ...] = ()


def search_conditions(questions: Sequence[Question]) -> list[ConditionLaw]:
    """Each condition's law, all from one form, since forms differ in their biases.

    The condition with the most frames picks the form. One that is left without a law picks again.
    """
    if "form" in questions[0].settings:
        return map_tasks(_STAGE, _search, questions)
    middle = (len(questions) - 1) / 2
    order = sorted(
        range(len(questions)),
        key=lambda i: (-sum(len(run.time) for run in questions[i].frames), abs(i - middle)),
    )
    best, forms = [ConditionLaw("none", "")] * len(questions), set()
    for pilot in order:
        if best[pilot].model:
            continue
        law = _search(questions[pilot])
        if law.model is None:
            best[pilot] = law
        elif law.form not in forms:
            forms.add(law.form)
            named = {"form": law.form, "weak": law.form == "weak"}
            rest = [replace(each, settings={**each.settings, **named}) for each in questions]
            laws = map_tasks(_STAGE, _search, rest[:pilot] + rest[pilot + 1 :])
            laws.insert(pilot, law)
            best = max(best, laws, key=_merit)
    return best


def _merit(laws: Sequence[ConditionLaw]) -> tuple[int, int]:
    grades = [law.grade for law in laws]
    return -grades.count("none"), grades.count("validated")


def common_model(laws: Sequence[ConditionLaw]) -> Model:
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


def _search(question: Question) -> ConditionLaw:
    try:
        found = search(question, candidates_for(question)[0])
    except InputError as error:
        return ConditionLaw("none", str(error))
    validation = found.validation
    model = validation.closest if validation.grade != "none" else None
    rivals = tuple(rival.model for rival in validation.rivals)
    return ConditionLaw(validation.grade, validation.sentence, found.form, model, rivals)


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
