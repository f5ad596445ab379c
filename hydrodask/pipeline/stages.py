"""The costly stages of a run. Each keeps its result, and is redone only if its inputs changed."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import xarray as xr
from dask.tokenize import tokenize

from hydrodask.fields.coarse_graining import coarse_grain
from hydrodask.model.equation import Equation
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.preparing import Inputs, prepare
from hydrodask.pipeline.settings import DOMAIN, Checks, CoarseGraining, Settings, part
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.sensitivity import Variation, vary_settings
from hydrodask.storage import files
from hydrodask.storage.fields import as_field_store, write_fields
from hydrodask.storage.fingerprint import fingerprint, stage_key
from hydrodask.storage.particles import ParticleStore, as_particle_store
from hydrodask.storage.stores import is_current, open_store
from hydrodask.terms.library import Library

if TYPE_CHECKING:
    from hydrodask.validation.results import Validation

_SENSITIVITY: dict[str, Any] = {"format": "hydrodask-sensitivity", "version": 1}
# What these settings change is how far a run goes, and not what it finds.
_WITHOUT_EFFECT = ("report", "time_limit")


def store_fields(inputs: Inputs, folder: Folder) -> list[xr.Dataset]:
    stored = []
    for run, fields in enumerate(inputs.fields):
        path = folder.store("fields", run)
        if fields.encoding.get("source") != path:
            # Dask names an array after everything that went into it.
            key = stage_key(prepare.__module__, tokenize(fields))
            if not is_current(path, key):
                stage = "copy fields" if inputs.particles[run] is None else "coarse-grain"
                write_fields(
                    path, fields, fingerprint=key, stage=stage, before_replacing=folder.retire_all
                )
        stored.append(open_store(path))
    return stored


def begin_results(fields: Sequence[xr.Dataset], settings: Settings, folder: Folder) -> None:
    """Move another run's results out of the way. Later stages build their keys on `folder.key`."""
    states = [as_field_store(run).state() for run in fields]
    given = {name: value for name, value in settings.items() if name not in _WITHOUT_EFFECT}
    if isinstance(library := given.get("library"), Library):
        fixed = [list(values.values()) for values in library.fixed.values()]
        given["library"] = [str(library), fixed, library.derived]
    folder.begin(stage_key("hydrodask.pipeline.learning", states, given))


def validation_of(
    candidates: Candidates, fields: list[xr.Dataset], settings: Settings, folder: Folder
) -> "Validation":
    from hydrodask.validation.results import Validation
    from hydrodask.validation.validating import validate

    options = part(settings, Checks, also=("seed", "confirm"))
    if folder.reusable("validation", folder.key, names.VALIDATION):
        return Validation.load(folder / names.VALIDATION[0])
    validation = validate(candidates, fields, **options)
    validation.save(folder / names.VALIDATION[0])
    folder.finished("validation", folder.key)
    return validation


def sensitivity_of(
    candidates: Candidates,
    equations: Mapping[str, Equation],
    fields: xr.Dataset,
    particles: xr.Dataset | None,
    settings: Settings,
    folder: Folder,
) -> list[Variation]:
    listed = {name: list(equation.coefficients) for name, equation in equations.items()}
    key, path = fingerprint(folder.key, listed), folder / names.SENSITIVITY
    saved = files.read_json(path, **_SENSITIVITY) if files.exists(path) else {}
    if saved.get("fingerprint") == key:
        return [Variation.from_json(each, candidates.space) for each in saved["variations"]]
    regrain = None
    if particles is not None:
        options = part(settings, CoarseGraining, also=DOMAIN)
        regrain = partial(_regrain, as_particle_store(particles), options)
    weak = settings.get("weak", False)
    variations = vary_settings(candidates, equations, fields, regrain, weak=weak)
    described = [each.to_json() for each in variations]
    files.write_json(path, {**_SENSITIVITY, "variations": described, "fingerprint": key})
    return variations


def _regrain(store: ParticleStore, options: dict, sigma: float, frames: slice) -> xr.Dataset:
    return coarse_grain(store.dataset(), **{**options, "sigma": sigma}).isel(time=frames)
