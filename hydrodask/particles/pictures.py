"""Tracks drawn on the pictures that they came from, with their statistics, for checking by eye."""

import io
from collections.abc import Callable, Iterator
from os import PathLike, fspath
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure

from hydrodask.errors import import_extra
from hydrodask.particles.statistics import mean_squared_displacement, track_lengths
from hydrodask.storage import files
from hydrodask.storage.particles import ParticleStore

OVERLAY_SUFFIXES = (".png", ".mp4")
_FRAMES_AHEAD = 5
_MOVIE_RATE = 12
_FOUND, _LOST, _PATH = "#3cdc3c", "#ff3cff", "#ffaa00"

# The pictures of the stored frames start:stop, each with its first row at the top.
Pictures = Callable[[int, int], Iterator[np.ndarray]]


def write_overlay(path: str | PathLike[str], store: ParticleStore, pictures: Pictures) -> None:
    """A movie of all frames, or a picture of the middle one beside the tracks' statistics."""
    buffer, total = io.BytesIO(), len(store.time)
    if fspath(path).lower().endswith(".mp4"):
        _write_movie(buffer, store, pictures(0, total))
    else:
        linked, middle = "id" in store.variables, (total - 1) // 2
        figure = Figure((15 if linked else 11, 9), dpi=120, layout="constrained")
        grid = figure.add_gridspec(2, 4 if linked else 3)
        draw_frame(figure.add_subplot(grid[:, :3]), store, middle, next(pictures(middle, total)))
        if linked:
            _draw_statistics(figure.add_subplot(grid[0, 3]), figure.add_subplot(grid[1, 3]), store)
        figure.savefig(buffer, format="png")
    files.write_bytes(path, buffer.getvalue())


def draw_frame(ax: Axes, store: ParticleStore, index: int, picture: np.ndarray) -> None:
    """A ring on each detection, magenta if its track ends there, and its way from there."""
    attrs = store.attrs
    used, unit = attrs["provenance"], attrs["length_unit"]
    batch = store.read(index, index + _FRAMES_AHEAD + 1)
    columns, count = batch.columns, int(batch.count[0])
    points = np.column_stack([columns[axis] + columns.get(f"drift_{axis}", 0) for axis in "xy"])
    if "id" in columns:
        order = np.argsort(columns["id"], kind="stable")
        ways = np.split(order, np.flatnonzero(np.diff(columns["id"][order])) + 1)
        ways = [points[rows] for rows in ways if rows[0] < count]
    else:
        step = np.column_stack([columns["vx"], columns["vy"]])[:count] * used["interval"]
        start = points[:count] - step / 2
        ways = list(np.stack([start, start + _FRAMES_AHEAD * step], axis=1))
    height, width = np.array(picture.shape) * used["pixel"]
    low, high = np.quantile(picture, [1e-4, 1 - 1e-4])
    ax.imshow(picture, "gray", vmin=low, vmax=high, extent=(0, width, 0, height), origin="upper")
    size, last = used["diameter"] * used["pixel"], len(batch.count) == 1
    colours = [_FOUND if len(way) > 1 or last else _LOST for way in ways]
    places: dict[str, Any] = {"offsets": [way[0] for way in ways], "offset_transform": ax.transData}
    rings = EllipseCollection(size, size, 0, units="xy", fc="none", ec=colours, lw=0.8, **places)
    ax.add_collection(rings, autolim=False)
    ax.add_collection(LineCollection(ways, colors=_PATH, linewidths=0.8), autolim=False)
    for axis, label in ((ax.xaxis, "x"), (ax.yaxis, "y")):
        axis.set_label_text(f"{label} ({unit})" if unit else label, parse_math=False)
    when = f"frame {batch.frame[0]}, t = {batch.time[0]:.4g} {attrs['time_unit']}"
    ax.set_title(f"{when.strip()}: {count:,} detections", parse_math=False)


def _draw_statistics(lengths: Axes, spread: Axes, store: ParticleStore) -> None:
    particles = store.dataset()
    frames = track_lengths(particles)
    lengths.hist(frames, min(len(store.time), 50), range=(0.5, len(store.time) + 0.5))
    lengths.set(xlabel="track length (frames)", ylabel="tracks", title=f"{len(frames):,} tracks")
    msd = mean_squared_displacement(particles)
    if (msd := msd[msd.values > 0]).size:
        spread.loglog(msd["lag"], msd, "o-", label="measured")
        spread.plot(msd["lag"], msd[0] * msd["lag"] / msd["lag"][0], ":", label="diffusion")
        spread.legend()
        spread.tick_params("x", which="both", labelrotation=45)
    spread.set_xlabel(f"lag ({msd['lag'].units or 'time'})", parse_math=False)
    spread.set_ylabel(f"{msd.name} ({msd.units or 'length²'})", parse_math=False)


def _write_movie(buffer: io.BytesIO, store: ParticleStore, pictures: Iterator[np.ndarray]) -> None:
    av = import_extra("av", extra="video", purpose="An overlay movie")
    canvas = FigureCanvasAgg(Figure((10, 8), dpi=100))
    ax = canvas.figure.add_axes((0.08, 0.08, 0.89, 0.86))
    with av.open(buffer, "w", format="mp4") as container:
        stream = container.add_stream("libx264", rate=_MOVIE_RATE, options={"crf": "18"})
        stream.width, stream.height = canvas.get_width_height()
        for index, picture in enumerate(pictures):
            ax.clear()
            draw_frame(ax, store, index, picture)
            canvas.draw()
            frame = av.VideoFrame.from_ndarray(np.asarray(canvas.buffer_rgba()), format="rgba")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
