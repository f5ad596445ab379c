"""The terms of a particle's law, and their values at observations.

A law has a channel for each thing that is measured along a track:

    step    dx/dt        = Σ c S B
    turn    dn/dt        = Σ c S B, where a vector W turns a heading as (I - n n) W
    axis    d(n n)/dt    the same turning, seen without regard to head and tail
    spread  D            = Σ c S, the diffusivity that the steps leave over
    growth  births - deaths, per particle and time = Σ c S

B is an effect's base, and S its scalar factor.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from hydrodask.regression.forms.tracks.tracks import Tracks, index_pairs

Kind = Literal["step", "turn", "axis", "spread", "growth"]

NEIGHBOUR_BASES = ("gradient", "polarity", "nematic")


class Channel(NamedTuple):
    kind: Kind
    species: int


@dataclass(frozen=True)
class Effect:
    """A base, times the others' density to some `power`, times a `profile` in x, y and z.

    The bases are "one"; the particle's "heading"; "sideways", which is that turned left by a right
    angle; "decay" of the state; the unit vector "along" an `axis`; the "position" from `centre`;
    and the "gradient" of the density, the "polarity" and the "nematic" order of the others. Those
    are the particles of species `source`, summed with a kernel of this `width`.
    """

    base: str
    power: int = 0
    profile: str = ""
    source: int = 0
    width: float = 0.0
    axis: int = 0
    centre: tuple[float, ...] = ()

    @property
    def degree(self) -> int:
        """How many factors the neighbours supply."""
        return self.power + (self.base in NEIGHBOUR_BASES)

    @property
    def is_constant(self) -> bool:
        """Whether it is the same wherever the particle is, and whoever is near."""
        return not (self.degree or self.profile or self.base == "position")

    @property
    def is_uniform(self) -> bool:
        """Whether it is a component of one vector that is the same for all particles."""
        return self.base == "along" and self.is_constant

    def at_width(self, width: float) -> "Effect":
        return replace(self, width=width) if self.degree else self


class Places:
    """Some observations of a piece. With `earlier`, they see the fields of an earlier frame."""

    def __init__(self, tracks: Tracks, index: np.ndarray, kind: Kind, earlier: int = 0) -> None:
        self.tracks, self.index, self.kind, self.earlier = tracks, index, kind, earlier
        self._known: dict[object, np.ndarray] = {}

    @property
    def components(self) -> int:
        dimensions = self.tracks.record.dimensions
        return {"axis": len(index_pairs(dimensions)), "growth": 1}.get(self.kind, dimensions)

    @cached_property
    def heading(self) -> np.ndarray:
        return self.tracks.heading.take(self.index, axis=1)

    @cached_property
    def unbiased(self) -> np.ndarray:
        """The heading, lengthened by what its error takes from its mean."""
        return self.heading * self.tracks.record.gain

    @cached_property
    def state(self) -> np.ndarray:
        """What the channels "turn" and "axis" follow."""
        if self.kind != "axis":
            return self.unbiased
        pairs = index_pairs(len(self.heading))
        identity = np.array([[i == j] for i, j in pairs]) / len(self.heading)
        return self._change_of_axis(self.heading) / 2 - identity

    def value(self, effect: Effect) -> np.ndarray:
        """Shaped (component, observation), or able to broadcast to that."""
        base = self.base(effect)
        if effect.power:
            density = self.field("density", effect)
            for _ in range(effect.power):
                base = base * density
        if effect.profile:
            if effect.profile not in self._known:
                self._known[effect.profile] = self.tracks.profile(effect.profile)[self.index]
            base = base * self._known[effect.profile]
        return base

    def base(self, effect: Effect) -> np.ndarray:
        neighbours = (effect.source, effect.width) if effect.base in NEIGHBOUR_BASES else ()
        key = (effect.base, effect.axis, *neighbours)
        if key not in self._known:
            self._known[key] = self._base(effect)
        return self._known[key]

    def field(self, name: str, effect: Effect) -> np.ndarray:
        key = ("field", name, effect.source, effect.width)
        if key not in self._known:
            values = self.tracks.field(name, effect.source, effect.width, self.earlier)
            self._known[key] = values.take(self.index, axis=1)
        return self._known[key]

    def _base(self, effect: Effect) -> np.ndarray:
        if effect.base == "one":
            return np.ones((1, 1))
        if effect.base == "decay":
            return -self.state
        vector = self._vector(effect)
        if self.kind not in ("turn", "axis"):
            return vector
        # On a line a heading can only flip, and W then biases the flips.
        if self.tracks.record.state != "velocity" and len(vector) > 1:
            along, d = self.heading * np.sum(self.heading * vector, axis=0), len(vector)
            if (gain := self.tracks.record.gain) != 1:
                # Small errors take from n n - I/d this power of what they take from n.
                along = (along - vector / d) * gain ** (2 * d / (d - 1)) + vector / d
            vector = vector - along
        return vector if self.kind == "turn" else self._change_of_axis(vector)

    def _vector(self, effect: Effect) -> np.ndarray:
        dimensions = self.tracks.record.dimensions
        if effect.base == "heading":
            return self.unbiased
        if effect.base == "sideways":
            return np.array([-self.unbiased[1], self.unbiased[0]])
        if effect.base == "along":
            return np.eye(dimensions)[:, [effect.axis]]
        if effect.base == "position":
            return self.tracks.position.take(self.index, axis=1) - np.array(effect.centre)[:, None]
        values = self.field(effect.base, effect)
        if effect.base != "nematic":
            return values
        product = np.zeros(self.heading.shape)
        for (i, j), component in zip(index_pairs(dimensions), values, strict=True):
            product[i] += component * self.heading[j]
            if i != j:
                product[j] += component * self.heading[i]
        return product

    def _change_of_axis(self, turn: np.ndarray) -> np.ndarray:
        """d(n n)/dt. A component off the diagonal stands for two, and is weighted so."""
        n = self.heading
        return np.array(
            [
                (n[i] * turn[j] + n[j] * turn[i]) * (1 if i == j else math.sqrt(2))
                for i, j in index_pairs(len(n))
            ]
        )
