"""`fit` and the command `validate`: the user's own equations, with the same verdict and report."""

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

from hydrodask.errors import InputError
from hydrodask.fitting.equations import RATES, Equations, read_equations
from hydrodask.fitting.named import fit_model
from hydrodask.model.model import Model
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.concluding import conclude
from hydrodask.pipeline.config import Config, gather
from hydrodask.pipeline.folder import Folder, claim
from hydrodask.pipeline.job import Job, paths_among
from hydrodask.pipeline.preparing import source_kinds
from hydrodask.pipeline.result import Result
from hydrodask.pipeline.search import Attempt, Search
from hydrodask.pipeline.settings import (
    FOR_OWN_MODEL,
    Checks,
    Settings,
    Solving,
    part,
    spelling_of,
)
from hydrodask.pipeline.validating import examine, validate
from hydrodask.storage import files
from hydrodask.storage.scratch import scratch_path
from hydrodask.validation.results import Validation
from hydrodask.validation.verdict import judge

Values = Mapping[str, float] | str | Sequence[str] | None
ModelLike = str | os.PathLike[str] | Model

_FROM_PARTICLES = ("rho", "p", "Q", "v", "j")


def fit(
    model: ModelLike,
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
        config: A TOML file of settings.
        settings: Those of `learn` for reading, fields, the window and the verdict.

    Returns:
        A result as from `learn`. Its `parameters` are the values, errors and correlations.
    """
    given: dict[str, Any] = {"report": out is not None or None, **settings}
    fixed = named_values("fixed", given.pop("fix", None)) | named_values("fixed", fixed)
    if len(sources) == 1 and isinstance(sources[0], list | tuple):
        sources = tuple(sources[0])
    runs, merged, file = gather_for(read_equations(model), sources, config, given)
    if out is None:
        out, merged["report"] = scratch_path("fit"), bool(given["report"])
    with claim(out, paths_among([*runs, model])) as folder:
        return run_fit(model, runs, merged, folder, file, start=start, fixed=fixed)


def gather_for(
    model: Equations | Model,
    sources: Sequence[Any],
    config: files.PathLike | None,
    given: Mapping[str, Any],
) -> tuple[list[Any], Settings, Config]:
    """As `gather`, less what a file says about choosing terms, and with the model's own fields."""
    runs, merged, file = gather(sources, config, given)
    for name, value in given.items():
        if name not in FOR_OWN_MODEL and value is not None:
            raise InputError(
                f"{spelling_of(name)} steers the search for equations, and here they are given. "
                "Leave it out."
            )
    kept: Any = part(merged, also=FOR_OWN_MODEL)
    defaults = defaults_for(model, "particles" in source_kinds(runs, kept))
    return runs, defaults | kept, file


def defaults_for(model: Equations | Model, particles: bool) -> Any:
    """The settings that make the fields which the model is about."""
    if not isinstance(model, Model):
        nodes = (node for each in model.statements for node in each.left.walk())
        evolved = [node.operands[0].value for node in nodes if node.operator in RATES]
        # Any other name may be an unknown's, so only a tensor asks for more than the usual fields.
        wanted = _stems(evolved)
        return {"fields": wanted} if particles and set(wanted) - {"rho"} else {}
    preparation = model.info.get("preparation") or {}
    defaults = part(preparation, also=["average"])
    if particles:
        needed = _stems([*model.equations, *model.relations, *model.supplied])
        defaults |= {"fields": needed} if needed else {}
    sigma = (particles and model.info.get("sigma")) or preparation.get("sigma")
    from_fields = not set(preparation) - {"average", "sigma"}
    return defaults | ({"sigma": sigma} if sigma and (particles or from_fields) else {})


def run_fit(
    model: ModelLike,
    sources: Sequence[Any],
    settings: Settings,
    folder: Folder,
    config: Config,
    *,
    start: Values = None,
    fixed: Values = None,
) -> Result:
    start, fixed = named_values("start", start), named_values("fixed", fixed)
    equations = read_equations(model)
    options = [f"--start={name}={value!r}" for name, value in start.items()]
    options += [f"--fix={name}={value!r}" for name, value in fixed.items()]
    subject = {"model": described_model(equations), "start": start, "fixed": fixed}
    job = _prepare("fit", model, options, subject, sources, settings, folder, config)
    started = time.time()
    estimate = fit_model(equations, job.question, start, fixed)
    return _conclude(job, judge([estimate], settings, examine=examine), "simulation", started)


def run_validation(
    path: str, sources: Sequence[Any], settings: Settings, folder: Folder, config: Config
) -> Result:
    model = open_model(path)
    job = _prepare(
        "validate", path, [], {"model": model.to_json()}, sources, settings, folder, config
    )
    started, fields = time.time(), job.fields
    if window := settings.get("window"):
        fields = [run.sel(time=slice(*window)) for run in fields]
    validation = validate(model, fields, **part(settings, Checks, Solving, also=["seed"]))
    return _conclude(job, validation, "as given", started)


def open_model(path: str) -> Model:
    """From its file, from the folder of a result, or by the name of an example."""
    inside = (
        files.join(path, name) for name in (names.MODEL, names.APPROXIMATE, names.UNVALIDATED)
    )
    if file := next(filter(files.is_file, (path, *inside)), None):
        model = Model.load(file)
        # It is about to get a verdict of its own.
        labels = ("grade", "verdict")
        return model.replace(info={k: v for k, v in model.info.items() if k not in labels})
    try:
        return Model.example(path)
    except InputError as error:
        raise InputError(f"{path} is no model file, nor a folder with one. {error}") from None


def named_values(what: str, given: Values) -> dict[str, float]:
    """From a mapping, or from texts such as "K=1700"."""
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    values = {}
    for text in [given] if isinstance(given, str) else given:
        name, _, number = str(text).rpartition("=")
        try:
            values[name.strip()] = float(number if name else "")
        except ValueError:
            raise InputError(
                f"Give each {what} value as NAME=NUMBER, such as K=1700, not {text!r}."
            ) from None
    return values


def described_model(model: Equations | Model) -> Any:
    if isinstance(model, Model):
        return model.to_json()
    return [
        *(each.text for each in model.statements),
        *(f"{name} = {value!r}" for name, value in model.fixed.items()),
        *(f"{name} ~ {value!r}" for name, value in model.start.items()),
    ]


def _prepare(
    command: str,
    model: ModelLike,
    options: Sequence[str],
    subject: dict[str, Any],
    sources: Sequence[Any],
    settings: Settings,
    folder: Folder,
    config: Config,
) -> Job:
    text = "" if isinstance(model, Model) else os.fspath(model)
    if text and files.locate(text) in (folder.path, *(folder / name for name in names.RESULTS)):
        raise InputError(
            f"{text} is the model, and this run's results would take its place. Choose another "
            "--out."
        )
    words = [command, text, *options]
    return Job.prepare(words, sources, settings, folder, config, code=__name__, subject=subject)


def _conclude(job: Job, validation: Validation, form: str, started: float) -> Result:
    # Only now, so that equations which cannot be fitted leave an earlier result where it is.
    job.begin()
    attempt = Attempt(form, validation.sentence, validation.grade, time.time() - started)
    return conclude(job, job.keep(Search(validation, (attempt,), form=form)))


def _stems(fields: Iterable[str]) -> list[str]:
    """What coarse-graining must sum for these fields, whose names may end in a species."""
    stems = [
        name if name.partition("_")[0] not in _FROM_PARTICLES else name.partition("_")[0]
        for name in fields
    ]
    return list(dict.fromkeys(["rho", *stems]))
