"""The second pass over a recording: its rows as ordered, converted and checked frames."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.geometry.sides import wraps
from hydrodask.particles.sense import Fault, SenseChecks
from hydrodask.particles.steps import Drift, with_steps
from hydrodask.readers.clock import Clock
from hydrodask.readers.first_pass import FirstPass
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.trackers.lineages import Branches
from hydrodask.storage.layout import FrameBatch, ParticleMetadata


@dataclass(frozen=True)
class Conversion:
    """Stored value = factor * file value + offset, for each column kept."""

    factors: dict[str, float]
    offsets: dict[str, float]
    # The file's own periodic axes, into which unwrapped coordinates are folded back.
    periods: dict[str, tuple[float, float]]


def checked_frames(
    recording: Recording,
    seen: FirstPass,
    clock: Clock,
    conversion: Conversion,
    metadata: ParticleMetadata,
) -> Iterator[FrameBatch]:
    """After the last batch, `metadata` holds all that was decided and found."""
    periods = dict.fromkeys(AXES[: metadata.dimensions], 0.0)
    for axis, edges, side in zip(
        AXES, metadata.bounds or (), metadata.boundaries or (), strict=False
    ):
        periods[axis] = float(np.ptp(edges)) if wraps(side) else 0.0
    checks, drift = SenseChecks(tuple(periods)), Drift(periods)
    for batch, steps in with_steps(_batches(recording, seen, clock, conversion), periods):
        checks.see(batch, steps)
        yield drift.remove(batch, steps) if recording.options.remove_drift else batch
    for warning in checks.warnings():
        recording.warn(warning)
    if recording.options.remove_drift:
        recording.note("Axes", drift.note(checks.frames))
        # The view moves through the particles, which leave the file's box.
        metadata.bounds = metadata.bounds if all(periods.values()) else None
    vars(metadata).update(recording.record())


def _batches(
    recording: Recording, seen: FirstPass, clock: Clock, conversion: Conversion
) -> Iterator[FrameBatch]:
    branches, repeats = Branches(seen.ids.first_free), _Repeats(seen)
    marked = {name: Fault() for name in (*seen.marks, "origin")}
    for frames, rows in seen.sorter.batches(list(conversion.factors)):
        batch = FrameBatch(
            clock.time[frames], clock.frame[frames], seen.sorter.counts[frames], rows
        )
        count = batch.count
        index = np.repeat(np.arange(len(count), dtype=np.int32), count)
        if "id" in rows:
            rows["id"] = seen.ids.settle(rows["id"])
        if seen.without_z or seen.marks:
            placed = _blank_marks(recording, seen, batch, rows, marked)
            rows, index = {name: column[placed] for name, column in rows.items()}, index[placed]
            count = np.bincount(index, minlength=len(count))
        if not index.size:
            continue
        if "id" in rows and recording.branching:
            rows["id"] = branches.relabel(rows, index)
        if "species" in rows:
            rows["species"] = seen.species.settle(rows["species"]).astype(np.int16)
        rows, held = _in_order(rows, index), count > 0
        repeats.find(rows, index, frames.start)
        yield FrameBatch(
            batch.time[held], batch.frame[held], count[held], _convert(rows, conversion)
        )
    if repeats.count:
        raise InputError(
            f"{recording.place}: {repeats.first}, and {repeats.count:,} row(s) in all repeat an id "
            "in their frame. Delete them, name the right column with --columns id=NAME, or read "
            "without ids: --columns id=none."
        )
    for name, marks in seen.marks.items():
        marks.report(recording, name, f", first for {marked[name].first}")
    if marked["origin"].count:
        recording.note("Left out", f"{marked['origin'].count:,} positions at 0 are missing.")
    if branches.divided:
        recording.warn(
            f"{branches.divided} tracks have several spots in one frame, as dividing tracks do. "
            "The table holds no links, so each branch gets an id of its own by nearest "
            "neighbours. A tracker's own file, such as TrackMate's XML, has the true links."
        )


def _blank_marks(
    recording: Recording, seen: FirstPass, batch: FrameBatch, rows: Rows, marked: dict[str, Fault]
) -> np.ndarray:
    """Put NaN for the placeholders, and say which rows still have a position."""
    original = replace(batch, columns=dict(rows))
    for name in seen.marks.keys() & rows.keys():
        marked[name].add(original, np.flatnonzero(seen.marks[name].find(rows[name])))
        rows[name] = seen.marks[name].blank(rows[name])
    points = np.array([rows[axis] for axis in AXES if axis in rows])
    at_origin = ~points.any(axis=0) & (0 in (recording.options.missing or ()))
    marked["origin"].add(original, np.flatnonzero(at_origin))
    return np.isfinite(points).all(axis=0) & ~at_origin


@dataclass
class _Repeats:
    """Rows whose id is in their frame already."""

    seen: FirstPass
    count: int = 0
    first: str = ""

    def find(self, rows: Rows, index: np.ndarray, start: int) -> None:
        ids, sorter = rows.get("id", np.empty(0)), self.seen.sorter
        same = np.flatnonzero(ids[1:] == ids[:-1])
        same = same[(index[same] == index[same + 1]) & (ids[same] >= 0)]
        if same.size and not self.count:
            key, x = sorter.keys[start + index[same[0]]], rows["x"][same[0] :]
            when = f"in frame {key:.0f}" if sorter.key == "frame" else f"at time {key:.10g}"
            label = self.seen.ids.label(int(ids[same[0]]))
            self.first = f"id {label} is duplicated {when} (at x = {x[0]:g} and x = {x[1]:g})"
        self.count += same.size


def _in_order(rows: Rows, index: np.ndarray) -> Rows:
    """Order each frame by id, and rows without one by position, whatever the file's order was."""
    ids = rows.get("id")
    if ids is not None and ((ids[1:] > ids[:-1]) | (index[1:] != index[:-1])).all():
        return rows
    if ids is not None and 0 <= ids.min() <= ids.max() < 2**40:
        order = np.argsort((index.astype(np.int64) << 40) | ids)
    else:
        order = np.lexsort([rows[name] for name in ("y", "x", "id") if name in rows] + [index])
    return {name: column[order] for name, column in rows.items()}


def _convert(rows: Rows, conversion: Conversion) -> Rows:
    columns = {}
    for name, factor in conversion.factors.items():
        column = rows[name]
        if name in conversion.periods:
            lower, upper = conversion.periods[name]
            outside = (column < lower) | (column > upper)
            column = np.where(outside, lower + (column - lower) % (upper - lower), column)
        if factor != 1:
            # Double precision, so that a change of units does not round single-precision data.
            column = column.astype(np.float64) * factor + conversion.offsets.get(name, 0.0)
        columns[name] = column
    directions = [name for name in ("nx", "ny", "nz") if name in columns]
    if directions == ["nx", "ny"]:
        nx, ny = columns.pop("nx"), columns.pop("ny")
        columns["theta"] = np.where((nx == 0) & (ny == 0), np.nan, np.arctan2(ny, nx))
    elif directions:
        length = np.sqrt(sum(columns[name] ** 2 for name in directions))
        length[length == 0] = np.nan
        columns.update({name: columns[name] / length for name in directions})
    return columns
