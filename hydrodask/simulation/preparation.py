"""Fields of a new recording, made as those that a model was learned from."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from hydrodask.domain import BoundaryLike, BoxLike
from hydrodask.errors import InputError
from hydrodask.fields.averaging import average
from hydrodask.fields.blurring import blur
from hydrodask.fields.coarse_graining import coarse_grain
from hydrodask.model.model import Model


def from_particles(
    model: Model, source: Any, box: BoxLike | None, boundary: BoundaryLike | None
) -> xr.Dataset:
    """Read, averaged and coarse-grained with the settings in `info["preparation"]`."""
    # The readers take a second to load, and most runs start from a store or from noise.
    from hydrodask.readers.reading import read

    settings = {"sigma": model.info.get("sigma"), **_settings(model)}
    if not settings["sigma"]:
        raise InputError(
            "The initial state must be fields, since the model does not say how to make them of "
            "particles. Name the fields.zarr that `learn` writes, or use hd.coarse_grain."
        )
    settings |= {name: value for name, value in (("box", box), ("boundary", boundary)) if value}
    # A store is in its final units already.
    stored = isinstance(source, xr.Dataset)
    particles = read(source, **({} if stored else _accepted(read, settings)))
    graining = _accepted(coarse_grain, settings)
    if particles.attrs["dimensions"] > model.space.dimensions and "average" in settings:
        graining.pop("arena", None)
        return average(particles, settings["average"], streams=settings.get("streams"), **graining)
    return coarse_grain(particles, **graining)


def from_fields(model: Model, fields: xr.Dataset) -> xr.Dataset:
    """Averaged and smoothed as the model's own were, unless that has been done."""
    settings = _settings(model)
    if len(fields.attrs["box"]) > model.space.dimensions and "average" in settings:
        fields = average(fields, settings["average"])
    if (
        settings.get("sigma")
        and not fields.attrs.get("sigma")
        and settings.get("source") != "particles"
    ):
        fields = blur(fields, settings["sigma"])
    return fields


def _settings(model: Model) -> Mapping[str, Any]:
    settings = model.info.get("preparation")
    return settings if isinstance(settings, Mapping) else {}


def _accepted(function: Callable[..., Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """A model file may choose how data are read, but never where anything is written."""
    parameters = inspect.signature(function).parameters
    names = {name for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}
    return {name: settings[name] for name in (names - {"out"}) & set(settings)}
