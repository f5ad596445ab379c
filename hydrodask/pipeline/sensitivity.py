"""The stage that refits the shown equations at other kernel widths and cut-offs."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hydrodask.errors import InputError
from hydrodask.fields.coarse_graining import coarse_grain
from hydrodask.fields.confinement import AUTO
from hydrodask.model.equation import Equation
from hydrodask.parallel import map_tasks
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.settings import DOMAIN, CoarseGraining, part
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.discovery import discover
from hydrodask.regression.sensitivity import Variation
from hydrodask.storage import files
from hydrodask.storage.deleting import delete_store
from hydrodask.storage.fields import FieldStore, as_field_store
from hydrodask.storage.fingerprint import fingerprint
from hydrodask.storage.particles import ParticleStore
from hydrodask.terms.library import Library

if TYPE_CHECKING:
    from hydrodask.pipeline.job import Job

_FACTORS = {"cutoff": (0.5, 2.0), "sigma": (0.7, 1.4)}
_MOST_FRAMES = 1000
_MARGIN_FRAMES = 32
_SENSITIVITY: dict[str, Any] = {"format": "hydrodask-sensitivity", "version": 1}


def sensitivity_of(
    job: "Job", candidates: Candidates, equations: Mapping[str, Equation]
) -> list[Variation]:
    folder, settings = job.folder, job.settings
    key = fingerprint(job.key, {name: list(each.coefficients) for name, each in equations.items()})
    if folder.reusable("sensitivity", key, [names.SENSITIVITY]):
        return read_variations(folder, candidates)
    regrain = None
    if job.question.particles:
        options = {"arena": AUTO} | part(settings, CoarseGraining, also=(*DOMAIN, "arena"))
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


def vary_settings(
    candidates: Candidates,
    equations: Mapping[str, Equation],
    fields: xr.Dataset,
    regrain: Callable[[float, slice], xr.Dataset] | None,
    *,
    weak: bool,
) -> list[Variation]:
    """Refit `equations` on the first run, or on a bounded stretch of a long one.

    `regrain(sigma, frames)` coarse-grains those frames anew; without it σ is not varied.
    """
    terms = {name: [entry.term for entry in each.entries] for name, each in equations.items()}
    library = Library(terms, fields=candidates.space)
    for name, equation in equations.items():
        for entry in equation.entries:
            library = library.fix(name, entry.term, entry.coefficient) if entry.fixed else library
    store = as_field_store(fields)
    first, last = np.searchsorted(store.time, candidates.window).clip(max=len(store.time) - 1)
    last = min(last, first + _MOST_FRAMES)
    used = {"cutoff": candidates.cutoff, **({"sigma": store.attrs["sigma"]} if regrain else {})}
    changes = [(name, factor, factor * used[name]) for name in used for factor in _FACTORS[name]]
    baseline, *fits = map_tasks(
        "vary settings",
        _refit,
        [{}, *({name: value} for name, _, value in changes)],
        store,
        regrain,
        slice(max(first - _MARGIN_FRAMES, 0), last + _MARGIN_FRAMES),
        {
            "library": library,
            "window": store.time[[first, last]],
            "cutoff": candidates.cutoff,
            "weak": weak,
        },
    )
    if baseline is None:
        return []
    variations = [Variation(name, 1.0, value, baseline) for name, value in used.items()]
    variations += [
        Variation(*change, fit) for change, fit in zip(changes, fits, strict=True) if fit
    ]
    return sorted(variations, key=lambda each: (each.setting, each.factor))


def _refit(
    change: dict[str, float],
    store: FieldStore,
    regrain: Callable[[float, slice], xr.Dataset] | None,
    frames: slice,
    options: dict[str, Any],
) -> dict[str, Equation] | None:
    """None if the changed setting does not suit the box or the record."""
    with ExitStack() as stack, suppress(InputError):
        if regrain and "sigma" in change:
            store = as_field_store(regrain(change["sigma"], frames))
            stack.callback(delete_store, store.path)
        cutoff = change.get("cutoff", options["cutoff"])
        found = discover(store.dataset(), **{**options, "cutoff": cutoff})
        return {name: found.refit(name, terms) for name, terms in found.library.equations.items()}
    return None


def _regrain(store: ParticleStore, options: dict, sigma: float, frames: slice) -> xr.Dataset:
    return coarse_grain(store.dataset(), **{**options, "sigma": sigma}).isel(time=frames)
