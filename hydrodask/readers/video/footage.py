"""Grey frames as they appear on screen, from any frame onwards, whatever holds them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np

from hydrodask.errors import InputError, import_extra

VIDEO_SUFFIXES = (".mp4", ".avi", ".mov", ".mkv", ".m4v", ".webm", ".mpg", ".mpeg", ".wmv")
TIFF_SUFFIXES = (".tif", ".tiff")
IMAGE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".jpg", ".jpeg", ".bmp", ".pgm")
MAX_PIXELS = 2**27
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def library(name: str) -> ModuleType:
    return import_extra(name, extra="video", purpose="Tracking a video")


def is_video(paths: Sequence[Path]) -> bool:
    """Whether these are a video, a TIFF stack, or images (or a folder of mostly images)."""
    if not any(path.is_dir() for path in paths):
        return all(path.suffix.lower() in VIDEO_SUFFIXES + IMAGE_SUFFIXES for path in paths)
    files = [file for path in paths for file in (path.iterdir() if path.is_dir() else [path])]
    return sum(file.suffix.lower() in IMAGE_SUFFIXES for file in files) > max(1, len(files) / 2)


@dataclass(frozen=True)
class Footage:
    """Small and picklable. `decode` gives the file's frames start:stop as they are stored."""

    label: str
    decode: Callable[[int, int], Iterator[np.ndarray]]
    stored_shape: tuple[int, int]
    # The file's index of each frame in use, and its time: in seconds if there is a rate.
    indices: range
    times: np.ndarray
    rate: float | None = None
    # Whether the times are the frames' own stamps, and not multiples of one interval.
    uneven: bool = False
    # A pixel's width over its height; and its height in µm, if the file is calibrated.
    aspect: float = 1.0
    microns: float | None = None
    # To show a frame: whether to transpose it, then the directions of its columns and rows.
    turn: tuple[bool, int, int] = (False, 1, 1)
    # Whether a late frame is as cheap to reach as an early one.
    seeks: bool = True

    def __post_init__(self) -> None:
        height, width = self.shape
        if min(height, width) < 16 or height * width > MAX_PIXELS:
            raise InputError(
                f"{self.label}: frames have {width} x {height} pixels. They need sides of at least "
                f"16, and at most {MAX_PIXELS:,} pixels in all. Crop or resize them."
            )

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.stored_shape[0], round(self.stored_shape[1] * self.aspect)
        return (width, height) if self.turn[0] else (height, width)

    @property
    def numbers(self) -> np.ndarray:
        """Frame numbers, which skip the images that a series lacks."""
        return np.array(self.indices) if self.rate else self.times

    def frames(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Frames start:stop as float32 grey levels, with square pixels and row 0 at the top."""
        wanted, (transposed, across, down) = self.indices[start:stop], self.turn
        for index, pixels in enumerate(self.decode(wanted.start, wanted.stop), wanted.start):
            if pixels.ndim == 3:
                pixels = pixels[..., :3] @ _LUMA if pixels.shape[2] > 2 else pixels[..., 0]
            if pixels.shape != self.stored_shape or not np.isfinite(pixels).all():
                raise InputError(
                    f"{self.label}: frame {index} has {pixels.shape[1]} x {pixels.shape[0]} "
                    f"pixels, {np.sum(~np.isfinite(pixels))} of them not finite. Give all frames "
                    "the size of the first, and finite grey levels."
                )
            pixels = pixels.astype(np.float32)
            if self.aspect != 1:
                pixels = library("cv2").resize(pixels, None, fx=self.aspect, fy=1)
            yield np.ascontiguousarray((pixels.T if transposed else pixels)[::down, ::across])
