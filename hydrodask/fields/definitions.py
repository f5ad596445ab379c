"""Which fields a set of particles gives, and the weight that each particle adds to them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.fields.species import suffixes
from hydrodask.fields.spreading import unit_vectors
from hydrodask.storage.layout import ORIENTATIONS, VELOCITIES

_RANKS = {"rho": 0, "p": 1, "Q": 2, "j": 1, "v": 1}
_NOT_SCALARS = {*AXES, *VELOCITIES, *ORIENTATIONS, "theta", "id", "species"}


@dataclass(frozen=True)
class Recipe:
    """The fields asked for, for each species.

    With n the unit orientation and u the velocity, the kernel sums 1 for `rho`, n for `p`,
    d n n - I for `Q` in d dimensions, u for `j`, and a column's value for a field of its name.
    The velocity `v` is j / rho.
    """

    names: tuple[str, ...]
    dimensions: int
    species: tuple[str, ...]
    orientation: tuple[str, ...]

    @classmethod
    def choose(
        cls,
        asked: str | Sequence[str] | None,
        columns: Collection[str],
        dimensions: int,
        species: Sequence[str],
    ) -> "Recipe":
        orientation: tuple[str, ...] = ()
        if "theta" in columns and dimensions <= 2:
            orientation = ("theta",)
        elif set(ORIENTATIONS[:dimensions]) <= set(columns):
            orientation = ORIENTATIONS[:dimensions]
        if asked is None:
            asked = ("rho", "p" if orientation else "v")
        given = asked.split(",") if isinstance(asked, str) else asked
        names = tuple(dict.fromkeys(name.strip() for name in given))
        known = [*_RANKS, *sorted(set(columns) - _NOT_SCALARS)]
        for name in names or ("",):
            if name not in known:
                raise InputError(
                    f"These particles give the fields {', '.join(known)}, but not {name!r}. Choose "
                    "among them with --fields, or keep another column with --columns NAME=COLUMN."
                )
            if name in ("p", "Q") and not orientation:
                raise InputError(
                    f"The field {name} needs orientations, and these particles have none. Name "
                    "the column with --columns theta=COLUMN, or use --fields rho,v."
                )
        if "Q" in names and dimensions == 1:
            raise InputError("There is no nematic order Q in one dimension. Use --fields rho,p.")
        return cls(
            names, dimensions, suffixes(species if "species" in columns else ()), orientation
        )

    @property
    def sums(self) -> tuple[str, ...]:
        """The kernel sums behind the fields, density first."""
        return tuple(dict.fromkeys(["rho", *("j" if name == "v" else name for name in self.names)]))

    @cached_property
    def channels(self) -> list[tuple[str, tuple[int, ...]]]:
        """Each sum's components; of a symmetric tensor, only those on or above the diagonal."""
        axes = range(self.dimensions)
        return [
            (name, component)
            for name in self.sums
            for component in combinations_with_replacement(axes, rank_of(name))
        ]

    @property
    def columns(self) -> tuple[str, ...]:
        """What must be read, besides what the tracks need for velocities."""
        oriented = self.orientation if {"p", "Q"} & set(self.names) else ()
        scalars = [name for name in self.names if name not in _RANKS]
        species = ["species"] if len(self.species) > 1 else []
        return (*AXES[: self.dimensions], *oriented, *scalars, *species)

    def weights(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Shaped (channel, particle). NaN where a particle's value is unknown."""
        weights = np.empty((len(self.channels), len(columns["x"])))
        heading = self._heading(columns) if {"p", "Q"} & set(self.names) else weights[:0]
        for row, (name, component) in zip(weights, self.channels, strict=True):
            if name == "rho":
                row[:] = 1
            elif name == "p":
                row[:] = heading[component[0]]
            elif name == "Q":
                i, j = component
                row[:] = self.dimensions * heading[i] * heading[j] - (i == j)
            else:
                row[:] = columns[VELOCITIES[component[0]] if name == "j" else name]
        return weights

    def _heading(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        if self.orientation == ("theta",):
            heading = np.empty((2, len(columns["theta"])))
            unit_vectors(columns["theta"], heading[0], heading[1])
            return heading
        heading = np.array([columns[name] for name in self.orientation], dtype=float)
        with np.errstate(invalid="ignore"):
            return heading / np.sqrt(np.einsum("ij,ij->j", heading, heading))


def rank_of(name: str) -> int:
    return _RANKS.get(name, 0)
