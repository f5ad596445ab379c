"""TRex's exports: one .npz or CSV file for each animal."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.containers import ZIP_STARTS, open_container
from hydrodask.readers.recording import Format, Recording, Rows
from hydrodask.readers.series import file_numbers
from hydrodask.readers.tables.delimited import text_table
from hydrodask.readers.tables.interpreting import read_tables
from hydrodask.readers.tables.table import Chunk, NoRows, Table, Wanted
from hydrodask.readers.units import split_unit

# Body centres come before the head, which swings with every beat of the tail.
_POINTS = ("#wcentroid", "#centroid", "#pcentroid", "", "#head")
_NAMES: dict[str, tuple[str, ...]] = {
    "frame": ("frame",),
    "time": ("time", "timecentroid timewcentroid"),
    "id": ("id individual fish",),
    "theta": ("angle",),
}
_VIDEO = re.compile(r"(.+)_([A-Za-z]+[0-9]{1,15})\.\w+")


def _is_trex(names: Sequence[str]) -> bool:
    stems = {split_unit(name)[0] for name in names}
    lower = set(map(str.lower, stems))
    marked = any(stem.endswith(tuple(filter(None, _POINTS))) for stem in lower)
    return "frame" in lower and (marked or {"X", "Y", "missing"} <= stems) and bool(_points(names))


def _track_archives(recording: Recording) -> list[Path]:
    """TRex writes postures and statistics into the same folder."""
    paths = recording.paths if recording.start.startswith(ZIP_STARTS) else ()
    return [path for path in paths if _is_trex([m.stem for m in zipfile.Path(path).iterdir()])]


def _holds_tables(recording: Recording) -> bool:
    lines = recording.top.split("\n", 20)[:20]
    return any(_is_trex(re.split(r'"?\s*[,;\t]\s*"?', line.strip('"'))) for line in lines)


def _read(recording: Recording) -> Iterator[Rows]:
    recording.note("Units", "TRex's lengths are cm only if its cm_per_pixel was set; see --scale.")
    if 0 < len(archives := _track_archives(recording)) < len(recording.paths):
        recording.note("Left out", f"{len(recording.paths) - len(archives)} files with no tracks.")
        recording.paths = archives
    points: list[str] = []
    videos: dict[str, Path] = {}

    def open_table(part: Recording, path: Path) -> Table:
        part.from_images, part.time_unit, part.angle_unit = True, "s", "radians"
        table = _npz_table(part, path) if zipfile.is_zipfile(path) else text_table(part, path)
        points[:] = points or _tracked(table)
        if not (points and _points(table.names)):
            raise NoRows(f"{path}: no row has a finite position. Name the whole folder.")
        named = _VIDEO.fullmatch(path.name)
        if named and (first := videos.setdefault(named[2], path)).stem != path.stem:
            pattern = f"{path.with_name(named[1])}_*{path.suffix}"
            raise InputError(
                f"{path}: {first.name} holds the same animal, so the files are of several videos. "
                f"Choose one with a quoted pattern such as '{pattern}'."
            )
        if points[0] not in _points(table.names):
            raise InputError(
                f"{path}: it has no X{points[0]}, unlike the files before it. Read only the files "
                "of one export, with a pattern such as 'video1_*.npz'."
            )
        suffixed = {role: (role + points[0].lstrip("#"),) for role in ("x", "y", "vx", "vy")}
        return replace(table, aliases=_NAMES | suffixed)

    for rows in read_tables(open_table, recording):
        if "id" not in rows and "id" not in recording.options.columns:
            rows["id"] = np.full(len(rows["x"]), file_numbers(recording.paths)[0])
        yield rows


TREX_ARRAYS = Format("a TRex export", _track_archives, _read, several=True)
TREX_TABLES = replace(TREX_ARRAYS, matches=_holds_tables)


def _npz_table(recording: Recording, path: Path) -> Table:
    with ExitStack() as cleanup:
        arrays = open_container(path, ZIP_STARTS[0], cleanup)
        if "frame_rate" in arrays and (rate := arrays["frame_rate"][...].ravel()[0]) > 0:
            recording.interval = 1 / float(rate)
        shape = arrays["frame"].shape if "frame" in arrays else None
        names = [name for name, array in arrays.items() if array.shape == shape]

    def read(wanted: Wanted) -> Iterator[Chunk]:
        with np.load(path, allow_pickle=False) as file:
            yield {index: file[names[index]].ravel() for index in wanted}

    return Table(str(path), names, read)


def _points(names: Sequence[str]) -> dict[str, int]:
    """The position of X for each point of the body that the file has, best first."""
    stems = [split_unit(name)[0].lower() for name in names]
    return {point: stems.index(f"x{point}") for point in _POINTS if f"x{point}" in stems}


def _tracked(table: Table) -> list[str]:
    """The points that hold a value: without postures the head's columns are all infinite."""
    columns = {point: table.chunks({"x": index}) for point, index in _points(table.names).items()}
    return [p for p, chunks in columns.items() if any(np.isfinite(c["x"]).any() for c in chunks)]
