"""report.html: one file that needs no network and runs no script."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from hydrodask import __version__
from hydrodask.errors import InputError
from hydrodask.model.stability import Stability
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.sensitivity import Variation
from hydrodask.report import notation, tables
from hydrodask.report.embed import draw_gallery
from hydrodask.report.figures.selection import SETTING_NAMES
from hydrodask.report.headline import LITTLE, Headline
from hydrodask.storage import files
from hydrodask.validation.results import Validation


def write_report(
    path: files.PathLike,
    *,
    sources: Sequence[str],
    fields: xr.Dataset,
    candidates: Candidates,
    validation: Validation | None,
    verdict: str,
    warnings: Sequence[str],
    variations: Sequence[Variation],
    references: tables.References,
) -> None:
    """`fields` are the first run's. Only a bounded number of their frames is read."""
    headline = Headline.of(candidates, validation)
    stability, no_stability = _stability(headline)
    template = _environment().get_template("report.html")
    page = template.render(
        version=__version__,
        sources=sources,
        verdict=verdict,
        warnings=list(dict.fromkeys(warnings)),
        headline=headline,
        candidates=candidates,
        space=candidates.space,
        validation=validation,
        stability=stability,
        no_stability=no_stability,
        variations=variations,
        references=tables.beside_references(headline, references) if references else None,
        facts=tables.facts(fields, candidates),
        gallery=draw_gallery(headline, fields, validation, stability, variations),
    )
    # A file's name may hold bytes that are no text in any encoding.
    files.write_bytes(path, page.encode("utf-8", errors="replace"))


def _stability(headline: Headline) -> tuple[Stability | None, str]:
    """The analysis, or else why there is none."""
    if (model := headline.model) is None:
        return None, "Not every field has an equation, so there is no closed model to analyse."
    try:
        return model.stability(), ""
    except InputError as error:
        return None, str(error)


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("hydrodask.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        term=notation.term,
        measured=notation.measured,
        number=notation.number,
        score=notation.score,
        share=notation.share,
        flat=lambda values: np.ravel(values).tolist(),
    )
    environment.globals.update(
        symbol=notation.symbol,
        across=tables.across,
        enumerate=enumerate,
        INFINITY=np.inf,
        LITTLE=LITTLE,
        SETTING_NAMES=SETTING_NAMES,
    )
    return environment
