"""Sources to lazy fields and a library, with every check that can precede the heavy work."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any, cast

import numpy as np
import xarray as xr

from hydrodask.arguments import check_positive
from hydrodask.errors import InputError
from hydrodask.fields.averaging import average
from hydrodask.fields.blurring import blur
from hydrodask.fields.coarse_graining import coarse_grain
from hydrodask.fields.confinement import AUTO, BOX, confine
from hydrodask.pipeline.settings import (
    DOMAIN,
    CoarseGraining,
    Reading,
    Region,
    Settings,
    Terms,
    Tracking,
    needs_candidates,
    part,
)
from hydrodask.pipeline.signals import signals_in, with_signals, without_their_equations
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.reading import is_footage, kind_of, read, read_footage
from hydrodask.regression.auto_settings import check_record, check_window
from hydrodask.regression.build_candidates import Selection
from hydrodask.regression.discovery import check_alike
from hydrodask.regression.library_edits import build_library
from hydrodask.storage.base import check_times
from hydrodask.storage.layout import field_ranks
from hydrodask.storage.stores import store_kind
from hydrodask.terms.library import Library


@dataclass(frozen=True)
class Inputs:
    """Per run, the particles (None where the source holds fields) and the lazy fields.

    `preparation` is what a model keeps, so that `simulate` can make the same fields of a new run.
    """

    particles: list[xr.Dataset | None]
    fields: list[xr.Dataset]
    library: Library
    preparation: dict[str, Any]


def source_kinds(sources: Sequence[Any], settings: Settings) -> list[str]:
    """Whether each source holds "particles" or "fields", after the checks that need no import."""
    Selection.of(settings)
    reading, graining = part(settings, Reading), part(settings, CoarseGraining)
    kinds = [kind_of(source, **reading) for source in sources]
    if (tracking := part(settings, Tracking)) and not any(map(is_footage, sources)):
        flag = next(iter(tracking)).replace("_", "-")
        raise InputError(f"--{flag} is for tracking a video, and no source is one. Leave it out.")
    graining.pop("sigma", None)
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
    particles: list[xr.Dataset | None] = []
    fields: list[xr.Dataset] = []
    shared = settings.copy()
    for run, (source, kind) in enumerate(zip(sources, kinds, strict=True)):
        own, first = shared if kind == "particles" else settings, fields[0] if fields else None
        if kind != "particles" and "particles" in kinds:
            # Beside particles, σ says how those become fields like these.
            own = cast(Settings, {name: each for name, each in own.items() if name != "sigma"})
        tracks, made = prepare_run(source, kind, own, partial(_in_run, place, run), first)
        if kind == "particles":
            # Coefficients depend on σ, so every run takes the first one's.
            shared["sigma"] = made.attrs["sigma"]
        particles.append(tracks)
        fields.append(made)
    check_alike(fields)
    ranks = field_ranks(fields[0])
    terms = part(without_their_equations(settings, ranks), Terms)
    library = build_library(ranks, fields[0].attrs["dimensions"], **terms)
    if settings.get("validate", True):
        from hydrodask.regression.bounds import parse_bounds
        from hydrodask.validation.options import Options

        Options.of(settings)
        parse_bounds(settings.get("bounds", ()), library)
    return Inputs(particles, fields, library, _preparation(shared, kinds, fields[0]))


def prepare_run(
    source: Any,
    kind: str,
    settings: Settings,
    place: Callable[[str], str | None],
    first: xr.Dataset | None,
) -> tuple[xr.Dataset | None, xr.Dataset]:
    """One run's particles and lazy fields. `first` are the fields of the first run."""
    signals = signals_in(settings)
    if kind == "particles":
        tracks, made = _fields_of(_read(source, kind, settings, place(kind)), kind, settings, first)
        # Forms that sum the particles anew would not see the signals.
        return None if signals else tracks, with_signals(made, signals)
    # Fields are imported straight to where they are kept, unless they are to be reworked.
    final, apart = place(kind), place("source")
    reworked = part(settings, Region, also=["sigma"]) or (apart and store_kind(apart))
    for out in [apart] if reworked else [final, apart]:
        data = _read(source, kind, settings, out)
        made = with_signals(_fields_of(data, kind, settings, first)[1], signals)
        if made is data:
            return None, data
        if data.encoding.get("source") != final:
            made.encoding = {}
            return None, made
    raise InputError(
        f"{source} is the source, and the reworked fields would replace it. Choose another --out."
    )


def _in_run(place: Callable[[str, int], str | None], run: int, kind: str) -> str | None:
    return place(kind, run)


def _preparation(settings: Settings, kinds: Sequence[str], first: xr.Dataset) -> dict[str, Any]:
    if "particles" not in kinds:
        return part(settings, also=("average", "sigma"))
    kept = part(settings, Reading, CoarseGraining, also=("average", "arena"))
    kept.pop("chunk_frames", None)
    kept["source"] = "particles"
    if "average" in settings:
        kept["streams"] = first.attrs["averaged"]["streams"]
    return json.loads(json.dumps(kept, default=lambda value: value.tolist()))


def _read(source: Any, kind: str, settings: Settings, out: str | None) -> xr.Dataset:
    options = part(settings, Reading)
    if kind == "particles" and isinstance(source, str | PathLike) and store_kind(source):
        # Coarse-graining applies these two, so they are no reason to copy a store.
        options = {name: value for name, value in options.items() if name not in DOMAIN}
    if is_footage(source):
        overlay = out and out.removesuffix(".zarr") + "-overlay.png"
        tracking = part(settings, Tracking)
        data = read_footage(
            source, ReadOptions.parse(**options), out=out, overlay=overlay, **tracking
        )
    else:
        data = read(source, out=out, **options)
    time = data["time"].to_numpy()
    check_times(time, str(source))
    if needs_candidates(settings):
        check_record(time, settings.get("window"), settings.get("cutoff"))
    else:
        _check_snapshots(time, settings)
    return data


def _check_snapshots(time: np.ndarray, settings: Settings) -> None:
    """What every form needs. The smooth and weak ones need more."""
    check_positive("The cut-off, an angular frequency,", settings.get("cutoff"))
    if len(time) < 2:
        raise InputError(
            "The record has 1 frame, and a change needs at least 2. Use a longer record, or check "
            "its time column."
        )
    window = check_window(time, settings.get("window"))
    if window and np.count_nonzero((window[0] <= time) & (time <= window[1])) < 2:
        raise InputError(
            f"The window from {window[0]:g} to {window[1]:g} holds too few usable frames. The "
            f"record runs from t = {time[0]:g} to {time[-1]:g}; widen --window."
        )


def _fields_of(
    data: xr.Dataset, kind: str, settings: Settings, first: xr.Dataset | None
) -> tuple[xr.Dataset | None, xr.Dataset]:
    """The particles, if the fields are their plain sums, and the lazy fields."""
    arena = settings.get("arena", AUTO)
    if "average" in settings:
        if arena not in (AUTO, BOX):
            raise InputError("--average takes the mean across the whole box. Leave --arena out.")
        # Once the first run has two streams, a run that goes one way has an empty second one.
        streams = first is not None and first.attrs["averaged"]["streams"]
        options = part(settings, CoarseGraining, also=DOMAIN) if kind == "particles" else {}
        data = average(data, settings["average"], streams=streams or None, **options)
        if kind == "particles":
            return None, data
    if kind == "particles":
        return data, coarse_grain(data, arena=arena, **part(settings, CoarseGraining, also=DOMAIN))
    data = confine(data, arena, sides_given="boundary" in settings)
    return None, blur(data, settings["sigma"]) if "sigma" in settings else data
