"""What all figures share: a look, a layout in inches, and labels that are never read as markup.

Nothing here touches pyplot or matplotlib's settings. Layout engines and mathtext are avoided, since
each costs more than drawing does.
"""

import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from PIL import Image

from hydrodask.terms.typeset import UNICODE, superscript

INK, MUTED, RULE, MASKED = "#1f2933", "#5b6773", "#c9d0d6", "#d9d9d9"
BLUE, ORANGE = "#22659c", "#d9781e"
# Figures fill the page or half of it, so that their letters are all of one size.
WIDE, NARROW = 9.0, 4.4
DPI = 150
SMALL, LARGE = 8.5, 9.5


class Sheet(Figure):
    """A figure that Jupyter shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def panels(
    rows: int,
    columns: int,
    *,
    width: float,
    height: float,
    left: float = 0.7,
    right: float = 0.15,
    gaps: tuple[float, float] = (0.8, 0.8),
) -> tuple[Figure, np.ndarray]:
    """A figure of this `width` with (rows, columns) axes of this `height`. `gaps`: across, down."""
    top, bottom = 0.3, 0.5
    total = top + bottom + rows * height + (rows - 1) * gaps[1]
    each = (width - left - right - (columns - 1) * gaps[0]) / columns
    figure = Sheet((width, total), DPI, facecolor="white")
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    axes = np.empty((rows, columns), dtype=object)
    for row, column in np.ndindex(rows, columns):
        x, y = left + column * (each + gaps[0]), bottom + (rows - 1 - row) * (height + gaps[1])
        axes[row, column] = _add_axes(figure, (x / width, y / total, each / width, height / total))
    return figure, axes


def pixels(figure: Figure) -> Image.Image:
    """What was last drawn."""
    return Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")  # type: ignore[attr-defined]


def webp(frames: Sequence[Image.Image], *, quality: int, duration: int = 0) -> bytes:
    buffer = io.BytesIO()
    moving = {"save_all": True, "append_images": frames[1:], "duration": duration}
    frames[0].save(buffer, "WEBP", quality=quality, method=1, **(moving if frames[1:] else {}))
    return buffer.getvalue()


def plain(text: str) -> str:
    """Text that matplotlib draws as it stands, even between dollar signs."""
    return text.replace("$", r"\$")


def symbol(name: str) -> str:
    return UNICODE.symbol(name, 0)


def label(axes: Axes, *, x: str = "", y: str = "", title: str = "") -> None:
    if x:
        axes.set_xlabel(plain(x), size=SMALL, color=INK)
    if y:
        axes.set_ylabel(plain(y), size=SMALL, color=INK)
    if title:
        axes.set_title(plain(title), size=LARGE, color=INK, loc="left", y=1.0)


def legend(axes: Axes, where: str = "best") -> None:
    axes.legend(loc=where, fontsize=SMALL, frameon=False, labelcolor=INK)  # type: ignore[call-overload]


def legend_above(axes: Axes) -> None:
    """In one row, to the right of the title."""
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        fontsize=SMALL,
        frameon=False,
        borderaxespad=0,
        handletextpad=0.3,
        columnspacing=1,
    )


def decade_ticks(axis: Axis) -> None:
    """For a logarithmic axis whose limits are settled."""
    low, high = sorted(axis.get_view_interval())
    few_decades = high < 200 * low
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,), numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick_text(value)))
    axis.set_minor_locator(NullLocator())


def tick_text(value: float) -> str:
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value:.6g}".replace("-", "−")
    digits, _, power = f"{value:.5e}".partition("e")
    factor = f"{abs(float(digits)):g}×" if abs(float(digits)) != 1 else ""
    return f"{'−' if value < 0 else ''}{factor}10{superscript(int(power))}"


def shades(name: str, up_to: float = 1.0) -> Colormap:
    colours = colormaps[name](np.linspace(0, up_to, 256))
    return ListedColormap(colours).with_extremes(bad=MASKED)


def colour_bar(image: ScalarMappable, axes: np.ndarray, text: str) -> None:
    """To the right of these panels, in the margin that the caller left."""
    figure, boxes = axes.flat[0].figure, [each.get_position() for each in axes.flat]
    inch = 1 / figure.get_figwidth()
    low, high = min(box.y0 for box in boxes), max(box.y1 for box in boxes)
    place = max(box.x1 for box in boxes) + 0.1 * inch, low, 0.1 * inch, high - low
    bar = figure.colorbar(image, cax=_add_axes(figure, place))
    bar.outline.set_visible(False)
    _few_ticks(bar.ax.yaxis)
    bar.set_label(plain(text), size=SMALL, color=INK)


def limits(values: np.ndarray, *, signed: bool) -> tuple[float, float]:
    """A range that holds all but the outliers. A `signed` one is even about zero."""
    seen = values[np.isfinite(values)]
    low, high = np.quantile(seen, [0.002, 0.998]).tolist() if seen.size else (0.0, 0.0)
    if signed:
        low, high = -max(-low, high), max(-low, high)
    if math.isclose(low, high, rel_tol=1e-5):
        return low - (abs(low) / 100 or 1), high + (abs(high) / 100 or 1)
    return low, high


def remark(axes: Axes, text: str) -> None:
    """In place of a plot that there is nothing for."""
    axes.text(
        0.5, 0.5, text, size=SMALL, color=MUTED, ha="center", va="center", transform=axes.transAxes
    )
    axes.set(xticks=[], yticks=[])


def _add_axes(figure: Figure, place: tuple[float, float, float, float]) -> Axes:
    axes = figure.add_axes(place)
    # A title at a given height spares matplotlib from measuring everything that it might touch.
    axes.set_title("", y=1.0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(RULE)
    axes.tick_params(labelsize=SMALL, labelcolor=MUTED, color=RULE, length=3)
    _few_ticks(axes.xaxis)
    _few_ticks(axes.yaxis)
    return axes


def _few_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick_text(value)))
