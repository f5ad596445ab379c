"""Small particle records and fields with known content."""

import numpy as np

from hydrodask.domain import Domain
from hydrodask.storage.layout import FrameBatch, ParticleMetadata, field_dataset
from hydrodask.storage.particles import ParticleStore, write_particles
from hydrodask.storage.scratch import scratch_path

BOX = ((-1.3, 4.1), (2.0, 5.0), (0.5, 2.9))


def particles_of(columns, *, bounds, boundaries=None, time=None, species=()):
    """A store from columns shaped (frames, particles)."""
    frames, count = next(iter(columns.values())).shape
    time = np.arange(frames, dtype=float) if time is None else time
    flat = {name: np.ravel(values) for name, values in columns.items()}
    batch = FrameBatch(time, np.arange(frames), np.full(frames, count), flat)
    metadata = ParticleMetadata(len(bounds), tuple(bounds), boundaries, species=list(species))
    path = scratch_path("particles.zarr")
    write_particles(path, [batch], metadata, fingerprint="")
    return ParticleStore(path).dataset()


def scattered(rng, bounds, frames=2, count=40):
    return {
        axis: rng.uniform(*edges, (frames, count))
        for axis, edges in zip("xyz", bounds, strict=False)
    }


def fields_of(function, *, bounds, boundaries, shape, time, nodes=None):
    """`function(t, x, ...)` gives each field, with a list for the components of a vector."""
    domain = Domain(tuple(bounds), tuple(boundaries))
    nodes = nodes or [domain.nodes(axis, size) for axis, size in enumerate(shape)]
    values = function(*np.meshgrid(time, *nodes, indexing="ij"))
    arrays = {n: np.stack(v, axis=1) if isinstance(v, list) else v for n, v in values.items()}
    return field_dataset(arrays, time=time, nodes=nodes, domain=domain)
