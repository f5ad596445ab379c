"""The options that say how to read a source, shared by `import`, `track` and `learn`."""

from typing import Annotated

from hydrodask.cli.panels import panel

_option = panel("Reading")

Scale = Annotated[float | None, _option("LENGTH", "Length per unit of the file.")]
Fps = Annotated[float | None, _option("RATE", "Frames per second.")]
Dt = Annotated[
    float | None,
    _option("TIME", "Time per frame; for LAMMPS and GSD files, per integration step."),
]
Columns = Annotated[
    str | None,
    _option(
        "x=A,y=B,...",
        "Columns by name or position (from 1), for frame, time, id, x, y, z, theta, vx.., nx.., "
        "species, or a new name to keep. 'none' leaves one out. Gridded fields are renamed, "
        "as in rho=NAME.",
    ),
]
Box = Annotated[str | None, _option("X0,X1,Y0,Y1", "Edges of the box, after scaling.")]
Boundary = Annotated[
    str | None,
    _option("KIND", "periodic, wall or open: one for all axes, or one for each."),
]
AngleUnit = Annotated[str | None, _option("UNIT", "radians or degrees.")]
FlipAngles = Annotated[
    bool, _option(None, "The file's angles run from its x away from its y.", "--flip-angles")
]
YDown = Annotated[
    bool, _option(None, "y points down, as in an image. Mirroring flips chirality.", "--y-down")
]
LengthUnit = Annotated[str | None, _option("NAME", "Label for lengths after scaling, such as m.")]
TimeUnit = Annotated[str | None, _option("NAME", "Label for times, such as min.")]
Encoding = Annotated[str | None, _option("NAME", "Code page of a text file, such as cp1251.")]
Table = Annotated[
    str | None,
    _option("NAME", "Of several: the sheet, key, body part, or rows (Well=A01)."),
]
Missing = Annotated[
    str | None,
    _option("N,N|none", "Numbers that stand for no value. Default: marks such as -999."),
]
Axes = Annotated[
    str | None,
    _option("time,y,x", "Order of a gridded array's axes, if their lengths do not tell."),
]
RemoveDrift = Annotated[
    bool, _option(None, "Subtract the mean step of the tracks.", "--remove-drift")
]

_tracking = panel("Tracking")

Method = Annotated[
    str | None,
    _tracking(
        "link|flow",
        "link (default): locate particles and link them into tracks. flow: follow image "
        "features, for animals and for crowds too dense to link.",
    ),
]
Diameter = Annotated[float | None, _tracking("PIXELS", "Size of a particle. Default: measured.")]
Dark = Annotated[
    bool | None, _tracking(None, "Shade of the particles. Default: measured.", "--dark/--bright")
]
Threshold = Annotated[
    float | None,
    _tracking("BRIGHTNESS", "Least summed brightness of a particle. Default: measured."),
]
SearchRange = Annotated[
    float | None,
    _tracking("PIXELS", "Farthest link from the expected place. Default: measured."),
]
Frames = Annotated[str | None, _tracking("FIRST:END", "The frames to track, counted from 0.")]
