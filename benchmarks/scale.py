"""Time and peak memory of `learn` as the record grows tenfold, and what each task costs.

python -m benchmarks.scale [--observations 1e9] [--folder DIR]

Two workers of 1.5 GB each. The data take 12 bytes an observation, in a temporary folder.
"""

import argparse
import subprocess
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import dask
import psutil

import hydrodask as hd
from benchmarks.harness import print_table
from benchmarks.swimmers import coefficients, learn_command, write_store
from hydrodask.cluster.connection import connect
from hydrodask.parallel import map_tasks, watch_progress

PARTICLES = 12_000
WORKERS, MEMORY = 2, "1.5GB"


@dataclass(frozen=True)
class Usage:
    """Peak resident bytes. The client's process holds the scheduler too."""

    seconds: float
    client: int
    worker: int
    continuity: float


def measure(store: Path, out: Path) -> Usage:
    command = learn_command(store, out, "--workers", WORKERS, "--memory", MEMORY)
    peaks: dict[int, int] = defaultdict(int)
    start = time.perf_counter()
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as client:
        while client.poll() is None:
            with suppress(psutil.Error, OSError):
                for process in (client, *client.children()):
                    peaks[process.pid] = max(peaks[process.pid], _peak_memory(process))
            time.sleep(0.1)
    seconds = time.perf_counter() - start
    if client.returncode:
        raise SystemExit(f"learn failed on {store}.")
    own = peaks.pop(client.pid)
    # Besides the workers there is one child, the resource tracker of multiprocessing.
    if len(peaks) > WORKERS + 1:
        raise SystemExit("A worker was restarted, most likely for passing its memory limit.")
    continuity = coefficients((out / "candidates.json").read_text())["rho", 0, "div(p)"]
    if abs(continuity + 1) > 0.02:
        raise SystemExit(f"div(p) came out at {continuity}, but is -1 for these swimmers.")
    return Usage(seconds, own, max(peaks.values()), continuity)


def _peak_memory(process: psutil.Process) -> int:
    """Linux keeps the high-water mark, so no spike falls between two samples."""
    if not psutil.LINUX:
        return process.memory_info().rss
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def stage_costs(store: Path, out: Path) -> dict[str, tuple[int, float]]:
    """The tasks and CPU seconds of each stage, run one after another in this process."""
    costs: dict[str, tuple[int, float]] = defaultdict(lambda: (0, 0.0))
    clock = [0.0]

    def account(stage: str, done: int, total: int) -> None:
        before, clock[0] = clock[0], time.process_time()
        if done:
            costs[stage] = (costs[stage][0] + 1, costs[stage][1] + clock[0] - before)

    settings = {"sigma": 5, "chiral": True, "validate": False, "report": False}
    with dask.config.set(num_workers=1):
        hd.learn(store, out=out / "warm", **settings)
        with watch_progress(account):
            hd.learn(store, out=out / "timed", **settings)
    return costs


def scheduling_cost(tasks: int = 2000) -> float:
    """CPU seconds that the scheduler and the client together spend on a task that does nothing."""
    with connect(workers=WORKERS):
        map_tasks("warm up", abs, range(10))
        start = time.process_time()
        map_tasks("do nothing", abs, range(tasks))
        return (time.process_time() - start) / tasks


def print_task_costs(store: Path, out: Path) -> None:
    costs, scheduling = stage_costs(store, out), scheduling_cost()
    rows = [
        (stage, count, f"{1e3 * seconds / count:.0f} ms", f"{seconds / count / scheduling:.0f}")
        for stage, (count, seconds) in costs.items()
    ]
    print(f"Scheduling takes {1e3 * scheduling:.1f} ms of CPU a task.\n")
    print_table(("Stage", "Tasks", "CPU a task", "Workers that one scheduler feeds"), rows)

    count, seconds = costs["coarse-grain"]
    read, written = (list(path.rglob("c.*")) for path in (store, out / "timed" / "fields.zarr"))
    demands = {
        "Scheduler load, in cores (it has one)": count * scheduling,
        "Read, GB/s": sum(path.stat().st_size for path in read) / 1e9,
        "Written, GB/s": sum(path.stat().st_size for path in written) / 1e9,
        "Chunk files a second": len(read) + len(written),
    }
    rows = [
        (label, *(f"{float(f'{workers * amount / seconds:.2g}'):,g}" for workers in (100, 1000)))
        for label, amount in demands.items()
    ]
    print_table(("Coarse-graining at full speed needs", "100 workers", "1,000 workers"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observations", type=float, default=1e9)
    parser.add_argument("--folder", help="where to keep the data while it runs")
    options = parser.parse_args()
    frames = round(options.observations / 10 / PARTICLES)
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder, usages = Path(name), {}
        # The first, short run compiles the kernels and is not counted.
        for label, length in (("warm", 100), ("small", frames), ("large", 10 * frames)):
            write_store(folder / f"{label}.zarr", length, PARTICLES)
            usages[label] = measure(folder / f"{label}.zarr", folder / label)
        small, large = usages["small"], usages["large"]
        rows = [
            (
                f"{length * PARTICLES:.2e}",
                f"{usage.seconds:.1f} s",
                f"{usage.client / 1e6:.0f} MB",
                f"{usage.worker / 1e6:.0f} MB",
                f"{usage.continuity:.4f}",
            )
            for length, usage in ((frames, small), (10 * frames, large))
        ]
        ratios = [
            _ratio(getattr(large, name) / getattr(small, name), limit)
            for name, limit in (("seconds", 11), ("client", 1.3), ("worker", 1.3))
        ]
        header = ("Observations", "Time", "Peak, client", "Peak, worker", "`div(p)`, exactly -1")
        print_table(header, [*rows, ("Ratio", *ratios, "")])
        print_task_costs(folder / "small.zarr", folder / "costs")


def _ratio(value: float, limit: float) -> str:
    return f"{value:.2f} (at most {limit}: {'met' if value <= limit else '**missed**'})"


if __name__ == "__main__":
    main()
