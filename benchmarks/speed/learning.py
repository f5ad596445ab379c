"""`learn --no-validate` from a particle store, on a cluster that is already up."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import hydrodask as hd
from benchmarks.harness import Comparison, best_time
from benchmarks.seeds import PAPER
from benchmarks.swimmers import write_store
from hydrodask.cluster.connection import connect
from hydrodask.parallel import map_tasks
from hydrodask.storage.particles import ParticleStore

COLUMNS = ("x", "y", "theta")
LONG_FRAMES = 8000


def peak_memory():
    """The most that this process has ever held, in bytes (Linux)."""
    status = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def read_rows(start, store, rows):
    return len(store.read_observations(start, start + rows, COLUMNS)["x"])


def run() -> list[Comparison]:
    with tempfile.TemporaryDirectory() as folder:
        path, runs = f"{folder}/particles.zarr", itertools.count()
        hd.agents.chiral(out=path, duration=500)
        store, long_path = ParticleStore(path), Path(folder, "long.zarr")
        write_store(long_path, LONG_FRAMES, 12_000)
        rows = 4 * store.chunk_observations

        def learn(report=False):
            out = f"{folder}/run-{next(runs)}"
            return hd.learn(
                path, out=out, validate=False, report=report, sigma=5, **PAPER
            ).candidates

        def learn_long():
            out = f"{folder}/run-{next(runs)}"
            hd.learn(long_path, out=out, sigma=5, chiral=True, validate=False, report=False)

        def read_with_xarray():
            xr.open_zarr(path)[list(COLUMNS)].max().compute()

        def read_ourselves():
            map_tasks("read", read_rows, range(0, store.offsets[-1], rows), store, rows)

        with connect(workers=1):
            alone, one = learn(), best_time(learn)
            one_long = best_time(learn_long, repeats=2, warm_up=False)
        with connect(workers=2) as client:
            together, two = learn(), best_time(learn)
            whole = best_time(lambda: learn(report=True), repeats=1)
            plain, own = best_time(read_with_xarray), best_time(read_ourselves)
            memory = max(client.run(peak_memory).values())
            two_long = best_time(learn_long, repeats=2, warm_up=False)
    first, second = (list(each["p"][-1].coefficients.values()) for each in (alone, together))
    np.testing.assert_allclose(first, second, rtol=1e-9)
    work = f"`learn --no-validate --no-report`, {len(store.time)} frames of 12,000"
    held = f"{memory / 1e9:.2f} GB a worker at most"
    return [
        Comparison(work, "reading the store with xarray", two, plain, 1 / 6),
        Comparison("The same", "reading it with our own reader", two, own, 1 / 6),
        Comparison("The same, with its report", "reading with xarray", whole, plain, 1 / 6, held),
        Comparison(
            "The same, no report, two workers", "one worker", two, one, 1.7, "equal to 1e-9"
        ),
        Comparison(f"The same, {LONG_FRAMES} frames", "one worker", two_long, one_long, 1.7),
    ]
