"""What `learn`, `fit` and `validate` all end with: the model, its tables, a record and a report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import xarray as xr

from hydrodask.fields.tasks import tally_remarks
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.command import repeating_command
from hydrodask.pipeline.forms import FORMS
from hydrodask.pipeline.job import Job, described, paths_among
from hydrodask.pipeline.provenance import new_record
from hydrodask.pipeline.result import Result
from hydrodask.pipeline.search import Search
from hydrodask.pipeline.sensitivity import sensitivity_of
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.sensitivity import sensitive_terms
from hydrodask.report import latex
from hydrodask.report.headline import Headline
from hydrodask.report.spreadsheet import csv_text
from hydrodask.storage import files
from hydrodask.storage.fields import as_field_store

if TYPE_CHECKING:
    from hydrodask.report.tables import References


def conclude(
    job: Job,
    search: Search | None,
    candidates: Candidates | None = None,
    *,
    notes: Sequence[str] = (),
    references: "References | None" = None,
) -> Result:
    folder, settings = job.folder, job.settings
    validation = search.validation if search else None
    provenance = _provenance(job, search)
    result = Result(folder.path, job.fields[0], candidates, validation, search, provenance)
    _save_model(job, result)

    relevant = candidates if result.rests_on_candidates else None
    own_notes, warnings = (relevant.notes, relevant.warnings) if relevant else _remarks(job.fields)
    sigma = result.closest.info.get("sigma") if result.closest else None
    if sigma and sigma != job.question.frames[0].sigma:
        # Doubts about the stored fields' kernel do not touch a model that never used it.
        warnings = [each for each in warnings if "--sigma" not in each]
        own_notes = [
            *own_notes,
            f"The model was judged on fields of its own, with σ = {sigma:.3g}.",
        ]
    warnings = [*job.changes(), *warnings, *(validation.warnings if validation else ())]
    report, variations = None, []
    if settings.get("report", True):
        report = folder / names.REPORT
        shown = Headline.of(relevant, validation).regressed
        if relevant and shown:
            variations = sensitivity_of(job, relevant, shown)
    warnings = list(dict.fromkeys([*warnings, *sensitive_terms(variations)]))
    notes = [*own_notes, *notes]
    provenance |= {"grade": result.grade, "verdict": result.verdict, "warnings": warnings}
    provenance |= {"notes": notes, "moved": folder.notes}
    files.write_json(folder / names.RESULT, provenance)
    result = replace(result, variations=variations, report=report)
    if report:
        _write_report(job, result, relevant, references or {})
    return result


def _provenance(job: Job, search: Search | None) -> dict[str, Any]:
    direct: dict[str, Any] = dict(job.settings)
    if job.words[0] == "learn" and search and search.form in FORMS:
        direct["form"] = search.form
    record = new_record(job.words[0], job.checksums.result(), described(job.settings))
    repeat = repeating_command(job.words, job.sources, direct, job.folder.path)
    return record | ({"equations": job.equations} if job.equations else {}) | {"repeat": repeat}


def _save_model(job: Job, result: Result) -> None:
    folder, model = job.folder, result.closest
    # A user who asked for the values of their own equation gets them, with their grade.
    if model is None or (result.grade == "none" and job.words[0] != "fit"):
        return
    if result.grade == "validated":
        model.save(folder / names.MODEL)
    else:
        # The file may travel alone, so it says what it is.
        label = {"grade": result.grade or "not validated", "verdict": result.verdict}
        path = folder / (names.APPROXIMATE if result.grade == "approximate" else names.UNVALIDATED)
        model.replace(info=model.info | label).save(path)
    table = model.to_pandas().reset_index()[["field", "term", "coefficient", "stderr", "unit"]]
    table["grade"] = result.grade or "not validated"
    csv, tex = names.COEFFICIENTS
    files.write_text(folder / csv, csv_text(table))
    files.write_text(folder / tex, latex.model_table(model, result.verdict))
    if parameters := result.parameters:
        table = parameters.to_pandas().reset_index()
        for name, column in zip(parameters.names, parameters.correlation, strict=True):
            table[f"correlation with {name}"] = column
        csv, tex = names.PARAMETERS
        files.write_text(folder / csv, csv_text(table))
        files.write_text(folder / tex, latex.parameter_table(parameters, result.verdict))


def _remarks(runs: Sequence[xr.Dataset]) -> tuple[list[str], list[str]]:
    """The notes and warnings of reading and coarse-graining."""
    notes: list[str] = []
    warnings: list[str] = []
    for number, fields in enumerate(runs, start=1):
        prefix = f"Run {number}: " if len(runs) > 1 else ""
        counted = tally_remarks(as_field_store(fields))
        for kept, key, more in zip((notes, warnings), ("notes", "warnings"), counted, strict=True):
            kept += [prefix + sentence for sentence in (*fields.attrs.get(key, ()), *more)]
    return notes, warnings


def _write_report(
    job: Job, result: Result, candidates: Candidates | None, references: "References"
) -> None:
    from hydrodask.report.page import Contents, write_report

    contents = Contents(
        fields=result.fields,
        verdict=result.verdict,
        candidates=candidates,
        validation=result.validation,
        judged=result.grade is not None,
        sources=paths_among(job.sources),
        runs=len(job.fields),
        notes=result.notes,
        warnings=result.warnings,
        advice=result.advice,
        tried=result.search.tried if result.search and job.words[0] == "learn" else (),
        why=result.why,
        parameters=result.parameters,
        command=result.command,
        variations=result.variations,
        references=references,
    )
    write_report(job.folder / names.REPORT, contents)
