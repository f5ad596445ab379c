"""Moving pictures of a field or a term: data beside a simulation."""

import base64
import io
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from pathlib import PurePath
from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from hydrodask.arguments import real_number, whole_number
from hydrodask.errors import InputError, RunError, import_extra
from hydrodask.report.figures import canvas, layout, pictures, style
from hydrodask.report.figures.layout import Place
from hydrodask.report.figures.painting import Painter
from hydrodask.report.figures.scene import Scene
from hydrodask.report.frames import Film
from hydrodask.storage import files
from hydrodask.validation.results import Validation

_MILLISECONDS_PER_FRAME = 180
_PAGE_DPI = 100
# A GIF counts in hundredths of a second, and players slow down a frame that lasts only one.
_FASTEST_GIF = 50
_LEAST_PIXELS = 100

Size = int | tuple[int, int] | None


@dataclass(frozen=True, eq=False, repr=False)
class Animation:
    """`figure` shows the time last given to `show`. Jupyter plays it, and `save` writes it."""

    figure: Figure
    times: np.ndarray
    show: Painter

    def save(self, path: files.PathLike, *, fps: float = 10, size: Size = None) -> None:
        """Write an MP4, GIF or WebP file. `size` is its width, or (width, height), in pixels."""
        kind, fps = PurePath(path).suffix.lower(), real_number("fps", fps, above=0)
        encoders = {".mp4": _mp4, ".gif": _gif, ".webp": _webp}
        if kind not in encoders:
            raise InputError(f"A movie's name ends in .mp4, .gif or .webp, unlike {str(path)!r}.")
        with (
            self._sized(*self._pixels(size, even=kind == ".mp4")),
            closing(self._frames()) as frames,
        ):
            content = encoders[kind](frames, fps)
        files.write_bytes(path, content)

    def to_webp(self) -> bytes:
        with self._sized(*self._pixels(None, even=False)):
            return _webp(self._frames(), 1000 / _MILLISECONDS_PER_FRAME)

    def _repr_html_(self) -> str:
        encoded = base64.b64encode(self.to_webp()).decode()
        return f'<img alt="Animation of the fields" src="data:image/webp;base64,{encoded}">'

    def _pixels(self, size: Size, *, even: bool) -> tuple[int, int]:
        given = [] if size is None else np.ravel(size).tolist()
        sides = [whole_number("size", side, least=_LEAST_PIXELS) for side in given]
        if len(sides) > 2 or (even and any(side % 2 for side in sides)):
            raise InputError(f"size is a width or (width, height), even for MP4, not {size!r}.")
        own = np.array(self.figure.bbox.size) * (sides[0] / self.figure.bbox.width if sides else 1)
        sides += [2 * round(side / 2) for side in own[len(sides) :]]
        return sides[0], sides[1]

    @contextmanager
    def _sized(self, width: int, height: int) -> Iterator[None]:
        """The whole figure is magnified, letters and all, until it meets a side of the frame."""
        figure = self.figure
        inches, dpi, surface = figure.get_size_inches(), figure.dpi, figure.canvas
        FigureCanvasAgg(figure)
        figure.set_dpi(min(width / inches[0], height / inches[1]))
        # The canvas rounds down.
        figure.set_size_inches((width + 0.01) / figure.dpi, (height + 0.01) / figure.dpi, False)
        try:
            yield
        finally:
            figure.set_dpi(dpi)
            figure.set_size_inches(inches[0], inches[1], forward=False)
            figure.set_canvas(surface)

    def _frames(self) -> Generator[Image.Image, None, None]:
        """Only what moves is drawn anew."""
        surface, moving = self.figure.canvas, self.show(self.times[-1])
        try:
            for artist in moving:
                artist.set_animated(True)
            surface.draw()
            background = surface.copy_from_bbox(self.figure.bbox)  # type: ignore[attr-defined]
            for time in self.times:
                surface.restore_region(background)  # type: ignore[attr-defined]
                for artist in self.show(time):
                    self.figure.draw_artist(artist)
                yield canvas.pixels(self.figure)
        finally:
            for artist in moving:
                artist.set_animated(False)


def animation(
    data: xr.Dataset | Validation | Film,
    simulated: xr.Dataset | Film | None = None,
    *,
    field: str | None = None,
    across: str = "z",
    name: str = "model",
    times: ArrayLike | None = None,
    frames: int = 24,
    cmap: style.Shades = None,
    limits: tuple[float, float] | None = None,
    held_out: bool = False,
    **place: Unpack[Place],
) -> Animation:
    """The same as `snapshots`, side by side and moving: at `times`, or at up to `frames` times."""
    scene = Scene.of(
        data,
        simulated,
        field=field,
        name=name,
        across=across,
        times=times,
        count=whole_number("frames", frames, least=1),
        held_out=held_out,
        cmap=cmap,
        limits=limits,
    )
    columns = len(scene.films) if scene.planar else 1
    width = layout.NARROW if scene.planar and columns == 1 else 0.8 * layout.WIDE
    figure, axes = pictures.arrange(scene, 1, columns, place, width)
    if style.on_page.get():
        figure.set_dpi(_PAGE_DPI)
    painters = pictures.painters(axes[0], scene)
    pictures.annotate(axes, scene)
    last = axes[0, -1]
    if columns == 1:
        clock = last.set_title("", y=1.0, **style.letters(scene.data.time_unit))
    else:
        for panel, title in zip(axes[0], scene.films, strict=True):
            canvas.label(panel, title=title)
        # Under the simulation, whose axis has no labels.
        below = {"ha": "right", "va": "top", **style.letters(scene.data.time_unit)}
        clock = last.annotate("", (1, 0), (0, -18), "axes fraction", "offset points", **below)

    def show(time: float) -> list[Artist]:
        clock.set_text(canvas.plain(scene.clock(time)))
        return [clock, *(artist for paint in painters for artist in paint(time))]

    show(scene.times[-1])
    return Animation(figure, scene.times, show)


def _webp(frames: Iterator[Image.Image], fps: float) -> bytes:
    return canvas.webp(list(frames), quality=80, duration=round(1000 / fps))


def _gif(frames: Iterator[Image.Image], fps: float) -> bytes:
    if fps > _FASTEST_GIF:
        raise InputError(f"A GIF plays at most {_FASTEST_GIF} frames a second. Write an MP4.")
    first, *rest = (frame.quantize(dither=Image.Dither.NONE) for frame in frames)
    # Rounding when each frame starts, not how long it lasts, keeps the mean rate.
    lasting = 10 * np.diff(np.round(100 * np.arange(len(rest) + 2) / fps)).astype(int)
    buffer, duration = io.BytesIO(), lasting.tolist() if rest else int(lasting[0])
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=duration, loop=0)
    return buffer.getvalue()


def _mp4(frames: Iterator[Image.Image], fps: float) -> bytes:
    av = import_extra("av", extra="video", purpose="Writing an MP4")
    buffer, first = io.BytesIO(), next(frames)
    try:
        with av.open(buffer, "w", format="mp4") as container:
            rate = Fraction(fps).limit_denominator(1001)
            stream = container.add_stream("libx264", rate=rate, options={"crf": "18"})
            stream.width, stream.height, stream.pix_fmt = *first.size, "yuv420p"
            for frame in chain([first], frames):
                container.mux(stream.encode(av.VideoFrame.from_image(frame)))
            container.mux(stream.encode())
    except av.FFmpegError as error:
        raise RunError(f"Could not encode the movie: {error}. Try a GIF.") from error
    return buffer.getvalue()
