"""The state of a set of self-propelled particles."""

from dataclasses import dataclass, fields, replace

import numpy as np


@dataclass(frozen=True)
class Population:
    """The last axis of each array runs over particles, and a particle's index is its id.

    `position` has a row per axis. `heading` has one row of angles in the plane, and the
    components of a unit vector in one or three dimensions.
    """

    position: np.ndarray
    heading: np.ndarray
    speed: np.ndarray
    rotation: np.ndarray
    species: np.ndarray

    def __len__(self) -> int:
        return len(self.speed)

    @property
    def dimensions(self) -> int:
        return len(self.position)

    def moved(self, position: np.ndarray, heading: np.ndarray) -> "Population":
        return replace(self, position=position, heading=heading)

    def reversed(self, chosen: np.ndarray) -> "Population":
        """Turn the particles of a boolean mask about."""
        planar = self.dimensions == 2
        opposite = self.heading - np.copysign(np.pi, self.heading) if planar else -self.heading
        return self.moved(self.position, np.where(chosen, opposite, self.heading))

    def divided(self, daughters: np.ndarray) -> "Population":
        """Append `daughters[i]` exact copies of particle i."""
        everyone = np.arange(len(self))
        origin = np.concatenate([everyone, np.repeat(everyone, daughters)])
        return Population(*(getattr(self, field.name)[..., origin] for field in fields(self)))
