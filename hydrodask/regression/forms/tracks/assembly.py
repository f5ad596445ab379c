"""The model that a particle's law amounts to, with its errors, and the frames that it is for."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hydrodask.estimates.estimate import Unsuited
from hydrodask.model.model import Model, Noise
from hydrodask.regression.forms.tracks import stored
from hydrodask.regression.forms.tracks.closure import Balance
from hydrodask.regression.forms.tracks.effects import Channel, Effect, Kind
from hydrodask.regression.forms.tracks.hierarchy import POSITION, Hierarchy
from hydrodask.regression.forms.tracks.law import Choice, Coefficients
from hydrodask.regression.forms.tracks.memory import LAGS, StepMemory
from hydrodask.regression.forms.tracks.scales import NEGLIGIBLE
from hydrodask.regression.forms.tracks.selection import SIGNIFICANT, significance
from hydrodask.regression.forms.tracks.tally import FINITE_STEP, covariance, error
from hydrodask.terms.expansion import coordinates
from hydrodask.terms.expression import Term
from hydrodask.terms.parser import parse
from hydrodask.terms.space import FieldSpec, Space
from hydrodask.terms.span import Span

Equations = dict[str, dict[str, np.ndarray]]

_RANKS = {"rho": 0, "p": 1, "Q": 2}
# The two rules in time may differ by this share before a rate counts as too fast for the frames.
MOST_STEP_BIAS = 0.1


@dataclass(frozen=True)
class Assembly:
    """Builds models with the `wanted` moments, for fields whose kernel has the width `sigma`."""

    choice: Choice
    wanted: tuple[str, ...]
    sigma: float
    info: Mapping[str, Any]

    @property
    def hierarchy(self) -> Hierarchy:
        return hierarchy_of(self.choice, self.wanted)

    @property
    def closure(self) -> tuple[str, ...]:
        """Q only ends the hierarchy, unless it orders by itself."""
        law = self.choice.rates
        if "Q" not in self.wanted or "p" not in self.wanted or _uses(law, "nematic"):
            return ()
        return tuple("Q" + suffix for suffix in self.choice.record.species)

    def balances(
        self, coefficients: Coefficients, memories: Sequence[StepMemory] = ()
    ) -> list[Balance]:
        """A law for velocities also needs each species' `memories`, for its temperature."""
        record, balances = self.choice.record, []
        ranks = self._space(()).ranks
        squares = {
            name: scale**2 * record.dimensions ** ranks[name]
            for name, scale in self.info["scales"].items()
        }
        solvable = all(domain.is_plain and not any(domain.cut) for domain in record.domains)
        for species in range(len(record.species)):
            law = {c.kind: dict(each) for c, each in coefficients.items() if c.species == species}
            if record.state == "heading" and "turn" in law:
                _settle_axis(law, record.dimensions)
            balance = Balance(
                self.hierarchy, species, law, self.choice.seen, self.sigma, squares, solvable
            )
            if record.state == "velocity":
                _find_temperature(balance, law, memories[species], self.choice)
            balance.build(self.wanted)
            balances.append(balance)
        return balances

    def equations(self, balances: Sequence[Balance], *, slight: bool = False) -> Equations:
        """Draws of each coefficient. `slight` keeps the terms that change nothing measurable."""
        equations: Equations = {}
        space = self._space([*self._derived(balances), *self._relations(balances)])
        for balance in balances:
            names = {m: self.hierarchy.name(m, balance.species) for m in self.wanted}
            for moment, name in names.items():
                terms = [
                    (parse(part.text.replace("#", names[part.own]), space), draws)
                    for part, draws in balance.terms.items()
                    if part.field == moment and (slight or part not in balance.slight)
                ]
                equations[name] = _merged(name, terms, space)
        return equations

    def model(
        self,
        balances: Sequence[Balance],
        terms: Mapping[str, Collection[str]],
    ) -> tuple[Model, np.ndarray]:
        """The model of just these terms, and the covariance of its coefficients."""
        found = self.equations(balances, slight=True)
        for name, texts in terms.items():
            if missing := [text for text in texts if text not in found.get(name, ())]:
                raise Unsuited(
                    f"The law of these tracks has no term {missing[0]} for {name}. Leave it out, "
                    "or use --form increments."
                )
        draws = {name: {text: found[name][text] for text in terms[name]} for name in terms}
        equations = {
            name: [
                {"term": text, "coefficient": float(each[0]), "stderr": float(error(each)) or None}
                for text, each in entries.items()
            ]
            for name, entries in draws.items()
        }
        noise = {}
        for balance in balances:
            density = self.hierarchy.name("rho", balance.species)
            for moment in self.wanted:
                square, conserved = balance.noise(moment)
                if square[0] > 0:
                    size, name = math.sqrt(square[0]), self.hierarchy.name(moment, balance.species)
                    stderr = float(error(square)) / (2 * size) or None
                    noise[name] = Noise(size, conserved, density, stderr)
        domain, derived = self.choice.record.domains[0], self._derived(balances)
        relations = self._relations(balances)
        space = self._space([*derived, *relations])
        used = {
            name for each in terms.values() for text in each for name in parse(text, space).fields
        }
        derived = {name: formula for name, formula in derived.items() if name in used}
        relations = {name: sum_ for name, sum_ in relations.items() if name in used}
        model = Model(
            equations,
            fields=self._space([*derived, *relations]),
            relations=relations,
            info={**self.info, stored.KEY: stored.to_json(self.choice.record, balances)},
            noise=noise,
            derived=derived,
            geometry=None if domain.is_plain else domain,
        )
        columns = [each for entries in draws.values() for each in entries.values()]
        return model, covariance(np.array(columns).T)

    def _derived(self, balances: Sequence[Balance]) -> dict[str, str]:
        formulas = {name: text for each in balances for name, text in each.derived.items()}
        return {POSITION: "position", **formulas}

    def _relations(self, balances: Sequence[Balance]) -> dict[str, dict[str, float]]:
        return {name: terms for each in balances for name, terms in each.relations.items()}

    def _space(self, derived: Collection[str]) -> Space:
        record = self.choice.record
        fields = [
            FieldSpec(self.hierarchy.name(moment, species), _RANKS[moment])
            for species in range(len(record.species))
            for moment in self.wanted
        ]
        fields += [FieldSpec(name, int(name == POSITION)) for name in derived]
        return Space(record.dimensions, tuple(fields))


def _merged(
    name: str, terms: Sequence[tuple[Term, np.ndarray]], space: Space
) -> dict[str, np.ndarray]:
    """Terms that an identity ties together become one, under its usual spelling."""
    span, usual = Span(), [f"lap({name})"]
    if space[name].rank == 1 and space.dimensions > 1:
        usual.append(f"grad(div({name}))")
        usual += [f"perp(lap({name}))"] if space.dimensions == 2 else []
    for term in (*(parse(text, space) for text in usual), *(term for term, _ in terms)):
        span.add(str(term), coordinates(term, space))
    merged: dict[str, np.ndarray] = {}
    for term, draws in terms:
        for text, weight in (span.express(coordinates(term, space)) or {}).items():
            merged[text] = merged.get(text, 0) + weight * draws
    return merged


def hierarchy_of(choice: Choice, asked: Collection[str] = ()) -> Hierarchy:
    """The moments that the density's law involves, and any others that were asked for."""
    record, law = choice.record, choice.rates
    moments = {"rho", *asked}
    if record.state == "velocity":
        moments.add("p")
    elif record.state == "heading" and (
        _uses(law, "heading") or _uses(law, "polarity") or "p" in asked
    ):
        moments |= {"p", "Q"} if record.dimensions > 1 else {"p"}
    elif _uses(law, "nematic"):
        moments.add("Q")
    kept = tuple(moment for moment in _RANKS if moment in moments)
    return Hierarchy(record.dimensions, record.species, kept, record.state == "velocity")


def step_bias(draws: np.ndarray) -> float:
    """By how much the trapezoid rule and Simpson's differ on this coefficient."""
    return float(2 * abs(draws[FINITE_STEP] - draws[0]))


def _uses(law: Mapping[Channel, Collection[Effect]], base: str) -> bool:
    return any(effect.base == base for effects in law.values() for effect in effects)


def _settle_axis(law: dict[Kind, dict[Effect, np.ndarray]], dimensions: int) -> None:
    """An axis may be forgotten within a frame. Its rate is then that of rotational diffusion."""
    measured = law.get("axis", {}).get(Effect("decay"))
    if measured is None or step_bias(measured) < 2 * MOST_STEP_BIAS * max(measured[0], 0):
        return
    if significance(measured) > SIGNIFICANT or error(measured) > abs(
        law["turn"][Effect("decay")][0]
    ):
        ratio = 2 * dimensions / (dimensions - 1)
        law["axis"] = {e: ratio * draws for e, draws in law["turn"].items() if e.base == "decay"}


def _find_temperature(
    balance: Balance,
    law: dict[Kind, dict[Effect, np.ndarray]],
    memory: StepMemory,
    choice: Choice,
) -> None:
    """Part the steps into a velocity, whose variance is the temperature, and plain diffusion.

    With x the velocity's complex rate times the interval, steps n frames apart have the covariance
    T Δ² ((1 - exp(-x)) / x)² exp((1 - n) x), and diffusion adds nothing from n = 2 on.
    """
    interval = choice.seen.interval * choice.record.stride
    x = (balance.typical("turn", "decay") - 1j * balance.typical("turn", "sideways")) * interval
    x = np.where(np.abs(x) < 1e-4, 1e-4, x)
    same, next_to = 2 * (x + np.expm1(-x)) / x**2, (np.expm1(-x) / x) ** 2
    apart = memory.means()[:, 0, list(LAGS).index(2)]
    balance.temperature = apart / (interval**2 * (next_to * np.exp(-x)).real)
    if (total := law.get("spread", {}).get(Effect("one"))) is not None:
        rest = total - balance.temperature * interval * (same / 2 + next_to).real
        law["spread"][Effect("one")] = rest
        if not choice.rates[Channel("spread", balance.species)] or not (
            rest[0] > max(SIGNIFICANT * error(rest), NEGLIGIBLE * total[0])
        ):
            del law["spread"]
