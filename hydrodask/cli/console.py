"""Terminal output that reads well both live and piped to a file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console


def say(text: str = "", *, style: str | None = None) -> None:
    """Print text as it is: it may hold users' file and column names, never markup."""
    Console(soft_wrap=True).print(text, style=style, markup=False, highlight=False, emoji=False)


def say_notes(attrs: Mapping[str, Any]) -> None:
    """Print what a stage assumed and what it warns of."""
    for note in attrs.get("notes", ()):
        say(note)
    for warning in attrs.get("warnings", ()):
        say(f"Warning: {warning}", style="yellow")


@contextmanager
def progress_bars() -> Iterator[None]:
    """Show a bar per stage in a terminal, and a line per finished stage elsewhere."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn

    from hydrodask.parallel import watch_progress

    console = Console(stderr=True)
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bars: dict[str, TaskID] = {}
    finished: set[str] = set()
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:

        def update(stage: str, done: int, total: int) -> None:
            if stage not in bars:
                bars[stage] = progress.add_task(stage)
            progress.update(bars[stage], completed=done, total=total)
            if done == total and not console.is_terminal and stage not in finished:
                finished.add(stage)
                console.print(f"{stage}: done", markup=False, highlight=False)

        with watch_progress(update):
            yield
