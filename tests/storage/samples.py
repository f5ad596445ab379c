"""Small particle records and fields whose every value is known."""

import numpy as np

from hydrodask.domain import Domain
from hydrodask.storage.layout import FrameBatch, ParticleMetadata, field_dataset
from hydrodask.storage.particles import write_particles

DOMAIN = Domain(((-1.3, 4.1), (2.0, 3.0)), ("periodic", "open"))


def record(counts, *, shift=0.0):
    """Frames half a second apart. Every value is exact in binary, so the same on any machine."""
    count = np.asarray(counts)
    row = np.arange(count.sum())
    columns = {
        "x": row / 64 + shift,
        "y": (row % 7 / 8).astype(np.float32),
        "id": np.concatenate([np.arange(n) for n in counts]),
        "species": (row % 2).astype(np.int8),
    }
    return FrameBatch(np.arange(len(count)) / 2, 10 + np.arange(len(count)), count, columns)


def in_batches(whole, size):
    for start in range(0, len(whole.time), size):
        frames = slice(start, min(start + size, len(whole.time)))
        rows = slice(whole.offsets[frames.start], whole.offsets[frames.stop])
        columns = {name: values[rows] for name, values in whole.columns.items()}
        yield FrameBatch(whole.time[frames], whole.frame[frames], whole.count[frames], columns)


def store_record(path, whole, *, batch=3, fingerprint="first"):
    metadata = ParticleMetadata(2, length_unit="m", time_unit="s", species=["A", "B"])
    write_particles(path, in_batches(whole, batch), metadata, fingerprint=fingerprint)
    return path


def fields(frames=10, *, shift=0.0):
    def ramp(*components):
        shape = (frames, *components, 4, 3)
        return np.arange(np.prod(shape)).reshape(shape) / 16 + shift

    arrays = {"rho": ramp(), "p": -ramp(2), "Q": 2 * ramp(2, 2)}
    arrays["p"][0, :, 0, 0] = np.nan
    arrays["rho"][3:6] = 0.0
    dataset = field_dataset(
        arrays,
        time=np.arange(frames) / 2,
        nodes=[DOMAIN.nodes(0, 4), DOMAIN.nodes(1, 3)],
        domain=DOMAIN,
        attrs={"length_unit": "m", "time_unit": "s", "sigma": 0.5, "notes": ["A note."]},
    )
    dataset["rho"].attrs.update(units="m^-2", density=1)
    dataset["bridged"] = ("time", np.arange(frames), {"auxiliary": 1})
    return dataset
