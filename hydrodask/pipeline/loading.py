"""`load`: an earlier run's folder as a result again, whichever release wrote it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hydrodask.errors import InputError
from hydrodask.model.equation import Equation
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.job import read_search
from hydrodask.pipeline.record import read_record
from hydrodask.pipeline.result import Result
from hydrodask.pipeline.sensitivity import read_variations
from hydrodask.pipeline.settings import Discovery, part
from hydrodask.regression.build_candidates import Selection, rank
from hydrodask.regression.candidates import (
    CANDIDATES_FORMAT,
    CANDIDATES_VERSION,
    Candidate,
    Candidates,
)
from hydrodask.regression.discovery import discover
from hydrodask.regression.evidence import Evidence
from hydrodask.regression.sensitivity import sensitive_terms
from hydrodask.storage import files
from hydrodask.storage.stores import open_store, store_kind
from hydrodask.terms.library import Library
from hydrodask.terms.space import Space
from hydrodask.validation.results import Validation


def load(path: files.PathLike) -> Result:
    """The result that `learn` or `fit` gave when it wrote this folder. Nothing is written."""
    folder = Folder(files.locate(path))
    record = read_record(folder)
    if record["command"] == "study":
        raise InputError(f"{path} holds a study. Open its study.nc with xarray.")
    if not store_kind(folder.store("fields", 0)):
        raise InputError(
            f"{path} has lost its fields.zarr. Open the model alone with hd.Model.load, or repeat "
            "the run from its config.toml."
        )
    candidates = validation = search = None
    variations = []
    if files.exists(folder / names.CANDIDATES):
        candidates = _candidates(folder, record)
        if files.exists(folder / names.SENSITIVITY):
            variations = read_variations(folder, candidates)
    if files.exists(folder / names.VALIDATION[0]):
        validation = Validation.load(folder / names.VALIDATION[0])
        search = read_search(folder, validation) if files.exists(folder / names.SEARCH) else None
    record["warnings"] = list(dict.fromkeys([*record["warnings"], *sensitive_terms(variations)]))
    report = folder / names.REPORT if files.exists(folder / names.REPORT) else None
    fields = open_store(folder.store("fields", 0))
    return Result(folder.path, fields, candidates, validation, search, record, variations, report)


def _candidates(folder: Folder, record: Mapping[str, Any]) -> Candidates:
    """The saved equations, with the moments behind them for `refit`, `score` and `plot`."""
    path = folder / names.CANDIDATES
    saved = files.read_json(path, format=CANDIDATES_FORMAT, version=CANDIDATES_VERSION)
    try:
        space = Space.from_ranks(saved["dimensions"], saved["fields"])
        equations = {
            name: tuple(_candidate(name, one, space) for one in each)
            for name, each in saved["equations"].items()
        }
        library = Library(saved["library"], fields=space)
        words = {key: saved[key] for key in ("notes", "warnings", "obstacle", "dependent")}
        runs = len(saved["windows"])
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Repeat the run.") from None
    for name, each in equations.items():
        for entry in (entry for one in each[:1] for entry in one.entries if entry.fixed):
            library = library.fix(name, entry.term, entry.coefficient)
    options = part(record["settings"], Discovery, also=["seed"])
    evidence = Evidence.load(folder / names.MOMENTS)
    if evidence and (evidence := evidence.restricted(library)):
        found = rank(evidence, library, Selection.of(options))
    else:
        fields = [open_store(folder.store("fields", run)) for run in range(runs)]
        found = discover(fields, library=library, **options)
    return replace(found, equations=equations, **words)


def _candidate(name: str, saved: Mapping[str, Any], space: Space) -> Candidate:
    # JSON has no infinity, and holds null instead.
    scores: dict[str, Any] = {
        key: np.nan if saved[key] is None else saved[key] for key in ("r2", "r2_held_out", "bic")
    }
    return Candidate(
        name,
        Equation.from_json(name, saved["terms"], space).entries,
        **scores,
        r2_by_run=tuple(saved.get("r2_by_run", ())),
        preferred=saved["preferred"],
        confusable=tuple((first, second) for first, second in saved["confusable"]),
        covariance=np.array(saved["covariance"], dtype=float),
    )
