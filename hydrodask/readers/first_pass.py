"""The first pass over a recording: sort its rows and measure what later choices rest on."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.damage import check_limit
from hydrodask.readers.labels import MAX_SPECIES, Labels
from hydrodask.readers.placeholders import Placeholders, is_mark
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.sorting import FrameSorter
from hydrodask.storage.layout import VELOCITIES

MAX_FRAMES = 20_000_000
_SAMPLED_A_BATCH = 1024
_IF_TIMES = "If that column holds times, say so with --columns time=NAME."


@dataclass
class FirstPass:
    """The rows that have a position, ready to come back in frame order."""

    sorter: FrameSorter
    ids: Labels = field(default_factory=lambda: Labels(keep_numbers=True))
    species: Labels = field(default_factory=lambda: Labels(keep_numbers=False))
    # The least and greatest finite value of each column that has one.
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    roles: set[str] = field(default_factory=set)
    # The axes that count, which are chosen once all rows are seen.
    axes: tuple[str, ...] = ()
    left_out: int = 0
    without_z: int = 0
    marks: dict[str, Placeholders] = field(default_factory=dict)


def first_pass(recording: Recording, chunks: Iterable[Rows], folder: Path) -> FirstPass:
    seen = None
    for chunk in chunks:
        if seen is None:
            seen = FirstPass(FrameSorter("frame" if "frame" in chunk else "time", folder))
        if seen.sorter.key not in chunk:
            raise recording.error(
                f"only some of the files have a {seen.sorter.key} column. "
                "Read files with the same columns together."
            )
        rows = _located(chunk, seen, recording.place)
        if len(rows["x"]):
            _encode(rows, seen, recording.place)
            _measure(rows, seen)
            seen.sorter.add(rows)
        remedy = "Check that --columns frame=NAME names the frame number."
        check_limit(recording.place, len(seen.sorter.keys), MAX_FRAMES, "frames", remedy)
    if seen is None or "x" not in seen.ranges:
        cause = "no row has a finite position" if seen and seen.left_out else "it has no frames"
        raise recording.error(
            f"{cause}. Check the export, or name the columns that hold the "
            "positions with --columns x=NAME,y=NAME."
        )
    seen.sorter.flush()
    _find_marks(seen, recording.options.missing)
    return seen


def _find_marks(seen: FirstPass, given: tuple[float, ...] | None) -> None:
    """Judge each column that may hold a placeholder, and take its range without them.

    A lone 0 is a value even if given, and is missing only if all of a position is.
    """
    for name in seen.ranges.keys() & {*AXES, *VELOCITIES, "theta"}:
        if given or (given is None and is_mark(np.array(seen.ranges[name])).any()):
            marks, sample = Placeholders(given=tuple(filter(None, given or ()))), [np.empty(0)]
            for _, rows in seen.sorter.batches([name]):
                values = np.unique(rows[name][np.isfinite(rows[name])])
                values = values[~(marks.find(values) if given else is_mark(values))]
                stride = 1 + values.size // _SAMPLED_A_BATCH
                sample.append(np.append(values[::stride], values[-1:]))
            others = np.concatenate(sample)
            seen.marks[name] = marks = marks if given else Placeholders.judge(others, None)
            ends = np.array(seen.ranges[name])
            if (kept := np.append(others, ends[~marks.find(ends)])).size:
                seen.ranges[name] = (float(kept.min()), float(kept.max()))


def _located(chunk: Rows, seen: FirstPass, place: str) -> Rows:
    """The rows with finite x and y. Whether z counts is known only once all of it is seen."""
    rows = {name: _typed(name, np.asarray(column), place) for name, column in chunk.items()}
    finite = np.isfinite(rows["x"])
    if "y" in rows:
        finite &= np.isfinite(rows["y"])
    if not finite.all():
        seen.left_out += int(finite.size - finite.sum())
        rows = {name: column[finite] for name, column in rows.items()}
    seen.without_z += int((~np.isfinite(rows["z"])).sum()) if "z" in rows else 0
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


def _encode(rows: Rows, seen: FirstPass, place: str) -> None:
    key = seen.sorter.key
    keys = rows[key]
    if keys.dtype.kind == "f":
        sound = np.isfinite(keys)
        if key == "frame":
            sound &= (keys == np.rint(keys)) & (np.abs(keys) < 2**53)
        if not sound.all():
            row = int(np.argmin(sound))
            where = ", ".join(f"{axis} = {rows[axis][row]:g}" for axis in AXES if axis in rows)
            fault = f"no {key}. Fill it in or delete the row."
            if np.isfinite(keys[row]):
                fault = f"the frame number {keys[row]:g}, which is not whole. {_IF_TIMES}"
            raise InputError(f"{place}: the row with {where} has {fault}")
    if key == "frame":
        rows[key] = keys.astype(np.int64, copy=False)
    if "id" in rows:
        rows["id"] = seen.ids.encode(rows["id"])
    if "species" in rows and len(seen.species.names) <= MAX_SPECIES:
        rows["species"] = seen.species.encode(rows["species"])
    else:
        rows.pop("species", None)


def _measure(rows: Rows, seen: FirstPass) -> None:
    seen.roles.update(rows)
    for name, column in rows.items():
        least, greatest = column.min(), column.max()
        if not (np.isfinite(least) and np.isfinite(greatest)):
            rows[name] = np.where(np.isfinite(column), column, np.nan)
            least, greatest = np.fmin.reduce(rows[name]), np.fmax.reduce(rows[name])
        if np.isfinite(least):
            lower, upper = seen.ranges.get(name, (np.inf, -np.inf))
            seen.ranges[name] = (min(lower, float(least)), max(upper, float(greatest)))
