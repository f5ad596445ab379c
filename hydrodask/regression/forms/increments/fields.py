"""Which fields the steps are taken of, and what a first look says of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hydrodask.estimates.estimate import Question, Unsuited
from hydrodask.estimates.frames import Frames, ParticleFrames
from hydrodask.estimates.split import Split
from hydrodask.model.derived import POSITION, Definition
from hydrodask.regression.forms.increments.offers import Offers, named_library
from hydrodask.regression.forms.increments.steps import Setup
from hydrodask.regression.forms.increments.survey import FEWEST_FRAMES, survey
from hydrodask.regression.library_edits import edits_of
from hydrodask.terms.matching import term_for
from hydrodask.terms.space import FieldSpec, Space

# A kernel this many spacings wide holds about fifty particles, enough for products of fields.
_SPACINGS = 2.0
_MOST_NODES = 128**2
# A velocity from the frames on either side shares its noise with the two steps before it.
_VELOCITY_DELAY = 2
# On fewer nodes, every stencil reaches into the edges where the window closes.
_FEWEST_NODES = 16
_CONSTANT_COUNT = 1e-9


def field_sets(question: Question) -> Iterator[tuple[tuple[Frames, ...], tuple[str, ...]]]:
    """The runs' frames, and the fields that only close a hierarchy. Fewer fields come first."""
    stored, settings = question.frames[0], question.settings
    if len(question.particles) != len(question.frames) or settings.get("average"):
        yield question.frames, ()
        return
    sigma = settings.get("sigma") or _narrow_sigma(question)
    names = tuple(dict.fromkeys(name.partition("_")[0] for name in stored.ranks))
    sets: list[tuple[Any, tuple[str, ...]]] = [(settings.get("fields") or names, ())]
    if not any(settings.get(name) for name in ("fields", "library", "evolve", "add", "fix")):
        if names == ("rho", "v"):
            sets.insert(0, (("rho",), ()))
        elif names == ("rho", "p") and stored.domain.dimensions > 1:
            sets = [(("rho", "p", "Q"), ("Q",))]
    for fields, closure in sets:
        pairs = zip(question.particles, question.frames, strict=True)
        runs = tuple(
            ParticleFrames.of(store, run.domain, sigma, fields, settings=settings)
            for store, run in pairs
        )
        yield runs, tuple(n for n in runs[0].ranks if n.partition("_")[0] in closure)


def _narrow_sigma(question: Question) -> float:
    """A product of smooth fields is no smoothed product, least of all for a wide kernel."""
    store, stored = question.particles[0], question.frames[0]
    count = max(store.read(i, i + 1, ["x"]).count[0] for i in (0, len(store.time) - 1))
    volume, power = stored.domain.inner_volume, 1 / stored.domain.dimensions
    narrow = max(_SPACINGS * (volume / max(count, 1)) ** power, (volume / _MOST_NODES) ** power)
    return float(min(narrow, stored.sigma or narrow))


def prepare(
    runs: Sequence[Frames],
    split: Split,
    settings: Mapping[str, Any],
    space: Space | None = None,
    derived: Mapping[str, Definition] | None = None,
) -> Offers:
    """`space` and `derived` are those of a model that is to be checked."""
    first = runs[0]
    stretches = [each for each in split.fit or split.test if len(each) >= FEWEST_FRAMES]
    if not stretches:
        raise Unsuited(
            f"Steps need {FEWEST_FRAMES} frames in a row to fit and more to hold out. Record more "
            "frames or more runs, or fit by simulation (--form simulation)."
        )
    sizes = [
        len(nodes) * (2 if wraps else 1)
        for run in runs
        for nodes, wraps in zip(run.nodes, run.domain.periodic, strict=True)
    ]
    if min(sizes) < _FEWEST_NODES:
        raise Unsuited(
            f"Derivatives need {_FEWEST_NODES} nodes along an open axis. Use a finer grid, average "
            "over the short axis (--average), or fit by simulation (--form simulation)."
        )
    space = space or Space.from_ranks(first.domain.dimensions, first.ranks)
    ranks = {name: rank for name, rank in first.ranks.items() if name in space}
    derived = dict(derived or {})
    position = next((name for name, each in derived.items() if each == POSITION), None)
    if position is None and not any(first.domain.periodic):
        position = next(name for name in ("r", "r_0", "r_00", "r_000") if name not in space)
        derived[position] = POSITION
        space = Space(space.dimensions, (*space.fields, FieldSpec(position, 1)))
    velocity = first.sigma is not None and any(
        name.partition("_")[0] in ("v", "j") for name in ranks
    )
    looked = survey(runs, stretches, list(ranks))
    delay = _VELOCITY_DELAY if velocity else 0
    setup = Setup(tuple(runs), space, looked, {}, -(-delay // looked.pool), settings.get("seed", 0))
    library = named_library(setup, ranks, settings)
    terms = [
        term_for(field, text, space) for _, field, text, _ in edits_of(settings) if field in space
    ]
    derived |= space.formulas(name for term in terms for name in term.fields)
    derived |= library.derived if library else {}
    conserved = settings.get("conserved")
    if conserved is None:
        conserved = [name for name in first.densities if name in ranks and _is_kept(runs, name)]
    return Offers(replace(setup, derived=derived), settings, library, tuple(conserved), position)


def _is_kept(runs: Sequence[Frames], name: str) -> bool:
    """Whether a density's total is the same at the start, the middle and the end of every run."""
    for run in runs:
        indices = np.linspace(0, len(run.time) - 1, 3).astype(int)
        if isinstance(run, ParticleFrames) and name == "rho":
            totals = [float(run.store.read(i, i + 1, ["x"]).count[0]) for i in indices]
        else:
            volumes = run.domain.cell_volumes(run.nodes)
            totals = [np.nansum(run.read(i, i + 1, [name])[name][0] * volumes) for i in indices]
        if np.ptp(totals) > _CONSTANT_COUNT * np.max(np.abs(totals)):
            return False
    return True
