"""What all figures share: keys, ticks, and labels that are never read as markup.

Nothing here touches pyplot. The report's page avoids mathtext, which costs more than drawing does.
"""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from PIL import Image

from hydrodask.report.figures import style
from hydrodask.terms.typeset import UNICODE, superscript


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
        axes.set_xlabel(plain(x), **style.letters(x))
    if y:
        axes.set_ylabel(plain(y), **style.letters(y))
    if title:
        axes.set_title(plain(title), wrap=not style.on_page.get(), **style.letters(title))


def legend(axes: Axes, where: str = "best", **options: Any) -> None:
    """`where` holds on the report's page. Elsewhere the settings decide."""
    key = axes.legend(**({"loc": where} if style.on_page.get() else {}), **options)
    for text in key.get_texts():
        text.set(**style.letters(text.get_text()))


def legend_above(axes: Axes) -> None:
    """On the report's page, in one row to the right of the title."""
    row = {"bbox_to_anchor": (1, 1), "ncols": 4, "borderaxespad": 0, "columnspacing": 1}
    legend(axes, "lower right", handletextpad=0.3, **(row if style.on_page.get() else {}))


def decade_ticks(axis: Axis) -> None:
    """For a logarithmic axis whose limits are settled."""
    low, high = sorted(axis.get_view_interval())
    few_decades = high < 200 * low
    most = 7 if style.on_page.get() or axis.axis_name == "y" else 5  # type: ignore[attr-defined]
    axis.set_major_locator(LogLocator(subs=(1, 3) if few_decades else (1,), numticks=most))
    if not rcParams["text.usetex"]:
        axis.set_major_formatter(FuncFormatter(lambda value, _: tick_text(value)))
    axis.set_minor_locator(NullLocator())


def tick_text(value: float) -> str:
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value:.6g}".replace("-", "−")
    digits, _, power = f"{value:.5e}".partition("e")
    factor = f"{abs(float(digits)):g}×" if abs(float(digits)) != 1 else ""
    return f"{'−' if value < 0 else ''}{factor}10{superscript(int(power))}"


def colour_bar(image: ScalarMappable, axes: np.ndarray, text: str) -> None:
    """To the right of these panels; on the report's page, in the margin that the caller left."""
    figure = axes.flat[0].figure
    if style.on_page.get():
        boxes, inch = [each.get_position() for each in axes.flat], 1 / figure.get_figwidth()
        low, high = min(box.y0 for box in boxes), max(box.y1 for box in boxes)
        place = max(box.x1 for box in boxes) + 0.1 * inch, low, 0.1 * inch, high - low
        bar = figure.colorbar(image, cax=figure.add_axes(place))
        bar.outline.set_visible(False)
        few_ticks(bar.ax.yaxis)
    else:
        bar = figure.colorbar(image, ax=axes.ravel().tolist(), pad=0.03)
    bar.set_label(plain(text), **style.letters(text))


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
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def few_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick_text(value)))
