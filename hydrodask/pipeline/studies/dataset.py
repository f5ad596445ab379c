"""A study's numbers as one dataset, and as tables."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from hydrodask.model.equation import Entry
from hydrodask.model.model import Model
from hydrodask.pipeline.studies.conditions import Outcome, with_scatter
from hydrodask.pipeline.studies.table import Condition, StudyTable, spelt
from hydrodask.report import latex
from hydrodask.terms.matching import are_equal


def entry_of(model: Model | None, name: str, wanted: Entry) -> Entry | None:
    """A model's entry for the same term, under any spelling."""
    equation = model.all_equations.get(name) if model else None
    for entry in equation.entries if model and equation else ():
        if entry.term == wanted.term or (model and are_equal(entry.term, wanted.term, model.space)):
            return entry
    return None


def condition_model(outcome: Outcome) -> Model | None:
    """The joint fit, with errors that cover the scatter between replicates."""
    model = outcome.joint.model
    if model is None:
        return None

    def widened(name: str, entry: Entry) -> Entry:
        error = (
            math.nan
            if entry.fixed
            else with_scatter(entry.stderr, _values(outcome, name, entry))[0]
        )
        return replace(entry, stderr=None if math.isnan(error) else error)

    equations, relations = (
        {
            n: replace(e, entries=tuple(widened(n, one) for one in e.entries))
            for n, e in part.items()
        }
        for part in (model.equations, model.relations)
    )
    info = dict(model.info)
    if saved := info.get("parameters"):
        errors = {name: _parameter(outcome, name)[1] for name in saved["names"]}
        info["parameters"] = saved | {"errors": errors}
    return model.replace(equations=equations, relations=relations, info=info)


def as_dataset(
    table: StudyTable,
    conditions: Sequence[Condition],
    outcomes: Sequence[Outcome],
    grades: Sequence[str],
    template: Model,
) -> xr.Dataset:
    """With one column of conditions, that is the dimension. Otherwise "condition" is."""
    entries = [(n, e) for n, each in template.all_equations.items() for e in each.entries]
    fields = list(template.all_equations)
    terms = list(dict.fromkeys(str(entry.term) for _, entry in entries))
    numbers = np.full((3, len(conditions), len(fields), len(terms)), np.nan)
    units = np.full((len(fields), len(terms)), "", dtype=object)
    for name, entry in entries:
        place = fields.index(name), terms.index(str(entry.term))
        units[place] = template.unit(name, entry.term) or "1"
        for index, outcome in enumerate(outcomes):
            if own := entry_of(outcome.joint.model, name, entry):
                errors = with_scatter(
                    own.stderr, [] if own.fixed else _values(outcome, name, entry)
                )
                numbers[:, index, *place] = own.coefficient, *errors
    along = table.columns[0] if len(table.columns) == 1 else "condition"
    dims = (along, "field", "term")
    dataset = xr.Dataset(
        dict(
            zip(
                ("coefficient", "stderr", "scatter"),
                ((dims, each) for each in numbers),
                strict=True,
            )
        ),
        {"field": fields, "term": terms, "unit": (dims[1:], units)},
    )
    for name, unit, values in zip(
        table.columns, table.units, zip(*conditions, strict=True), strict=True
    ):
        dataset.coords[name] = xr.Variable(along, list(values), {"units": unit} if unit else {})
    dataset["replicates"] = along, [len(outcome.replicates) for outcome in outcomes]
    dataset["grade"] = along, list(grades)
    saved = template.info.get("parameters") or {"names": []}
    if names := [name for name in saved["names"] if name.isidentifier()]:
        listed = np.array([[_parameter(outcome, name) for name in names] for outcome in outcomes])
        for index, key in enumerate(("value", "value_stderr", "value_scatter")):
            dataset[key] = (along, "parameter"), listed[..., index]
        dataset.coords["parameter"] = names
        dataset.coords["parameter_unit"] = "parameter", [saved["units"][n] or "1" for n in names]
    return dataset.assign_attrs(conditions=list(table.columns))


def coefficient_rows(dataset: xr.Dataset) -> pd.DataFrame:
    """The conditions, field, term, coefficient, stderr and unit. A failed condition has no rows."""
    keys = ["coefficient", "stderr"]
    rows = dataset[keys].to_dataframe(list(dataset["coefficient"].dims)).reset_index()
    columns = [*dataset.attrs["conditions"], "field", "term", *keys, "unit"]
    return _plain_conditions(rows.dropna(subset="coefficient")[columns], dataset)


def parameter_rows(dataset: xr.Dataset) -> pd.DataFrame:
    rows = (
        dataset[["value", "value_stderr"]].to_dataframe(list(dataset["value"].dims)).reset_index()
    )
    rows = rows.rename(columns={"value_stderr": "stderr", "parameter_unit": "unit"})
    columns = [*dataset.attrs["conditions"], "parameter", "value", "stderr", "unit"]
    return _plain_conditions(rows.dropna(subset="value")[columns], dataset)


def coefficient_table(dataset: xr.Dataset, template: Model) -> str:
    """LaTeX with a row for each condition and a column for each term."""
    columns = []
    for name, equation in template.all_equations.items():
        for entry in equation.entries:
            one = dataset.sel(field=name, term=str(entry.term))
            head = f"{latex.left_side(template, equation)}: {latex.term(entry.term)}"
            columns.append((head, one["unit"].item(), one["coefficient"], one["stderr"]))
    return _by_condition(dataset, columns)


def parameter_table(dataset: xr.Dataset) -> str:
    columns = []
    for name in dataset["parameter"].to_numpy().tolist():
        one = dataset.sel(parameter=name)
        unit = one["parameter_unit"].item()
        columns.append((latex.name_of(name), unit, one["value"], one["value_stderr"]))
    return _by_condition(dataset, columns)


def _by_condition(
    dataset: xr.Dataset, columns: Sequence[tuple[str, str, xr.DataArray, xr.DataArray]]
) -> str:
    names = dataset.attrs["conditions"]
    units = [*(dataset[n].attrs.get("units", "") for n in names), *(each[1] for each in columns)]
    heads = [
        [*map(latex.text, names), *(each[0] for each in columns), "Replicates", "Grade"],
        [*("" if unit in ("", "1") else f"({latex.text(unit)})" for unit in units), "", ""],
    ]
    rows = [
        [
            *(latex.text(spelt(dataset[name][index].item())) for name in names),
            *(
                latex.number(value[index].item(), error[index].item())
                for *_, value, error in columns
            ),
            str(dataset["replicates"][index].item()),
            dataset["grade"][index].item(),
        ]
        for index in range(dataset["grade"].size)
    ]
    remark = "Brackets hold the standard error of the last digits, with the replicates' scatter."
    return latex.table(heads, rows, remark)


def _plain_conditions(rows: pd.DataFrame, dataset: xr.Dataset) -> pd.DataFrame:
    """Whole numbers as they were typed: 10, not 10.0."""
    for name in dataset.attrs["conditions"]:
        column = rows[name]
        if column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**53)).all():
            rows = rows.assign(**{name: column.astype(int)})
    return rows


def _values(outcome: Outcome, name: str, entry: Entry) -> list[float]:
    found = (entry_of(model, name, entry) for model in outcome.replicates)
    return [each.coefficient for each in found if each]


def _parameter(outcome: Outcome, name: str) -> tuple[float, float, float]:
    if outcome.joint.model is None:
        return math.nan, math.nan, math.nan
    saved = outcome.joint.model.info["parameters"]
    values = [model.info["parameters"]["values"][name] for model in outcome.replicates]
    return saved["values"][name], *with_scatter(saved["errors"][name], values)
