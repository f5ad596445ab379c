"""The part of a box that a stream of particles fills: its width, and where that width holds."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hydrodask.domain import Domain
from hydrodask.storage.particles import ParticleStore

_SAMPLE_FRAMES = 400
_SAMPLE_OBSERVATIONS = 200_000
_MOST_SLABS = 24
# Fewer positions than this do not give a slab's width to a tenth.
_PER_SLAB = 200
# The share of positions on each side that counts as strays, and of neighbours that touch.
_TAIL = 0.005
_TOUCHING = 0.05
# A density per area is off by as much as the width is, so this much is still the same channel.
SAME_WIDTH = 0.2


@dataclass(frozen=True)
class Channel:
    """`along` bounds the longest stretch of one width. It is None unless one axis remains."""

    width: float
    along: tuple[float, float] | None


def measure_channel(store: ParticleStore, domain: Domain, across: int) -> Channel:
    """The typical span of the centres across an axis, plus the room that one body takes."""
    frames = _sample(store, domain)
    positions = np.concatenate(frames)
    if len(positions) < 2:
        return Channel(domain.lengths[across], None)
    slabs = int(np.clip(len(positions) // _PER_SLAB, 1, _MOST_SLABS))
    lengthwise = int(across == 0)
    edges = np.linspace(*domain.bounds[lengthwise], slabs + 1)
    place = np.clip(np.searchsorted(edges, positions[:, lengthwise]) - 1, 0, slabs - 1)
    spans = np.zeros(slabs)
    for slab in np.unique(place):
        low, high = np.quantile(positions[place == slab, across], [_TAIL, 1 - _TAIL])
        spans[slab] = (high - low) / (1 - 2 * _TAIL)
    widths = spans + _body_size(frames)
    typical = float(np.median(widths[spans > 0])) if spans.any() else domain.lengths[across]
    first, last = _longest_run(np.abs(widths - typical) <= SAME_WIDTH * typical)
    if domain.dimensions > 2 or first == last:
        return Channel(typical, None)
    return Channel(float(np.median(widths[first:last])), (float(edges[first]), float(edges[last])))


def _sample(store: ParticleStore, domain: Domain) -> list[np.ndarray]:
    """Positions (particle, axis) inside the box, for frames spread over the record."""
    wanted = int(np.clip(_SAMPLE_OBSERVATIONS / np.mean(store.count), 1, _SAMPLE_FRAMES))
    chosen = np.unique(np.linspace(0, len(store.count) - 1, wanted).astype(int))
    lower, upper = np.transpose(domain.bounds)
    frames = []
    # One read for each stored chunk, since a read decodes all of it.
    chunks = store.offsets[chosen] // store.chunk_observations
    for chunk in np.unique(chunks):
        group = chosen[chunks == chunk]
        batch = store.read(group[0], group[-1] + 1, domain.axes)
        positions = np.stack([batch.columns[axis] for axis in domain.axes], axis=1)
        for index in group - group[0]:
            frame = positions[batch.offsets[index] : batch.offsets[index + 1]]
            frames.append(frame[((lower <= frame) & (frame <= upper)).all(axis=1)])
    return frames


def _body_size(frames: list[np.ndarray]) -> float:
    """How close neighbours come. Centres keep half of that from a wall on either side."""
    gaps = [KDTree(frame).query(frame, k=2)[0][:, 1] for frame in frames if len(frame) > 1]
    return float(np.quantile(np.concatenate(gaps), _TOUCHING)) if gaps else 0.0


def _longest_run(flags: np.ndarray) -> tuple[int, int]:
    changes = np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]]))).reshape(-1, 2)
    first, last = max(changes.tolist(), key=lambda run: run[1] - run[0], default=(0, 0))
    return first, last
