"""Still pictures of a field or a term: data beside a simulation. x is always horizontal."""

from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from hydrodask.report.figures import canvas, layout, painting, style
from hydrodask.report.figures.layout import Margins, Place
from hydrodask.report.figures.scene import Scene
from hydrodask.report.frames import Film
from hydrodask.validation.results import Validation

_STILLS = 4
# In font sizes: the axis and the colour bar beside the maps, and the least width of a map.
_BESIDE, _LEAST_WIDTH = 10.0, 7.0
_TALLEST = 3.0


def snapshots(
    data: xr.Dataset | Validation | Film,
    simulated: xr.Dataset | Film | None = None,
    *,
    field: str | None = None,
    across: str = "z",
    name: str = "model",
    times: ArrayLike | None = None,
    cmap: style.Shades = None,
    limits: tuple[float, float] | None = None,
    held_out: bool = False,
    **place: Unpack[Place],
) -> Figure:
    """A field or term (by default the first field) above that of a simulation called `name`.

    A verdict holds both: the whole record, or with `held_out` frames that the fit never saw. They
    share the data's colour scale, or `limits`. A vector shows its magnitude and arrows, a tensor
    its magnitude and main axis. 3D is sliced `across` an axis. The frames are those nearest to
    `times`; by default as many as fit, up to four. On a line, times share one panel if `ax` is one,
    a `cmap` is given or there is no room.
    """
    given, fit = len(layout.given_axes(place)), _maps_across(place)
    flat = _on_a_line(data)
    if given and not (flat and given == 1):
        beside = not flat and (simulated is not None or isinstance(data, Validation))
        count = max(given // (1 + beside), 1)
    else:
        count = _STILLS if flat else min(fit, _STILLS)
    scene = Scene.of(
        data,
        simulated,
        field=field,
        name=name,
        across=across,
        times=times,
        count=count,
        held_out=held_out,
        cmap=cmap,
        limits=limits,
    )
    columns = len(scene.times)
    if flat and (
        given == 1 or (not given and (cmap is not None or layout.across(place, columns) < columns))
    ):
        return _overlaid(scene, place)
    rows = len(scene.films) if scene.planar else 1
    if scene.planar and not (given or style.on_page.get()) and columns > fit:
        # Time runs down, since it does not fit across.
        figure, axes = arrange(scene, columns, rows, place)
        headings, sides, by_time = list(scene.films), list(map(scene.clock, scene.times)), axes
    else:
        figure, axes = arrange(scene, rows, columns, place)
        headings, sides = [scene.clock(time) for time in scene.times], list(scene.films)
        by_time = axes.T
    for panels, time in zip(by_time, scene.times, strict=True):
        for paint in painters(panels, scene):
            paint(time)
    annotate(axes, scene)
    for panel, heading in zip(axes[0], headings, strict=True):
        canvas.label(panel, title=heading)
        if len(headings) > 1 and not style.on_page.get():
            panel.title.set(size="medium", wrap=False)
    if len(axes) > 1:
        for panel, side in zip(axes[:, 0], sides, strict=True):
            canvas.label(
                panel, y=f"{side.replace(' model', chr(10) + 'model')}\n{scene.axis_labels[1]}"
            )
    return figure


def arrange(
    scene: Scene, rows: int, columns: int, place: Place, width: float = layout.WIDE
) -> tuple[Figure, np.ndarray]:
    """Panels shaped (rows, columns). `width` holds on the report's page."""
    left, right, gap = 0.95 if rows > 1 else 0.8, 1.1, 0.12
    height, total = 1.7, None
    if not scene.planar:
        right = 0.15
    elif style.on_page.get():
        each = (width - left - right - (columns - 1) * gap) / columns
        height = min(each * scene.shape, _TALLEST)
        width -= columns * (each - height / scene.shape)
    else:
        room, em = layout.room(place), layout.em()
        each = max(room - (_BESIDE + (rows > 1)) * em, room / 3) / columns
        total = rows * each * scene.shape + (5.5 + 1.5 * bool(scene.data.cut)) * em
    margins = Margins(width, left, right, (gap, gap))
    figure, axes = layout.panels(
        rows * columns, columns, place, height=height, margins=margins, total=total
    )
    return figure, axes.reshape(rows, columns)


def painters(axes: np.ndarray, scene: Scene) -> list[painting.Painter]:
    return painting.maps(axes, scene) if scene.planar else painting.curves(axes[0], scene)


def annotate(axes: np.ndarray, scene: Scene) -> None:
    """Labels on the outer panels only, and the key."""
    x, y = scene.axis_labels
    x += f", {scene.data.cut}" if scene.data.cut and axes.shape[1] == 1 else ""
    for (row, column), panel in np.ndenumerate(axes):
        outer = row == len(axes) - 1 and (column == 0 or not scene.planar)
        canvas.label(panel, x=x * outer, y=y * (column == 0))
        panel.set(**({} if outer else {"xticks": []}), **({"yticks": []} if column else {}))
    if scene.data.cut and axes.shape[1] > 1:
        canvas.label(axes[-1, -1], x=scene.data.cut)
    if scene.planar:
        canvas.colour_bar(axes[0, 0].images[-1], axes, scene.quantity)
    elif len(scene.films) > 1:
        canvas.legend(axes[0, 0], "upper left", handlelength=1.2)


def _overlaid(scene: Scene, place: Place) -> Figure:
    height = min(0.55 * layout.room(place), _TALLEST)
    figure, (axes,) = layout.panels(1, 1, place, height=height, margins=Margins())
    # The far end of most colour maps is too light for a line.
    colours = style.shades(scene.cmap)(np.linspace(0, 0.85, len(scene.times)))
    for time, colour in zip(scene.times, colours, strict=True):
        lines = [paint(time)[0] for paint in painting.curves(axes, scene, colour)]
    keys = [
        Line2D([], [], color=colour, label=canvas.plain(scene.clock(time)))
        for time, colour in zip(scene.times, colours, strict=True)
    ]
    for line in lines if len(lines) > 1 else ():
        keys.append(Line2D([], []))
        keys[-1].update_from(line)
        keys[-1].set_color(style.ink())
    x, y = scene.axis_labels
    canvas.label(axes, x=x, y=y)
    # Above the panel, where it hides no curve.
    columns = int(np.clip(layout.room(place) / layout.em() // 9, 1, len(keys)))
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": columns, "frameon": False}
    tight = {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 0.9, "borderaxespad": 0.1}
    look: dict[str, Any] = {"fontsize": "small", **above, **tight}
    canvas.legend(axes, handles=keys, **look)
    return figure


def _maps_across(place: Place) -> int:
    return max(int((layout.room(place) / layout.em() - _BESIDE) // _LEAST_WIDTH), 1)


def _on_a_line(data: xr.Dataset | Validation | Film) -> bool:
    if isinstance(data, Validation):
        return data.closest is not None and data.closest.space.dimensions == 1
    return len(data.axes) == 1 if isinstance(data, Film) else "y" not in getattr(data, "dims", ())
