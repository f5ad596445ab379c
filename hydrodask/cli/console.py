"""Terminal output that reads well both live and piped to a file."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from textwrap import TextWrapper
from typing import TYPE_CHECKING, Any

from rich.console import Console

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn, TaskID

_MOST_BARS = 8
_SECONDS_BETWEEN_LINES = 10


class _Bars:
    """The stages and their time left: as bars in a terminal, and as a few lines elsewhere."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._progress: Progress | None = None
        self._stages: dict[str, TaskID] = {}
        self._finished: set[str] = set()
        self._starts: dict[str, tuple[float, int]] = {}
        self._last_line = 0.0

    def update(self, stage: str, done: int, total: int) -> None:
        if self._console.is_terminal:
            progress = self._progress = self._progress or self._start()
            if stage not in self._stages:
                self._stages[stage] = progress.add_task(stage)
            elif not done:
                progress.reset(self._stages[stage], total=total)
            progress.update(self._stages[stage], completed=done, total=total, visible=True)
            self._stages[stage] = self._stages.pop(stage)
            for old in list(self._stages.values())[:-_MOST_BARS]:
                progress.update(old, visible=False)
        elif line := self._line(stage, done, total):
            self._console.print(f"{stage}: {line}", markup=False, highlight=False)

    def _line(self, stage: str, done: int, total: int) -> str:
        now = time.monotonic()
        if done == total:
            self._starts.pop(stage, None)
            first = stage not in self._finished
            self._finished.add(stage)
            return "done" if first else ""
        if not done or stage not in self._starts:
            self._starts[stage], self._last_line = (now, done), now
        start, before = self._starts[stage]
        if done <= before or now - self._last_line < _SECONDS_BETWEEN_LINES:
            return ""
        self._last_line = now
        left = (now - start) * (total - done) / (done - before)
        return f"{done:,} of {total:,}, about {left:,.0f} s left"

    def freeze(self) -> None:
        """Leave the bars as they stand. Live ones would be redrawn over any text below them."""
        if self._progress:
            self._progress.stop()
        self._progress, self._stages = None, {}

    def _start(self) -> "Progress":
        from rich import progress as bars

        progress = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeRemainingColumn(elapsed_when_finished=True),
            _left_label(),
            console=self._console,
            redirect_stdout=False,
        )
        progress.start()
        return progress


def _left_label() -> "ProgressColumn":
    from rich.progress import ProgressColumn, Task

    class Label(ProgressColumn):
        def render(self, task: Task) -> str:
            return "taken" if task.finished else "left"

    return Label()


_bars: ContextVar[_Bars | None] = ContextVar("bars", default=None)


def say(text: str = "", *, style: str | None = None, wrap: bool = True) -> None:
    """Print text as it is: it may hold users' file and column names, never markup."""
    if bars := _bars.get():
        bars.freeze()
    console = Console(markup=False, highlight=False, emoji=False)
    # Only a terminal gets lines broken, and only between words, so that paths can be copied.
    lines = [text]
    if console.is_terminal and wrap:
        wrapper = TextWrapper(console.width, break_long_words=False, break_on_hyphens=False)
        wrapper.subsequent_indent = "    "
        lines = [wrapper.fill(line) for line in text.split("\n")]
    console.print("\n".join(lines), style=style, soft_wrap=True)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    """Columns under the first row, never broken, so that they can be copied."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for place, row in enumerate(rows):
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        say(line.rstrip(), style=None if place else "bold", wrap=False)


def say_notes(attrs: Mapping[str, Any]) -> None:
    """Print what a stage assumed and what it warns of."""
    for note in attrs.get("notes", ()):
        say(note)
    for warning in attrs.get("warnings", ()):
        say(f"Warning: {warning}", style="yellow")


@contextmanager
def progress_bars() -> Iterator[None]:
    from hydrodask.parallel import watch_progress

    bars = _Bars()
    token = _bars.set(bars)
    try:
        with watch_progress(bars.update):
            yield
    finally:
        bars.freeze()
        _bars.reset(token)
