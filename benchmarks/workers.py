"""A whole `learn` on one worker and on two, with its serial share and the width of its graphs.

python -m benchmarks.workers [--observations 1e8] [--folder DIR] [--only-one]

The serial share is the part of the one-worker run in which no task ran. A stage's width is its work
over its critical path, taken as the longest task of each graph: the workers that it can keep busy.
"""

import argparse
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from dask.utils import key_split
from distributed import get_task_stream

import hydrodask as hd
from benchmarks.harness import print_table
from benchmarks.walkers import write_swimmers
from hydrodask.cluster.connection import connect


def timed_run(folder: Path, workers: int) -> tuple[float, list[dict]]:
    """The seconds and the tasks of a run, on workers that have compiled and imported everything."""
    with connect(workers=workers):
        hd.learn(folder / "warm.zarr", out=folder / f"warm-{workers}")
        with get_task_stream() as stream:
            began = time.perf_counter()
            result = hd.learn(folder / "record.zarr", out=folder / f"run-{workers}")
            seconds = time.perf_counter() - began
    print(result.verdict)
    return seconds, stream.data


def graphs_of(tasks: list[dict]) -> dict[str, list[list[float]]]:
    """For each stage and each of its graphs, the seconds of every task."""
    graphs: dict[str, list[float]] = defaultdict(list)
    for task in tasks:
        name = task["key"][0] if isinstance(task["key"], tuple) else task["key"]
        spans = (span for span in task["startstops"] if span["action"] == "compute")
        graphs[name].append(sum(span["stop"] - span["start"] for span in spans))
    stages = defaultdict(list)
    for name, seconds in graphs.items():
        stages[key_split(name)].append(seconds)
    return stages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observations", type=float, default=1e8)
    parser.add_argument("--folder", help="where to keep the data while it runs")
    parser.add_argument("--only-one", action="store_true", help="skip the run on two workers")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        write_swimmers(folder / "warm.zarr", 1e6)
        write_swimmers(folder / "record.zarr", options.observations)
        alone, tasks = timed_run(folder, 1)
        together = None if options.only_one else timed_run(folder, 2)[0]
    rows, busy = [], 0.0
    for stage, graphs in graphs_of(tasks).items():
        work, path = sum(map(sum, graphs)), sum(map(max, graphs))
        busy += work
        width = f"{work / max(path, 1e-9):.0f}"
        rows.append((stage, f"{work / alone:.1%}", sum(map(len, graphs)), len(graphs), width))
    print_table(("Stage", "Share of the run", "Tasks", "Graphs", "Width"), rows)
    print(f"One worker: {alone:.1f} s, of which {1 - busy / alone:.1%} is serial.")
    if together:
        print(f"Two workers: {together:.1f} s, which is {alone / together:.2f} times as fast.")


if __name__ == "__main__":
    main()
