"""Timing and tables shared by the benchmarks."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Comparison:
    """Seconds for the same work, ours and a peer's, measured in one run.

    `target` is the least speed-up wanted: 2 means twice as fast, 1/6 at most six times as long.
    `check` says how well the two answers agreed; a benchmark raises if they do not.
    """

    work: str
    peer: str
    ours: float
    theirs: float
    target: float
    check: str = ""

    @property
    def speedup(self) -> float:
        return self.theirs / self.ours


def best_time(work: Callable[[], object], *, repeats: int = 3, warm_up: bool = True) -> float:
    """The shortest wall time of several runs, after one that compiles and fills caches."""
    if warm_up:
        work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(works: Sequence[Callable[[], object]], *, repeats: int) -> list[float]:
    """The shortest time of each, taking turns so that a slow spell of the machine hits all."""
    rounds = [[best_time(work, repeats=1, warm_up=False) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |", flush=True)
    print()


def print_comparisons(comparisons: Iterable[Comparison]) -> None:
    rows = [
        (
            one.work,
            one.peer,
            f"{one.ours:.3g} s",
            f"{one.theirs:,.3g} s",
            _times(one.speedup),
            f"{_times(one.target)}: {'met' if one.speedup >= one.target else '**missed**'}",
            one.check,
        )
        for one in comparisons
    ]
    print_table(("Work", "Beside", "Ours", "Theirs", "Ratio", "Target", "Check"), rows)


def _times(speedup: float) -> str:
    if speedup >= 100:
        return f"{float(f'{speedup:.2g}'):,.0f}× faster"
    return f"{speedup:.3g}× faster" if speedup >= 1 else f"{1 / speedup:.3g}× as long"
