"""Small models drawn from a library, each fitted by its forecasts."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hydrodask.estimates.frames import Frames
from hydrodask.fitting.dimensions import find_dimensions
from hydrodask.fitting.law import ParametricLaw, Place
from hydrodask.fitting.objective import HASTY, Comparison, Objective
from hydrodask.fitting.optimiser import jacobian, minimise
from hydrodask.fitting.starting import data_scales
from hydrodask.model.model import Model
from hydrodask.parallel import map_tasks
from hydrodask.regression.library_edits import build_library
from hydrodask.terms.expression import Term
from hydrodask.terms.library import Library

# Places in the library, ascending.
Subset = tuple[int, ...]

_LIBRARY_SETTINGS = (
    "library", "add", "remove", "fix", "chiral", "degree", "derivatives", "order", "symmetry",
    "direction", "conserved", "evolve", "max_terms",
)  # fmt: skip
# Candidates are only ranked, so a percent of their misfit is close enough.
_ROUGH_GAIN, _ROUGH_TRIALS = 0.01, 10
# Subsets of each size that are kept while they grow, and that are then fitted.
_BEAM, _FITTED = 30, 3


@dataclass(frozen=True, eq=False)
class SubsetFit:
    """`values` has an entry for every term of the library, and zeros outside `subset`."""

    subset: Subset
    values: np.ndarray
    residuals: np.ndarray

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


@dataclass(frozen=True)
class Family:
    """All the free terms of a library as one law. `sizes` have the sign in which a term damps."""

    law: ParametricLaw
    terms: tuple[Term, ...]
    sizes: np.ndarray

    @classmethod
    def of(cls, template: Model, comparison: Comparison) -> "Family":
        law = ParametricLaw.of(template)
        entries = (entry for each in law.template.equations.values() for entry in each.entries)
        terms = tuple(entry.term for entry in entries if not entry.fixed)
        sizes = find_dimensions(law).sizes(data_scales(comparison.shots, list(template.equations)))
        signs = [1 if term.derivative_order % 4 else -1 for term in terms]
        return cls(law, terms, sizes * signs)

    @property
    def places(self) -> list[Place]:
        return list(self.law.coefficients)

    def price(self, subset: Subset) -> tuple[int, int]:
        """Fewer terms are simpler; then those with fewer factors, derivatives and directions."""
        terms = [self.terms[index] for index in subset]
        return len(terms), sum(
            max(t.degree, 1) + t.derivative_order // 2 + 2 * (t.derivative_order + t.rank & 1)
            for t in terms
        )

    def law_of(self, subset: Subset) -> ParametricLaw:
        model = self.law.template
        for name in model.equations:
            unwanted = [
                term
                for index, (own, term) in enumerate(self.places)
                if own == name and index not in subset
            ]
            model = model.remove(
                name, *(self.terms[self.places.index((name, t))] for t in unwanted)
            )
        return ParametricLaw.of(model)

    def model_of(self, candidate: SubsetFit) -> Model:
        model = self.law_of(candidate.subset).model(candidate.values[list(candidate.subset)])
        assert model is not None
        return model


def library_for(frames: Frames, settings: Mapping[str, Any]) -> Library:
    """The default library, in which a density may also grow, unless the user chose otherwise."""
    given = {name: settings[name] for name in _LIBRARY_SETTINGS if name in settings}
    if "library" not in given and not any(frames.ranks.values()):
        given.setdefault("conserved", ())
    library = build_library(frames.ranks, frames.domain.dimensions, **given)
    if {"library", "degree", "derivatives", "order"} & set(given):
        return library
    plain = {name: value for name, value in given.items() if name not in ("add", "remove", "fix")}
    usual = build_library(frames.ranks, frames.domain.dimensions, **plain)
    for name, terms in library.equations.items():
        for term in set(terms) & set(usual.equations.get(name, ())) - set(library.fixed[name]):
            # More derivatives take more nodes from the recording, and would win by that alone.
            favoured = frames.domain.has_open_side and term.derivative_order > 2
            # A third derivative needs a condition that no wall gives.
            unset = term.derivative_order == 3 and not all(frames.domain.periodic)
            # What is counted does not arise where there is none of it.
            if favoured or unset or (name in frames.densities and not term.degree):
                library = library.remove(name, term)
    return library


def with_all_terms(library: Library) -> Model:
    equations = {
        name: [
            {"term": term, "coefficient": fixed.get(term, 0.0), "fixed": term in fixed}
            for term in library.equations[name]
        ]
        for name, fixed in library.fixed.items()
    }
    return Model(equations, fields=library.space, derived=library.derived)


def fit_subsets(
    family: Family, starts: Mapping[Subset, np.ndarray], comparison: Comparison, deadline: float
) -> dict[Subset, SubsetFit | None]:
    """One task for each candidate. None stands for one that cannot be simulated."""
    items = list(starts.items())
    fitted = map_tasks("fit candidates", _fit_subset, items, family, comparison, deadline)
    return dict(zip(starts, fitted, strict=True))


def promising(
    family: Family, around: SubsetFit, comparison: Comparison, most: int
) -> dict[Subset, np.ndarray]:
    """The best subsets of each size and their values, if forecasts were linear in coefficients.

    That costs one forecast for each term of the library, and screens thousands of subsets.
    """
    objective = Objective(family.law, comparison)
    residuals = objective.evaluate(around.values[None])[0]
    slopes = jacobian(objective, around.values, family.sizes, residuals)
    norms = np.linalg.norm(slopes, axis=0)
    usable = np.flatnonzero(np.isfinite(norms) & (norms > 0)).tolist()
    norms = np.where(np.isfinite(norms) & (norms > 0), norms, 1)
    columns = np.nan_to_num(slopes) / norms
    target = columns @ (around.values * norms) - residuals
    gram, overlap = columns.T @ columns + 1e-10 * np.eye(len(norms)), columns.T @ target

    def solved(subset: Subset) -> tuple[float, np.ndarray]:
        own = list(subset)
        values = np.zeros(len(norms))
        values[own] = np.linalg.solve(gram[np.ix_(own, own)], overlap[own])
        return -float(values @ overlap), values / norms

    found: dict[Subset, np.ndarray] = {}
    beam: list[Subset] = [()]
    for _ in range(min(most, len(usable))):
        solutions = {subset: solved(subset) for subset in _grown(beam, usable)}
        beam = sorted(solutions, key=lambda subset: solutions[subset][0])[:_BEAM]
        sound = [each for each in beam if _damps(family, each, solutions[each][1])]
        # The simplest of them may be as good as the best, and would then be preferred.
        simplest = sorted(sound, key=family.price)[:1]
        found |= {subset: solutions[subset][1] for subset in (*sound[:_FITTED], *simplest)}
    return found


def _grown(subsets: Iterable[Subset], usable: list[int]) -> list[Subset]:
    larger = (tuple(sorted((*each, new))) for each in subsets for new in usable if new not in each)
    return list(dict.fromkeys(larger))


def _damps(family: Family, subset: Subset, values: np.ndarray) -> bool:
    """Whether, in each equation, the plainest term with the most even derivatives damps."""
    for name in family.law.template.equations:
        own = [
            index
            for index in subset
            if family.places[index][0] == name and name in family.terms[index].fields
        ]
        orders = [family.terms[index].derivative_order for index in own]
        top = max((order for order in orders if order % 2 == 0), default=0)
        leading = [index for index, order in zip(own, orders, strict=True) if order == top]
        plainest = min(leading, key=lambda index: family.terms[index].degree) if top else None
        if plainest is not None and values[plainest] * family.sizes[plainest] < 0:
            return False
    return True


def _fit_subset(
    item: tuple[Subset, np.ndarray], family: Family, comparison: Comparison, deadline: float
) -> SubsetFit | None:
    subset, start = item
    if subset and time.time() > deadline:
        return None
    own = list(subset)
    objective = Objective(family.law_of(subset), replace(comparison, solver=HASTY))
    optimum = minimise(
        objective,
        start[own],
        family.sizes[own],
        gain=_ROUGH_GAIN,
        trials=_ROUGH_TRIALS,
        deadline=deadline,
    )
    if optimum is None or not math.isfinite(optimum.cost):
        return None
    values = np.zeros(len(start))
    values[own] = optimum.values
    return SubsetFit(subset, values, optimum.residuals) if _damps(family, subset, values) else None
