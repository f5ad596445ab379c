"""The costly stages of a run. Each keeps its result, and is redone only if its inputs changed."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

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
from hydrodask.storage.fields import as_field_store, write_fields
from hydrodask.storage.fingerprint import fingerprint
from hydrodask.storage.particles import ParticleStore, as_particle_store
from hydrodask.storage.stores import is_current, open_store

if TYPE_CHECKING:
    from hydrodask.validation.results import Validation

_SENSITIVITY: dict[str, Any] = {"format": "hydrodask-sensitivity", "version": 1}


def store_fields(inputs: Inputs, folder: Folder) -> list[xr.Dataset]:
    stored = []
    for run, fields in enumerate(inputs.fields):
        path = folder.store("fields", run)
        if fields.encoding.get("source") != path:
            if inputs.particles[run] is None:
                stage, key = "copy fields", as_field_store(fields).state()
            else:
                # Dask names an array after everything that went into it.
                arrays = [array.data.name for array in fields.data_vars.values()]
                stage, key = "coarse-grain", fingerprint(__version__, arrays)
            if not is_current(path, key):
                write_fields(path, fields, fingerprint=key, stage=stage)
        stored.append(open_store(path))
    return stored


def validation_of(
    candidates: Candidates, fields: list[xr.Dataset], settings: Settings, folder: Folder
) -> "Validation":
    from hydrodask.validation.results import Validation
    from hydrodask.validation.validating import validate

    options = part(settings, Checks, also=("seed", "confirm"))
    key = fingerprint(candidates._evidence.key, candidates.to_json(), options)
    saved = all(files.exists(folder / name) for name in names.VALIDATION)
    if saved and files.read_if_present(folder / names.VALIDATED) == key.encode():
        return Validation.load(folder / names.VALIDATION[0])
    folder.discard(names.VALIDATED)
    validation = validate(candidates, fields, **options)
    validation.save(folder / names.VALIDATION[0])
    files.write_text(folder / names.VALIDATED, key)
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
