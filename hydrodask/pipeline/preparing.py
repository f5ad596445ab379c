"""Sources to lazy fields and a library, with every check that can precede the heavy work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import xarray as xr

from hydrodask.errors import InputError
from hydrodask.fields.coarse_graining import coarse_grain
from hydrodask.pipeline.settings import (
    DOMAIN,
    Checks,
    CoarseGraining,
    Reading,
    Settings,
    Terms,
    part,
)
from hydrodask.readers.reading import kind_of, read
from hydrodask.regression.choices import check_record
from hydrodask.regression.discovery import check_alike
from hydrodask.regression.libraries import build_library
from hydrodask.regression.ranking import Selection
from hydrodask.regression.selection import IMPORTANCE, SUBSAMPLES
from hydrodask.storage.base import check_times
from hydrodask.storage.layout import field_ranks
from hydrodask.storage.stores import store_kind
from hydrodask.terms.library import Library


@dataclass(frozen=True)
class Inputs:
    """Per run, the particles (None where the source holds fields) and the lazy fields."""

    particles: list[xr.Dataset | None]
    fields: list[xr.Dataset]
    library: Library


def source_kinds(sources: Sequence[Any], settings: Settings) -> list[str]:
    """Whether each source holds "particles" or "fields", after the checks that need no import."""
    Selection(
        settings.get("subsamples", SUBSAMPLES),
        settings.get("importance", IMPORTANCE),
        settings.get("criterion", "bic"),
        settings.get("resampling", "blocks"),
        settings.get("seed", 0),
    )
    reading, graining = part(settings, Reading), part(settings, CoarseGraining)
    kinds = [kind_of(source, **reading) for source in sources]
    if graining and "particles" not in kinds:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in graining)
        raise InputError(
            f"The source already holds fields, so there are no particles for {flags} to act on. "
            "Leave that out; to learn only some of the equations, use --evolve."
        )
    return kinds


def prepare(
    sources: Sequence[Any], settings: Settings, place: Callable[[str, int], str | None]
) -> Inputs:
    """`place(kind, run)` names the store that a source is imported into."""
    kinds = source_kinds(sources, settings)
    reading, graining = part(settings, Reading), part(settings, CoarseGraining)
    particles: list[xr.Dataset | None] = []
    fields = []
    for run, (source, kind) in enumerate(zip(sources, kinds, strict=True)):
        own = reading
        if kind == "particles" and isinstance(source, str | PathLike) and store_kind(source):
            # Coarse-graining applies these two, so they are no reason to copy a store.
            own = {name: value for name, value in reading.items() if name not in DOMAIN}
        data = read(source, out=place(kind, run), **own)
        time = data["time"].to_numpy()
        check_times(time, str(source))
        check_record(time, settings.get("window"), settings.get("cutoff"))
        particles.append(data if kind == "particles" else None)
        if kind == "particles":
            data = coarse_grain(data, **graining, **part(settings, also=DOMAIN))
            # Coefficients depend on σ, so every run takes the first one's.
            graining["sigma"] = data.attrs["sigma"]
        fields.append(data)
    check_alike(fields)
    library = build_library(
        field_ranks(fields[0]), fields[0].attrs["dimensions"], **part(settings, Terms)
    )
    if settings.get("validate", True):
        from hydrodask.validation.options import check_options

        check_options(library, **part(settings, Checks, also=("seed", "confirm")))
    return Inputs(particles, fields, library)
