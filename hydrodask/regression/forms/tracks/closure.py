"""One species' field equations: its moments, what ends their hierarchy, and their noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hydrodask.estimates.estimate import Unsuited
from hydrodask.regression.forms.tracks.effects import Effect, Kind
from hydrodask.regression.forms.tracks.hierarchy import Hierarchy, Part, Terms, add
from hydrodask.regression.forms.tracks.scales import NEGLIGIBLE, magnitude
from hydrodask.regression.forms.tracks.survey import Survey
from hydrodask.regression.forms.tracks.tally import exact

SpeciesLaw = Mapping[Kind, Mapping[Effect, np.ndarray]]

# The law is claimed for waves on which what it leaves out stays below this share of what it keeps.
_LEFT_OUT = 0.1
# A term that needs a positive speed fades out below the free speed over this.
_FADING = 5
# By dimension, the weight of the third moment's effect on Q. In space it is a mean over directions.
_BY_SWIMMING = {2: 1 / 4, 3: 1 / 5}
# By dimension, for uniaxial order: the weight of alignment's effect when order is weak, that when
# it is full, and the share of their ratio that joins the two at the onset of order.
_SATURATION = {
    "polarity": {2: (3 / 2, 1.0, 1 / 3), 3: (72 / 35, 6 / 5, 1 / 3)},
    "nematic": {2: (1.0, 1 / 2, 1 / 2), 3: (48 / 49, 12 / 35, 1 / 2)},
}


@dataclass
class Balance:
    """`terms` grows as the closure is built. Those that are `slight` change nothing measurable.

    `squares` is the mean square of each recorded field, whose kernel has the width `sigma`.
    `wavenumber` is the largest for which the equations are claimed. `relations` must be solved at
    every step, and are used only if the domain is `solvable` by modes.
    """

    hierarchy: Hierarchy
    species: int
    law: SpeciesLaw
    seen: Survey
    sigma: float
    squares: Mapping[str, float]
    solvable: bool = False
    temperature: np.ndarray | None = None
    terms: Terms = field(default_factory=dict)
    slight: set[Part] = field(default_factory=set)
    derived: dict[str, str] = field(default_factory=dict)
    relations: dict[str, dict[str, float]] = field(default_factory=dict)
    wavenumber: float = math.inf

    def build(self, wanted: tuple[str, ...]) -> None:
        """Moments that are not `wanted` are taken to follow the others at once."""
        self.terms = self.hierarchy.carry(self.law)
        if self.temperature is not None:
            add(self.terms, Part("rho", "div(#)", "p"), exact(-1))
            add(self.terms, Part("p", "grad(#)", "rho"), -self.temperature)
        self._add_ranges()
        if "Q" in wanted:
            self._add_higher_moments()
        for moment in reversed(self.hierarchy.moments):
            if moment not in wanted:
                self._eliminate(moment)
        if speed := self._speed[0]:
            # The first moment left out is driven at speed k / 2, and feeds back at that again.
            order = len(wanted)
            rates = [abs(self._relaxation(max(each, 1))[0]) for each in (order - 1, order)]
            self._claim(2 * math.sqrt(_LEFT_OUT * (order + 1) * math.prod(rates)) / speed)

    def noise(self, moment: str) -> tuple[np.ndarray, bool]:
        """The square of the amplitude of the counting noise, and whether it is conserved.

        An equation has one noise. The density takes the one that is stronger on the claimed waves.
        """
        d = self.hierarchy.dimensions
        if moment == "rho":
            diffusion = 2 * self.typical("spread", "one")
            if "p" in self.hierarchy.moments and not any(term.field == "p" for term in self.terms):
                diffusion = diffusion + 2 * self._speed**2 * _inverse(self._relaxation(1)) / d
            turnover = self.seen.turnover if self.law.get("growth") else 0
            if turnover > diffusion[0] * min(self.wavenumber, 1 / self.sigma) ** 2 / 2:
                return exact(turnover), False
            return diffusion, True
        if moment == "Q":
            return 2 * self.typical("axis", "decay") * d / (d + 2), False
        variance = 1 / d if self.temperature is None else self.temperature
        return 2 * self.typical("turn", "decay") * variance, False

    def typical(self, kind: Kind, base: str) -> np.ndarray:
        """A rate at the usual density, without what varies from place to place."""
        rates = self.law.get(kind, {}).items()
        parts = (c * magnitude(e, self.seen) for e, c in rates if e.base == base and not e.profile)
        return sum(parts, exact(0))

    @property
    def _turning(self) -> Kind:
        return "turn" if "turn" in self.law else "axis"

    @property
    def _speed(self) -> np.ndarray:
        if self.temperature is not None:
            return np.sqrt(np.abs(self.temperature) * self.hierarchy.dimensions)
        return np.abs(self.typical("step", "heading"))

    @property
    def _weight_of_order(self) -> float:
        """How much of an error in Q reaches p on the claimed waves. Q counts whole if it orders."""
        bases = {effect.base for effect in self.law.get(self._turning, {})}
        rates = abs(self._relaxation(1)[0] * self._relaxation(2)[0])
        if bases & _SATURATION.keys() or not rates:
            return 1.0
        return min((self._speed[0] * self.wavenumber / 2) ** 2 / rates, 1.0)

    def _claim(self, wavenumber: float) -> None:
        self.wavenumber = min(self.wavenumber, wavenumber)

    def _relaxation(self, order: int) -> np.ndarray:
        """The complex rate of a moment. Beyond Q it is that of diffusion with tumbles or flips."""
        first, second = self.typical("turn", "decay"), self.typical("axis", "decay")
        one, two, this = (n * (n + self.hierarchy.dimensions - 2) for n in (1, 2, order))
        if order == 1:
            decay = first
        elif "axis" not in self.law:
            decay = order * first
        elif order % 2 == 0:
            decay = second * this / two
        elif second[0] >= first[0]:
            decay = first + (second - first) * (this - one) / (two - one)
        else:
            decay = first + second * (this - one) / two
        return decay - 1j * order * self.typical(self._turning, "sideways")

    def _add_ranges(self) -> None:
        """A kernel of width R sees F + (R²/2) ΔF. That is what stops an instability on short waves.

        Where the interaction damps waves instead, the correction would make short ones grow. It is
        left out there. Only the leading term gets it, so the equations are claimed for long waves.
        """
        name, species = self.hierarchy.name, self.species
        rho, p, order = (name(moment, species) for moment in ("rho", "p", "Q"))
        d = self.hierarchy.dimensions
        swims = self.law.get("step", {}).get(Effect("heading"), exact(0))[0]
        aligns = 1 if self.hierarchy.inertial or d == 1 else 1 - 1 / d
        # The weight and the term, and the sign of the rate with which it amplifies waves.
        known: dict[tuple[Kind, str], tuple[float, Part, float]] = {
            ("step", "heading"): (-1 / d, Part("p", f"grad(#*lap({rho}))", "rho"), -swims),
            ("step", "gradient"): (-1, Part("rho", f"div(#*grad(lap({rho})))", "rho"), 1),
            ("turn", "polarity"): (aligns, Part("p", f"#*lap({p})", "rho"), 1),
            ("turn", "gradient"): (aligns, Part("p", f"#*grad(lap({rho}))", "rho"), swims or 1),
            (self._turning, "nematic"): (2 * d / (d + 2), Part("Q", f"#*lap({order})", "rho"), 1),
            ("growth", "one"): (1, Part("rho", f"#*lap({rho})", "rho"), 1),
        }
        for kind, rates in self.law.items():
            if kind == "axis" and self._turning != "axis":
                continue
            for base, width in {(e.base, e.width): None for e in rates if e.degree}:
                slope = exact(0)
                for effect, draws in rates.items():
                    if (effect.base, effect.source) == (base, species) and effect.degree:
                        times = effect.power if effect.degree == effect.power else 1
                        slope += times * draws * self.seen.density[species] ** (effect.degree - 1)
                weight, term, sign = known.get((kind, base), (0, None, 0))
                amplifies = sign * slope[0] > 0
                kept = amplifies and (width / self.sigma) ** 2 / 2 > NEGLIGIBLE
                if kept and base == "heading" and self.solvable:
                    self._add_sensed_speed(slope, width)
                    continue
                wavenumber = math.sqrt(2 * _LEFT_OUT) / width
                self._claim(wavenumber)
                if term is None or term.field not in self.hierarchy.moments or not slope[0]:
                    continue
                if base == "heading" and swims:
                    term = term._replace(text=term.text.replace("#", self._moving_density(swims)))
                added = {term: weight * slope * width**2 / 2}
                if base == "heading":
                    # This damps what the expansion gets wrong, and is negligible on claimed waves.
                    rate = max(abs(self._relaxation(1)[0]), self._speed[0] * wavenumber)
                    added[Part("p", "lap(lap(#))", "p")] = exact(-NEGLIGIBLE * rate / wavenumber**4)
                for part, draws in added.items():
                    add(self.terms, part, draws)
                self.slight |= set() if kept else set(added)

    def _add_sensed_speed(self, slope: np.ndarray, width: float) -> None:
        """The speed follows the sensed density rho + s = rho / (1 - (R²/2) Δ).

        Unlike the series in Δ, that is bounded on short waves, so it holds at the edge of a jam.
        """
        rho = self.hierarchy.name("rho", self.species)
        excess = "s" + self.hierarchy.species[self.species]
        # The search finds a range to about a tenth, so more digits would mislead.
        reach = float(f"{width**2 / 2:.2g}")
        self.relations[excess] = {f"lap({rho})": reach, f"lap({excess})": reach}
        add(self.terms, Part("rho", f"div({excess}*#)", "p"), -slope)
        add(self.terms, Part("p", f"grad({excess}*#)", "rho"), -slope / self.hierarchy.dimensions)
        # It differs from a Gaussian by half the square of (kR)²/2.
        self._claim((8 * _LEFT_OUT) ** 0.25 / width)

    def _moving_density(self, free_speed: float) -> str:
        """The density, faded out as the speed nears zero, where the range's term changes sides."""
        rho = self.hierarchy.name("rho", self.species)
        slowing = "".join(
            f"{draws[0] / free_speed:+.3g}*{self.hierarchy.factor(effect)[:-1]}"
            for effect, draws in self.law["step"].items()
            if effect.base == "heading" and effect.power
        )
        name = "h" + self.hierarchy.species[self.species]
        self.derived[name] = f"max({rho},0)*min(max({_FADING}*(1{slowing}),0),1)"
        return name

    def _add_higher_moments(self) -> None:
        """What the third and fourth moments do to Q, once they have relaxed.

        With alignment that is -c F² Q while the order F is weak. But no moment exceeds the density,
        so c becomes a / (rho + b), which also holds when all particles point the same way.
        """
        d, name = self.hierarchy.dimensions, self.hierarchy.name
        third = self._relaxation(3)
        # Where swimming carries a moment off faster than it decays, that sets its lifetime.
        escape = np.hypot(third.real, self._speed / (2 * self.sigma))
        third = _inverse(third + (escape - third.real) / 2)
        self._add_to_order("lap(#)", _BY_SWIMMING[d] * self._speed**2 * third, self.sigma**-2)
        # Diffusion damps the short waves of rho and p. In Q it then need only count on long ones.
        spreading, felt = Part("Q", "lap(#)", "Q"), NEGLIGIBLE * abs(self._relaxation(2)[0])
        if (
            self._speed[0]
            and self.law.get("spread")
            and self.terms[spreading][0] * self.wavenumber**2 * self._weight_of_order < felt
        ):
            self.slight.add(spreading)
        for effect, draws in self.law.get(self._turning, {}).items():
            if effect.base not in _SATURATION or effect.power or draws[0] <= 0:
                continue
            polar, (weak, full, share) = effect.base == "polarity", _SATURATION[effect.base][d]
            lifetime = third if polar else _inverse(self._relaxation(4))
            offset = share * full / (weak * draws[0] * lifetime[0]) if lifetime[0] else 0.0
            offset = max(offset, _LEFT_OUT * self.seen.density[effect.source])
            order, density = (name(m, effect.source) for m in ("p" if polar else "Q", "rho"))
            suffixes = self.hierarchy.species[self.species] + self.hierarchy.species[effect.source]
            dilution = ("w" if polar else "u") + suffixes
            self.derived[dilution] = f"1/(max({density},0)+{offset:.3g})"
            text = f"{dilution}*{'dot' if polar else 'ddot'}({order},{order})*#"
            size = self.squares.get(order, 0.0) / (self.seen.density[effect.source] + offset)
            self._add_to_order(text, -full * draws, size)
            if polar and Part("Q", text, "Q") not in self.slight:
                self._carry_order(dilution, order)

    def _carry_order(self, dilution: str, p: str) -> None:
        """Swimming moves the third moment too. Without that, a flock outruns its own sound."""
        fluxes = {
            f"div({{}}outer({p},#))": -1 / 3,
            f"traceless(grad({{}}dot(#,{p})))": 4 / (3 * (self.hierarchy.dimensions + 2)),
            f"traceless(div({{}}outer(#,{p})))": -2 / 3,
        }
        for effect, speed in self.law.get("step", {}).items():
            for text, weight in fluxes.items() if effect.base == "heading" else ():
                factors = f"{self.hierarchy.factor(effect)}{dilution}*"
                add(self.terms, Part("Q", text.format(factors), "Q"), weight * speed)

    def _add_to_order(self, text: str, draws: np.ndarray, size: float) -> None:
        term, felt = Part("Q", text, "Q"), NEGLIGIBLE * abs(self._relaxation(2)[0])
        if term not in self.terms and abs(draws[0]) * size <= felt:
            self.slight.add(term)
        add(self.terms, term, draws)

    def _eliminate(self, moment: str) -> None:
        """Put the moment's steady value in its place: its sources, over its rate of relaxation."""
        name = self.hierarchy.name(moment, self.species)
        rate = self._relaxation(self.hierarchy.moments.index(moment))
        used = any(term.own == moment != term.field for term in self.terms)
        bases = {effect.base for rates in self.law.values() for effect in rates}
        if {"p": "polarity", "Q": "nematic"}[moment] in bases or (used and rate[0].real <= 0):
            raise Unsuited(
                f"These particles have no closed law without the field {name}, which does not "
                "simply follow the others. Add it to --fields, or leave that option out."
            )
        sources = {
            term: draws
            for term, draws in self.terms.items()
            if term.field == moment != term.own and term not in self.slight
        }
        terms = {term: draws for term, draws in self.terms.items() if term.field != moment}
        self.terms = {term: draws for term, draws in terms.items() if term.own != moment}
        for term, draws in terms.items():
            for source, strength in sources.items() if term.own == moment else ():
                for text, part in (("{}", (1 / rate).real), ("perp({})", (1 / rate).imag)):
                    if part[0]:
                        inner = term.text.replace("#", text.format(source.text))
                        add(
                            self.terms, Part(term.field, inner, source.own), draws * strength * part
                        )


def _inverse(rate: np.ndarray) -> np.ndarray:
    return (1 / rate).real if rate[0] else exact(0)
