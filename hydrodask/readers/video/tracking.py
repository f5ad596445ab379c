"""Turns a video into a particle store."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from os import PathLike, fspath
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import BoundaryLike, BoxLike, parse_box
from hydrodask.errors import InputError
from hydrodask.geometry.sides import OPEN
from hydrodask.particles.pictures import OVERLAY_SUFFIXES, write_overlay
from hydrodask.readers.formats import expand
from hydrodask.readers.importing import import_source
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Format, Recording, Rows
from hydrodask.readers.series import largest_series
from hydrodask.readers.video.flow import MAX_RETURN_ERROR, flow_of_chunk
from hydrodask.readers.video.footage import IMAGE_SUFFIXES, TIFF_SUFFIXES, VIDEO_SUFFIXES, Footage
from hydrodask.readers.video.linking import link
from hydrodask.readers.video.locating import Detections, locate_chunk
from hydrodask.readers.video.movies import open_movie
from hydrodask.readers.video.planning import TrackOptions, plan_features, plan_linking
from hydrodask.readers.video.stacks import open_images, open_stack
from hydrodask.storage.fingerprint import of_files
from hydrodask.storage.particles import as_particle_store

FRAMES_PER_TASK = 24
# A video that cannot seek is decoded from its start by every task, so it gets few of them.
_TASKS_WITHOUT_SEEKING = 16
# From a range of frames, the footage and settings, to some arrays for each of those frames.
_Measure = Callable[..., Sequence[Sequence[np.ndarray]]]
# A rate within this factor of those that the stamps show is the camera's nominal one.
_NOMINAL = 1.05

PathText = str | PathLike[str]
# A frame's time, its points in pixels from the top left, and its other columns.
_Found = Iterator[tuple[float, np.ndarray, Rows]]


def track(
    source: PathText | Sequence[PathText],
    *,
    out: PathText | None = None,
    fps: float | None = None,
    dt: float | None = None,
    scale: float | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    box: BoxLike | None = None,
    boundary: BoundaryLike | None = None,
    method: str = "link",
    diameter: float | None = None,
    dark: bool | None = None,
    threshold: float | None = None,
    search_range: float | None = None,
    frames: str | Sequence[int] | None = None,
    remove_drift: bool = False,
    overlay: PathText | None = None,
) -> xr.Dataset:
    """Track a video, a TIFF stack or a folder of images, and return the lazy particles.

    `method="link"` locates particles and links them into tracks with ids. `method="flow"` follows
    image features from frame to frame, and gives velocities but no ids. `diameter` and
    `search_range` are in pixels, and `scale` is the length of a pixel. Settings left at None are
    measured; the dataset's notes give each with its reason. The origin is the picture's lower left
    corner, with y up. `frames` is "100:200" or (100, 200), from 0 and without the last.
    `remove_drift` subtracts the tracks' mean step. `overlay` names a PNG picture or an MP4 movie on
    which to check the detections.
    """
    reading = ReadOptions.among(locals())
    options = TrackOptions(method, diameter, dark, threshold, search_range)
    if method == "flow":
        reading.refuse(["remove_drift"], "--method flow makes no tracks by which to find a drift")
    if overlay is not None and not fspath(overlay).lower().endswith(OVERLAY_SUFFIXES):
        raise InputError(f"End the overlay's name in .png, or in .mp4 for a movie, not {overlay}.")
    names = [source] if isinstance(source, str | PathLike) else source
    paths = [path.absolute() for path in expand(names)]  # Workers may have another working folder.
    if not paths:
        raise InputError("No video was given. Name a file, a folder of images, or a pattern.")
    place = paths[0] if len(paths) == 1 else paths[0].parent
    recording = Recording(str(place), reading, paths, measured=True, length_unit="px")
    footage = _cut(open_footage(recording), frames)
    chosen = {name: value for name, value in asdict(options).items() if value is not None}
    chosen |= {"frames": [footage.indices.start, footage.indices.stop]} if frames else {}
    recording.provenance["options"] = reading.given() | chosen
    form = Format("video", bool, partial(_rows, footage, options))
    content = (of_files(recording.paths), chosen)
    particles = import_source(form, recording, content, out=out)
    if overlay is not None:
        store = as_particle_store(particles)

        def pictures(start: int, stop: int) -> Iterator[np.ndarray]:
            first = np.searchsorted(footage.numbers, store.frame[start])
            wanted = np.isin(footage.numbers[first:], store.frame[start:stop])
            return itertools.compress(footage.frames(first, len(footage)), wanted)

        write_overlay(overlay, store, pictures)
    return particles


def open_footage(recording: Recording) -> Footage:
    suffix = recording.path.suffix.lower() if len(recording.paths) == 1 else ""
    if suffix in VIDEO_SUFFIXES + TIFF_SUFFIXES:
        return (open_movie if suffix in VIDEO_SUFFIXES else open_stack)(recording.path)
    if not (images := largest_series(recording, IMAGE_SUFFIXES)):
        raise InputError(
            f"{recording.path}: expected one video ({', '.join(VIDEO_SUFFIXES)}), one TIFF stack, "
            f"or a folder of images ({', '.join(IMAGE_SUFFIXES)}). Track videos one at a time, and "
            "read other data with `hydrodask import`."
        )
    recording.paths = images
    return open_images(recording, images)


def _cut(footage: Footage, frames: str | Sequence[int] | None) -> Footage:
    text = frames if isinstance(frames, str) else ":".join(map(str, frames or ("", "")))
    if not (ends := re.fullmatch(r"(\d*):(\d*)", text.replace(" ", ""))):
        raise InputError(f"Give --frames as FIRST:END, such as 100:200 or 100:, not {frames!r}.")
    part = slice(*(int(end) if end else None for end in ends.groups()))
    if len(footage.indices[part]) < 2:
        raise InputError(
            f"{footage.label} holds {len(footage)} frame(s), and tracking needs at least two"
            + (f" within --frames {text}." if frames else ". Give a video, a stack or a folder.")
        )
    return replace(footage, indices=footage.indices[part], times=footage.times[part])


def _times(recording: Recording, footage: Footage) -> np.ndarray:
    """The time of each frame. Uneven stamps are the camera's, so they outrank a nominal rate."""
    given, steps = recording.options.interval, np.diff(footage.times)
    recording.time_unit = "" if recording.options.dt else "s"
    if footage.uneven:
        span = f"{steps.min():.4g} to {steps.max():.4g} s apart"
        recording.note("Time", f"The frames' own time stamps are used; they are {span}.")
        if given is None or steps.min() / _NOMINAL <= given <= steps.max() * _NOMINAL:
            return footage.times
        recording.warn(f"its frames are stamped {span}; the usual step is rescaled to {given:.4g}.")
    if given is not None:
        recording.note("Time", f"Frames are {given:.6g} apart, from --fps or --dt.")
        return footage.times * (footage.rate or 1) * given
    if footage.rate is None:
        recording.time_unit = "frame"
        recording.note("Time", "Time is in frames, as no rate is stored. Give --fps or --dt.")
    else:
        recording.note(
            "Time",
            f"The file's frames are {1 / footage.rate:.6g} s apart. If that is its playing speed "
            "and not the camera's, give --fps.",
        )
    return footage.times


def _rows(footage: Footage, options: TrackOptions, recording: Recording) -> Iterator[Rows]:
    """Positions in pixels from the lower left corner, inside the box."""
    height, width = footage.shape
    recording.boundaries = (OPEN, OPEN)
    recording.note("Detection", f"{len(footage)} frames of {width} x {height} pixels.")
    if footage.turn != (False, 1, 1) or footage.aspect != 1:
        recording.note("Axes", "The frames are turned, mirrored or stretched as the file says.")
    if footage.microns and not (recording.options.scale or recording.options.length_unit):
        recording.options = replace(recording.options, scale=footage.microns, length_unit="µm")
        recording.note("Units", f"The file gives {footage.microns:g} µm a pixel; see --scale.")
    times, scale = _times(recording, footage), recording.options.scale or 1.0
    recording.provenance.update(pixel=scale, interval=float(np.median(np.diff(times))))
    box = np.array(parse_box(recording.options.box, 2)) / scale if recording.options.box else None
    # Video codecs crop or pad a picture by a pixel or two.
    if box is not None and (box.min() < -2 or (box[:, 1] > (width + 2, height + 2)).any()):
        raise InputError(
            f"The box reaches beyond the picture, which spans 0 to {width * scale:g} in x and 0 to "
            f"{height * scale:g} in y. Give --box after scaling, from the lower left corner."
        )
    counts = Counter[str]()
    found = (_linked if options.method == "link" else _flowing)(recording, footage, options, times)
    for (time, pixels, columns), number in zip(found, footage.numbers, strict=False):
        if box is None:
            rim = recording.provenance["diameter"] // 2
            recording.bounds = ((rim, width - rim), (rim, height - rim))
            box = np.array(recording.bounds)
            recording.note("Box", f"It is the picture less {rim} px, where no whole particle fits.")
        points = np.column_stack([pixels[:, 0] + 0.5, height - 0.5 - pixels[:, 1]])
        inside = ((points >= box[:, 0]) & (points <= box[:, 1])).all(axis=1)
        counts.update(frames=1, kept=inside.sum(), outside=(~inside).sum(), empty=not inside.any())
        columns |= {"x": points[:, 0], "y": points[:, 1]}
        columns |= {"frame": np.full(len(points), number), "time": np.full(len(points), time)}
        yield {name: column[inside] for name, column in columns.items()}
    if not counts["kept"]:
        raise recording.error("nothing that moves is in the box. Check --box and --diameter.")
    recording.note("Detection", f"{counts['kept'] / counts['frames']:,.0f} detections a frame.")
    if counts["outside"]:
        recording.note("Left out", f"{counts['outside']:,} detections outside the box.")
    if counts["empty"]:
        recording.warn(f"Nothing was found in {counts['empty']} of {counts['frames']} frames.")


def _linked(
    recording: Recording, footage: Footage, options: TrackOptions, times: np.ndarray
) -> _Found:
    locator, search_range = plan_linking(footage, options, recording)
    found = _measured(recording, "locate particles", locate_chunk, len(footage), footage, locator)
    frames = link(itertools.starmap(Detections, found), search_range, footage.label)
    previous, linked, could_link = np.empty(0, np.int64), 0, 0
    for time, (detections, ids) in zip(times, frames, strict=True):
        linked, could_link = linked + np.isin(previous, ids).sum(), could_link + len(previous)
        previous = ids
        yield time, detections.points, {"id": ids, "brightness": detections.brightness}
    share = linked / max(1, could_link)
    recording.note("Detection", f"{share:.1%} of the detections are linked to the next frame.")
    if share < 0.7:
        recording.warn(
            f"Only {share:.0%} of the detections are linked to the next frame. Check the overlay, "
            "then --threshold and --search-range; or use --method flow."
        )


def _flowing(
    recording: Recording, footage: Footage, options: TrackOptions, times: np.ndarray
) -> _Found:
    settings, pairs = plan_features(footage, options, recording), len(footage) - 1
    flows = _measured(recording, "follow features", flow_of_chunk, pairs, footage, settings)
    counts = np.zeros(3, int)
    for index, (points, steps, fates) in enumerate(flows):
        counts += fates
        vx, down = steps.T / (times[index + 1] - times[index])
        yield times[index : index + 2].mean(), points, {"vx": vx, "vy": -down}
    found, lost, stray = counts
    recording.note(
        "Left out",
        f"Of {found:,} features, {lost:,} left the picture or did not track back to within "
        f"{MAX_RETURN_ERROR:g} px, and {stray:,} were outliers among their neighbours.",
    )
    if lost + stray > 0.3 * found:
        recording.warn(
            "Over 30% of the features were dropped, and the rest may be the slow ones. "
            "Check the overlay and --diameter, or film at a higher rate."
        )


def _measured(
    recording: Recording, stage: str, measure: _Measure, count: int, footage: Footage, how: Any
) -> Iterator[list[np.ndarray]]:
    """The arrays of the first `count` frames. Each chunk is saved, for a stopped run to go on."""
    assert recording.checkpoints is not None
    size = max(FRAMES_PER_TASK, 0 if footage.seeks else math.ceil(count / _TASKS_WITHOUT_SEEKING))
    chunks = [(start, min(start + size, count)) for start in range(0, count, size)]
    task = partial(_named, measure)
    for arrays in recording.checkpoints.iterate(stage, task, chunks, footage, how):
        for _, names in itertools.groupby(arrays, key=lambda name: name.partition(".")[0]):
            yield [arrays[name] for name in names]


def _named(measure: _Measure, *arguments: Any) -> dict[str, np.ndarray]:
    frames = enumerate(measure(*arguments))
    return {f"{i}.{place}": values for i, frame in frames for place, values in enumerate(frame)}
