"""The terms on offer for each equation: a dictionary, narrowed by what the user asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hydrodask.regression.forms.increments.columns import Law
from hydrodask.regression.forms.increments.dictionary import (
    RARE_COST,
    Request,
    cost_of,
    dictionary,
    is_divergence,
)
from hydrodask.regression.forms.increments.finding import Offer
from hydrodask.regression.forms.increments.steps import Setup
from hydrodask.regression.library_edits import build_library, edits_of
from hydrodask.terms.expression import Term
from hydrodask.terms.library import Library
from hydrodask.terms.matching import as_combination, term_for
from hydrodask.terms.space import rate_name

# With any of these, the user has said which terms there may be.
SHAPING = ("library", "degree", "derivatives", "order", "symmetry", "direction")
_RULES = (*SHAPING, "chiral", "conserved", "evolve", "max_terms", "add", "remove", "fix")
# A vector has no divergence if that is less than this share of its gradient, a seventh of its size.
NO_DIVERGENCE = 0.02


def named_library(
    setup: Setup, ranks: Mapping[str, int], settings: Mapping[str, Any]
) -> Library | None:
    if not any(settings.get(name) is not None for name in SHAPING):
        return None
    rules = {name: settings[name] for name in _RULES if name in settings}
    return build_library(ranks, setup.space.dimensions, **rules)


@dataclass(frozen=True)
class Offers:
    """`library` is the user's own. `conserved` fields get only divergences."""

    setup: Setup
    settings: Mapping[str, Any]
    library: Library | None = None
    conserved: tuple[str, ...] = ()
    position: str | None = None

    @cached_property
    def solenoidal(self) -> tuple[str, ...]:
        space = self.setup.space
        return tuple(
            name
            for name, each in self.setup.survey.fields.items()
            if space[name].rank == 1 and space.dimensions > 1 and each.divergence < NO_DIVERGENCE
        )

    def first_rate(
        self, field: str, *, wide: bool = False, without: frozenset = frozenset()
    ) -> Offer:
        costs = {t: c for t, c in self._dictionary(field, wide).items() if not t.fields & without}
        if self.library is not None:
            # The dictionary stays as instruments: it tells what the user's terms leave.
            costs = dict.fromkeys(costs, np.inf)
            costs |= {term: cost_of(term) for term in self.library.equations[field]}
            fixed = self.library.fixed[field]
            return self._offer(field, 1, costs | dict.fromkeys(fixed, np.inf), fixed)
        return self._edited(field, 1, costs)

    def second_rate(self, field: str) -> Offer:
        rate, space = rate_name(field), self.setup.space
        damping = {term_for(field, text, space): 1.0 for text in (rate, f"lap({rate})")}
        return self._edited(field, 2, damping | self._dictionary(field, False))

    def balance(self, field: str) -> Offer:
        """For a field that follows the others at once. Only its derivatives may stand with them."""
        costs = {
            term: cost + RARE_COST * (field in term.fields)
            for term, cost in self._dictionary(field, False).items()
            if term.degree
            and (field not in term.fields or (term.degree == 1 and term.derivative_order))
        }
        edited = any(equation == field for _, equation, *_ in edits_of(self.settings))
        # A user who edits a field's equation in time has said that it has one.
        return self._offer(field, 0, {} if edited else costs)

    def instruments(self, field: str, order: int, terms: Sequence[Term]) -> Offer:
        """A given law's terms come first. The rest is what its rivals may be made of."""
        offer = self.second_rate(field) if order == 2 else self.first_rate(field)
        costs = {term: cost_of(term) for term in terms}
        for term, cost in zip(offer.law.terms, offer.costs, strict=True):
            if not any(self._alike(term, own) for own in terms):
                costs[term] = cost
        return self._offer(field, order, costs)

    def _dictionary(self, field: str, wide: bool) -> dict[Term, float]:
        request = Request(
            self.setup.space,
            field,
            self.setup.runs[0].densities,
            self.solenoidal,
            self.position,
            all(abs(a + b) < (b - a) / 2 for a, b in self.setup.runs[0].domain.bounds),
            bool(self.settings.get("chiral")),
        )
        costs = dictionary(replace(request, wide=wide))
        if self.settings.get("chiral") is False:
            return {term: np.inf if term.chiral else cost for term, cost in costs.items()}
        return dict(costs)

    def _edited(self, field: str, order: int, costs: dict[Term, float]) -> Offer:
        fixed: dict[Term, float] = {}
        if field in self.conserved:
            damping = rate_name(field)
            sources = (t for t in costs if not is_divergence(t, self.setup.space))
            costs = costs | {term: np.inf for term in sources if str(term) != damping}
        for kind, equation, text, value in edits_of(self.settings):
            if equation == field:
                term = term_for(field, text, self.setup.space)
                for same in [each for each in costs if self._alike(each, term)]:
                    del costs[same]
                costs[term] = 1.0 if kind == "add" else np.inf
                fixed |= {} if value is None else {term: value}
        return self._offer(field, order, costs, fixed)

    def _alike(self, first: Term, second: Term) -> bool:
        return as_combination(first, [second], self.setup.space) is not None

    def _offer(
        self, field: str, order: int, costs: Mapping[Term, float], fixed: Mapping | None = None
    ) -> Offer:
        law = Law(field, tuple(costs), order, field in self.solenoidal)
        values = np.array([(fixed or {}).get(term, 0.0) for term in costs])
        return Offer(law, np.array(list(costs.values())), values)
