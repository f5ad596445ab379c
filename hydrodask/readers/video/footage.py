"""Grey frames of a video file, a TIFF stack or a series of images, from any frame onwards."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hydrodask.errors import InputError, import_extra
from hydrodask.readers.series import frame_numbers, largest_series

VIDEO_SUFFIXES = (".mp4", ".avi", ".mov", ".mkv", ".m4v", ".webm", ".mpg", ".mpeg", ".wmv")
TIFF_SUFFIXES = (".tif", ".tiff")
IMAGE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".jpg", ".jpeg", ".bmp", ".pgm")
MAX_PIXELS = 2**27
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# A playlist under a video's name would otherwise make FFmpeg open other files or addresses.
_LOCAL_VIDEO = {
    "protocol_whitelist": "file",
    "format_whitelist": "mov,avi,matroska,mpeg,mpegvideo,mpegts,asf",
}


def library(name: str) -> ModuleType:
    return import_extra(name, extra="video", purpose="Tracking a video")


@dataclass(frozen=True)
class Footage(ABC):
    """Small and picklable. `ticks` is each frame's time, in frames; `rate` is ticks per second."""

    paths: tuple[Path, ...]
    shape: tuple[int, int]
    ticks: np.ndarray
    rate: float | None
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.ticks)

    @property
    def label(self) -> str:
        return str(self.paths[0] if len(self.paths) == 1 else self.paths[0].parent)

    @property
    def numbers(self) -> np.ndarray:
        """Frame numbers, which skip the images that a series lacks."""
        return self.ticks if self.ticks.dtype.kind == "i" else np.arange(len(self))

    @property
    def seeks(self) -> bool:
        """Whether a late frame is as cheap to reach as an early one."""
        return True

    def frames(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Frames start:stop as float32 grey levels, with row 0 at the top."""
        for index, pixels in enumerate(self._decode(start, stop), start):
            if pixels.shape[:2] != self.shape:
                name = self.paths[index] if len(self.paths) > 1 else f"{self.label}, frame {index}"
                raise InputError(
                    f"{name} has {pixels.shape[1]} x {pixels.shape[0]} pixels, but the first frame "
                    f"has {self.shape[1]} x {self.shape[0]}. Crop all frames to one size."
                )
            if pixels.ndim == 3:
                pixels = pixels[..., :3] @ _LUMA if pixels.shape[2] > 2 else pixels[..., 0]
            if not np.isfinite(pixels).all():
                raise InputError(
                    f"{self.label}: frame {index} has pixels that are not finite. "
                    "Replace them with the level of the background."
                )
            yield pixels.astype(np.float32)

    @abstractmethod
    def _decode(self, start: int, stop: int) -> Iterator[np.ndarray]: ...


def is_video(paths: Sequence[Path]) -> bool:
    """Whether these are a video, a TIFF stack, or images (or a folder of mostly images)."""
    if all(not path.is_dir() for path in paths):
        return all(path.suffix.lower() in VIDEO_SUFFIXES + IMAGE_SUFFIXES for path in paths)
    images, _ = largest_series(paths, IMAGE_SUFFIXES)
    files = sum(len(list(path.iterdir())) if path.is_dir() else 1 for path in paths)
    return len(images) > max(1, files / 2)


def open_footage(paths: Sequence[Path]) -> Footage:
    first = paths[0]
    footage: Footage
    if len(paths) == 1 and first.suffix.lower() in VIDEO_SUFFIXES:
        footage = _open_video(first)
    elif len(paths) == 1 and first.suffix.lower() in TIFF_SUFFIXES:
        footage = _open_stack(first)
    else:
        images, notes = largest_series(paths, IMAGE_SUFFIXES)
        if not images:
            raise InputError(
                f"{first}: expected one video ({', '.join(VIDEO_SUFFIXES)}), one TIFF stack, or a "
                f"folder of images ({', '.join(IMAGE_SUFFIXES)}). Track videos one at a time, and "
                "read other data with `hydrodask import`."
            )
        ticks, gaps = frame_numbers(images)
        height, width = _read_image(images[0]).shape[:2]
        footage = _Images(tuple(images), (height, width), ticks, None, (*notes, *gaps))
    if len(footage) < 2:
        raise InputError(
            f"{footage.label} holds {len(footage)} frame, and tracking needs at least two. "
            "Give a video, a stack, or the folder of images."
        )
    _check_size(footage.label, footage.shape)
    return footage


def _check_size(label: object, shape: Sequence[int]) -> None:
    if min(shape) < 16 or math.prod(shape) > MAX_PIXELS:
        raise InputError(
            f"{label}: frames have {shape[1]} x {shape[0]} pixels. They need sides of at least 16, "
            f"and at most {MAX_PIXELS:,} pixels in all. Crop or resize them."
        )


@contextmanager
def _undamaged(path: Path, *errors: type[Exception]) -> Iterator[None]:
    errors += (OSError, ValueError, IndexError, KeyError)
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(
            f"{path} cannot be decoded ({error}). If it is truncated, copy it again; otherwise "
            "export it as mp4, avi, uncompressed TIFF or PNG images."
        ) from error


@dataclass(frozen=True)
class _Images(Footage):
    def _decode(self, start: int, stop: int) -> Iterator[np.ndarray]:
        return map(_read_image, self.paths[start:stop])


def _read_image(path: Path) -> np.ndarray:
    cv2 = library("cv2")
    with _undamaged(path, cv2.error):
        if path.suffix.lower() in TIFF_SUFFIXES and len(stack := _open_stack(path)) > 1:
            raise InputError(
                f"{path} is a stack of {len(stack)} frames among other images. "
                "Track each stack by itself, or join them into one."
            )
        pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYDEPTH)
        if pixels is None:
            raise ValueError("not a whole image")
    return pixels


@dataclass(frozen=True)
class _Stack(Footage):
    def _decode(self, start: int, stop: int) -> Iterator[np.ndarray]:
        tifffile, cv2, path = library("tifffile"), library("cv2"), self.paths[0]
        with _undamaged(path), tifffile.TiffFile(path) as file:
            # ImageJ gives a stack of over 4 GB a single page, followed by all the pixels.
            single_page = len(file.pages) < len(self)
            for index in range(start, stop):
                if single_page:
                    yield np.array(tifffile.memmap(path, mode="r")[index])
                    continue
                page = file.pages[index]
                try:
                    pixels = page.asarray()
                except (ValueError, ImportError):
                    # OpenCV has the codecs, such as LZW, that tifffile would need a plug-in for.
                    found, images = cv2.imreadmulti(str(path), index, 1, flags=cv2.IMREAD_ANYDEPTH)
                    if not found:
                        raise
                    yield images[0]
                else:
                    yield np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels


def _open_stack(path: Path) -> _Stack:
    with _undamaged(path), library("tifffile").TiffFile(path) as file:
        series = file.series[0]
        sizes = dict(zip(series.axes, series.shape, strict=True))
        shape = (sizes.pop("Y"), sizes.pop("X"))
        _check_size(path, shape)
        leading = {axis: size for axis, size in sizes.items() if axis != "S" and size > 1}
        if len(leading) > 1:
            raise InputError(
                f"{path} has the axes {series.axes} of sizes {series.shape}, but tracking takes "
                "one plane of one channel over time. Export that channel or a projection."
            )
        # Frames that were appended one by one each form a series of their own.
        count = math.prod(leading.values()) if len(file.series) == 1 else len(file.pages)
        described = file.imagej_metadata or {}
        if described.get("images", count) != count:
            raise ValueError(f"it holds {count} of {described['images']} frames")
        # The chain of pages ends with an offset of zero, unless the file was cut.
        file.filehandle.seek(file.pages.next_page_offset)
        if any(file.filehandle.read(file.tiff.offsetsize)):
            raise ValueError(f"its pages break off after {len(file.pages)}")
        interval = described.get("finterval") if "tunit" not in described else None
    return _Stack((path,), shape, np.arange(count), 1 / interval if interval else None, ())


@dataclass(frozen=True)
class _Video(Footage):
    """`stamps` are the frames' presentation stamps, or None if they are of no use for seeking."""

    stamps: np.ndarray | None

    @property
    def seeks(self) -> bool:
        return self.stamps is not None

    def _decode(self, start: int, stop: int) -> Iterator[np.ndarray]:
        decoded = 0
        for frame in self._seek(start, stop):
            deep = frame.format.components[0].bits > 8
            yield frame.to_ndarray(format="gray16le" if deep else "gray")
            decoded += 1
        if decoded < stop - start:
            raise InputError(
                f"{self.label}: frame {start + decoded} of {len(self)} cannot be decoded. "
                "If the file is truncated, copy it again; otherwise encode it afresh."
            )

    def _seek(self, start: int, stop: int) -> Iterator[Any]:
        if self.stamps is not None:
            with _video_stream(self.paths[0]) as stream:
                stream.container.seek(int(self.stamps[start]), stream=stream)
                for frame in stream.container.decode(stream):
                    if frame.pts is None or frame.pts > self.stamps[start]:
                        break
                    if frame.pts == self.stamps[start]:
                        yield frame
                        start += 1
                        if start == stop:
                            return
        # Where seeking overshoots or is impossible, count from the first frame.
        with _video_stream(self.paths[0]) as stream:
            yield from itertools.islice(stream.container.decode(stream), start, stop)


@contextmanager
def _video_stream(path: Path) -> Iterator[Any]:
    av = library("av")
    with (
        _undamaged(path, av.FFmpegError),
        av.open(str(path.resolve()), options=_LOCAL_VIDEO, metadata_errors="replace") as container,
    ):
        if not container.streams.video:
            raise ValueError("it has no video stream")
        stream = container.streams.video[0]
        stream.codec_context.thread_count = 1
        yield stream


def _open_video(path: Path) -> _Video:
    with _video_stream(path) as stream:
        shape, promised = (stream.height, stream.width), stream.frames
        _check_size(path, shape)
        rate, time_base = stream.guessed_rate or stream.average_rate, stream.time_base
        packets = [(p.pts, p.is_discard, p.size) for p in stream.container.demux(stream)]
    shown = [stamp for stamp, discarded, size in packets if size and not discarded]
    stamps = None if None in shown or len(set(shown)) < len(shown) else np.sort(shown)
    with _video_stream(path) as stream:
        decoder = stream.container.decode(stream)
        first = [frame.pts for frame in itertools.islice(decoder, 8)]
        if stamps is None or first != stamps[:8].tolist():
            stamps = None
        count = len(first) + sum(1 for _ in decoder) if stamps is None else len(stamps)

    ticks, notes = np.arange(count), []
    if stamps is not None and rate and count > 1:
        timed = (stamps - stamps[0]) * float(time_base * rate)
        # Containers round their stamps, so only a slip of over half a frame means anything.
        if np.abs(timed - ticks).max() > 0.6:
            ticks = timed
            notes.append("The frames are unevenly spaced, so their own time stamps are used.")
    if promised > max(len(packets), ticks[-1] + 2 if count else 0):
        raise InputError(
            f"{path} is truncated: it holds {count} of its {promised} frames. Copy it again, or "
            "rewrite what is left with: ffmpeg -i IN -c copy OUT"
        )
    return _Video((path,), shape, ticks, float(rate) if rate else None, tuple(notes), stamps)
