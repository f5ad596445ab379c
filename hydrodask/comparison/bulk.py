"""A run without the layer in which particles gather at its walls.

Swimmers pile up on a wall, in a layer thinner than any kernel. No law of the bulk says how they
enter and leave it, so its edge is treated as an open side, whose values the recording gives.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from hydrodask.comparison.view import EDGE_SIGMAS
from hydrodask.domain import Domain
from hydrodask.estimates.frames import Arrays, Frames
from hydrodask.geometry.arenas import Disc, Polygon
from hydrodask.geometry.sides import OPEN, Side

# Particles gather at a wall if the layer holds this many times the density of the rest.
_GATHERED = 1.5
# A model is not judged on less than this share of the arena.
_LEAST_BULK = 0.25
_LATE_FRAMES = 4


@dataclass(frozen=True)
class Bulk(Frames):
    whole: Frames
    inner: Domain

    @property
    def sigma(self) -> float | None:  # type: ignore[override]
        return self.whole.sigma

    @property
    def time(self) -> np.ndarray:
        return self.whole.time

    @property
    def domain(self) -> Domain:
        return self.inner

    @property
    def nodes(self) -> tuple[np.ndarray, ...]:
        return self.whole.nodes

    @property
    def ranks(self) -> dict[str, int]:
        return self.whole.ranks

    @property
    def densities(self) -> tuple[str, ...]:
        return self.whole.densities

    @property
    def attrs(self) -> dict[str, Any]:
        return self.whole.attrs

    def read(self, start: int, stop: int, names: Sequence[str] | None = None) -> Arrays:
        return self.whole.read(start, stop, names)

    def read_pair(self, first: int, last: int) -> tuple[Arrays, Arrays]:
        return self.whole.read_pair(first, last)

    @property
    def identity(self) -> str:
        return self.whole.identity


def bulk_of(frames: Frames) -> Frames:
    """The run itself, unless its particles gather at a wall."""
    domain, names = frames.domain, frames.densities
    if not (frames.sigma and names and domain.dimensions > 1 and domain.is_closed):
        return frames
    if domain.arena is None and all(domain.periodic[:2]):
        return frames
    reach = EDGE_SIGMAS * frames.sigma
    # Along a periodic axis the region is drawn too long, so that no layer is cut from its ends.
    (left, right), (bottom, top) = (
        (lower - 2 * reach * wraps, upper + 2 * reach * wraps)
        for (lower, upper), wraps in zip(domain.bounds[:2], domain.periodic, strict=False)
    )
    region = domain.arena.shape if domain.arena else shapely.box(left, bottom, right, top)
    shape = region.buffer(-reach)
    if shape.area < _LEAST_BULK * region.area:
        return frames
    arena = domain.arena
    shrunk = (
        replace(arena, radius=arena.radius - reach)
        if isinstance(arena, Disc)
        else Polygon.of(shape)
    )
    inner = domain.with_arena(shrunk, Side(OPEN))
    late = np.linspace(len(frames.time) // 2, len(frames.time) - 1, _LATE_FRAMES).astype(int)
    density = sum(each[0] for at in late for each in frames.read(at, at + 1, names).values())
    known = domain.inside(frames.nodes) & np.isfinite(density)
    within = inner.inside(frames.nodes)
    layer, rest = (np.asarray(density)[known & part] for part in (~within, within))
    gathers = layer.size and rest.size and layer.mean() > _GATHERED * rest.mean()
    return Bulk(frames, inner) if gathers else frames
