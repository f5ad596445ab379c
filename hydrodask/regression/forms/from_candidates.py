"""The candidates of the smooth and the weak form, as estimates for the verdict."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from hydrodask.estimates.estimate import Check, Estimate, Question, Unsuited
from hydrodask.estimates.split import Split
from hydrodask.model.model import Model
from hydrodask.regression.bounds import Limits, library_term, parse_bounds
from hydrodask.regression.candidates import Candidate, Candidates
from hydrodask.regression.forms.held_out import split_of, without_held_out
from hydrodask.terms.errors import TermError

# A term must lie this many standard errors from zero: its 99% interval must not cover zero.
LEAST_ERRORS = 2.58
# Each of a field's equations costs a set of forecasts.
_MOST_EQUATIONS = 6
# Derivatives of sampled fields can leave this share of the rate, in squares: an error of 1%.
_DISCRETISATION = 1e-4
# While another field's equation is varied, this one's is the sparsest that leaves within this
# share of the least that any leaves, or else the preferred one.
_SETTLED = 0.05

_TermLimits = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class _Refits:
    """The candidates with and without the held-out frames, and each field's pruned equations."""

    whole: Candidates
    fitted: Candidates
    question: Question
    split: Split
    bounds: Limits
    equations: Mapping[str, Sequence[Candidate]]

    @classmethod
    def of(cls, candidates: Candidates, question: Question) -> "_Refits":
        given = parse_bounds(question.settings.get("bounds", ()), candidates.library)
        if candidates.obstacle:
            raise Unsuited(candidates.obstacle)
        bounds = {name: given.get(name, {}) for name in candidates.equations}
        split = split_of(candidates, question.frames)
        fitted = without_held_out(candidates, question.frames, split)
        equations = {name: _equations(candidates, name, bounds[name]) for name in bounds}
        return cls(candidates, fitted, question, split, bounds, equations)

    @property
    def usual(self) -> dict[str, list[str]]:
        return {name: list(each[0].coefficients) for name, each in self.equations.items()}

    def estimate(
        self, terms: Mapping[str, Sequence[str]], refit: Callable[..., Candidate] | None = None
    ) -> Estimate:
        judged, whole = (
            {name: (refit or _refit)(each, name, terms[name], self.bounds[name]) for name in terms}
            for each in (self.fitted, self.whole)
        )
        least_r2 = (self.question.settings.get("tolerances") or {}).get("r2", math.inf)
        return Estimate(
            _model(self.whole, judged),
            self.whole.evidence.form,
            self.question.frames,
            self.split,
            tuple(_r2_checks(whole, least_r2)),
            refitted=_model(self.whole, whole) if self.split.fit else None,
            covariance=block_diag(*(one.covariance for one in whole.values())),
            warnings=tuple(_bound_warnings(whole, self.bounds)),
        )


def estimates_of(candidates: Candidates, question: Question) -> list[Estimate]:
    """Pruned models, each fitted without the frames that will judge it.

    The question's frames are stored fields: those that the candidates came from, or other runs.
    Each field's equation is varied in turn, beside the usual ones of the others.
    """
    refits = _Refits.of(candidates, question)
    usual = refits.usual
    varied = (
        usual | {name: list(one.coefficients)}
        for name, each in refits.equations.items()
        for one in each[1:]
    )
    return [refits.estimate(terms) for terms in (usual, *varied)]


def stabilised(candidates: Candidates, question: Question) -> list[Estimate]:
    """The equations of the least explained field, each with the terms that hold a pattern.

    Those cap a field's size and damp its short waves. They do little in a short step, so that
    regression may miss them, and yet they decide what becomes of the pattern.
    """
    refits = _Refits.of(candidates, question)
    field = min(refits.equations, key=lambda name: refits.equations[name][0].r2)
    added, signs = _stabilisers(candidates, field)

    def refit(
        source: Candidates, name: str, terms: Sequence[str], limits: _TermLimits
    ) -> Candidate:
        # Each is held at least one standard error on its stabilising side.
        held = {
            term: (each.stderr, math.inf) if signs[term] > 0 else (-math.inf, -each.stderr)
            for each in _refit(source, name, terms, limits).entries
            if name == field and (term := str(each.term)) in signs and each.stderr
        }
        return _refit(source, name, terms, {**held, **limits})

    most = (1 + _SETTLED) * (1 - refits.equations[field][0].r2)
    sound = (one for one in refits.equations[field] if 1 - one.r2 <= most)
    lists = (sorted({*one.coefficients, *added}) for one in sound)
    return [
        refits.estimate(refits.usual | {field: terms}, refit)
        for terms in dict.fromkeys(map(tuple, lists))
    ]


def _stabilisers(candidates: Candidates, name: str) -> tuple[list[str], dict[str, float]]:
    """The library's cube and Laplacians of a field, and the sign that the highest of each needs."""
    cube = (f"{name}^3", f"dot({name},{name})*{name}", f"ddot({name},{name})*{name}")
    laplacians = [(f"{'lap(' * n}{name}{')' * n}", (-1) ** (n + 1)) for n in (1, 2, 3)]
    added: list[str] = []
    signs: dict[str, float] = {}
    for family in ([(cube[candidates.space[name].rank], -1)], laplacians):
        highest = {}
        for spelling, sign in family:
            with suppress(TermError):
                term, factor = library_term(candidates.library, name, spelling)
                added.append(term)
                highest = {term: sign * factor}
        signs |= highest
    return added, signs


def _equations(candidates: Candidates, name: str, limits: _TermLimits) -> list[Candidate]:
    """Pruned equations: the usual one first, and then others from the sparsest up.

    They come from the candidates, and from the richest of those less a term at a time. Where the
    preferred one leaves only the error of discretisation, no richer one is tried.
    """
    listed = candidates[name]
    if not listed:
        raise Unsuited(f"the regression found no equation for {name}")
    favourite = candidates.preferred.get(name, listed[-1])
    if 1 - favourite.r2 < _DISCRETISATION:
        listed = tuple(one for one in listed if len(one.entries) < len(favourite.entries))
    found = [
        _pruned(candidates, name, list(one.coefficients), limits) for one in (favourite, *listed)
    ]
    preferred, shorter = found[0], max(found, key=lambda one: len(one.entries))
    while len(shorter.entries) > 1 and (optional := _optional(shorter, limits)):
        fits = (_refit(candidates, name, _less(shorter, term), limits) for term in optional)
        terms = list(max(fits, key=lambda one: one.r2).coefficients)
        found.append(shorter := _pruned(candidates, name, terms, limits))
    by_length = {len(one.entries): one for one in [*sorted(found, key=lambda e: e.r2), preferred]}
    each = [by_length[size] for size in sorted(by_length)]
    least = min(1 - one.r2_held_out for one in each)
    usual = next(
        one for one in each if one is preferred or 1 - one.r2_held_out <= (1 + _SETTLED) * least
    )
    places = np.linspace(0, len(each) - 1, min(len(each), _MOST_EQUATIONS)).round()
    others = [one for i, one in enumerate(each) if i in places or one is preferred]
    return [usual, *(one for one in others if one is not usual)]


def _pruned(
    candidates: Candidates, name: str, terms: Sequence[str], limits: _TermLimits
) -> Candidate:
    """Drop the least certain term and refit, until every error bar is clear of zero."""
    equation = _refit(candidates, name, terms, limits)
    while len(equation.entries) > 1:
        errors = {
            str(entry.term): abs(entry.coefficient) / (entry.stderr or 1e-300)
            for entry in equation.entries
        }
        weakest = min(_optional(equation, limits), key=errors.__getitem__, default=None)
        if weakest is None or errors[weakest] >= LEAST_ERRORS:
            break
        equation = _refit(candidates, name, _less(equation, weakest), limits)
    return equation


def _refit(
    candidates: Candidates, name: str, terms: Sequence[str], limits: _TermLimits
) -> Candidate:
    """A bound that excludes zero adds its term."""
    needed = [term for term, (low, high) in limits.items() if not low <= 0 <= high]
    return candidates.refit(name, [*terms, *needed], bounds=limits)


def _optional(equation: Candidate, limits: _TermLimits) -> list[str]:
    terms = (str(entry.term) for entry in equation.entries if not entry.fixed)
    return [t for t in terms if t not in limits or limits[t][0] <= 0 <= limits[t][1]]


def _less(equation: Candidate, term: str) -> list[str]:
    return [other for other in equation.coefficients if other != term]


def _model(candidates: Candidates, equations: Mapping[str, Candidate]) -> Model:
    voted = {
        name: _with_votes(each, candidates.equations[name]) for name, each in equations.items()
    }
    return candidates.model(voted).in_space(candidates.space)


def _with_votes(equation: Candidate, listed: Sequence[Candidate]) -> Candidate:
    """Each term has the importance that it had in the sparsest candidate that holds it."""
    votes = {
        entry.term: entry.importance
        for candidate in reversed(listed)
        for entry in candidate.entries
        if entry.importance is not None
    }
    entries = (replace(entry, importance=votes.get(entry.term)) for entry in equation.entries)
    return replace(equation, entries=tuple(entries))


def _r2_checks(equations: Mapping[str, Candidate], least: float) -> Iterator[Check]:
    for name, equation in equations.items() if least < math.inf else ():
        r2 = equation.r2_held_out
        sentence = f"The equation for {name} has a held-out R² of {r2:.4g}; {least:g} is needed."
        yield Check(f"r2 of {name}", r2 >= least, sentence, "none", r2, least)


def _bound_warnings(equations: Mapping[str, Candidate], bounds: Limits) -> Iterator[str]:
    for name, limits in bounds.items():
        for term, value in equations[name].coefficients.items():
            if any(math.isclose(value, end) for end in limits.get(term, ())):
                yield f"The coefficient of {term} for {name} sits on its bound: it is no free fit."
