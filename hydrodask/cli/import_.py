"""`hydrodask import`: a file, folder or pattern into a store."""

from typing import Annotated

import typer

from hydrodask.cli import reading_options as reading
from hydrodask.cli.console import progress_bars, say
from hydrodask.cli.decisions import say_decisions
from hydrodask.errors import InputError


def command(
    source: Annotated[
        list[str],
        typer.Argument(help="A file, a folder, a pattern, or the several files of one recording."),
    ],
    out: Annotated[str, typer.Option("--out", metavar="STORE", help="The store to write.")],
    scale: reading.Scale = None,
    fps: reading.Fps = None,
    dt: reading.Dt = None,
    columns: reading.Columns = None,
    box: reading.Box = None,
    boundary: reading.Boundary = None,
    angle_unit: reading.AngleUnit = None,
    flip_angles: reading.FlipAngles = False,
    y_down: reading.YDown = False,
    length_unit: reading.LengthUnit = None,
    time_unit: reading.TimeUnit = None,
    encoding: reading.Encoding = None,
    table: reading.Table = None,
    axes: reading.Axes = None,
    missing: reading.Missing = None,
    remove_drift: reading.RemoveDrift = False,
) -> None:
    """Read tracks, a simulation dump or gridded fields into a store."""
    from hydrodask.readers.reading import read
    from hydrodask.storage.stores import store_kind

    settings = {
        "scale": scale,
        "fps": fps,
        "dt": dt,
        "columns": columns,
        "box": box,
        "boundary": boundary,
        "angle_unit": angle_unit,
        "flip_angles": flip_angles,
        "y_down": y_down,
        "length_unit": length_unit,
        "time_unit": time_unit,
        "encoding": encoding,
        "table": table,
        "axes": axes,
        "missing": missing,
        "remove_drift": remove_drift,
    }
    if len(source) == 1 and store_kind(source[0]) and not any(settings.values()):
        raise InputError(
            f"{source[0]} is a store already. Use it as it is, or give an option such as --fps "
            "to write a converted copy."
        )
    with progress_bars():
        dataset = read(source, out=out, **settings)  # type: ignore[arg-type]
    say_decisions(dataset.attrs)
    if "observation" in dataset.dims:
        content = f"{dataset.sizes['observation']:,} observations"
    else:
        content = ", ".join(map(str, dataset.data_vars))
    frames, dimensions = dataset.sizes["time"], dataset.attrs["dimensions"]
    say(f"{out}: {frames:,} frames in {dimensions}D, with {content}.", style="bold")
