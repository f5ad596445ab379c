"""report.html: one file that needs no network and runs no script."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from hydrodask import __version__
from hydrodask.errors import InputError
from hydrodask.fitting.parameters import Parameters
from hydrodask.model.stability import Stability
from hydrodask.regression.build_candidates import LITTLE_EXPLAINED
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.sensitivity import Variation
from hydrodask.report import notation, tables
from hydrodask.report.embed import draw_gallery
from hydrodask.report.figures.selection import SETTING_NAMES
from hydrodask.report.headline import Headline
from hydrodask.storage import files
from hydrodask.validation.results import Validation


@dataclass(frozen=True)
class Contents:
    """What a report shows. `fields` are the first run's.

    `candidates` are given only where they bear on the model. Each of `tried` has a `form`, an
    `outcome`, a `grade` and `seconds`; `why` says how the winner was chosen among them.
    """

    fields: xr.Dataset
    verdict: str
    candidates: Candidates | None = None
    validation: Validation | None = None
    judged: bool = True
    sources: Sequence[str] = ()
    runs: int = 1
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    advice: Sequence[str] = ()
    tried: Sequence[Any] = ()
    why: str = ""
    command: str = ""
    parameters: Parameters | None = None
    variations: Sequence[Variation] = ()
    references: tables.References = field(default_factory=dict)


def write_report(path: files.PathLike, contents: Contents) -> None:
    """Only a bounded number of frames is read."""
    fields, validation, references = contents.fields, contents.validation, contents.references
    headline = Headline.of(contents.candidates, validation, judged=contents.judged)
    stability, no_stability = _stability(headline)
    shown = vars(contents) | {
        "version": __version__,
        "warnings": list(dict.fromkeys(contents.warnings)),
        "headline": headline,
        "model": headline.model,
        "ranks": tables.ranks(fields, headline),
        "stability": stability,
        "no_stability": no_stability,
        "references": tables.beside_references(headline, references) if references else None,
        "facts": tables.facts(fields, headline, contents.runs),
        "gallery": draw_gallery(headline, fields, validation, stability, contents.variations),
    }
    page = _environment().get_template("report.html").render(shown)
    # A file's name may hold bytes that are no text in any encoding.
    files.write_bytes(path, page.encode("utf-8", errors="replace"))


def _stability(headline: Headline) -> tuple[Stability | None, str]:
    """The analysis, or else why there is none."""
    if headline.model is None or headline.lacking:
        return None, "Not every field has an equation, so there is no closed model to analyse."
    try:
        return headline.model.stability(), ""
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
        left_side=notation.left_side,
        further_terms=notation.further_terms,
        further_lines=notation.further_lines,
        across=tables.across,
        enumerate=enumerate,
        INFINITY=np.inf,
        LITTLE=LITTLE_EXPLAINED,
        SETTING_NAMES=SETTING_NAMES,
    )
    return environment
