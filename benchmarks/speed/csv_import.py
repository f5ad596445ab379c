"""Importing a CSV of tracks into a store, beside `pandas.read_csv` doing nothing but parse it."""

import tempfile
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

import hydrodask as hd
from benchmarks.harness import Comparison, best_time, print_comparisons
from benchmarks.streaming import write_csv

ROWS = 10**7


def run() -> list[Comparison]:
    """Both sides may use every core; pandas does so since its version 3.1."""
    return [_compare(by_track=False), _compare(by_track=True)]


def _compare(*, by_track: bool) -> Comparison:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tracks.csv"
        write_csv(path, ROWS, by_track=by_track)
        # A fresh store each time, since an unchanged source would not be read again.
        stores = (Path(folder) / f"{number}.zarr" for number in count())
        ours = best_time(lambda: hd.read(path, out=next(stores), fps=25), repeats=3, warm_up=False)
        theirs = best_time(lambda: pd.read_csv(path), repeats=3, warm_up=False)

        table = pd.read_csv(path).sort_values(["frame", "id"])
        particles = hd.read(Path(folder) / "0.zarr")
        error = max(np.abs(particles[name].values - table[name].values).max() for name in "xy")
        if error > 1e-12 or not np.array_equal(particles["id"], table["id"]):
            raise AssertionError(f"The store differs from pandas' table by {error:.1e}.")
    work = f"CSV import, 10⁷ rows in order of {'track' if by_track else 'frame'}"
    check = f"same rows, to {error:.0e}" if error else "same rows"
    return Comparison(work, "`pandas.read_csv` alone", ours, theirs, 1 / 1.5, check)


if __name__ == "__main__":
    print_comparisons(run())
