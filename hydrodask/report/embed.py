"""The report's figures, drawn and packed as images that need no file beside the page."""

import base64
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import xarray as xr
from matplotlib.figure import Figure

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.model.stability import Stability
from hydrodask.parallel import map_tasks
from hydrodask.regression.sensitivity import Variation
from hydrodask.report import figures
from hydrodask.report.figures import canvas, style
from hydrodask.report.figures.comparison import simulation_name
from hydrodask.report.figures.movies import Animation
from hydrodask.report.frames import Film
from hydrodask.report.headline import Headline
from hydrodask.report.residuals import Sides
from hydrodask.validation.plot_data import Portrait
from hydrodask.validation.results import Validation

_QUALITY = 88
_CSS_PIXELS_PER_INCH = 100
# Matplotlib's style and fonts belong to the whole process, so its threads must take turns.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Picture:
    """A data URL, and the size to show it at."""

    source: str
    width: int
    height: int


# Pictures by the figure's name, then by field. A figure of no one field is under "".
Gallery = dict[str, dict[str, Picture]]
Jobs = dict[tuple[str, str], Callable[[], Figure | Animation]]


def draw_gallery(
    headline: Headline,
    fields: xr.Dataset,
    validation: Validation | None,
    stability: Stability | None,
    variations: Sequence[Variation],
) -> Gallery:
    jobs = _pictures(headline, fields, validation)
    jobs |= _plots(headline, fields, validation, stability, variations)
    gallery: Gallery = defaultdict(dict)
    with warnings.catch_warnings():
        # The thinned frames are sent once for all figures. A user can do nothing about their size.
        warnings.filterwarnings("ignore", "Sending large graph")
        pictures = map_tasks("draw figures", _drawn, list(jobs), jobs)
    for (kind, name), picture in zip(jobs, pictures, strict=True):
        gallery[kind][name] = picture
    return gallery


def _drawn(key: tuple[str, str], jobs: Jobs) -> Picture:
    with _ONE_AT_A_TIME, style.page(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        return _packed(jobs[key]())


def _pictures(headline: Headline, fields: xr.Dataset, validation: Validation | None) -> Jobs:
    """Snapshots of every field. The first also moves, and in 3D is seen from the side."""
    jobs, domain = Jobs(), Domain.from_attrs(fields.attrs)
    title = simulation_name(validation) if validation else ""
    info = dict(fields.attrs)
    if model := headline.model:
        info |= model.info | (model.geometry.to_attrs() if model.geometry else {})

    def films_of(data: Portrait | None, run: Portrait | None, across: str = "z") -> list[Film]:
        if not (data and run and data.frames and run.frames):
            return []
        return [Film.of_portrait(each, info, across) for each in (data, run)]

    forecast = films_of(validation.held_out, validation.forecast) if validation else []
    for name in _shown_fields(headline, forecast):
        jobs["forecast", name] = partial(figures.snapshots, *forecast, name=title, field=name)
    for across in "zy" if domain.dimensions == 3 else "z":
        films = films_of(validation.data, validation.simulation, across) if validation else []
        films = films or [Film.of(fields, across=across)]
        first, *others = _shown_fields(headline, films)
        still = partial(figures.snapshots, *films, name=title)
        if across == "y":
            jobs["side view", first] = partial(still, field=first)
            continue
        jobs |= {("snapshots", name): partial(still, field=name) for name in (first, *others)}
        jobs["animation", first] = partial(figures.animation, *films, name=title, field=first)
    return jobs


def _shown_fields(headline: Headline, films: Sequence[Film]) -> list[str]:
    held = list(films[0].values) if films else []
    wanted = [*headline.equations, *headline.lacking]
    return [name for name in wanted if name in held] or held


def _plots(
    headline: Headline,
    fields: xr.Dataset,
    validation: Validation | None,
    stability: Stability | None,
    variations: Sequence[Variation],
) -> Jobs:
    jobs = Jobs()
    if validation and validation.curves:
        jobs["curves", ""] = partial(figures.curves, validation.curves)
    if validation and validation.simulation and validation.simulation.spatial:
        jobs["spectra", ""] = partial(figures.spectra, _without_frames(validation))
    if headline.model and stability:
        jobs["dispersion", ""] = partial(figures.dispersion, headline.model, stability)
    if (candidates := headline.candidates) is None:
        return jobs
    for name in candidates.equations:
        jobs["path", name] = partial(figures.stability_path, candidates, name)
    jobs["modes", ""] = partial(figures.temporal_spectrum, candidates)
    if "width_scan" in fields.attrs:
        jobs["entropy", ""] = partial(figures.spectral_entropy, fields)
    if fits := headline.best_fits:
        # The weak form can fit stretches that are too short to smooth. The page then says so.
        with suppress(InputError):
            sides = Sides.of(candidates, fields, fits)
            for name, equation in fits.items():
                jobs["sides", name] = partial(figures.kymographs, candidates, sides, equation)
    if any(each.factor != 1 for each in variations):
        jobs["sensitivity", ""] = partial(figures.sensitivity, variations)
    return jobs


def _without_frames(validation: Validation) -> Validation:
    """The client and the scheduler each hold several copies of what is sent."""
    data, run = (x and replace(x, frames={}) for x in (validation.data, validation.simulation))
    return replace(validation, data=data, simulation=run, held_out=None, forecast=None)


def _packed(drawing: Figure | Animation) -> Picture:
    if isinstance(drawing, Animation):
        figure, content = drawing.figure, drawing.to_webp()
    else:
        drawing.canvas.draw()
        figure, content = drawing, canvas.webp([canvas.pixels(drawing)], quality=_QUALITY)
    width, height = (round(side * _CSS_PIXELS_PER_INCH) for side in figure.get_size_inches())
    return Picture(f"data:image/webp;base64,{base64.b64encode(content).decode()}", width, height)
