"""A picture or a movie of fields, a result or a study, in one call."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from hydrodask.errors import InputError
from hydrodask.pipeline.result import Result
from hydrodask.report import figures
from hydrodask.report.figures.movies import Animation, Size
from hydrodask.storage import files
from hydrodask.validation.results import Validation

Source = xr.Dataset | Result | Validation


def plot(
    source: Source, field: str | None = None, simulated: xr.Dataset | None = None, **options: Any
) -> Figure:
    """Draw a field or any term, with x horizontal and in the user's Matplotlib settings.

    Args:
        source: Fields; a result, whose model is drawn too; or a study.
        field: A field, or a term such as "curl(v)". For a study, an unknown or a term.
        simulated: Fields to draw below the data, labelled with `name=`.
        options: `ax`, `fig` or `width` in inches; `times`, `cmap`, `limits`, `across` and
            `held_out`, as in `figures.snapshots`.
    """
    if isinstance(source, xr.Dataset) and "conditions" in source.attrs:
        if field is not None:
            options.setdefault("parameters", field in source.get("parameter", ()))
        return figures.trends(source, only=field, **options)
    return figures.snapshots(_frames(source, simulated), simulated, field=field, **options)


def movie(
    source: Source,
    field: str | None = None,
    simulated: xr.Dataset | None = None,
    *,
    out: files.PathLike | None = None,
    fps: float = 10,
    size: Size = None,
    frames: int = 100,
    **options: Any,
) -> Animation:
    """What `plot` draws, moving, with the data beside the simulation. Jupyter plays it.

    Args:
        out: A file ending in .mp4, .gif or .webp.
        fps: Frames a second in that file.
        size: Its width, or (width, height), in pixels.
        frames: The most frames, spread over the record, unless `times` names them.
        options: Those of `plot`.
    """
    data = _frames(source, simulated)
    made = figures.animation(data, simulated, field=field, frames=frames, **options)
    if out is not None:
        made.save(out, fps=fps, size=size)
    return made


def _frames(source: Source, simulated: xr.Dataset | None) -> xr.Dataset | Validation:
    if isinstance(source, Result):
        own = source.validation if source.simulated and simulated is None else None
        return own or source.fields
    if isinstance(source, xr.DataArray):
        raise InputError(f"Pass all the fields and a name, as in hd.plot(fields, {source.name!r}).")
    if isinstance(source, xr.Dataset) and "observation" in source.dims:
        raise InputError("Expected fields but got particles. Pass them through hd.coarse_grain.")
    return source
