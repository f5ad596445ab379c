"""The first pass over a recording: sort its rows and measure what later choices rest on."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.labels import MAX_SPECIES, Labels
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.sorting import FrameSorter

MAX_FRAMES = 20_000_000


@dataclass
class Survey:
    """The rows that have a position, ready to come back in frame order."""

    sorter: FrameSorter
    ids: Labels = field(default_factory=lambda: Labels(keep_numbers=True))
    species: Labels = field(default_factory=lambda: Labels(keep_numbers=False))
    # The least and greatest finite value of each column that has one.
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    seen: set[str] = field(default_factory=set)
    left_out: int = 0
    without_z: int = 0


def survey_rows(recording: Recording, folder: Path) -> Survey:
    survey = None
    for chunk in recording.chunks:
        if survey is None:
            survey = Survey(FrameSorter("frame" if "frame" in chunk else "time", folder))
        if survey.sorter.key not in chunk:
            raise InputError(
                f"{recording.place}: only some of the files have a {survey.sorter.key} column. "
                "Read files with the same columns together."
            )
        rows = _located(chunk, survey, recording.place)
        if len(rows["x"]):
            _encode(rows, survey, recording.place)
            _measure(rows, survey)
            survey.sorter.add(rows)
        if len(survey.sorter.keys) > MAX_FRAMES:
            raise InputError(
                f"{recording.place}: more than {MAX_FRAMES:,} frames, which is the limit. "
                "Check that --columns frame=NAME names the frame number."
            )
    if survey is None or "x" not in survey.ranges:
        cause = "no row has a finite position" if survey and survey.left_out else "it has no frames"
        raise InputError(
            f"{recording.place}: {cause}. Check the export, or name the columns that hold the "
            "positions with --columns x=NAME,y=NAME."
        )
    survey.sorter.flush()
    return survey


def _located(chunk: Rows, survey: Survey, place: str) -> Rows:
    """The rows with finite x and y. Whether z counts is known only once all of it is seen."""
    rows = {name: _typed(name, np.asarray(column), place) for name, column in chunk.items()}
    finite = np.isfinite(rows["x"])
    if "y" in rows:
        finite &= np.isfinite(rows["y"])
    if not finite.all():
        survey.left_out += int(finite.size - finite.sum())
        rows = {name: column[finite] for name, column in rows.items()}
    survey.without_z += int((~np.isfinite(rows["z"])).sum()) if "z" in rows else 0
    return rows


def _typed(name: str, column: np.ndarray, place: str) -> np.ndarray:
    if name in ("id", "species") or (name == "frame" and column.dtype.kind == "i"):
        return column
    if column.dtype.kind not in "fiub":
        raise InputError(
            f"{place}: the column for {name} holds {column.dtype} values, not real numbers. "
            f"Name another with --columns {name}=NAME."
        )
    single = column.dtype.kind == "f" and column.itemsize <= 4 and name not in ("frame", "time")
    return column.astype(np.float32 if single else np.float64, copy=False)


def _encode(rows: Rows, survey: Survey, place: str) -> None:
    key = survey.sorter.key
    keys = rows[key]
    if keys.dtype.kind == "f":
        sound = np.isfinite(keys)
        if key == "frame":
            sound &= (keys == np.rint(keys)) & (np.abs(keys) < 2**53)
        if not sound.all():
            row = int(np.argmin(sound))
            where = ", ".join(f"{axis} = {rows[axis][row]:g}" for axis in AXES if axis in rows)
            if not np.isfinite(keys[row]):
                raise InputError(
                    f"{place}: the row with {where} has no {key}. Fill it in or delete the row."
                )
            raise InputError(
                f"{place}: the row with {where} has the frame number {keys[row]:g}, which is not "
                "whole. If that column holds times, say so with --columns time=NAME."
            )
    if key == "frame":
        rows[key] = keys.astype(np.int64, copy=False)
    if "id" in rows:
        rows["id"] = survey.ids.encode(rows["id"])
    if "species" in rows and len(survey.species.names) <= MAX_SPECIES:
        rows["species"] = survey.species.encode(rows["species"])
    else:
        rows.pop("species", None)


def _measure(rows: Rows, survey: Survey) -> None:
    survey.seen.update(rows)
    for name, column in rows.items():
        least, greatest = column.min(), column.max()
        if not (np.isfinite(least) and np.isfinite(greatest)):
            rows[name] = np.where(np.isfinite(column), column, np.nan)
            least, greatest = np.fmin.reduce(rows[name]), np.fmax.reduce(rows[name])
        if np.isfinite(least):
            lower, upper = survey.ranges.get(name, (np.inf, -np.inf))
            survey.ranges[name] = (min(lower, float(least)), max(upper, float(greatest)))
