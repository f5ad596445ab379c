"""The same terms fitted to each condition, with errors that cover the scatter of its replicates."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hydrodask.errors import InputError
from hydrodask.estimates.estimate import Question
from hydrodask.fitting.named import fit_model
from hydrodask.model.equation import Equation
from hydrodask.model.model import Model
from hydrodask.parallel import map_tasks
from hydrodask.pipeline.forms import CANDIDATE_FORMS
from hydrodask.pipeline.own_equations import OwnEquations
from hydrodask.pipeline.settings import Discovery, part
from hydrodask.pipeline.studies.recordings import Replicate, question_of
from hydrodask.pipeline.validating import examine
from hydrodask.regression.discovery import discover
from hydrodask.regression.forms import increments, tracks
from hydrodask.terms.library import Library
from hydrodask.validation.verdict import judge


@dataclass(frozen=True)
class Fitted:
    """A fit, or else the `sentence` that says why there is none. Only some are graded."""

    model: Model | None
    sentence: str = ""
    grade: str | None = None
    warnings: tuple[str, ...] = ()


# Fits the question's runs together. The flag asks for a grade too.
Fitter = Callable[[Question, bool], Fitted]


@dataclass(frozen=True)
class Outcome:
    """One condition: all its replicates fitted together, and each alone, by row number."""

    joint: Fitted
    alone: dict[int, Fitted]

    @property
    def replicates(self) -> list[Model]:
        return [each.model for each in self.alone.values() if each.model]


def fit_conditions(
    groups: Sequence[Sequence[Replicate]], fitter: Fitter, settings: Mapping[str, Any]
) -> list[Outcome]:
    """Every condition and every replicate is one task."""
    singles = [each for group in groups if len(group) > 1 for each in group]
    jobs = [(question_of(group, settings), True) for group in groups]
    jobs += [(question_of([each], settings), False) for each in singles]
    fits = map_tasks("fit conditions", _fit, jobs, fitter)
    by_row = {each.row.number: fit for each, fit in zip(singles, fits[len(groups) :], strict=True)}
    outcomes = []
    for group, joint in zip(groups, fits, strict=False):
        alone = {each.row.number: by_row.get(each.row.number, joint) for each in group}
        sound = [each for each in group if alone[each.row.number].model]
        if joint.model is None and 0 < len(sound) < len(group):
            joint = _fit((question_of(sound, settings), True), fitter)
        outcomes.append(Outcome(joint, alone))
    return outcomes


def with_scatter(error: float | None, values: Sequence[float]) -> tuple[float, float]:
    """The standard error of a condition's value, and the standard deviation of its replicates.

    The replicates' scatter holds their fits' own errors already, so the larger of the two counts.
    """
    own = math.nan if error is None else error
    if len(values) < 2:
        return own, math.nan
    scatter = float(np.std(values, ddof=1))
    return float(np.fmax(own, scatter / math.sqrt(len(values)))), scatter


@dataclass(frozen=True)
class BySimulation:
    """Fits the user's equations by simulation."""

    own: OwnEquations

    def __call__(self, question: Question, graded: bool) -> Fitted:
        estimate = fit_model(self.own.model, question, self.own.start, self.own.fixed)
        stuck = [each for each in estimate.checks if each.name == "optimum" and not each.passed]
        if stuck:
            return Fitted(None, stuck[0].sentence)
        if not graded:
            return Fitted(estimate.published)
        validation = judge([estimate], {**question.settings, "confirm": False}, examine=examine)
        return Fitted(estimate.published, validation.sentence, validation.grade, estimate.warnings)


@dataclass(frozen=True)
class GivenTerms:
    """Fits the terms of a model with the form that found them. It joins those of `laws`."""

    model: Model
    laws: tuple[Model, ...]
    form: str | None

    def __call__(self, question: Question, graded: bool) -> Fitted:
        if self.form in CANDIDATE_FORMS:
            return Fitted(self._regressed(question))
        if self.form == "increments":
            return Fitted(increments.refit(self.model, question))
        if self.form == "tracks":
            return Fitted(tracks.refit(self.laws, question))
        fitted = BySimulation(OwnEquations(self.model, {}, {}))(question, False)
        if fitted.model is None:
            return fitted
        # Its unknowns are only the coefficients again, under other names.
        info = {key: value for key, value in fitted.model.info.items() if key != "parameters"}
        return replace(fitted, model=fitted.model.replace(info=info))

    def _regressed(self, question: Question) -> Model:
        equations = self.model.equations
        terms = {name: [entry.term for entry in each.entries] for name, each in equations.items()}
        library = Library(terms, fields=self.model.space)
        for name, equation in equations.items():
            for entry in (each for each in equation.entries if each.fixed):
                library = library.fix(name, entry.term, entry.coefficient)
        options = part(question.settings, Discovery, also=["seed"])
        options["weak"] = self.form == "weak"
        fields = [run.store.dataset() for run in question.frames]  # type: ignore[attr-defined]
        found = discover(fields, library=library, **options)
        if found.obstacle:
            raise InputError(f"There is no fit, because {found.obstacle}.")
        refitted: dict[str, Equation] = {name: found.refit(name, terms[name]) for name in terms}
        return self.model.replace(equations=refitted, info=found.info)


def _fit(job: tuple[Question, bool], fitter: Fitter) -> Fitted:
    try:
        return fitter(*job)
    except (InputError, np.linalg.LinAlgError) as error:
        return Fitted(None, str(error))
