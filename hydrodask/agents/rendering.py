"""Draws particles as a synthetic microscope video, with blur and camera noise."""

import math
from collections.abc import Iterator
from fractions import Fraction
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from hydrodask.arguments import real_number, whole_number
from hydrodask.compiling import njit
from hydrodask.domain import Domain
from hydrodask.errors import InputError, RunError, import_extra
from hydrodask.storage.deleting import delete_temporary
from hydrodask.storage.files import OWN_PREFIX
from hydrodask.storage.particles import as_particle_store

_CODECS = {
    ".mp4": ("libx264", "yuv420p", {"crf": "18", "preset": "veryfast"}),
    ".avi": ("ffv1", "gray", {}),
}
_PIXELS_PER_DIAMETER = 4.8
_LARGEST_SIDE = 8192
_BACKGROUND, _CONTRAST = 40.0, 160.0
_FRAMES_PER_READ = 32


def render(
    particles: xr.Dataset,
    out: str | PathLike[str],
    *,
    diameter: float | None = None,
    scale: float | None = None,
    blur: float = 0.8,
    noise: float = 0.03,
    seed: int = 0,
) -> float:
    """Write bright discs on a dark ground to an .mp4 or .avi file. Returns the length per pixel.

    `diameter` is in the particles' length unit; synthetic rollers know their own. `scale` is the
    length per pixel, by default such that a disc spans 4.8 pixels. `blur` is the width of the
    point spread in pixels, and `noise` is relative to a disc's contrast. The lower left corner of
    the picture is that of the box, and y points up.
    """
    path = Path(out)
    if path.suffix.lower() not in _CODECS:
        raise InputError(f"{out}: a video's name must end in {' or '.join(_CODECS)}.")
    store = as_particle_store(particles)
    domain = Domain.from_attrs(store.attrs)
    if domain.dimensions != 2 or len(store.time) < 2:
        raise InputError("A video needs particles in two dimensions, and at least two frames.")
    if diameter is None:
        diameter = store.attrs.get("provenance", {}).get("diameter")
    diameter = real_number("the discs' diameter", diameter, above=0)
    scale = diameter / _PIXELS_PER_DIAMETER if scale is None else scale
    scale = real_number("the length per pixel", scale, above=0)
    blur, noise = real_number("the blur", blur, above=0), real_number("the noise", noise, least=0)
    rng = np.random.default_rng(whole_number("the seed", seed, least=0))
    # Video codecs need even sides.
    width, height = (2 * int(length / scale / 2 + 1e-9) for length in domain.lengths)
    if not 16 <= min(width, height) <= max(width, height) <= _LARGEST_SIDE:
        raise InputError(
            f"The video would be {width} x {height} pixels, but each side must be from 16 to "
            f"{_LARGEST_SIDE}. Give another scale, or use a box of another size."
        )
    steps = np.diff(store.time)
    if np.ptp(steps) > 1e-3 * steps.mean():
        raise InputError("A video needs evenly spaced frames. Select an even stretch of them.")

    def pictures() -> Iterator[np.ndarray]:
        for start in range(0, len(store.time), _FRAMES_PER_READ):
            batch = store.read(start, min(start + _FRAMES_PER_READ, len(store.time)), ["x", "y"])
            points = np.column_stack([batch.columns["x"], batch.columns["y"]])
            for frame in np.split(points, batch.offsets[1:-1]):
                centres = (
                    _with_periodic_copies(frame, domain) - np.array(domain.bounds)[:, 0]
                ) / scale
                cover = draw_discs(centres, diameter / scale / 2, blur, height, width)
                cover += noise * rng.standard_normal(cover.shape, dtype=np.float32)
                yield np.clip(np.rint(_BACKGROUND + _CONTRAST * cover), 0, 255).astype(np.uint8)

    _encode(path, pictures(), (width, height), Fraction(1 / steps.mean()).limit_denominator(10_000))
    return scale


def _with_periodic_copies(points: np.ndarray, domain: Domain) -> np.ndarray:
    for shift, periodic in zip(np.diag(domain.lengths), domain.periodic, strict=True):
        if periodic:
            points = np.vstack([points, points - shift, points + shift])
    return points


@njit(cache=True, nogil=True)
def draw_discs(
    centres: np.ndarray, radius: float, blur: float, height: int, width: int
) -> np.ndarray:
    """Discs of height 1 with edges blurred by a Gaussian. `centres` are in pixels, y up."""
    picture = np.zeros((height, width), np.float32)
    reach = radius + 4 * blur
    for x, up in centres:
        y = height - up
        for row in range(max(0, int(y - reach)), min(height, int(y + reach) + 1)):
            for column in range(max(0, int(x - reach)), min(width, int(x + reach) + 1)):
                beyond = math.sqrt((column + 0.5 - x) ** 2 + (row + 0.5 - y) ** 2) - radius
                if beyond < 4 * blur:
                    picture[row, column] += 0.5 * math.erfc(beyond / (math.sqrt(2) * blur))
    return picture


def _encode(
    path: Path, pictures: Iterator[np.ndarray], size: tuple[int, int], rate: Fraction
) -> None:
    av = import_extra("av", extra="video", purpose="Writing a video")
    codec, pixel_format, options = _CODECS[path.suffix.lower()]
    partial = path.with_name(f"{OWN_PREFIX}partial-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with av.open(str(partial), "w") as container:
            container.metadata["comment"] = "Synthetic video, rendered by hydrodask"
            stream = container.add_stream(codec, rate=rate, options=options)
            stream.width, stream.height, stream.pix_fmt = *size, pixel_format
            # With more threads, the encoded picture would depend on the number of cores.
            stream.codec_context.thread_count = 1
            for picture in pictures:
                container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, format="gray")))
            container.mux(stream.encode())
        partial.replace(path)
    except (OSError, av.FFmpegError) as error:
        raise RunError(f"Could not write the video {path}: {error}.") from error
    finally:
        delete_temporary(str(partial))
