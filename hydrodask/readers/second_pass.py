"""The second pass over a recording: its rows as ordered, converted and checked frames."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hydrodask.domain import AXES
from hydrodask.geometry.sides import wraps
from hydrodask.particles.sense import Fault, SenseChecks, describe_row
from hydrodask.particles.steps import Drift, with_steps
from hydrodask.readers.clock import Clock
from hydrodask.readers.first_pass import FirstPass
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.trackers.lineages import Branches
from hydrodask.storage.layout import FrameBatch, ParticleMetadata


@dataclass(frozen=True)
class Conversion:
    """Stored value = factor * file value + offset, for each column kept."""

    clock: Clock
    factors: dict[str, float]
    offsets: dict[str, float]
    # The file's own periodic axes, into which unwrapped coordinates are folded back.
    periods: dict[str, tuple[float, float]]


def checked_frames(
    recording: Recording, seen: FirstPass, conversion: Conversion, metadata: ParticleMetadata
) -> Iterator[FrameBatch]:
    """After the last batch, `metadata` holds all that was decided and found."""
    periods = dict.fromkeys(seen.axes, 0.0)
    sides = zip(AXES, metadata.bounds or (), metadata.boundaries or (), strict=False)
    periods |= {axis: float(np.ptp(edges)) for axis, edges, side in sides if wraps(side)}
    checks, drift = SenseChecks(tuple(periods)), Drift(periods)
    for batch, steps in with_steps(_batches(recording, seen, conversion), periods):
        checks.see(batch, steps)
        yield drift.remove(batch, steps) if recording.options.remove_drift else batch
    for warning in checks.warnings():
        recording.warn(warning)
    if recording.options.remove_drift:
        recording.note("Axes", drift.note(checks.frames))
        # The view moves through the particles, which leave the file's box.
        metadata.bounds = metadata.bounds if all(periods.values()) else None
    vars(metadata).update(recording.record())


def _batches(recording: Recording, seen: FirstPass, conversion: Conversion) -> Iterator[FrameBatch]:
    branches, repeats, clock = Branches(seen.ids.first_free), Fault(), conversion.clock
    at_origin = 0
    for frames, rows in seen.sorter.batches(list(conversion.factors)):
        time, frame, count = clock.time[frames], clock.frame[frames], seen.sorter.counts[frames]
        index = np.repeat(np.arange(len(count), dtype=np.int32), count)
        if "id" in rows:
            rows["id"] = seen.ids.settle(rows["id"])
        if seen.without_z or seen.marks:
            points = _blank_marks(seen, FrameBatch(time, frame, count, dict(rows)), rows)
            origin = ~points.any(axis=0) & (0 in (recording.options.missing or ()))
            placed, at_origin = np.isfinite(points).all(axis=0) & ~origin, at_origin + origin.sum()
            rows, index = {name: column[placed] for name, column in rows.items()}, index[placed]
            count = np.bincount(index, minlength=len(count))
        if not index.size:
            continue
        if "id" in rows and recording.branching:
            rows["id"] = branches.relabel(rows, index)
        if "species" in rows:
            rows["species"] = seen.species.settle(rows["species"]).astype(np.int16)
        rows, held = _in_order(rows, index), count > 0
        _count_repeats(repeats, seen, rows, frames.start + index)
        yield FrameBatch(time[held], frame[held], count[held], _convert(rows, conversion))
    if repeats.count:
        raise recording.error(
            f"{repeats.first}, and {repeats.count:,} row(s) in all repeat an id "
            "in their frame. Delete them, name the right column with --columns id=NAME, or read "
            "without ids: --columns id=none."
        )
    for name, marks in seen.marks.items():
        marks.report(recording, name)
    if at_origin:
        recording.note("Left out", f"{at_origin:,} positions at 0 are missing.")
    if branches.tips:
        recording.warn(
            f"{len(branches.tips)} tracks have several spots in one frame, as dividing tracks do. "
            "The table holds no links, so each branch gets an id of its own by nearest "
            "neighbours. A tracker's own file, such as TrackMate's XML, has the true links."
        )


def _blank_marks(seen: FirstPass, original: FrameBatch, rows: Rows) -> np.ndarray:
    """Put NaN for the placeholders, and give the positions that are left."""
    for name in seen.marks.keys() & rows.keys():
        marks = seen.marks[name]
        if not marks.first and (found := marks.find(rows[name])).any():
            marks.first = f", first for {describe_row(original, int(found.argmax()))}"
        rows[name] = marks.blank(rows[name])
    return np.array([rows[axis] for axis in AXES if axis in rows])


def _count_repeats(fault: Fault, seen: FirstPass, rows: Rows, index: np.ndarray) -> None:
    """Rows whose id is in their frame already. `index` is that frame's place in the record."""
    ids = rows.get("id", np.empty(0))
    same = np.flatnonzero(ids[1:] == ids[:-1])
    same = same[(index[same] == index[same + 1]) & (ids[same] >= 0)]
    if same.size and not fault.count:
        key, x = seen.sorter.keys[index[same[0]]], rows["x"][same[0] :]
        when = f"in frame {key:.0f}" if seen.sorter.key == "frame" else f"at time {key:.10g}"
        label = seen.ids.label(int(ids[same[0]]))
        fault.first = f"id {label} is duplicated {when} (at x = {x[0]:g} and x = {x[1]:g})"
    fault.count += same.size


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
