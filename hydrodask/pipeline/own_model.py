"""`fit` and the command `validate`: the user's own equations, with the same verdict and report."""

import time
from collections.abc import Sequence
from typing import Any, Unpack

from hydrodask.errors import InputError
from hydrodask.fitting.named import fit_model
from hydrodask.model.model import Model
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.concluding import conclude
from hydrodask.pipeline.config import Config
from hydrodask.pipeline.folder import Folder, claim
from hydrodask.pipeline.job import Job, paths_among
from hydrodask.pipeline.own_equations import ModelLike, OwnEquations, Values
from hydrodask.pipeline.result import Result
from hydrodask.pipeline.search import Attempt, Search
from hydrodask.pipeline.settings import Checks, Settings, Solving, part
from hydrodask.pipeline.signals import carrying, signals_in
from hydrodask.pipeline.validating import examine, validate
from hydrodask.storage import files
from hydrodask.storage.scratch import scratch_path
from hydrodask.validation.results import Validation
from hydrodask.validation.verdict import judge


def fit(
    model: ModelLike | None = None,
    *sources: Any,
    out: files.PathLike | None = None,
    start: Values = None,
    fixed: Values = None,
    config: files.PathLike | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Fit the unknowns of your own equations by simulating them, and judge the result.

    Args:
        model: Equations such as "dt(u) = D*lap(u) - k*u", a file of them, or a Model or its file.
        sources: Fields, or anything that `read` takes. Each is a run, as is each item of a list.
        out: A folder for the files that `learn` writes. Without one there is no report.
        start: Starting values, as in {"D": 300}. Others come from the data.
        fixed: Unknowns that are known after all, as in {"K": 1700}. `fix` means the same.
        config: A TOML file of settings. That of an earlier fit holds its equations too.
        settings: Those of `learn` for reading, fields, the window and the verdict.

    Returns:
        A result as from `learn`. Its `parameters` are the values, errors and correlations.
    """
    given: dict[str, Any] = dict(settings)
    own = OwnEquations.of(model, start, given.pop("fix", fixed), config)
    if len(sources) == 1 and isinstance(sources[0], list | tuple):
        sources = tuple(sources[0])
    if out is None:
        out, given["report"] = scratch_path("fit"), given.get("report", False)
    runs, merged, file = own.gather(sources, config, given)
    with claim(out, [*paths_among(runs), *own.paths]) as folder:
        return run_fit(own, runs, merged, folder, file)


def run_fit(
    own: OwnEquations, sources: Sequence[Any], settings: Settings, folder: Folder, config: Config
) -> Result:
    job, started = _prepare("fit", own, sources, settings, folder, config), time.time()
    estimate = fit_model(own.model, job.question, own.start, own.fixed)
    return _conclude(job, judge([estimate], settings, examine=examine), "simulation", started)


def run_validation(
    own: OwnEquations, sources: Sequence[Any], settings: Settings, folder: Folder, config: Config
) -> Result:
    assert isinstance(own.model, Model)
    job, started = _prepare("validate", own, sources, settings, folder, config), time.time()
    fields = job.fields
    if window := settings.get("window"):
        fields = [run.sel(time=slice(*window)) for run in fields]
    validation = validate(
        carrying(own.model, signals_in(settings)),
        fields,
        **part(settings, Checks, Solving, also=["seed"]),
    )
    return _conclude(job, validation, "given", started)


def _prepare(
    command: str,
    own: OwnEquations,
    sources: Sequence[Any],
    settings: Settings,
    folder: Folder,
    config: Config,
) -> Job:
    taken = (folder.path, *(folder / name for name in names.RESULTS))
    if any(files.locate(path) in taken for path in own.paths):
        raise InputError(
            f"{own.argument} is the model, and this run's results would take its place. Choose "
            "another --out."
        )
    words, equations = [command, own.argument, *own.flags], own.to_json()
    return Job.prepare(words, sources, settings, folder, config, code=__name__, equations=equations)


def _conclude(job: Job, validation: Validation, form: str, started: float) -> Result:
    # Only now, so that equations which cannot be fitted leave an earlier result where it is.
    job.begin()
    attempt = Attempt(form, validation.sentence, validation.grade, time.time() - started)
    return conclude(job, job.keep(Search(validation, (attempt,), form=form)))
