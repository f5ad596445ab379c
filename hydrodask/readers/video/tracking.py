"""Turns a video into a particle store."""

import glob
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path

import numpy as np
import xarray as xr

from hydrodask import __version__
from hydrodask.domain import BoundaryLike, BoxLike, parse_boundary
from hydrodask.errors import InputError
from hydrodask.parallel import iterate_tasks
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.video.flow import MAX_RETURN_ERROR, flow_of_chunk
from hydrodask.readers.video.footage import Footage, open_footage
from hydrodask.readers.video.linking import link
from hydrodask.readers.video.locating import locate_chunk
from hydrodask.readers.video.overlay import write_overlay
from hydrodask.readers.video.planning import TrackOptions, plan_features, plan_linking
from hydrodask.readers.video.view import View
from hydrodask.storage.fingerprint import fingerprint, of_files
from hydrodask.storage.layout import FrameBatch, ParticleMetadata
from hydrodask.storage.particles import ParticleStore, write_particles
from hydrodask.storage.scratch import scratch_path
from hydrodask.storage.stores import check_output, is_current, open_store

FRAMES_PER_TASK = 24
# A video that cannot seek is decoded from its start by every task, so it gets few of them.
_TASKS_WITHOUT_SEEKING = 16

PathText = str | PathLike[str]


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
    overlay: PathText | None = None,
) -> xr.Dataset:
    """Track a video, a TIFF stack or a folder of images, and return the lazy particles.

    `method="link"` locates particles and links them into tracks with ids. `method="flow"` follows
    image features from frame to frame, and gives velocities but no ids. `diameter` and
    `search_range` are in pixels, and `scale` is the length of a pixel. Settings left at None are
    measured; the dataset's notes give each with its reason. The origin is the picture's lower left
    corner, with y up. `overlay` names a PNG file on which to check the detections.
    """
    reading = ReadOptions.parse(
        fps=fps,
        dt=dt,
        scale=scale,
        box=box,
        boundary=boundary,
        length_unit=length_unit,
        time_unit=time_unit,
    )
    options = TrackOptions(method, diameter, dark, threshold, search_range)
    if overlay is not None and not fspath(overlay).lower().endswith(".png"):
        raise InputError(f"The overlay is a PNG picture, so end its name in .png, not {overlay}.")
    footage = open_footage(find_paths(source))
    view = View(footage.shape, scale or 1.0)
    chosen = {name: value for name, value in vars(options).items() if value is not None}
    given = reading.given() | chosen
    identity = fingerprint("video", __version__, of_files(footage.paths), given)
    path = scratch_path("tracks.zarr", key=identity) if out is None else out
    if not is_current(path, identity):
        check_output(path, "particles")
        interval, metadata = _describe(footage, reading)
        metadata.provenance.update(source=footage.label, reader="video", options=given)
        run = _Run(footage, view, interval, reading, metadata)
        batches = run.linked(options) if method == "link" else run.flowing(options)
        write_particles(path, batches, metadata, fingerprint=identity)
    if overlay is not None:
        write_overlay(overlay, footage, ParticleStore(path), view)
    return open_store(path)


def find_paths(source: PathText | Sequence[PathText]) -> list[Path]:
    paths = []
    for name in [source] if isinstance(source, str | PathLike) else source:
        path = Path(name).expanduser()
        matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207
        if not matches:
            raise InputError(f"{name}: no such file or folder. Give the path of a local video.")
        # Workers may have another working folder.
        paths += [match.absolute() for match in matches]
    if not paths:
        raise InputError("No video was given. Name a file, a folder of images, or a pattern.")
    return paths


def _describe(footage: Footage, reading: ReadOptions) -> tuple[float, ParticleMetadata]:
    """The time per frame, and all that is known before tracking."""
    height, width = footage.shape
    notes = [f"{len(footage)} frames of {width} x {height} pixels.", *footage.notes]
    if reading.interval is not None:
        interval, unit = reading.interval, "s" if reading.fps else ""
    elif footage.rate is not None:
        interval, unit = 1 / footage.rate, "s"
        notes.append(
            f"The file says {footage.rate:.6g} frames a second. If that is its playing speed and "
            "not the camera's, give --fps."
        )
    else:
        interval, unit = 1.0, "frame"
        notes.append("Time is in frames, as no rate is stored. Give --fps or --dt to change that.")
    notes.append("y points up from the bottom of the picture, so rotations are as seen on screen.")
    return interval, ParticleMetadata(
        dimensions=2,
        boundaries=parse_boundary(reading.boundary or "open", 2),
        length_unit=reading.length_unit or ("" if reading.scale else "px"),
        time_unit=reading.time_unit or unit,
        notes=notes,
        provenance={"interval": interval},
    )


@dataclass(frozen=True)
class _Run:
    """Streams frames for the store, adding to `metadata` as it goes."""

    footage: Footage
    view: View
    interval: float
    reading: ReadOptions
    metadata: ParticleMetadata

    def linked(self, options: TrackOptions) -> Iterator[FrameBatch]:
        locator, search_range = plan_linking(self.footage, options, self.metadata)
        self._set_box(locator.diameter)
        self.metadata.provenance.update(
            dark=locator.dark, threshold=locator.threshold, search_range=search_range
        )
        chunks = self._chunks(len(self.footage))
        found = iterate_tasks("locate particles", locate_chunk, chunks, self.footage, locator)
        frames = link(itertools.chain.from_iterable(found), search_range, self.footage.label)
        counts: Counter[str] = Counter()
        previous = np.empty(0, np.int64)
        for index, (detections, ids) in enumerate(frames):
            counts.update(could_link=len(previous), linked=int(np.isin(previous, ids).sum()))
            previous = ids
            columns = {"id": ids, "brightness": detections.brightness}
            tick = self.footage.ticks[index]
            yield from self._batch(index, tick, detections.points, columns, counts)
        share = counts["linked"] / max(1, counts["could_link"])
        self._conclude(counts, f"{share:.1%} of them are linked to the next frame")
        if share < 0.7:
            self.metadata.warnings.append(
                f"Only {share:.0%} of the detections are linked to the next frame. Check the "
                "overlay, then --threshold and --search-range; or use --method flow."
            )

    def flowing(self, options: TrackOptions) -> Iterator[FrameBatch]:
        settings = plan_features(self.footage, options, self.metadata)
        self._set_box(settings.diameter)
        chunks = self._chunks(len(self.footage) - 1)
        found = iterate_tasks("follow features", flow_of_chunk, chunks, self.footage, settings)
        counts: Counter[str] = Counter()
        for index, flow in enumerate(itertools.chain.from_iterable(found)):
            counts += flow.counts
            earlier, later = self.footage.ticks[index : index + 2]
            vx, vy = self.view.step_to_store(flow.steps).T / ((later - earlier) * self.interval)
            columns = {"vx": vx, "vy": vy}
            yield from self._batch(index, (earlier + later) / 2, flow.points, columns, counts)
        self._conclude(
            counts,
            f"of {counts['found']:,} features, {counts['lost']:,} left the picture or did not "
            f"track back to within {MAX_RETURN_ERROR:g} px, and {counts['outliers']:,} were "
            "outliers among their neighbours",
        )
        if counts["lost"] + counts["outliers"] > 0.3 * counts["found"]:
            self.metadata.warnings.append(
                "Over 30% of the features were dropped, and the rest may be the slow ones. "
                "Check the overlay and --diameter, or film at a higher rate."
            )

    def _chunks(self, frames: int) -> list[tuple[int, int]]:
        size = FRAMES_PER_TASK
        if not self.footage.seeks:
            size = max(size, math.ceil(frames / _TASKS_WITHOUT_SEEKING))
        return [(start, min(start + size, frames)) for start in range(0, frames, size)]

    def _set_box(self, diameter: int) -> None:
        self.metadata.bounds = self.view.bounds(diameter // 2, self.reading.box)
        self.metadata.provenance["diameter"] = diameter
        if self.reading.box is None:
            self.metadata.notes.append(
                f"The box is the picture less {diameter // 2} px at each edge, where no whole "
                "particle fits."
            )

    def _batch(
        self,
        index: int,
        tick: float,
        pixels: np.ndarray,
        columns: Mapping[str, np.ndarray],
        counts: Counter[str],
    ) -> Iterator[FrameBatch]:
        """The part of a frame that is inside the box, unless that is empty."""
        points = self.view.to_store(pixels)
        lower, upper = np.array(self.metadata.bounds).T
        rows = np.flatnonzero(((points >= lower) & (points <= upper)).all(axis=1))
        counts.update(
            frames=1, kept=len(rows), outside=len(points) - len(rows), empty=not len(rows)
        )
        if len(rows):
            rows = rows[np.argsort(columns["id"][rows])] if "id" in columns else rows
            table = {"x": points[:, 0], "y": points[:, 1], **columns}
            yield FrameBatch(
                np.array([tick * self.interval]),
                self.footage.numbers[index : index + 1],
                np.array([len(rows)]),
                {name: column[rows] for name, column in table.items()},
            )

    def _conclude(self, counts: Counter[str], detail: str) -> None:
        if not counts["kept"]:
            raise InputError(
                f"{self.footage.label}: nothing that moves was found inside the box. "
                "Check --box and --diameter."
            )
        notes = self.metadata.notes
        notes.append(f"{counts['kept'] / counts['frames']:,.0f} detections a frame; {detail}.")
        if counts["outside"]:
            notes.append(f"{counts['outside']:,} detections outside the box are left out.")
        if counts["empty"]:
            self.metadata.warnings.append(
                f"Nothing was found in {counts['empty']} of {counts['frames']} frames."
            )
