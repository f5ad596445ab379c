"""Tracks that pass each other in opposite directions along one axis."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hydrodask.domain import Domain
from hydrodask.particles.cleaning import DEFAULT_MAX_GAP
from hydrodask.particles.links import link
from hydrodask.storage.particles import ParticleStore

STREAMS = ("plus", "minus")

_BATCH_OBSERVATIONS = 2**20
# A track belongs to a stream if it covers this share of the box, and this share of its path is
# headway. A random walk does one or the other, never both.
_CROSSED = 0.25
_HEADWAY = 0.5
# A few who go against the flow are part of its noise, and too few to make a density.
LEAST_COUNTERFLOW = 0.05


@dataclass(frozen=True)
class Directions:
    """`backward` holds the ids that end behind their start. `shares` are those of the sightings
    that belong to each of the two streams."""

    backward: np.ndarray
    shares: tuple[float, float]

    @property
    def opposed(self) -> bool:
        return sum(self.shares) > 0.5 and min(self.shares) >= LEAST_COUNTERFLOW

    def species(self, ids: np.ndarray) -> np.ndarray:
        """Each sighting's index into STREAMS."""
        return np.isin(ids, self.backward).astype(np.int16)


def find_directions(store: ParticleStore, domain: Domain, axis: int) -> Directions:
    sums = []
    for start, stop in frame_ranges(store):
        batch = store.read(max(start - 1, 0), stop, (*domain.axes, "id"))
        links = link(batch, domain, max_gap=DEFAULT_MAX_GAP)
        linked = links.before >= 0
        elapsed = batch.time[links.frame[linked]] - batch.time[links.frame[links.before[linked]]]
        steps = links.slope[axis, linked] * elapsed
        table = pd.DataFrame({"net": steps, "path": np.abs(steps), "sightings": 1})
        sums.append(table.groupby(batch.columns["id"][linked]).sum())
    tracks = pd.concat(sums).groupby(level=0).sum()
    net, path, sightings = (tracks[name].to_numpy() for name in ("net", "path", "sightings"))
    streaming = np.abs(net) >= np.maximum(_CROSSED * domain.lengths[axis], _HEADWAY * path)
    forward, backward = (
        float(sightings[streaming & (sign * net > 0)].sum() / max(sightings.sum(), 1))
        for sign in (1, -1)
    )
    return Directions(tracks.index.to_numpy()[net < 0], (forward, backward))


def frame_ranges(store: ParticleStore) -> Iterator[tuple[int, int]]:
    """The whole record, in pieces that fit in memory."""
    step = max(_BATCH_OBSERVATIONS // int(store.count.max()), 1)
    for start in range(0, len(store.count), step):
        yield start, min(start + step, len(store.count))
