"""`study`: from a table of recordings to each coefficient against the conditions."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from hydrodask.errors import InputError
from hydrodask.model.model import Model
from hydrodask.pipeline.config import Config, gather, read_config
from hydrodask.pipeline.folder import Folder, claim
from hydrodask.pipeline.job import paths_among
from hydrodask.pipeline.own_equations import ModelLike, OwnEquations, Values
from hydrodask.pipeline.settings import Settings
from hydrodask.pipeline.studies.conditions import (
    BySimulation,
    GivenTerms,
    Outcome,
    fit_conditions,
)
from hydrodask.pipeline.studies.dataset import as_dataset
from hydrodask.pipeline.studies.recordings import Replicate, open_recordings, question_of
from hydrodask.pipeline.studies.saving import save_study
from hydrodask.pipeline.studies.table import Condition, StudyTable, read_table
from hydrodask.pipeline.studies.terms import common_model, search_conditions
from hydrodask.storage import files
from hydrodask.storage.scratch import scratch_path
from hydrodask.terms.space import AXES


@dataclass(frozen=True)
class StudyPlan:
    """What was asked, once it is checked. `words` start the command that repeats it."""

    table: StudyTable
    settings: Settings
    config: Config
    own: OwnEquations | None
    words: tuple[str, ...]

    @classmethod
    def of(
        cls,
        table: files.PathLike | pd.DataFrame,
        model: ModelLike | None,
        start: Values,
        fixed: Values,
        config: files.PathLike | None,
        given: Mapping[str, Any],
    ) -> "StudyPlan":
        listed, given = read_table(table), dict(given)
        sources, words = [row.source for row in listed.rows], ["study", listed.path or ""]
        if given.pop("validate", True) is False:
            raise InputError("A study chooses its terms by their verdict. Leave out --no-validate.")
        if model is None and not (config and read_config(config).equations):
            if start or fixed:
                raise InputError("Starting and fixed values are for the unknowns of a --model.")
            _, settings, file = gather(sources, config, given)
            settings.pop("validate", None)
            return cls(listed, settings, file, None, tuple(words))
        own = OwnEquations.of(model, start, given.pop("fix", fixed), config)
        _, settings, file = own.gather(sources, config, given)
        return cls(listed, settings, file, own, (*words, "--model", own.argument, *own.flags))

    @property
    def inputs(self) -> list[str]:
        """The paths that the output folder may hold already."""
        sources = paths_among([self.table.path, *(row.source for row in self.table.rows)])
        return sources + (self.own.paths if self.own else [])


def study(
    table: files.PathLike | pd.DataFrame,
    out: files.PathLike | None = None,
    *,
    model: ModelLike | None = None,
    start: Values = None,
    fixed: Values = None,
    config: files.PathLike | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Fit one set of terms to each condition of an experiment.

    Args:
        table: A CSV file or a data frame, with a column `source` and one for each condition. Rows
            with equal conditions are replicates.
        out: A folder for the tables, the plot, the models and the record of the run.
        model: Your own equations, as for `fit`, with its `start` and `fixed`. Without them, the
            terms are those that the conditions' own laws need.
        config: A TOML file of settings.
        settings: Those of `learn`, or with a `model` those of `fit`. All recordings share them.

    Returns:
        `coefficient`, `stderr` and the replicates' `scatter`, by condition, field and term; each
        condition's `grade` and number of `replicates`; and for named unknowns `value`,
        `value_stderr` and `value_scatter`. The attribute `warnings` is a list.
    """
    given = settings if out is not None else {"report": False, **settings}
    plan = StudyPlan.of(table, model, start, fixed, config, given)
    with claim(scratch_path("study") if out is None else out, plan.inputs) as folder:
        return run_study(plan, folder)


def run_study(plan: StudyPlan, folder: Folder) -> xr.Dataset:
    table, settings = plan.table, plan.settings
    deadline = time.time() + settings.get("time_limit", float("inf"))
    folder.check_sources([row.source for row in table.rows])
    recordings, warnings = open_recordings(table, settings, folder)
    conditions = [each for each in table.conditions if _group(recordings, each)]
    groups = [_group(recordings, each) for each in conditions]
    if plan.own:
        outcomes = fit_conditions(groups, BySimulation(plan.own), settings)
        verdicts = [(each.joint.grade or "none", each.joint.sentence) for each in outcomes]
        form = "simulation"
    else:
        laws = search_conditions([question_of(group, settings, deadline) for group in groups])
        verdicts = [(law.grade, law.sentence) for law in laws]
        if not any(law.model for law in laws):
            raise InputError(
                f"No condition has a law, so there are no terms to follow. For "
                f"{table.describe(conditions[0])}: {laws[0].sentence} Look into one condition with "
                "hydrodask learn, or give your own equations with --model."
            )
        form = next(law.form for law in laws if law.model) or ""
        found = tuple(law.model for law in laws if law.model)
        outcomes = fit_conditions(groups, GivenTerms(common_model(laws), found, form), settings)
        if time.time() > deadline:
            warnings.append("The time limit passed, so some terms may not have been tried.")
    fitted = [each.joint.model for each in outcomes if each.joint.model]
    if not fitted:
        raise InputError(f"No condition can be fitted. {outcomes[0].joint.sentence}")
    template = max(fitted, key=lambda model: len(model.to_pandas()))
    grades = [g if o.joint.model else "none" for (g, _), o in zip(verdicts, outcomes, strict=True)]
    for each in zip(conditions, outcomes, verdicts, strict=True):
        warnings += _condition_warnings(table, *each)
    warnings += _design_warnings(table, conditions, outcomes)
    warnings += _closure_warnings(template, recordings, form)
    dataset = as_dataset(table, conditions, outcomes, grades, template)
    dataset.attrs |= {"form": form, "verdicts": [sentence for _, sentence in verdicts]}
    dataset.attrs |= {"model": json.dumps(files.plain(template.to_json())), "warnings": warnings}
    return save_study(plan, folder, dataset, recordings, outcomes, template)


def _group(recordings: Sequence[Replicate], condition: Condition) -> list[Replicate]:
    return [each for each in recordings if each.row.condition == condition]


def _condition_warnings(
    table: StudyTable, condition: Condition, outcome: Outcome, verdict: tuple[str, str]
) -> list[str]:
    name, (grade, sentence) = table.describe(condition), verdict
    if outcome.joint.model is None:
        return [f"There are no coefficients for {name}. {outcome.joint.sentence}"]
    warnings = [f"For {name}: {warning}" for warning in outcome.joint.warnings]
    warnings += [
        f"{table.rows[number - 1].label} cannot be fitted alone, so it is not counted in the "
        f"scatter. {fit.sentence}"
        for number, fit in outcome.alone.items()
        if fit.model is None
    ]
    if grade == "none":
        warnings.append(f"The coefficients for {name} may mean nothing. {sentence}")
    return warnings


def _design_warnings(
    table: StudyTable, conditions: Sequence[Condition], outcomes: Sequence[Outcome]
) -> list[str]:
    pairs = zip(conditions, outcomes, strict=True)
    single = [table.describe(each) for each, outcome in pairs if len(outcome.replicates) == 1]
    if not single:
        return []
    which = "Each condition has" if len(single) == len(conditions) else f"{'; '.join(single)}:"
    warning = (
        f"{which} one recording only. The errors are those of the fit, and lack the scatter "
        "between replicates, which is often larger."
    )
    if len(single) == len(conditions) and len(table.columns) > 1:
        warning += " Rows are replicates only if they agree in every column but source."
    return [warning]


def _closure_warnings(model: Model, recordings: Sequence[Replicate], form: str) -> list[str]:
    """A neglected moment is absorbed by the other coefficients, by an amount that varies."""
    particles = recordings[0].particles
    oriented = particles and {"theta", "n" + AXES[0]} & set(particles.variables)
    stems = {name.partition("_")[0] for name in (*model.all_equations, *model.supplied)}
    if not oriented or "p" not in stems or "Q" in stems or form == "tracks":
        return []
    return [
        "The equation for p leaves out the nematic field Q, whose effect then hides in the damping "
        "and grows with the speed. That can pass for a trend. Check with --form tracks, or with "
        "--fields rho,p,Q."
    ]
