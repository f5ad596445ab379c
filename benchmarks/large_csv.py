"""Time and peak memory of importing a large CSV, against an earlier revision of hydrodask.

Run as `python -m benchmarks.large_csv [MEGABYTES [REVISION]]`, in a clone. The two take turns.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import print_table
from benchmarks.streaming import PARTICLES, write_csv

_BYTES_A_ROW = 27
_REPEATS = 3


def _import(code: Path, source: Path) -> tuple[float, float, float]:
    """Seconds on the clock and of CPU, and megabytes."""
    out = source.with_name("store.zarr")
    command = [sys.executable, "-m", "hydrodask", "import", source, "--out", out, "--dt", "1"]
    environment, start = os.environ | {"PYTHONPATH": str(code)}, time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=code, env=environment)
    _, status, usage = os.wait4(process.pid, 0)
    elapsed, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"Importing {source} with {code} failed.")
    shutil.rmtree(out)
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return elapsed, usage.ru_utime + usage.ru_stime, megabytes


def main(megabytes: str = "1000", revision: str = "3246670") -> None:
    clone, results = Path(__file__).resolve().parents[1], []
    rows = int(megabytes) * 10**6 // _BYTES_A_ROW // PARTICLES * PARTICLES
    with tempfile.TemporaryDirectory() as name:
        earlier, source = Path(name), Path(name) / "tracks.csv"
        archive = subprocess.check_output(["git", "archive", revision, "hydrodask"], cwd=clone)
        subprocess.run(["tar", "x"], input=archive, cwd=earlier, check=True)
        for order in ("frame", "track"):
            write_csv(source, rows, by_track=order == "track")
            runs = [[_import(code, source) for code in (earlier, clone)] for _ in range(_REPEATS)]
            then, now = (min(each) for each in zip(*runs, strict=True))
            ratios = (f"{now[i] / then[i]:.2f}" for i in (0, 1))
            size, peak = f"{source.stat().st_size / 1e6:.0f} MB", max(run[1][2] for run in runs)
            results.append((f"{size} by {order}", f"{now[0]:.1f} s", *ratios, f"{peak:.0f} MB"))
    print_table(("CSV", "Time", f"Over {revision}", "CPU over it", "Peak memory"), results)


if __name__ == "__main__":
    main(*sys.argv[1:])
