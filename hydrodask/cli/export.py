"""`hydrodask export`."""

from typing import Annotated

import typer

from hydrodask.cli.console import say, say_notes
from hydrodask.cli.panels import panel

_option = panel(None)


def command(
    model: Annotated[
        str, typer.Argument(help="A model file, or an example's name.", show_default=False)
    ],
    to: Annotated[str, _option("dedalus|py-pde", "The solver that the script uses.")],
    out: Annotated[str, _option("FILE.py", "The script to write.")],
    duration: Annotated[float | None, _option("T", "How long it simulates.")] = None,
    interval: Annotated[float | None, _option("T", "Time between its frames.")] = None,
    grid: Annotated[str | None, _option("N[,N[,N]]", "Nodes on each axis.")] = None,
    box: Annotated[str | None, _option("X0,X1,...", "The box, in place of the model's.")] = None,
    boundary: Annotated[str | None, _option("NAME[,...]", "The sides, likewise.")] = None,
) -> None:
    """Write a model as a script for Dedalus or py-pde, which runs without hydrodask."""
    from hydrodask.simulation.export.exporting import export

    notes = export(
        model, to, out, duration=duration, interval=interval, grid=grid, box=box, boundary=boundary
    )
    say_notes({"notes": notes})
    say(f"Wrote {out}. Run it with Python, where {to} is installed.")
