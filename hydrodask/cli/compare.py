"""`hydrodask compare`: the coefficients of several runs, side by side."""

import math
from typing import Annotated

import typer

from hydrodask.cli.console import say, say_notes, say_table


def command(
    runs: Annotated[
        list[str], typer.Argument(metavar="DIR DIR...", help="Result folders, or model files.")
    ],
) -> None:
    """Show which coefficients differ between runs, and by how many errors."""
    from hydrodask.model.digits import format_number
    from hydrodask.pipeline.comparing import DIFFERENT, compare

    table = compare(*runs)
    numbers = range(1, len(runs) + 1)
    for number, run, grade in zip(numbers, runs, table.attrs["grades"], strict=True):
        say(f"Run {number}: {run} ({grade})")
    rows = [["equation", "term", *(f"run {n}" for n in numbers), "unit", "errors apart", ""]]
    for row in table.reset_index().to_dict("records"):
        pairs = [(row[f"coefficient {n}"], row[f"stderr {n}"]) for n in numbers]
        cells = ["absent" if math.isnan(value) else format_number(value, e) for value, e in pairs]
        apart = "" if math.isnan(row["errors_apart"]) else f"{row['errors_apart']:.1f}"
        mark = "differs" if row["differs"] else ""
        rows.append([row["field"], row["term"], *cells, row["unit"], apart, mark])
    say()
    say_table(rows)
    differing = [
        f"{term} (for {name})" if name else term for name, term in table.index[table["differs"]]
    ]
    say(f"\nMore than {DIFFERENT:g} errors apart: {', '.join(differing) or 'none'}.", style="bold")
    say("Each error is that of its own fit. hydrodask study adds the scatter between replicates.")
    say_notes(table.attrs)
