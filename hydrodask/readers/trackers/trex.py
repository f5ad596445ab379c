"""TRex's exports: one .npz or CSV file for each animal."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from zipfile import is_zipfile

import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.columns import choose_columns, split_unit
from hydrodask.readers.damage import damage_reported
from hydrodask.readers.numpy_files import open_npz
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.tables.delimited import text_table
from hydrodask.readers.tables.table import Chunk, Table, Wanted

# Body centres come before the head, which swings with every beat of the tail.
_POINTS = ("#wcentroid", "#centroid", "#pcentroid", "", "#head")
_ANIMAL_NUMBER = re.compile(r"([0-9]{1,15})\.(?:npz|csv)", re.IGNORECASE)
_VIDEO = re.compile(r"(.+)_([A-Za-z]+[0-9]{1,15})\.\w+")


def is_trex(names: Sequence[str]) -> bool:
    stems = {_stem(name).lower() for name in names}
    marked = any(stem.endswith(tuple(filter(None, _POINTS))) for stem in stems)
    return (
        "frame" in stems
        and (marked or {"X", "Y", "missing"} <= set(map(_stem, names)))
        and bool(_points(names))
    )


def _stem(name: str) -> str:
    return split_unit(name)[0]


def read_trex(recording: Recording, paths: Sequence[Path], options: ReadOptions) -> Iterator[Rows]:
    recording.from_images = True
    recording.time_unit, recording.angle_unit = "s", "radians"
    recording.note("TRex's lengths are centimetres only if its cm_per_pixel was set; see --scale.")
    point, others = None, []
    videos: dict[str, Path] = {}
    for order, path in enumerate(paths):
        number = int(found[1]) if (found := _ANIMAL_NUMBER.search(path.name)) else order
        with damage_reported(path), ExitStack() as cleanup:
            table = _open(recording, path, options, cleanup)
            # TRex writes postures and statistics into the same folder.
            if not _points(table.names):
                others.append(path.name)
                continue
            if named := _VIDEO.fullmatch(path.name):
                _check_one_video(videos.setdefault(named[2], path), path, named[1])
            point = _tracked_point(table) if point is None else point
            if point is not None and point not in _points(table.names):
                raise InputError(
                    f"{path}: it has no X{point}, unlike the files before it. Read only the files "
                    "of one export, with a pattern such as 'video1_*.npz'."
                )
            yield from _rows(recording, table, options, point, number)
    if others:
        recording.note(f"Passed over {len(others)} files with no positions, such as {others[0]}.")


def _check_one_video(first: Path, path: Path, video: str) -> None:
    if first.stem != path.stem:
        raise InputError(
            f"{path}: {first.name} holds the same animal, so the files are of several videos. "
            f"Choose one with a quoted pattern such as '{path.with_name(video)}_*{path.suffix}'."
        )


def _open(recording: Recording, path: Path, options: ReadOptions, cleanup: ExitStack) -> Table:
    if path.suffix.lower() != ".npz" and not is_zipfile(path):
        return text_table(recording, path, options)
    arrays = cleanup.enter_context(open_npz(path))
    if "frame_rate" in arrays and (rate := arrays["frame_rate"][()].ravel()[0]) > 0:
        recording.interval = 1 / float(rate)
    shape = arrays["frame"].shape if "frame" in arrays else None
    names = [name for name, array in arrays.items() if array.shape == shape]

    def read(wanted: Wanted) -> Iterator[Chunk]:
        yield {index: arrays[names[index]][:].ravel() for index in wanted}

    return Table(str(path), names, read)


def _points(names: Sequence[str]) -> dict[str, int]:
    """The position of X for each point of the body that the file has, best first."""
    stems = [_stem(name).lower() for name in names]
    return {point: stems.index(f"x{point}") for point in _POINTS if f"x{point}" in stems}


def _tracked_point(table: Table) -> str | None:
    """The best point that holds a value: without postures the head's columns are all infinite."""
    return next(
        (
            point
            for point, index in _points(table.names).items()
            if any(np.isfinite(chunk[index]).any() for chunk in table.read({index: "x"}))
        ),
        None,
    )


def _rows(
    recording: Recording, table: Table, options: ReadOptions, point: str | None, number: int
) -> Iterator[Rows]:
    suffix = (next(iter(_points(table.names))) if point is None else point).lstrip("#")
    aliases = {
        "frame": ("frame",),
        "time": ("time", "timecentroid timewcentroid"),
        "id": ("id individual fish",),
        "theta": ("angle",),
        **{role: (role + suffix,) for role in ("x", "y", "vx", "vy")},
    }
    selection = choose_columns(table.names, options.columns, place=table.place, aliases=aliases)
    if point is not None:
        recording.adopt(selection)
    for chunk in table.read({index: role for role, index in selection.indices.items()}):
        rows = {role: chunk[index] for role, index in selection.indices.items()}
        if "id" not in rows and "id" not in options.columns:
            rows["id"] = np.full(len(rows["x"]), number)
        yield rows
