"""The costly stages of a run. Each keeps its result, and is redone only if its inputs changed."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from hydrodask import __version__
from hydrodask.fields.coarse_graining import coarse_grain
from hydrodask.model.equation import Equation
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.preparing import Inputs
from hydrodask.pipeline.settings import DOMAIN, Checks, CoarseGraining, Settings, part
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.sensitivity import Variation, vary_settings
from hydrodask.storage import files
from hydrodask.storage.fields import write_fields
from hydrodask.storage.fingerprint import fingerprint
from hydrodask.storage.particles import ParticleStore, as_particle_store
from hydrodask.storage.stores import is_current, open_store

if TYPE_CHECKING:
    from hydrodask.validation.result import Validation

_SENSITIVITY_FORMAT = "hydrodask-sensitivity"
_VALIDATION_FORMAT = "hydrodask-validation"


def store_fields(inputs: Inputs, folder: Folder) -> list[xr.Dataset]:
    stored = []
    for run, fields in enumerate(inputs.fields):
        path = folder.store("fields", run)
        if fields.encoding.get("source") != path:
            # Dask names an array after everything that went into it.
            key = fingerprint(__version__, [array.data.name for array in fields.data_vars.values()])
            if not is_current(path, key):
                stage = "copy fields" if inputs.particles[run] is None else "coarse-grain"
                write_fields(path, fields, fingerprint=key, stage=stage)
        stored.append(open_store(path))
    return stored


def validation_of(
    candidates: Candidates, fields: list[xr.Dataset], settings: Settings, folder: Folder
) -> "Validation":
    from hydrodask.validation.result import Validation
    from hydrodask.validation.validating import validate

    options = part(settings, Checks, also=("seed", "confirm"))
    key = fingerprint(candidates._evidence.key, candidates.to_json(), options)
    if _saved(folder / names.VERDICT, _VALIDATION_FORMAT, key) and files.exists(
        folder / names.VALIDATION
    ):
        return Validation.load(folder / names.VALIDATION)
    files.remove(folder / names.VERDICT)
    validation = validate(candidates, fields, **options)
    validation.save(folder / names.VALIDATION)
    _save(folder / names.VERDICT, _VALIDATION_FORMAT, key, validation.to_json())
    return validation


def sensitivity_of(
    candidates: Candidates,
    equations: Mapping[str, Equation],
    fields: xr.Dataset,
    particles: xr.Dataset | None,
    settings: Settings,
    folder: Folder,
) -> list[Variation]:
    listed = {name: Equation.to_json(equation) for name, equation in equations.items()}
    key, path = fingerprint(candidates._evidence.key, listed), folder / names.SENSITIVITY
    if saved := _saved(path, _SENSITIVITY_FORMAT, key):
        return [Variation.from_json(each, candidates.space) for each in saved["variations"]]
    regrain = None
    if particles is not None:
        options = part(settings, CoarseGraining, also=DOMAIN)
        regrain = partial(_regrain, as_particle_store(particles), options)
    weak = settings.get("weak", False)
    variations = vary_settings(candidates, equations, fields, regrain, weak=weak)
    _save(path, _SENSITIVITY_FORMAT, key, {"variations": [each.to_json() for each in variations]})
    return variations


def _regrain(store: ParticleStore, options: dict, sigma: float, frames: slice) -> xr.Dataset:
    return coarse_grain(store.dataset(), **{**options, "sigma": sigma}).isel(time=frames)


def _saved(path: str, format: str, key: str) -> dict | None:
    if not files.exists(path):
        return None
    document = files.read_json(path, format=format, version=1)
    return document if document.get("fingerprint") == key else None


def _save(path: str, format: str, key: str, content: Mapping) -> None:
    files.write_json(path, {"format": format, "version": 1, **content, "fingerprint": key})
