"""Particle stores made from (frames, particles) arrays."""

import numpy as np

from hydrodask.domain import Domain
from hydrodask.storage.layout import FrameBatch, ParticleMetadata
from hydrodask.storage.particles import ParticleStore, write_particles
from hydrodask.storage.scratch import scratch_path


def make_store(time, *, seen=True, side=100.0, boundary="open", time_unit="s", **columns):
    """A store and its domain. The ids are the column numbers unless given; `id=None` omits them."""
    shape = columns["x"].shape
    seen = np.broadcast_to(seen, shape)
    columns = {"id": np.arange(shape[1]), **columns}
    kept = {k: np.broadcast_to(v, shape)[seen] for k, v in columns.items() if v is not None}
    dimensions = sum(axis in columns for axis in "xyz")
    domain = Domain(((-side, side),) * dimensions, (boundary,) * dimensions)
    metadata = ParticleMetadata(dimensions, domain.bounds, domain.boundaries, time_unit=time_unit)
    path = scratch_path("tracks.zarr")
    batch = FrameBatch(np.asarray(time, float), np.arange(shape[0]), seen.sum(axis=1), kept)
    write_particles(path, [batch], metadata, fingerprint=path)
    return ParticleStore(path), domain
