"""Our encoder and decoder of Zarr chunks beside the zarr library, on the same layout and codecs."""

import tempfile
from itertools import count

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from benchmarks.harness import Comparison, best_times
from hydrodask.storage.arrays import ArraySpec


def compare(work: str, arrays: dict[str, np.ndarray], chunk: int, task: int) -> list[Comparison]:
    """Write and read `task` rows at a time, as one of our tasks does."""
    specs = [ArraySpec(name, (), a.shape, a.dtype, chunk) for name, a in arrays.items()]
    length, names = specs[0].shape[0], count()
    with tempfile.TemporaryDirectory() as folder:
        written, opened = [], []

        def write_ours():
            written.append(f"{folder}/{next(names)}")
            for spec in specs:
                for index in range(spec.chunk_count):
                    spec.write_chunk(written[-1], index, arrays[spec.name][index * chunk :][:chunk])

        def write_theirs():
            opened.clear()
            for spec in specs:
                packed = [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")]
                array = zarr.create_array(
                    f"{folder}/{next(names)}",
                    shape=spec.shape,
                    dtype=spec.dtype,
                    chunks=(chunk, *spec.shape[1:]),
                    compressors=[*(packed if spec.dtype.kind == "i" else []), Crc32cCodec()],
                    config={"write_empty_chunks": True},
                )
                opened.append(array)
                for start in range(0, length, task):
                    array[start : start + task] = arrays[spec.name][start : start + task]

        def read_ours():
            for start in range(0, length, task):
                rows = [spec.read(written[-1], start, start + task) for spec in specs]
            return rows

        def read_theirs():
            for start in range(0, length, task):
                rows = [array[start : start + task] for array in opened]
            return rows

        writing = best_times((write_ours, write_theirs), repeats=4)
        for ours, theirs in zip(read_ours(), read_theirs(), strict=True):
            np.testing.assert_array_equal(ours, theirs)
        reading = best_times((read_ours, read_theirs), repeats=6)
    return [
        Comparison(f"Write {work}", "zarr", *writing, 2),
        Comparison(f"Read {work}", "zarr", *reading, 2, "equal"),
    ]


def run() -> list[Comparison]:
    random, frames, particles = np.random.default_rng(0), 420, 12_000
    tracks = {name: random.random(frames * particles, np.float32) for name in ("x", "y", "theta")}
    tracks["id"] = np.tile(np.arange(particles), frames)
    fields = {"rho": random.random((4200, 40, 40)), "p": random.random((4200, 2, 40, 40))}
    return [
        *compare("5 million observations", tracks, 21 * particles, 84 * particles),
        *compare("4,200 frames of ρ and p", fields, 84, 84),
    ]
