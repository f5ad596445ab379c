"""Which models to try: candidates within the user's bounds, and stable neighbours of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from hydrodask.regression.candidates import Candidate, Candidates
from hydrodask.terms.errors import TermError
from hydrodask.terms.space import is_density
from hydrodask.validation.options import UNBOUNDED, Bounds, library_term
from hydrodask.validation.trials import CANDIDATE, NEIGHBOUR

# An equation is settled once no richer candidate explains this much more of what it leaves.
_SETTLED = 0.05


@dataclass(frozen=True)
class Proposal:
    """One equation per field, each descended from the candidate whose index is in `indices`."""

    equations: Mapping[str, Candidate]
    indices: Mapping[str, int]
    origin: str = CANDIDATE
    change: str = ""
    anchors: Mapping[str, Candidate] | None = None

    @property
    def regressed(self) -> Mapping[str, Candidate]:
        """What calibration is measured from. For a neighbour, only the signs are imposed on it."""
        return self.anchors or self.equations

    @property
    def label(self) -> str:
        names = ", ".join(f"{name} {index}" for name, index in self.indices.items())
        return f"{names}, {self.change}" if self.change else names


def within_bounds(candidates: Candidates, bounds: Bounds) -> dict[str, tuple[Candidate, ...]]:
    """The candidates, refitted where they break a bound. A bound that excludes 0 adds its term."""
    result = {}
    for name, each in candidates.equations.items():
        limits = bounds.get(name, {})
        needed = [term for term, (low, high) in limits.items() if not low <= 0 <= high]
        result[name] = tuple(
            one
            if all(low <= one.coefficients.get(t, 0) <= high for t, (low, high) in limits.items())
            else candidates.refit(name, [*one.coefficients, *needed], bounds=limits)
            for one in each
        )
    return result


def settled(each: Sequence[Candidate]) -> int:
    """The sparsest candidate whose held-out error is about as small as any."""
    least = min(1 - one.r2_held_out for one in each)
    return next(i for i, one in enumerate(each) if 1 - one.r2_held_out <= (1 + _SETTLED) * least)


def varied(
    equations: Mapping[str, Sequence[Candidate]], indices: Mapping[str, int], name: str
) -> list[Proposal]:
    """Every candidate for one field, beside the same equations for the others."""
    choices = ({**indices, name: index} for index in range(len(equations[name])))
    return [Proposal({n: equations[n][i] for n, i in choice.items()}, choice) for choice in choices]


def stable_neighbour(proposal: Proposal, candidates: Candidates, bounds: Bounds) -> Proposal | None:
    """The proposal refitted with a saturating term and damped short waves, if it lacks either.

    Each such term is held at least one standard error on its stabilising side.
    """
    equations, anchors, changes = dict(proposal.equations), dict(proposal.equations), []
    for name, equation in proposal.equations.items():
        limits, own = bounds.get(name, {}), list(equation.coefficients)
        stabilisers = {term: (sign, why) for term, sign, why in _stabilisers(candidates, name)}
        if not stabilisers:
            continue
        signed, held = {}, {}
        for entry in candidates.refit(name, [*own, *stabilisers], bounds=limits).entries:
            term, least = str(entry.term), entry.stderr
            if term not in stabilisers or not least:
                continue
            (sign, purpose), allowed = stabilisers[term], limits.get(term, UNBOUNDED)
            low, high = _beyond(least, sign, allowed)
            if low <= high and sign * equation.coefficients.get(term, 0.0) < least:
                signed[term], held[term] = _beyond(0.0, sign, allowed), (low, high)
                changes.append(purpose)
        if held:
            equations[name] = candidates.refit(name, [*own, *held], bounds={**limits, **held})
            anchors[name] = candidates.refit(name, [*own, *held], bounds={**limits, **signed})
    change = " and ".join(dict.fromkeys(changes))
    return Proposal(equations, proposal.indices, NEIGHBOUR, change, anchors) if changes else None


def _beyond(size: float, sign: float, allowed: tuple[float, float]) -> tuple[float, float]:
    low, high = allowed
    return (max(low, size), high) if sign > 0 else (low, min(high, -size))


def _stabilisers(candidates: Candidates, name: str) -> Iterator[tuple[str, float, str]]:
    """The library's terms that cap a field's size and its short waves, with the sign that does."""
    space = candidates.space
    # A conserved density is held in check by the field that carries it.
    if is_density(name) and len(candidates.equations) > 1:
        return
    cube = (f"{name}^3", f"dot({name},{name})*{name}", f"ddot({name},{name})*{name}")
    laplacians = [f"{'lap(' * n}{name}{')' * n}" for n in (1, 2, 3)]
    choices = {
        "saturated": [(cube[space[name].rank], -1)],
        "damped": list(zip(laplacians, (1, -1, 1), strict=True))[::-1],
    }
    for purpose, spellings in choices.items():
        for spelling, sign in spellings:
            try:
                term, factor = library_term(candidates.library, name, spelling)
            except TermError:
                continue
            yield term, math.copysign(1, sign * factor), purpose
            break
