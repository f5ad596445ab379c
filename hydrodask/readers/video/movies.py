"""Video files, with the times of their frames and the way that a player would show them."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.damage import damage_reported
from hydrodask.readers.video.footage import Footage, library

# A playlist under a video's name would otherwise make FFmpeg open other files or addresses.
_LOCAL_VIDEO = {
    "protocol_whitelist": "file",
    "format_whitelist": "mov,avi,matroska,mpeg,mpegvideo,mpegts,asf",
}


@contextmanager
def _video_stream(path: Path) -> Iterator[Any]:
    av = library("av")
    with (
        damage_reported(path, av.FFmpegError),
        av.open(str(path.resolve()), options=_LOCAL_VIDEO, metadata_errors="replace") as container,
    ):
        if not container.streams.video:
            raise ValueError("it has no video stream")
        stream = container.streams.video[0]
        stream.codec_context.thread_count = 1
        yield stream


def _decode(path: Path, stamps: np.ndarray | None, start: int, stop: int) -> Iterator[np.ndarray]:
    for frame in _seek(path, stamps, start, stop):
        yield frame.to_ndarray(format="gray16le" if frame.format.components[0].bits > 8 else "gray")
        start += 1
    if start < stop:
        raise InputError(
            f"{path}: frame {start} cannot be decoded. If it is truncated, copy it again."
        )


def _seek(path: Path, stamps: np.ndarray | None, start: int, stop: int) -> Iterator[Any]:
    if stamps is not None and start:
        with _video_stream(path) as stream:
            next(stream.container.decode(stream))  # A palette comes with the first frame only.
            stream.container.seek(int(stamps[start]), stream=stream)
            for frame in stream.container.decode(stream):
                if frame.pts is None or frame.pts > stamps[start]:
                    break
                if frame.pts == stamps[start]:
                    yield frame
                    start += 1
                    if start == stop:
                        return
    # Where seeking overshoots or is impossible, count from the first frame.
    with _video_stream(path) as stream:
        yield from itertools.islice(stream.container.decode(stream), start, stop)


def open_movie(path: Path) -> Footage:
    with _video_stream(path) as stream:
        shape, promised, tick = (stream.height, stream.width), stream.frames, stream.time_base
        rate = float(stream.guessed_rate or stream.average_rate or 0) or None
        aspect = float(stream.sample_aspect_ratio or 1)
        footage = Footage(str(path), partial(_decode, path, None), shape, range(0), np.empty(0))
        packets = [(p.pts, p.is_discard, p.size) for p in stream.container.demux(stream)]
    shown = [stamp for stamp, discarded, size in packets if size and not discarded]
    stamps = None if None in shown or len(set(shown)) < len(shown) else np.sort(shown)
    with _video_stream(path) as stream:
        decoder = stream.container.decode(stream)
        first = [(frame.pts, _turn(frame, path)) for frame in itertools.islice(decoder, 8)]
        if stamps is None or [stamp for stamp, _ in first] != stamps[:8].tolist():
            stamps = None
        count = len(first) + sum(1 for _ in decoder) if stamps is None else len(stamps)

    times, uneven = np.arange(count) / rate if rate else np.arange(count), False
    if stamps is not None and count > 1:
        stamped = (stamps - stamps[0]) * float(tick)
        # Containers round their stamps to a tick, but a whole frame is never rounding.
        rounding = min(float(tick), stamped[-1] / (count - 1) / 4)
        if not rate or np.abs(stamped - times).max() > rounding:
            times, rate, uneven = stamped, 1 / float(np.median(np.diff(stamped))), True
    if promised > max(len(packets), times[-1] * (rate or 1) + 2 if count else 0) or not first:
        raise InputError(
            f"{path} is truncated: it holds {count} of its {promised} frames. Copy it again, or "
            "rewrite what is left with: ffmpeg -i IN -c copy OUT"
        )
    footage = replace(footage, decode=partial(_decode, path, stamps), seeks=stamps is not None)
    footage = replace(footage, indices=range(count), times=times, rate=rate, uneven=uneven)
    return replace(footage, aspect=aspect, turn=first[0][1])


def _turn(frame: Any, path: Path) -> tuple[bool, int, int]:
    """The display matrix takes the stored pixel (p, q) to (a p + c q, b p + d q) on the screen."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    signs = np.sign(np.frombuffer(matrix, np.int32)[:5]).tolist() if matrix else (1, 0, 0, 0, 1)
    a, b, _, c, d = signs
    if not (a * d and not (b or c)) and not (b * c and not (a or d)):
        raise InputError(f"{path} is shown at a slant. Export it as it appears on screen.")
    return (False, a, d) if a else (True, c, b)
