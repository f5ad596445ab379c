"""What particle and field datasets hold, in memory and in a store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import Bounds, Domain

PARTICLES_FORMAT = "hydrodask-particles"
FIELDS_FORMAT = "hydrodask-fields"
STORE_VERSION = 1

VELOCITIES = ("vx", "vy", "vz")
# A unit vector in any dimension. In the plane, the angle `theta` stands in for it.
ORIENTATIONS = ("nx", "ny", "nz")
COMPONENT_DIMS = ("component", "component2")


@dataclass(frozen=True)
class FrameBatch:
    """Consecutive whole frames of particles.

    `time`, `frame` (the source's own numbering) and `count` have one entry per frame. Each column
    has one entry per observation, sorted by frame. Columns are `x`, `y`, `z`; and, where known,
    `id` (int64, negative for none), `theta` (radians, anticlockwise from x), `nx`.., `vx`..,
    `species` (an index into the metadata's names) and any other per-particle number.
    """

    time: np.ndarray
    frame: np.ndarray
    count: np.ndarray
    columns: Mapping[str, np.ndarray]

    @property
    def offsets(self) -> np.ndarray:
        """Frame i is observations offsets[i]:offsets[i + 1]."""
        return np.concatenate([[0], np.cumsum(self.count)]).astype(np.int64)


@dataclass
class ParticleMetadata:
    """What a source knows besides its frames. A reader may add to it while it streams.

    Without `bounds` the store takes the extent of the positions. A time unit of "frame" or "step"
    means that the source gave no physical time; an empty unit means that it is unknown.
    """

    dimensions: int
    bounds: Bounds | None = None
    boundaries: tuple[str, ...] | None = None
    length_unit: str = ""
    time_unit: str = ""
    species: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    provenance: dict[str, Any] = field(default_factory=dict)


def field_dataset(
    arrays: Mapping[str, Any],
    *,
    time: np.ndarray,
    nodes: Sequence[np.ndarray],
    domain: Domain,
    attrs: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Label NumPy or Dask arrays shaped (time, *components, *grid) as a dataset of fields."""
    variables = {}
    coords: dict[str, Any] = {"time": np.asarray(time, dtype=float)}
    coords.update(zip(domain.axes, nodes, strict=True))
    for name, array in arrays.items():
        components = COMPONENT_DIMS[: array.ndim - 1 - domain.dimensions]
        variables[name] = (("time", *components, *domain.axes), array)
        coords.update({dim: np.array(domain.axes, dtype=object) for dim in components})
    header = {"format": FIELDS_FORMAT, "version": STORE_VERSION, **domain.to_attrs()}
    return xr.Dataset(variables, coords, {**(attrs or {}), **header})


def field_ranks(fields: xr.Dataset) -> dict[str, int]:
    """The tensor rank of each field that equations may use."""
    return {
        str(name): sum(dim in COMPONENT_DIMS for dim in variable.dims)
        for name, variable in fields.data_vars.items()
        if not variable.attrs.get("auxiliary")
    }
