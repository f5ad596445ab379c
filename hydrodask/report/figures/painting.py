"""One field in one panel, as a curve or a map, which can be repainted at any time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from hydrodask.report.figures import canvas, style
from hydrodask.report.figures.scene import Scene
from hydrodask.report.frames import Film

_ARROWS_PER_INCH, _ARROWS = 10, (8, 22)
_DARK = "#1f2933"
# Data on no more nodes than this are drawn as points, where a model's line runs through them.
_FEW_NODES = 64

# Draws one frame of a panel, and returns what changed.
Painter = Callable[[float], list[Artist]]


def curves(axes: Axes, scene: Scene, colour: Any = None) -> list[Painter]:
    """The data and the simulation in one panel. Their styles differ even in one `colour`."""
    data, field = scene.data, scene.field
    points = len(scene.films) > 1 and len(data.points[0]) <= _FEW_NODES
    looks: list[dict[str, Any]] = [
        {"color": style.ink(), **({"marker": "o", "ms": 3, "ls": ""} if points else {})},
        {"color": style.colour(1), "ls": "-" if points else "--"},
    ]
    painters = []
    for (title, film), look in zip(scene.films.items(), looks, strict=False):
        look |= {} if colour is None else {"color": colour}
        painters.append(_curve(axes, film, field, label=canvas.plain(title), **look))
    low, high = canvas.limits(data.size(field), signed=False)
    axes.set_xlim(data.points[0][0], data.points[0][-1])
    axes.set_ylim(scene.limits or (low - (high - low) / 8, high + (high - low) / 6))
    return painters


def maps(axes: np.ndarray, scene: Scene) -> list[Painter]:
    """A panel for the data and one for the simulation, on the data's colour scale."""
    return [_map(each, film, scene) for each, film in zip(axes, scene.films.values(), strict=True)]


def _curve(axes: Axes, film: Film, field: str, **look: Any) -> Painter:
    size, (points,) = film.size(field), film.points
    (line,) = axes.plot(points, size[0], **look)

    def paint(time: float) -> list[Artist]:
        frame = film.frame_at(time)
        line.set_ydata(np.full(len(points), np.nan) if frame is None else size[frame])
        return [line]

    return paint


def _map(axes: Axes, film: Film, scene: Scene) -> Painter:
    data, field = scene.data, scene.field
    size, rank, reference = film.size(field), film.rank(field), data.size(field)
    low, high = scene.limits or canvas.limits(reference, signed=False)
    signed = not rank and min(-low, high) > max(-low, high) / 4
    if not scene.limits:
        from_zero = rank and low < high / 2
        low, high = (0, high) if from_zero else canvas.limits(reference, signed=signed)
    # Dark arrows need a ground that stays light.
    usual = style.shades("YlGnBu", 0.62) if rank else style.shades("RdBu_r" if signed else None)
    image = axes.imshow(
        size[0].T,
        usual if scene.cmap is None else style.shades(scene.cmap),
        vmin=low,
        vmax=high,
        origin="lower",
        extent=_extent(film),
        aspect="auto",
        interpolation="bilinear",
        interpolation_stage="data",
    )
    if style.on_page.get():
        axes.spines[:].set_visible(False)
    else:
        axes.set_box_aspect(scene.shape)
    axes.grid(False)
    axes.set(xlim=_extent(data)[:2], ylim=_extent(data)[2:], autoscale_on=False)
    rings = [axes.plot(*ring.T, color=_DARK, lw=0.9)[0] for ring in data.outline]
    ended = axes.text(
        0.5, 0.5, "", color=_DARK, size="small", ha="center", transform=axes.transAxes
    )
    direct = _directions(axes, film, field, high, scene.cmap is not None) if rank else None

    def paint(time: float) -> list[Artist]:
        frame = film.frame_at(time)
        image.set_data(np.full(size[0].T.shape, np.nan) if frame is None else size[frame].T)
        absent = "run has ended" if time > film.time[0] else "not yet begun"
        ended.set_text(absent if frame is None else "")
        return [image, *rings, ended, *([direct(frame)] if direct else [])]

    return paint


def _directions(
    axes: Axes, film: Film, field: str, top: float, edged: bool
) -> Callable[[int | None], Artist]:
    """Arrows of a vector's part in the plane, or bars along the main axis of a tensor's."""
    inches = axes.get_window_extent().width / axes.figure.dpi
    most = np.clip(_ARROWS_PER_INCH * inches, *_ARROWS)
    sides = [np.ptp(points) for points in film.points]
    strides = [
        math.ceil(len(n) * max(sides) / side / most)
        for n, side in zip(film.points, sides, strict=True)
    ]
    picks = [
        np.arange(min(step, len(n)) // 2, len(n), step)
        for step, n in zip(strides, film.points, strict=True)
    ]
    values, (a, b) = film.values[field].take(picks[0], -2).take(picks[1], -1), film.axes
    heads: dict[str, Any] = {}
    if film.rank(field) == 1:
        planar = values[:, a] + 1j * values[:, b]
    else:
        doubled = (values[:, a, a] - values[:, b, b] + 2j * values[:, a, b]) / np.sqrt(2)
        planar = np.abs(doubled) * np.exp(0.5j * np.angle(doubled))
        heads = {"headwidth": 1, "headlength": 0, "headaxislength": 0}
    planar = np.nan_to_num(planar) / top
    # Length goes as the root of the size, so that weak order shows beside strong.
    planar = np.sqrt(np.minimum(np.abs(planar), 1)) * np.exp(1j * np.angle(planar))
    grid = np.meshgrid(
        *(n[pick] for n, pick in zip(film.points, picks, strict=True)), indexing="ij"
    )
    arrows = axes.quiver(
        *grid,
        planar[0].real,
        planar[0].imag,
        pivot="middle",
        angles="xy",
        scale_units="width",
        scale=len(picks[0]),
        width=0.006,
        minlength=0,
        color=_DARK,
        edgecolor="white",
        linewidth=0.3 * edged,
        **heads,
    )

    def direct(frame: int | None) -> Artist:
        now = 0 * planar[0] if frame is None else planar[frame]
        arrows.set_UVC(now.real, now.imag)
        return arrows

    return direct


def _extent(film: Film) -> tuple[float, float, float, float]:
    (x, dx), (y, dy) = ((points, (points[1] - points[0]) / 2) for points in film.points)
    return x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy
