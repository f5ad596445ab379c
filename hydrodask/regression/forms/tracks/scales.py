"""The rates that set the scales of a species' field equations, and what is small beside them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hydrodask.regression.forms.tracks.effects import Channel, Effect, Kind
from hydrodask.regression.forms.tracks.rows import Rates
from hydrodask.regression.forms.tracks.survey import Survey
from hydrodask.regression.forms.tracks.tracks import evaluate_profile

# An effect that changes the rates of the fields by less than this share is left out.
NEGLIGIBLE = 0.03
# Lost and found tracks mimic growth that depends on the density, at up to this share of turnover.
_TRACKING_NOISE = 0.2


@dataclass(frozen=True)
class Scales:
    """`rate` is how fast a heading or a velocity changes, by decay and rotation together.

    `state` is its length: 1 for a heading, and the speed for a velocity.
    """

    seen: Survey
    speed: float
    rate: float
    diffusivity: float
    state: float

    @classmethod
    def of(cls, law: Mapping[Channel, Rates], species: int, seen: Survey) -> "Scales":
        def typical(kind: Kind, base: str) -> float:
            rates = law.get(Channel(kind, species), {})
            return sum(c * magnitude(e, seen) for e, c in rates.items() if e.base == base)

        turning: Kind = "turn" if Channel("turn", species) in law else "axis"
        rate = math.hypot(typical(turning, "decay"), typical(turning, "sideways"))
        speed, state = abs(typical("step", "heading")), 1.0
        if Channel("step", species) not in law:
            speed = state = math.sqrt(2 * len(seen.bounded) * seen.diffusivity / seen.interval)
        spread = abs(typical("spread", "one")) if Channel("spread", species) in law else None
        diffusivity = seen.diffusivity if spread is None else spread
        return cls(seen, speed, rate, diffusivity + abs(typical("step", "gradient")), state)

    @property
    def wavenumber(self) -> float:
        """That of the longest wave."""
        return 2 * math.pi / self.seen.extent

    @property
    def transport(self) -> float:
        """The diffusivity with which the longest wave relaxes."""
        rate = max(self.rate, self.speed * self.wavenumber)
        return self.diffusivity + (self.speed**2 / (len(self.seen.bounded) * rate) if rate else 0)

    def matters(self, kind: Kind, effect: Effect, coefficient: float) -> bool:
        """Whether the effect, in a pattern of full contrast, is felt beside the others."""
        size = abs(coefficient) * magnitude(effect, self.seen)
        if kind == "growth":
            return not effect.degree or size > _TRACKING_NOISE * self.seen.turnover
        if effect.base == "gradient":
            size *= self.wavenumber
        if kind == "spread":
            # Swimming outruns diffusion on all but short waves, so the comparison is made there.
            swimming = min(self.transport, self.speed * self.seen.spacing * math.pi)
            beside = max(self.diffusivity, swimming)
            return size > NEGLIGIBLE * (swimming if effect == Effect("one") else beside)
        drifts = effect.base in ("along", "position", "gradient")
        if kind == "step":
            slowest = self.transport * self.wavenumber
            return size > NEGLIGIBLE * (slowest if drifts else max(self.speed, slowest))
        if drifts and self.speed:
            return size > NEGLIGIBLE * self.speed * self.wavenumber * self.state
        return size > NEGLIGIBLE * self.rate


def magnitude(effect: Effect, seen: Survey) -> float:
    """The typical size of an effect, if the neighbours are at their usual density and aligned."""
    size = np.full(seen.places.shape[1], seen.density[effect.source] ** effect.degree)
    if effect.base == "position":
        size *= np.linalg.norm(seen.places - seen.places.mean(axis=1, keepdims=True), axis=0)
    if effect.profile:
        size *= evaluate_profile(effect.profile, seen.places)
    return float(np.sqrt(np.mean(size**2)))
