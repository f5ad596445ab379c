"""Where a figure's panels go: into the user's axes or figure, or a new one of a given width.

A layout engine places them, except on the report's page. There the margins are fixed in inches,
since the engine costs more than drawing does.
"""

import io
import math
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure

from hydrodask.arguments import real_number
from hydrodask.errors import InputError
from hydrodask.report.figures import canvas, style

# Figures fill the page or half of it, so that their letters are all of one size.
WIDE, NARROW = 9.0, 4.4
# In font sizes: the least width of a plot with its labels, and the height of its labels and title.
_LEAST_WIDTH, _LABELS = 15, 5.5


class Place(TypedDict, total=False):
    """`ax` is one axes, or one for each panel. `width` is that of a new figure, in inches."""

    ax: Any
    fig: Figure | SubFigure | None
    width: float | None


@dataclass(frozen=True)
class Margins:
    """On the report's page, in inches. `gaps` are across and down."""

    width: float = WIDE
    left: float = 0.8
    right: float = 0.15
    gaps: tuple[float, float] = (0.85, 0.85)


class Sheet(Figure):
    """A figure that Jupyter shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def em() -> float:
    """The size of the letters, in inches."""
    return rcParams["font.size"] / 72


def given_axes(place: Place) -> list[Axes]:
    if unknown := sorted(place.keys() - Place.__annotations__.keys()):
        raise InputError(f"This figure has no option {unknown[0]!r}.")
    if sum(value is not None for value in place.values()) > 1:
        raise InputError("Give only one of ax, fig and width: axes and figures have their size.")
    axes = [] if place.get("ax") is None else np.asarray(place["ax"], dtype=object).ravel().tolist()
    if not all(isinstance(each, Axes) for each in axes):
        raise InputError("ax takes Matplotlib axes, or a list of them. A figure goes in fig.")
    if not isinstance(place.get("fig"), Figure | SubFigure | None):
        raise InputError("fig takes a Matplotlib figure or subfigure. Axes go in ax.")
    return axes


def room(place: Place) -> float:
    """The width that there is, in inches."""
    axes, figure = given_axes(place), place.get("fig")
    if axes:
        boxes = [each.get_window_extent() for each in axes]
        return (max(b.x1 for b in boxes) - min(b.x0 for b in boxes)) / axes[0].figure.dpi
    if figure is not None:
        return figure.bbox.width / figure.dpi
    if place.get("width") is not None:
        return real_number("width", place["width"], above=0)
    return WIDE if style.on_page.get() else rcParams["figure.figsize"][0]


def across(place: Place, most: int, *, labels: float = 0) -> int:
    """How many plots fit side by side, next to `labels` inches of long tick labels."""
    if style.on_page.get():
        return most
    return int(np.clip((room(place) - labels) // (_LEAST_WIDTH * em()), 1, most))


def panels(
    count: int,
    columns: int,
    place: Place,
    *,
    height: float,
    margins: Margins,
    total: float | None = None,
) -> tuple[Figure, np.ndarray]:
    """`count` axes of about this `height`, in rows of `columns`, as a flat array.

    A single `ax` gives its place to several panels. `total` is the height of a new figure.
    """
    rows, given = math.ceil(count / columns), given_axes(place)
    if style.on_page.get():
        return _fixed(count, rows, columns, height, margins)
    parent: Any = given[0].figure if given else place.get("fig")
    if len(given) == count:
        return parent.get_figure(root=True), _array(given)
    if given:
        slot = given[0].get_subplotspec()
        if len(given) > 1 or slot is None:
            raise InputError(f"This figure has {count} panels, and ax holds {len(given)}.")
        grid = slot.subgridspec(rows, columns)
        given[0].remove()
    else:
        # Compressing closes the gaps that pictures of a fixed shape leave.
        engine: Any = "compressed" if total else "constrained"
        if parent is None:
            total = total or rows * (height + _LABELS * em())
            parent = Sheet((room(place), total), layout=engine)
            FigureCanvasAgg(parent)
        elif isinstance(parent, Figure) and not (parent.axes or parent.get_layout_engine()):
            parent.set_layout_engine(engine)
        grid = parent.add_gridspec(rows, columns)
    return parent.get_figure(root=True), _array([parent.add_subplot(grid[i]) for i in range(count)])


def _fixed(
    count: int, rows: int, columns: int, height: float, margins: Margins
) -> tuple[Figure, np.ndarray]:
    top, bottom, width, (beside, below) = 0.3, 0.5, margins.width, margins.gaps
    total = top + bottom + rows * height + (rows - 1) * below
    each = (width - margins.left - margins.right - (columns - 1) * beside) / columns
    figure, axes = Sheet((width, total)), []
    FigureCanvasAgg(figure)
    for row, column in (divmod(number, columns) for number in range(count)):
        x, y = margins.left + column * (each + beside), bottom + (rows - 1 - row) * (height + below)
        axes.append(figure.add_axes((x / width, y / total, each / width, height / total)))
        canvas.few_ticks(axes[-1].xaxis)
        canvas.few_ticks(axes[-1].yaxis)
    return figure, _array(axes)


def _array(axes: list[Axes]) -> np.ndarray:
    array = np.empty(len(axes), dtype=object)
    array[:] = axes
    return array
