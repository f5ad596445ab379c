"""Peak memory of `hydrodask import` at one size and at ten times that size.

Run as `python -m benchmarks.streaming [ROWS]`; ROWS is the smaller size.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from benchmarks.harness import print_table

PARTICLES = 1000


def _tables(rows: int, *, by_track: bool, size: int = 10**5) -> Iterator[pa.Table]:
    rng = np.random.default_rng(0)
    for start in range(0, rows, size):
        index = np.arange(start, min(start + size, rows))
        frame, ids = (
            np.divmod(index, rows // PARTICLES)[::-1] if by_track else np.divmod(index, PARTICLES)
        )
        x, y = rng.uniform(0, 1000, (2, index.size)).round(4)
        yield pa.table({"frame": frame, "id": ids, "x": x, "y": y})


def write_csv(path: Path, rows: int, *, by_track: bool) -> None:
    with path.open("wb") as file:
        file.write(b"frame,id,x,y\n")
        for table in _tables(rows, by_track=by_track):
            arrow_csv.write_csv(table, file, arrow_csv.WriteOptions(include_header=False))


def _write_dump(path: Path, rows: int) -> None:
    with path.open("wb") as file:
        for step, table in enumerate(_tables(rows, by_track=False, size=PARTICLES)):
            file.write(
                f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{PARTICLES}\n"
                "ITEM: BOX BOUNDS pp pp pp\n0 1000\n0 1000\n-1 1\nITEM: ATOMS id x y\n".encode()
            )
            options = arrow_csv.WriteOptions(include_header=False, delimiter=" ")
            arrow_csv.write_csv(table.drop_columns("frame"), file, options)


def _write_trex(path: Path, rows: int) -> None:
    path.mkdir()
    for number, table in enumerate(_tables(rows, by_track=True, size=rows // PARTICLES)):
        columns = {"frame": table["frame"], "X#wcentroid": table["x"], "Y#wcentroid": table["y"]}
        np.savez(path / f"video_id{number}.npz", **columns)


def _peak_megabytes(source: Path, rows: int) -> float:
    out = source.with_name("store.zarr")
    command = [sys.executable, "-m", "hydrodask", "import", source, "--out", out, "--dt", "1"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"Importing {source} failed.")
    if json.loads((out / "zarr.json").read_text())["attributes"]["observations"] != rows:
        raise AssertionError(f"The store of {source} does not hold {rows} rows.")
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main(rows: int = 10**6) -> None:
    results = []
    for name, write in {
        "CSV in order of track": partial(write_csv, by_track=True),
        "LAMMPS dump": _write_dump,
        "TRex folder": _write_trex,
    }.items():
        peaks = []
        for size in (rows, 10 * rows):
            with tempfile.TemporaryDirectory() as folder:
                write(Path(folder) / "source", size)
                peaks.append(_peak_megabytes(Path(folder) / "source", size))
        results.append((name, *(f"{peak:.0f} MB" for peak in peaks), f"{peaks[1] / peaks[0]:.2f}"))
    print_table(("Source", f"{rows:,} rows", f"{10 * rows:,} rows", "Ratio"), results)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
