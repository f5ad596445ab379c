"""Colours and letters. They come from Matplotlib's settings, which only the report overrides."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.colors import Colormap, ListedColormap, to_hex
from matplotlib.rcsetup import cycler

from hydrodask.errors import InputError
from hydrodask.report.fonts import families_for
from hydrodask.terms.errors import choices

Shades = str | Colormap | None

_MASKED = "#d9d9d9"
_INK, _MUTED, _RULE = "#1f2933", "#5b6773", "#c9d0d6"
_PAGE = {
    "figure.dpi": 150,
    "font.size": 8.5,
    "text.color": _INK,
    "axes.labelcolor": _INK,
    "axes.edgecolor": _RULE,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    # A title at a given height spares matplotlib from measuring everything that it might touch.
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=["#22659c", "#d9781e"]),
    "grid.color": _RULE,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    **{f"{axis}tick.color": _RULE for axis in "xy"},
    **{f"{axis}tick.labelcolor": _MUTED for axis in "xy"},
    **{f"{axis}tick.major.size": 3 for axis in "xy"},
}

on_page = ContextVar("on_page", default=False)


@contextlib.contextmanager
def page() -> Iterator[None]:
    """The report's look, whatever the user's matplotlibrc says."""
    token = on_page.set(True)
    try:
        with matplotlib.style.context(["default", _PAGE]):
            yield
    finally:
        on_page.reset(token)


def ink() -> str:
    return to_hex(rcParams["text.color"])


def faint() -> str:
    return to_hex(rcParams["grid.color"])


def colour(number: int) -> str:
    """From the colour cycle."""
    return to_hex(f"C{number}")


def letters(text: str) -> dict[str, Any]:
    """For text of ours: it is Unicode, which TeX cannot take and the user's font may lack."""
    return {"fontfamily": [*rcParams["font.family"], *families_for(text)], "usetex": False}


def shades(chosen: Shades = None, up_to: float = 1.0) -> Colormap:
    """A colour map, by default that of the settings. It shows a mask in grey."""
    chosen = rcParams["image.cmap"] if chosen is None else chosen
    if not isinstance(chosen, Colormap) and chosen not in colormaps:
        raise InputError(f"There is no colour map {chosen!r}. {choices(str(chosen), colormaps)}")
    found = colormaps.get_cmap(chosen)
    found = found if up_to == 1 else ListedColormap(found(np.linspace(0, up_to, 256)))
    return found if found.get_bad()[3] else found.with_extremes(bad=_MASKED)
