"""The files of a study."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

import dask
import pandas as pd
import xarray as xr

from hydrodask.model.model import Model
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.command import repeating_command
from hydrodask.pipeline.config import write_config
from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.job import described
from hydrodask.pipeline.provenance import Input, changed_inputs, new_record, recorded_inputs
from hydrodask.pipeline.settings import files_named
from hydrodask.pipeline.studies import dataset as tables
from hydrodask.pipeline.studies.conditions import Outcome
from hydrodask.pipeline.studies.recordings import Replicate
from hydrodask.report.spreadsheet import csv_text
from hydrodask.storage import files
from hydrodask.storage.fingerprint import stage_key

if TYPE_CHECKING:
    from hydrodask.pipeline.studies.study import StudyPlan

DATASET = "study.nc"
REPLICATES = "replicates.csv"
_GRADES = ("none", "approximate", "validated")


def save_study(
    plan: "StudyPlan",
    folder: Folder,
    dataset: xr.Dataset,
    recordings: Sequence[Replicate],
    outcomes: Sequence[Outcome],
    template: Model,
) -> xr.Dataset:
    before = plan.config.inputs or recorded_inputs(folder)
    inputs = _inputs(plan, folder, recordings, before)
    changes = changed_inputs(inputs, before, "the run that is being repeated")
    dataset.attrs["warnings"] = [*changes, *dataset.attrs["warnings"]]
    settings, equations = described(plan.settings), plan.own.to_json() if plan.own else None
    states = [[each.frames.store.state(), each.row.condition] for each in recordings]
    folder.begin(stage_key("hydrodask.pipeline.studies.study", states, settings, equations))
    write_config(
        folder / names.CONFIG, [None], plan.settings, {}, plan.config.cluster, inputs, equations
    )
    _write_tables(folder, dataset, template)
    files.write_text(folder.own(REPLICATES), csv_text(_replicate_rows(plan, outcomes)))
    labels = zip(
        outcomes, dataset["grade"].to_numpy().tolist(), dataset.attrs["verdicts"], strict=True
    )
    for number, (outcome, grade, verdict) in enumerate(labels, start=1):
        if model := tables.condition_model(outcome):
            values = plan.table.rows[next(iter(outcome.alone)) - 1].condition
            condition = dict(zip(plan.table.columns, values, strict=True))
            label = {"condition": condition, "grade": grade, "verdict": verdict}
            model.replace(info=model.info | label).save(folder.own(f"condition-{number}.json"))
    files.write_bytes(folder.own(DATASET), _as_netcdf(dataset))
    if plan.settings.get("report", True):
        _write_plots(folder, dataset)
    grades = dataset["grade"].to_numpy().tolist()
    counted = ", ".join(f"{grades.count(g)} {g}" for g in reversed(_GRADES) if g in grades)
    record = new_record("study", inputs, settings) | ({"equations": equations} if equations else {})
    record["repeat"] = repeating_command(plan.words, [], plan.settings, folder.path)
    record["grade"] = min(grades, key=_GRADES.index)
    record["verdict"] = f"The grades of the {len(grades)} conditions are: {counted}."
    record |= {"warnings": dataset.attrs["warnings"], "moved": folder.notes}
    files.write_json(folder / names.RESULT, record)
    return dataset


def _inputs(
    plan: "StudyPlan", folder: Folder, recordings: Sequence[Replicate], before: Sequence[Input]
) -> list[Input]:
    stores = {each.row.number: (each.particles or each.frames.store).path for each in recordings}
    inputs = [Input.of_path(plan.table.path, folder.path)] if plan.table.path else []
    for row in plan.table.rows:
        if isinstance(row.source, str):
            inputs.append(Input.of_path(row.source, folder.path, before))
        elif row.number in stores:
            inputs.append(Input.of_store(stores[row.number]))
    return inputs + [Input.of_path(path, folder.path) for path in files_named(plan.settings)]


def _write_tables(folder: Folder, dataset: xr.Dataset, template: Model) -> None:
    csv, tex = names.COEFFICIENTS
    files.write_text(folder / csv, csv_text(tables.coefficient_rows(dataset)))
    files.write_text(folder / tex, tables.coefficient_table(dataset, template))
    if "parameter" in dataset.dims:
        csv, tex = names.PARAMETERS
        files.write_text(folder / csv, csv_text(tables.parameter_rows(dataset)))
        files.write_text(folder / tex, tables.parameter_table(dataset))


def _replicate_rows(plan: "StudyPlan", outcomes: Sequence[Outcome]) -> pd.DataFrame:
    """Each recording's own fit, by which an outlier can be found."""
    parts = []
    for number, fit in sorted(item for each in outcomes for item in each.alone.items()):
        if fit.model:
            row = plan.table.rows[number - 1]
            rows = fit.model.to_pandas().reset_index()[
                ["field", "term", "coefficient", "stderr", "unit"]
            ]
            source = row.source if isinstance(row.source, str) else f"row {number}"
            given = zip(("source", *plan.table.columns), (source, *row.condition), strict=True)
            for place, (name, value) in enumerate(given):
                rows.insert(place, name, value)
            parts.append(rows)
    return pd.concat(parts) if parts else pd.DataFrame()


def _as_netcdf(dataset: xr.Dataset) -> bytes:
    """NetCDF forbids a slash in a name, and cannot tell a list of one text from that text."""
    slashed = {
        name: name.replace("/", " per ") for name in dataset.attrs["conditions"] if "/" in name
    }
    dataset = dataset.rename(slashed)
    attrs = dataset.attrs | {"conditions": [slashed.get(n, n) for n in dataset.attrs["conditions"]]}
    dataset.attrs = {k: "\n".join(v) if isinstance(v, list) else v for k, v in attrs.items()}
    # With a client, xarray would ask the scheduler for a lock on the buffer.
    with dask.config.set(scheduler="synchronous"):
        return bytes(dataset.to_netcdf(engine="h5netcdf"))


def _write_plots(folder: Folder, dataset: xr.Dataset) -> None:
    import matplotlib.style

    from hydrodask.report.figures import trends

    for stem in ("coefficients", *(["parameters"] if "parameter" in dataset.dims else [])):
        # One column of a journal, or both.
        count = dataset.sizes["parameter" if stem == "parameters" else "term"]
        width = 3.4 if count <= 3 else 7.0
        with matplotlib.style.context(["default", {"font.size": 8}]):
            figure = trends(dataset, parameters=stem == "parameters", width=width)
            for kind in ("png", "pdf"):
                buffer = io.BytesIO()
                figure.savefig(buffer, format=kind, dpi=200)
                files.write_bytes(folder.own(f"{stem}.{kind}"), buffer.getvalue())
