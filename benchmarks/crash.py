"""Kill `learn` at random moments, run it again, and compare with a run that was left alone.

python -m benchmarks.crash [--moments 20] [--frames 1200] [--seed 0]
"""

import argparse
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import print_table
from benchmarks.swimmers import coefficients, learn_command, write_npz
from hydrodask.storage.header import read_header


@dataclass(frozen=True)
class Recovery:
    """What the killed run had finished, and how much of that the second run wrote again."""

    killed: bool
    stage: str
    finished: int
    redone: int


def finished_files(out: Path) -> dict[Path, tuple[int, int]]:
    """Inode and time of each piece of finished work, by which a rewrite shows."""
    paths = list(out.glob("moments.npz"))
    particles = read_header(str(out / "particles.zarr"))
    if particles and particles.complete:
        paths += out.glob("particles.zarr/*/c.*")
    # A chunk of fields is finished when its task has written every variable.
    chunks = [
        {path.name.split(".")[1]: path for path in out.glob(f"fields.zarr/{name}/c.*")}
        for name in ("rho", "p")
    ]
    paths += [found[index] for found in chunks for index in chunks[0].keys() & chunks[1].keys()]
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths}


def stage_reached(out: Path) -> str:
    if (out / "moments.npz").exists():
        return "selection or later"
    for store, during, after in (
        ("fields.zarr", "coarse-graining", "evaluating terms"),
        ("particles.zarr", "import", "before coarse-graining"),
    ):
        if header := read_header(str(out / store)):
            return after if header.complete else during
    return "start-up"


def wait_for_group_to_end(group: int, seconds: float = 60) -> None:
    def alive(process: psutil.Process) -> bool:
        with suppress(ProcessLookupError, psutil.NoSuchProcess):
            return os.getpgid(process.pid) == group and process.status() != psutil.STATUS_ZOMBIE
        return False

    deadline = time.monotonic() + seconds
    while any(map(alive, psutil.process_iter())):
        if time.monotonic() > deadline:
            os.killpg(group, signal.SIGKILL)
            raise AssertionError("Processes outlived the command.")
        time.sleep(0.05)


def kill_and_resume(
    command: Sequence[str], out: Path, is_time: Callable[[], bool], *, workers_too: bool
) -> Recovery:
    """Without `workers_too` only the command is killed, and its workers must notice and end."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, start_new_session=True, **quiet) as process:
        while process.poll() is None and not is_time():
            time.sleep(0.002)
        if process.poll() is None:
            (os.killpg if workers_too else os.kill)(process.pid, signal.SIGKILL)
    wait_for_group_to_end(process.pid)
    stage, before = stage_reached(out), finished_files(out)
    subprocess.run(command, check=True, **quiet)
    after = finished_files(out)
    redone = sum(after.get(path) != stamp for path, stamp in before.items())
    return Recovery(process.returncode == -signal.SIGKILL, stage, len(before), redone)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moments", type=int, default=20)
    parser.add_argument("--frames", type=int, default=1200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        source, whole = Path(name) / "swimmers.npz", Path(name) / "whole"
        write_npz(source, options.frames, 12_000)

        def command(out: Path) -> list[str]:
            return learn_command(source, out, "--workers", 2, "--chunk-frames", 21)

        # The first run may compile kernels. The second is timed, from when it claims its folder.
        for out in (Path(name) / "warm", whole):
            subprocess.run(command(out), check=True, capture_output=True)
        began = (whole / ".hydrodask-run").stat().st_mtime
        duration = (whole / "candidates.json").stat().st_mtime - began
        expected = coefficients((whole / "candidates.json").read_text())
        moments = np.random.default_rng(options.seed).uniform(0, duration, options.moments)
        rows = []
        for index, moment in enumerate(np.sort(moments)):
            with tempfile.TemporaryDirectory(dir=name) as folder:
                out = Path(folder) / "run"
                result = kill_and_resume(
                    command(out), out, _after(out, moment), workers_too=index % 2 == 0
                )
                same = coefficients((out / "candidates.json").read_text()) == expected
            stage = result.stage if result.killed else "had finished"
            rows.append((f"{moment:.2f} s", stage, result.finished, result.redone, same))
    print_table(("Killed at", "Stage", "Files finished", "Redone", "Identical result"), rows)
    if not expected or any(redone or not same for *_, redone, same in rows):
        raise SystemExit("A resumed run differed, or redid finished work.")


def _after(out: Path, seconds: float) -> Callable[[], bool]:
    marker = out / ".hydrodask-run"
    return lambda: marker.exists() and time.time() - marker.stat().st_mtime >= seconds


if __name__ == "__main__":
    main()
