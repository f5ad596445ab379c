"""The picture of `look`."""

import math
import textwrap
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from hydrodask.geometry.drawing import draw_outline
from hydrodask.report.figures import canvas, layout, style
from hydrodask.report.glance import Glance
from hydrodask.report.notation import with_unit

_MOST_POINTS, _MOST_FIELDS = 20_000, 3
_WIDTH, _HEIGHT, _LINE, _LETTERS = 13.0, 3.5, 0.19, 84


@matplotlib.rc_context({"font.size": 8.5})
def overview(
    seen: Glance, length_unit: str, time_unit: str, facts: Sequence[str], expect: Sequence[str]
) -> Figure:
    """A frame, the tracks, the fields and their course in time, above two columns of text."""
    texts = [
        [line for each in part for line in textwrap.wrap(each, _LETTERS, subsequent_indent="    ")]
        for part in (facts, expect)
    ]
    below = _LINE * (max(map(len, texts)) + 2)
    total = _HEIGHT + below
    figure = layout.Sheet((_WIDTH, total), 100, facecolor="white")
    names = list(seen.fields)[:_MOST_FIELDS]
    maps = len(names) + bool(seen.points) + bool(seen.motion)
    grid = GridSpec(1, maps + 1, figure, 0.06, (below + 0.55) / total, 0.945, 1 - 0.35 / total, 0.4)
    *panels, course = (figure.add_subplot(grid[place]) for place in range(maps + 1))
    pictures = iter(panels)
    if seen.points:
        _draw_points(next(pictures), seen, time_unit)
    if seen.motion:
        _draw_tracks(next(pictures), seen.motion.tracks)
    for name, panel in zip(names, pictures, strict=True):
        _draw_field(panel, seen, name)
    for panel in panels:
        _frame(panel, seen, length_unit)
    _draw_course(course, seen, time_unit)
    for left, title, lines in zip(
        (0.02, 0.5), ("What was read", "What to expect"), texts, strict=True
    ):
        figure.text(left, below / total, title, weight="bold", size=10, va="top")
        body = canvas.plain("\n".join(lines))
        figure.text(
            left,
            (below - 1.3 * _LINE) / total,
            body,
            size=9.5,
            va="top",
            linespacing=1.4,
            **style.letters(body),
        )
    return figure


def _draw_points(axes: Axes, seen: Glance, time_unit: str) -> None:
    middle = len(seen.points) // 2
    points = seen.points[middle]
    points = points[:: math.ceil(len(points) / _MOST_POINTS) or 1]
    size = float(np.clip(100 / math.sqrt(len(points) + 1), 0.6, 5))
    if seen.domain.dimensions == 1:
        axes.plot(points[:, 0], np.zeros(len(points)), "|", color=style.ink(), scalex=False)
        axes.set_yticks([])
    else:
        axes.plot(*points.T[:2], ".", ms=size, mew=0, color=style.ink(), rasterized=True)
    canvas.label(axes, title=f"Particles at t = {seen.time[middle]:.6g} {time_unit}")


def _draw_tracks(axes: Axes, tracks: Sequence[np.ndarray]) -> None:
    lines = [
        each[:, :2] if each.shape[1] > 1 else np.column_stack([each, np.arange(len(each))])
        for each in tracks
    ]
    axes.add_collection(LineCollection(lines, colors=[f"C{i}" for i in range(10)], linewidths=0.8))
    axes.autoscale_view()
    canvas.label(
        axes, title="Some tracks", y="" if not tracks or tracks[0].shape[1] > 1 else "frames"
    )


def _draw_field(axes: Axes, seen: Glance, name: str) -> None:
    values, dimensions = seen.fields[name].picture, seen.domain.dimensions
    title = canvas.symbol(name)
    if values.ndim > dimensions:
        flat = values.reshape(-1, *values.shape[-dimensions:])
        values, title = (
            (flat[0], title) if len(flat) == 1 else (np.linalg.norm(flat, axis=0), f"|{title}|")
        )
    if dimensions == 3:
        values, title = values[..., values.shape[-1] // 2], f"{title}, middle slice"
    if dimensions == 1:
        axes.plot(seen.nodes[0], values, color=style.colour(0))
    else:
        image = axes.pcolormesh(
            *seen.nodes[:2], values.T, cmap=style.shades("viridis"), rasterized=True
        )
        axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    canvas.label(axes, title=title)


def _frame(axes: Axes, seen: Glance, length_unit: str) -> None:
    domain = seen.domain
    axes.set_xlim(domain.bounds[0])
    canvas.label(axes, x=with_unit("x", length_unit))
    if domain.dimensions > 1:
        axes.set_ylim(domain.bounds[1])
        # A long, thin box is stretched; its axes tell its true size.
        axes.set_box_aspect(float(np.clip(domain.lengths[1] / domain.lengths[0], 0.3, 2)))
        canvas.label(axes, y=with_unit("y", length_unit))
        draw_outline(axes, domain, color=style.colour(1), linewidth=1.5)


def _draw_course(axes: Axes, seen: Glance, time_unit: str) -> None:
    for number, (name, field) in enumerate(list(seen.fields.items())[:_MOST_FIELDS]):
        band = field.mean - field.spread, field.mean + field.spread
        axes.plot(seen.time, field.mean, ".-", color=f"C{number}", label=f" {canvas.symbol(name)}")
        axes.fill_between(seen.time, *band, color=f"C{number}", alpha=0.2, lw=0)
    canvas.label(axes, x=with_unit("t", time_unit), title="Mean, and spread in space")
    axes.yaxis.tick_right()
    canvas.legend(axes, frameon=False)
