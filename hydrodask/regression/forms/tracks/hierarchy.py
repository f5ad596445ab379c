"""From a particle's law to equations for the sums rho, p and Q, or rho and j, in the mean field.

Each particle sees the mean of its neighbours. In d dimensions, with headings n, the sums are
rho = Σ 1, p = Σ n and Q = Σ (d n n - I). Moments beyond Q are taken to be isotropic here, and
`closure` adds what they do once they have relaxed.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hydrodask.regression.forms.tracks.effects import Effect, Kind

POSITION = "r"


class Part(NamedTuple):
    """A term in the equation of `field`. In its `text`, # stands for the species' `own` moment."""

    field: str
    text: str
    own: str


Terms = dict[Part, np.ndarray]


@dataclass(frozen=True)
class Hierarchy:
    """The `moments` that are kept, from "rho", "p" and "Q". With a velocity, j stands for p."""

    dimensions: int
    species: tuple[str, ...]
    moments: tuple[str, ...]
    inertial: bool = False

    def name(self, moment: str, species: int) -> str:
        return ("j" if self.inertial and moment == "p" else moment) + self.species[species]

    def carry(self, law: Mapping[Kind, Mapping[Effect, np.ndarray]]) -> Terms:
        """The channel "axis" gives the decay of Q, and its turning if there is no "turn"."""
        terms: Terms = {}
        for kind, rates in law.items():
            for effect, draws in rates.items():
                if kind == "axis" and "turn" in law and effect.base != "decay":
                    continue
                for weight, term in self.terms_of(kind, effect):
                    if {term.field, term.own} <= set(self.moments):
                        add(terms, term, weight * draws)
        return terms

    def terms_of(self, kind: Kind, effect: Effect) -> Iterator[tuple[float, Part]]:
        d, own = self.dimensions, self.factor(effect) + "#"
        axis = "xyz"[effect.axis]
        if kind in ("spread", "growth"):
            spread = f"d{axis}(d{axis}({own}))" if effect.base == "along" else f"lap({own})"
            text = own if kind == "growth" else spread
            yield from ((1, Part(moment, text, moment)) for moment in self.moments)
        elif effect.base == "heading":
            yield -1, Part("rho", f"div({own})", "p")
            yield -1 / d, Part("p", f"grad({own})", "rho")
            yield -1 / d, Part("p", f"div({own})", "Q")
            yield -2 * d / (d + 2), Part("Q", f"traceless(grad({own}))", "p")
        elif effect.base == "decay":
            moment = "p" if kind == "turn" else "Q"
            yield -1, Part(moment, own, moment)
        elif effect.base == "sideways":
            turned = self.factor(effect) + "perp(#)"
            yield from ((1, Part("p", turned, "p")), (2, Part("Q", turned, "Q")))
        elif effect.base == "nematic":
            order, factor = self.name("Q", effect.source), self.factor(effect)
            yield d / (d + 2), Part("p", f"{factor}dot({order},#)", "p")
            yield 2 * d / (d + 2), Part("Q", f"{own}*{order}", "rho")
            if d == 3:
                yield 2 * d / (d + 4), Part("Q", f"{factor}traceless(dot({order},#))", "Q")
        else:
            for weight, vector in self._vectors(effect):
                terms = self._drift if kind == "step" else self._torque
                yield from ((weight * part, term) for part, term in terms(effect, vector))

    def factor(self, effect: Effect) -> str:
        """The scalars in front of the base, each with its sign of multiplication."""
        density = [self.name("rho", effect.source)] * effect.power
        return "".join(f"{text}*" for text in (*density, effect.profile) if text)

    def _drift(self, effect: Effect, vector: str) -> Iterator[tuple[float, Part]]:
        factor = self.factor(effect)
        for moment in self.moments:
            flux = f"#*{vector}" if moment == "rho" else f"outer({vector},#)"
            along = vector in ("ex", "ey", "ez")
            text = f"d{vector[1]}({factor}#)" if along else f"div({factor}{flux})"
            yield -1, Part(moment, text, moment)

    def _torque(self, effect: Effect, vector: str) -> Iterator[tuple[float, Part]]:
        d, factor = self.dimensions, self.factor(effect)
        yield 1 if self.inertial or d == 1 else 1 - 1 / d, Part("p", f"{factor}#*{vector}", "rho")
        yield -1 / d, Part("p", f"{factor}dot(#,{vector})", "Q")
        yield 2 * d * d / (d + 2), Part("Q", f"{factor}traceless(outer({vector},#))", "p")

    def _vectors(self, effect: Effect) -> list[tuple[float, str]]:
        if effect.base == "position":
            shifts = [(-c, "e" + name) for c, name in zip(effect.centre, "xyz", strict=False) if c]
            return [(1, POSITION), *shifts]
        vector = {
            "along": "e" + "xyz"[effect.axis],
            "gradient": f"grad({self.name('rho', effect.source)})",
            "polarity": self.name("p", effect.source),
        }
        return [(1, vector[effect.base])]


def add(terms: Terms, term: Part, draws: np.ndarray) -> None:
    terms[term] = terms.get(term, 0) + draws
