"""The stage that refits the shown equations at other kernel widths and cut-offs."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import xarray as xr

from hydrodask.fields.coarse_graining import coarse_grain
from hydrodask.model.equation import Equation
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.settings import DOMAIN, CoarseGraining, part
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.sensitivity import Variation, vary_settings
from hydrodask.storage import files
from hydrodask.storage.fingerprint import fingerprint
from hydrodask.storage.particles import ParticleStore

if TYPE_CHECKING:
    from hydrodask.pipeline.job import Job

_SENSITIVITY: dict[str, Any] = {"format": "hydrodask-sensitivity", "version": 1}


def sensitivity_of(
    job: "Job", candidates: Candidates, equations: Mapping[str, Equation]
) -> list[Variation]:
    folder, settings = job.folder, job.settings
    key = fingerprint(job.key, {name: list(each.coefficients) for name, each in equations.items()})
    if folder.reusable("sensitivity", key, [names.SENSITIVITY]):
        return read_variations(folder, candidates)
    regrain = None
    if job.question.particles and "average" not in settings:
        options = part(settings, CoarseGraining, also=DOMAIN)
        regrain = partial(_regrain, job.question.particles[0], options)
    weak = settings.get("weak", False)
    variations = vary_settings(candidates, equations, job.fields[0], regrain, weak=weak)
    described = [each.to_json() for each in variations]
    files.write_json(folder / names.SENSITIVITY, {**_SENSITIVITY, "variations": described})
    folder.finished("sensitivity", key)
    return variations


def read_variations(folder: Folder, candidates: Candidates) -> list[Variation]:
    saved = files.read_json(folder / names.SENSITIVITY, **_SENSITIVITY)
    return [Variation.from_json(each, candidates.space) for each in saved["variations"]]


def _regrain(store: ParticleStore, options: dict, sigma: float, frames: slice) -> xr.Dataset:
    return coarse_grain(store.dataset(), **{**options, "sigma": sigma}).isel(time=frames)
