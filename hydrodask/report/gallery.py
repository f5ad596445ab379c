"""The report's figures, drawn and packed as images that need no file beside the page."""

import base64
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import matplotlib.style
import xarray as xr
from matplotlib.figure import Figure

from hydrodask.model.stability import Stability
from hydrodask.parallel import report_progress
from hydrodask.regression.sensitivity import Variation
from hydrodask.report import figures
from hydrodask.report.figures import canvas
from hydrodask.report.figures.film import Film
from hydrodask.report.figures.pictures import Animation
from hydrodask.report.figures.sides import Sides
from hydrodask.report.standing import ACCEPTED, Standing

_QUALITY = 88
_CSS_PIXELS_PER_INCH = 100


@dataclass(frozen=True)
class Picture:
    """A data URL, and the size to show it at."""

    source: str
    width: int
    height: int


# Pictures by the figure's name, then by field. A figure of no one field is under "".
Gallery = dict[str, dict[str, Picture]]


def draw_gallery(
    standing: Standing,
    fields: xr.Dataset,
    simulated: xr.Dataset | None,
    stability: Stability | None,
    variations: Sequence[Variation],
) -> Gallery:
    jobs = _jobs(standing, fields, simulated, stability, variations)
    gallery: Gallery = defaultdict(dict)
    # The page looks the same whatever the user's matplotlibrc says.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for done, ((kind, name), draw) in enumerate(jobs.items(), start=1):
            gallery[kind][name] = _packed(draw())
            report_progress("draw figures", done, len(jobs))
    return gallery


def _jobs(
    standing: Standing,
    fields: xr.Dataset,
    simulated: xr.Dataset | None,
    stability: Stability | None,
    variations: Sequence[Variation],
) -> dict[tuple[str, str], Callable[[], Figure | Animation]]:
    candidates, model = standing.candidates, standing.model
    jobs: dict[tuple[str, str], Callable[[], Figure | Animation]] = {}
    title = "model" if standing.status == ACCEPTED else "rejected model"
    times = None if simulated is None else simulated["time"].to_numpy()
    names = list(candidates.equations)
    for across in "zy" if candidates.space.dimensions == 3 else "z":
        films = [Film.of(fields, across=across)]
        films += [] if simulated is None else [Film.of(simulated, times=times, across=across)]
        for name in names if across == "z" else names[:1]:
            kind = "snapshots" if across == "z" else "side view"
            jobs[kind, name] = partial(figures.snapshots, *films, field=name, name=title)
        if across == "z":
            jobs["animation", names[0]] = partial(
                figures.animation, *films, field=names[0], name=title
            )
    for name in names:
        jobs["path", name] = partial(figures.stability_path, candidates, name)
    jobs["modes", ""] = partial(figures.temporal_spectrum, candidates)
    if "width_scan" in fields.attrs:
        jobs["entropy", ""] = partial(figures.spectral_entropy, fields)
    if standing.equations:
        sides = Sides.of(candidates, fields, standing.equations)
        for name, equation in standing.equations.items():
            jobs["sides", name] = partial(figures.kymographs, candidates, sides, equation)
    if model and stability:
        jobs["dispersion", ""] = partial(figures.dispersion, model, stability)
    if any(each.factor != 1 for each in variations):
        jobs["sensitivity", ""] = partial(figures.sensitivity, variations)
    return jobs


def _packed(drawing: Figure | Animation) -> Picture:
    if isinstance(drawing, Animation):
        figure, content = drawing.figure, drawing.to_webp()
    else:
        drawing.canvas.draw()
        figure, content = drawing, canvas.webp([canvas.pixels(drawing)], quality=_QUALITY)
    width, height = (round(side * _CSS_PIXELS_PER_INCH) for side in figure.get_size_inches())
    return Picture(f"data:image/webp;base64,{base64.b64encode(content).decode()}", width, height)
