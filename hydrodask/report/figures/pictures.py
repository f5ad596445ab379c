"""Fields as pictures: data beside a simulation, still and moving."""

import base64
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.report.figures import canvas
from hydrodask.report.figures.comparison import simulation_name
from hydrodask.report.frames import Film
from hydrodask.report.notation import with_unit
from hydrodask.terms.errors import choices
from hydrodask.validation.results import Validation

_STILLS = 4
_ARROWS = 18
_MILLISECONDS_PER_FRAME = 180
_MOVIE_DPI = 100

# Draws one frame of a panel, and returns what changed.
Painter = Callable[[float], list[Artist]]


@dataclass(frozen=True, eq=False, repr=False)
class Animation:
    """`figure` shows the time last given to `show`. Jupyter plays it; `to_webp` gives its file."""

    figure: Figure
    times: np.ndarray
    show: Painter

    def to_webp(self) -> bytes:
        surface = self.figure.canvas
        moving = self.show(self.times[0])
        for artist in moving:
            artist.set_animated(True)
        surface.draw()
        background, frames = surface.copy_from_bbox(self.figure.bbox), []  # type: ignore[attr-defined]
        for time in self.times:
            surface.restore_region(background)  # type: ignore[attr-defined]
            for artist in self.show(time):
                self.figure.draw_artist(artist)
            frames.append(canvas.pixels(self.figure))
        for artist in moving:
            artist.set_animated(False)
        return canvas.webp(frames, quality=80, duration=_MILLISECONDS_PER_FRAME)

    def _repr_html_(self) -> str:
        encoded = base64.b64encode(self.to_webp()).decode()
        return f'<img alt="Animation of the fields" src="data:image/webp;base64,{encoded}">'


def snapshots(
    data: xr.Dataset | Validation | Film,
    simulated: xr.Dataset | Film | None = None,
    *,
    field: str | None = None,
    across: str = "z",
    name: str = "model",
) -> Figure:
    """One field (by default the first) at four times, above a simulation called `name`.

    A validation result holds both. They share the data's colour scale. A vector shows its magnitude
    and arrows, a tensor its magnitude and main axis. 3D is sliced `across` an axis.
    """
    films, field = _films(data, simulated, name, field, _STILLS, across)
    first = films["data"]
    times = first.time[np.unique(np.linspace(0, len(first.time) - 1, _STILLS).round().astype(int))]
    rows = len(films) if len(first.axes) == 2 else 1
    figure, axes = _layout(first, rows, len(times), canvas.WIDE)
    for column, time in enumerate(times):
        for paint in _painters(axes[:, column], films, field):
            paint(time)
        canvas.label(axes[0, column], title=_clock(first, time))
    _annotate(axes, films, field)
    if rows > 1:
        for panel, title in zip(axes[:, 0], films, strict=True):
            panel.set_ylabel(f"{canvas.plain(title)}\n{panel.get_ylabel()}", size=canvas.LARGE)
    return figure


def animation(
    data: xr.Dataset | Validation | Film,
    simulated: xr.Dataset | Film | None = None,
    *,
    field: str | None = None,
    across: str = "z",
    name: str = "model",
) -> Animation:
    """The same as `snapshots`, side by side and moving."""
    films, field = _films(data, simulated, name, field, None, across)
    first = films["data"]
    columns = len(films) if len(first.axes) == 2 else 1
    width = canvas.NARROW if len(films) == 1 and len(first.axes) == 2 else 0.8 * canvas.WIDE
    figure, axes = _layout(first, 1, columns, width)
    figure.set_dpi(_MOVIE_DPI)
    painters = _painters(axes[0], films, field)
    if columns > 1:
        for panel, title in zip(axes[0], films, strict=True):
            canvas.label(panel, title=title)
    _annotate(axes, films, field)
    last = axes[0, -1]
    clock = last.text(1, 1.03, "", size=canvas.LARGE, ha="right", transform=last.transAxes)

    def show(time: float) -> list[Artist]:
        clock.set_text(canvas.plain(_clock(first, time)))
        return [clock, *(artist for paint in painters for artist in paint(time))]

    show(first.time[-1])
    return Animation(figure, first.time, show)


def _films(
    data: xr.Dataset | Validation | Film,
    simulated: xr.Dataset | Film | None,
    name: str,
    field: str | None,
    count: int | None,
    across: str,
) -> tuple[dict[str, Film], str]:
    if isinstance(data, Validation):
        if not (data.data and data.simulation and data.closest):
            raise InputError(f"Nothing was simulated, so there is nothing to show. {data.verdict}")
        name, info = simulation_name(data), data.closest.info
        field = field or next(iter(data.closest.equations))
        data, simulated = (
            Film.of_portrait(each, info, across) for each in (data.data, data.simulation)
        )
    first = data if isinstance(data, Film) else Film.of(data, count=count, across=across)
    field = next(iter(first.values)) if field is None else field
    if field not in first.values:
        raise InputError(f"There is no field {field!r}. {choices(field, first.values)}")
    if isinstance(simulated, xr.Dataset):
        simulated = Film.of(simulated, times=first.time, across=across)
    if simulated is None or field not in simulated.values:
        return {"data": first}, field
    return {"data": first, "data " if name == "data" else name: simulated}, field


def _layout(film: Film, rows: int, columns: int, width: float) -> tuple[Figure, np.ndarray]:
    left, right, gap = 0.8, 1.1, 0.12
    if len(film.axes) == 1:
        return canvas.panels(1, columns, width=width, height=1.7, left=left, gaps=(gap, gap))
    each = (width - left - right - (columns - 1) * gap) / columns
    # A long, thin box is stretched; its axes tell its true size.
    height = each * np.clip(np.ptp(film.points[1]) / np.ptp(film.points[0]), 0.4, 1.6)
    if height > 3:
        width -= columns * each * (1 - 3 / height)
    return canvas.panels(
        rows, columns, width=width, height=min(height, 3), left=left, right=right, gaps=(gap, gap)
    )


def _painters(axes: np.ndarray, films: dict[str, Film], field: str) -> list[Painter]:
    data = films["data"]
    if len(data.axes) == 1:
        styles = [(canvas.INK, "-"), (canvas.ORANGE, "--")]
        return [
            _curve(axes[0], film, field, title, *style, data)
            for (title, film), style in zip(films.items(), styles, strict=False)
        ]
    return [_map(each, film, field, data) for each, film in zip(axes, films.values(), strict=True)]


def _curve(
    axes: Axes, film: Film, field: str, title: str, colour: str, dashes: str, data: Film
) -> Painter:
    size, (points,) = film.size(field), film.points
    (line,) = axes.plot(points, size[0], dashes, color=colour, lw=1.3, label=canvas.plain(title))
    low, high = canvas.limits(data.size(field), signed=False)
    axes.set(xlim=data.points[0][[0, -1]], ylim=(low - (high - low) / 6, high + (high - low) / 6))

    def paint(time: float) -> list[Artist]:
        frame = film.frame_at(time)
        line.set_ydata(np.full(len(points), np.nan) if frame is None else size[frame])
        return [line]

    return paint


def _map(axes: Axes, film: Film, field: str, data: Film) -> Painter:
    size, rank, reference = film.size(field), film.rank(field), data.size(field)
    low, high = canvas.limits(reference, signed=False)
    signed = not rank and low < -high / 4 < 0
    low, high = (0, high) if rank and low < high / 2 else canvas.limits(reference, signed=signed)
    image = axes.imshow(
        size[0].T,
        # Dark arrows need a ground that stays light.
        canvas.shades("YlGnBu", 0.62) if rank else canvas.shades("RdBu_r" if signed else "viridis"),
        vmin=low,
        vmax=high,
        origin="lower",
        extent=_extent(film),
        aspect="auto",
        interpolation="bilinear",
        interpolation_stage="data",
    )
    axes.spines[:].set_visible(False)
    axes.set(xlim=_extent(data)[:2], ylim=_extent(data)[2:], autoscale_on=False)
    rings = [axes.plot(*ring.T, color=canvas.INK, lw=0.9)[0] for ring in data.outline]
    ended = axes.text(0.5, 0.5, "", size=canvas.SMALL, ha="center", transform=axes.transAxes)
    direct = _directions(axes, film, field, high) if rank else None

    def paint(time: float) -> list[Artist]:
        frame = film.frame_at(time)
        image.set_data(np.full(size[0].T.shape, np.nan) if frame is None else size[frame].T)
        ended.set_text("run has ended" if frame is None else "")
        return [image, *rings, ended, *([direct(frame)] if direct else [])]

    return paint


def _directions(axes: Axes, film: Film, field: str, top: float) -> Callable[[int | None], Artist]:
    """Arrows of a vector's part in the plane, or bars along the main axis of a tensor's."""
    sides = [np.ptp(points) for points in film.points]
    strides = [
        math.ceil(len(n) * max(sides) / side / _ARROWS)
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
        color=canvas.INK,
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


def _annotate(axes: np.ndarray, films: dict[str, Film], field: str) -> None:
    """Ticks on the outer panels only, and the key."""
    film = films["data"]
    planar = len(film.axes) == 2
    symbol = canvas.symbol(field)
    quantity = with_unit(
        f"|{symbol}|" if planar and film.rank(field) else symbol, film.units[field]
    )
    x, y, *_ = [*(with_unit(AXES[a], film.length_unit) for a in film.axes), quantity]
    for (row, column), panel in np.ndenumerate(axes):
        outer = row == len(axes) - 1 and (column == 0 or not planar)
        canvas.label(panel, x=x * outer, y=y * (column == 0))
        panel.set(**({} if outer else {"xticks": []}), **({"yticks": []} if column else {}))
    if film.cut:
        axes[-1, -1].annotate(
            film.cut,
            (1, 0),
            (0, -28),
            "axes fraction",
            "offset points",
            size=canvas.SMALL,
            ha="right",
        )
    if planar:
        canvas.colour_bar(axes[0, 0].images[0], axes, quantity)
    elif len(films) > 1:
        canvas.legend(axes[0, 0], "upper left")


def _clock(film: Film, time: float) -> str:
    # Enough digits to tell frames apart, however late the record starts.
    span = np.ptp(film.time) or abs(time) or 1.0
    decimals = max(2 - int(np.floor(np.log10(span))), 0)
    return f"t = {time:.{decimals}f} {film.time_unit}".strip()
