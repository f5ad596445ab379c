"""Kill a whole `learn` at random moments, run it again, and compare with one that was left alone.

python -m benchmarks.crash [--kills 100] [--seed 0] [--stage NAME]

The stages take turns, so that short ones are hit as often as long ones. So do the victims: the
command with its workers, the command alone, and one worker.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

import hydrodask as hd
from benchmarks.harness import print_table
from hydrodask.storage.header import read_header

VICTIMS = ("all", "command", "worker")
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
_COMPARED = ("candidates.json", "model.json", "approximate.json", "coefficients.csv")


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
    paths += out.glob("particles.zarr/*/c.*")
    # A chunk of fields is finished when its task has written every variable.
    chunks = [
        {path.name.split(".")[1]: path for path in out.glob(f"fields.zarr/{name}/c.*")}
        for name in ("rho", "p")
    ]
    paths += [found[index] for found in chunks for index in chunks[0].keys() & chunks[1].keys()]
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths}


def stage_reached(out: Path, command: psutil.Process | None = None) -> str:
    if (out / "search.json").exists():
        return "report"
    if (out / "candidates.json").exists():
        return "Dedalus" if command and _runs_dedalus(command) else "search"
    if (out / "moments.npz").exists():
        return "selection"
    for store, during, after in (
        ("fields.zarr", "coarse-graining", "evaluating terms"),
        ("particles.zarr", "import", "before coarse-graining"),
    ):
        if header := read_header(str(out / store)):
            return after if header.complete else during
    return "reading" if (out / ".hydrodask-run").exists() else "start-up"


def _pause(stage: str) -> None:
    # Looking for Dedalus among the processes costs far more than looking at files.
    time.sleep(0.1 if stage in ("search", "Dedalus") else 0.005)


def _descendants(command: psutil.Process) -> dict[psutil.Process, str]:
    found = {}
    with suppress(psutil.Error):
        for process in command.children(recursive=True):
            with suppress(psutil.Error):
                found[process] = " ".join(process.cmdline())
    return found


def _runs_dedalus(command: psutil.Process) -> bool:
    return any("dedalus" in line for line in _descendants(command).values())


def _kill(command: psutil.Process, victim: str) -> bool:
    if victim == "all":
        os.killpg(command.pid, signal.SIGKILL)
    elif victim == "command":
        command.kill()
    else:
        # Workers listen on a port. The fork server and the resource tracker do not.
        with suppress(psutil.Error):
            for process, line in _descendants(command).items():
                if "multiprocessing" in line and process.net_connections("tcp"):
                    process.kill()
                    return True
        return False
    return True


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


def interrupt(
    command: Sequence[str], out: Path, is_time: Callable[[str], bool], victim: str
) -> tuple[bool, str]:
    """Whether the victim was killed, and in which stage. `is_time` is asked with each stage."""
    killed, stage = False, "start-up"
    with psutil.Popen(command, start_new_session=True, **_QUIET) as process:
        while process.poll() is None and not killed:
            stage = stage_reached(out, process)
            killed = is_time(stage) and _kill(process, victim)
            _pause(stage)
    wait_for_group_to_end(process.pid)
    if victim == "worker" and process.returncode:
        raise AssertionError(f"The loss of a worker in {stage} ended the run.")
    return killed, stage


def kill_and_resume(
    command: Sequence[str], out: Path, is_time: Callable[[str], bool], victim: str
) -> Recovery:
    killed, stage = interrupt(command, out, is_time, victim)
    before, own = finished_files(out), out / "notes.txt"
    if claimed := (out / ".hydrodask-run").exists():
        own.write_text("mine")
    subprocess.run(command, check=True, **_QUIET)
    if claimed and own.read_text() != "mine":
        raise AssertionError("A file of the user's was changed.")
    after = finished_files(out)
    redone = sum(after.get(path) != stamp for path, stamp in before.items())
    return Recovery(killed, stage, len(before), redone)


def outcome(out: Path) -> dict[str, object]:
    """All that two runs must agree on, to the last digit."""
    found: dict[str, object] = {n: (out / n).read_text() for n in _COMPARED if (out / n).exists()}
    found["grade"] = json.loads((out / "validation.json").read_text())["grade"]
    return found | {"files": sorted({path.name for path in out.glob("[!.]*")} - {"notes.txt"})}


def stage_lengths(command: Sequence[str], out: Path) -> Counter[str]:
    """Run the command undisturbed, and time its stages."""
    lengths: Counter[str] = Counter()
    with psutil.Popen(command, **_QUIET) as process:
        while process.poll() is None:
            began, stage = time.monotonic(), stage_reached(out, process)
            _pause(stage)
            lengths[stage] += time.monotonic() - began
    if process.returncode:
        raise SystemExit("The undisturbed run failed.")
    return lengths


def into_stage(wanted: str, seconds: float) -> Callable[[str], bool]:
    """True once this much of the stage has passed, or else as soon as the stage is over."""
    began: list[float] = []

    def is_time(stage: str) -> bool:
        if stage == wanted and not began:
            began.append(time.monotonic())
        return bool(began) and (stage != wanted or time.monotonic() - began[0] >= seconds)

    return is_time


def write_tracks(path: Path) -> None:
    """Run-and-tumble particles on a line, whose law is closed, so that every stage has work."""
    particles = hd.agents.active(
        dimensions=1, particles=6000, speed=0.8, reversal=0.04, pattern=15, duration=40
    )
    hd.to_pandas(particles).to_csv(path, index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--stage", help="kill only in this stage")
    options = parser.parse_args()
    chance = random.Random(options.seed)
    with tempfile.TemporaryDirectory() as name:
        folder, source = Path(name), Path(name) / "tracks.csv"
        write_tracks(source)
        tracks = source.read_bytes()

        def command(out: Path) -> list[str]:
            flags = "--box 0,100 --boundary periodic --sigma 2 --workers 2 --chunk-frames 4"
            learn = [sys.executable, "-m", "hydrodask", "learn", str(source)]
            return [*learn, "--out", str(out), *flags.split()]

        # The first run may compile kernels.
        for out in (folder / "warm", folder / "calm"):
            lengths = stage_lengths(command(out), out)
        expected, stages = outcome(out), list(lengths)
        if "Dedalus" not in stages:
            print("Dedalus did not run: it is not installed, or no model passed.")
        rows = []
        targets = [options.stage] if options.stage else stages
        while (kills := sum(row[0] != "none" for row in rows)) < options.kills:
            lap, place = divmod(kills, len(targets))
            wanted, victim = targets[place], VICTIMS[(lap + place) % len(VICTIMS)]
            is_time = into_stage(wanted, chance.uniform(0, lengths[wanted]))
            with tempfile.TemporaryDirectory(dir=name) as scratch:
                out = Path(scratch) / "run"
                result = kill_and_resume(command(out), out, is_time, victim)
                same = outcome(out) == expected and source.read_bytes() == tracks
            if not result.killed:
                # The run ended first, so the stage is shorter than it was when timed.
                lengths[wanted] /= 2
            rows.append((result.stage if result.killed else "none", result.redone, same))
            print(len(rows), victim, *rows[-1], file=sys.stderr, flush=True)
    summary = []
    for stage in dict.fromkeys([*stages, *(row[0] for row in rows)]):
        own = [row for row in rows if row[0] == stage]
        summary.append((stage, len(own), sum(row[1] for row in own), sum(row[2] for row in own)))
    print_table(("Killed in", "Kills", "Finished files redone", "Identical results"), summary)
    if any(redone or not same for _, redone, same in rows):
        raise SystemExit("A resumed run differed, or redid finished work.")


if __name__ == "__main__":
    main()
