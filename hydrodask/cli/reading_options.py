"""The options that say how to read a source, shared by `import`, `track` and `learn`."""

from typing import Annotated, Any

import typer


def _option(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Reading")


Scale = Annotated[float | None, _option("--scale", "LENGTH", "Length per unit of the file.")]
Fps = Annotated[float | None, _option("--fps", "RATE", "Frames per second.")]
Dt = Annotated[
    float | None,
    _option("--dt", "TIME", "Time per frame; for LAMMPS and GSD files, per integration step."),
]
Columns = Annotated[
    str | None,
    _option(
        "--columns",
        "x=A,y=B,...",
        "Columns by name or position (from 1), for frame, time, id, x, y, z, theta, vx.., nx.., "
        "species, or a new name to keep. 'none' leaves one out. Gridded fields are renamed, "
        "as in rho=NAME.",
    ),
]
Box = Annotated[str | None, _option("--box", "X0,X1,Y0,Y1", "Edges of the box, after scaling.")]
Boundary = Annotated[
    str | None,
    _option("--boundary", "KIND", "periodic, wall or open: one for all axes, or one for each."),
]
AngleUnit = Annotated[str | None, _option("--angle-unit", "UNIT", "radians or degrees.")]
YDown = Annotated[
    bool, _option("--y-down", None, "y points down, as in an image. Mirroring flips chirality.")
]
LengthUnit = Annotated[
    str | None, _option("--length-unit", "NAME", "Label for lengths after scaling, such as m.")
]
TimeUnit = Annotated[str | None, _option("--time-unit", "NAME", "Label for times, such as min.")]
Encoding = Annotated[
    str | None, _option("--encoding", "NAME", "Code page of a text file, such as cp1251.")
]
Table = Annotated[
    str | None,
    _option("--table", "NAME", "The sheet, HDF5 key or MATLAB variable, if there are several."),
]
Axes = Annotated[
    str | None,
    _option("--axes", "time,y,x", "Order of a gridded array's axes, if their lengths do not tell."),
]
