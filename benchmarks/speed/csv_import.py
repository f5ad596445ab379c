"""Importing a CSV of tracks into a store, beside `pandas.read_csv` doing nothing but parse it."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import hydrodask as hd
from benchmarks.harness import Comparison, best_times, print_comparisons
from benchmarks.streaming import write_csv

ROWS = 10**7


def run() -> list[Comparison]:
    """On every core, which pandas uses since its version 3.1, and then on one (Linux)."""
    return [*_compare(by_track=False), *_compare(by_track=True)]


@contextmanager
def _on_cores(cores: set[int]) -> Iterator[None]:
    """Confine every thread of this process, those of pyarrow's pool too."""

    def confine(allowed: set[int]) -> None:
        for thread in psutil.Process().threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, allowed)

    before = os.sched_getaffinity(0)
    confine(cores)
    try:
        yield
    finally:
        confine(before)


def _compare(*, by_track: bool) -> list[Comparison]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tracks.csv"
        write_csv(path, ROWS, by_track=by_track)
        # A fresh store each time, since an unchanged source would not be read again.
        stores = (Path(folder) / f"{number}.zarr" for number in count())
        works = (lambda: hd.read(path, out=next(stores), fps=25), lambda: pd.read_csv(path))
        every, seconds = os.sched_getaffinity(0), {}
        for label, cores in (("one core", {min(every)}), (f"{len(every)} cores", every)):
            with _on_cores(cores):
                seconds[label] = best_times(works, repeats=3)

        table = pd.read_csv(path).sort_values(["frame", "id"])
        particles = hd.read(Path(folder) / "0.zarr")
        error = max(np.abs(particles[name].values - table[name].values).max() for name in "xy")
        if error > 1e-12 or not np.array_equal(particles["id"], table["id"]):
            raise AssertionError(f"The store differs from pandas' table by {error:.1e}.")
    work = f"CSV import, 10⁷ rows in order of {'track' if by_track else 'frame'}"
    check = f"same rows, to {error:.0e}" if error else "same rows"
    return [
        Comparison(f"{work}, {label}", "`pandas.read_csv` alone", *both, 1 / 1.5, check)
        for label, both in seconds.items()
    ]


if __name__ == "__main__":
    print_comparisons(run())
