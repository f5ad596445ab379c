"""The one path from any recording into a store: units, axes, order and checks."""

import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hydrodask.domain import AXES, Bounds, parse_boundary
from hydrodask.errors import InputError
from hydrodask.readers.clock import Clock, set_clock
from hydrodask.readers.columns import ROLES
from hydrodask.readers.conventions import radians_per_unit, velocity_factor
from hydrodask.readers.labels import MAX_SPECIES
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.overlap import read_ahead
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.survey import Survey, survey_rows
from hydrodask.readers.trackers.branches import Branches
from hydrodask.storage.layout import FrameBatch, ParticleMetadata
from hydrodask.storage.particles import write_particles


@dataclass(frozen=True)
class _Conversion:
    """Stored value = factor * file value + offset, for each column kept."""

    factors: dict[str, float]
    offsets: dict[str, float]
    # The file's own periodic axes, into which unwrapped coordinates are folded back.
    periods: dict[str, tuple[float, float]]


def import_recording(
    recording: Recording,
    out: str,
    options: ReadOptions,
    *,
    fingerprint: str,
) -> None:
    """Write a recording as a particle store. All of it is read before `out` is touched."""
    with tempfile.TemporaryDirectory(prefix="hydrodask-sorting-") as folder:
        with recording.cleanup:
            survey = survey_rows(recording, Path(folder))
        axes = _choose_axes(recording, survey, options)
        clock = set_clock(recording, survey, options)
        bounds, boundaries = _choose_box(recording, survey, options, axes)
        conversion = _plan_conversion(recording, survey, options, clock, axes, bounds)
        scaled = options.scale not in (None, 1)
        metadata = ParticleMetadata(
            dimensions=len(axes),
            bounds=bounds,
            boundaries=boundaries,
            length_unit=options.length_unit or ("" if scaled else recording.length_unit),
            time_unit=clock.unit,
            species=survey.species.names if "species" in conversion.factors else [],
            notes=[f"Read {recording.place} as {recording.format}.", *recording.notes],
            warnings=recording.warnings,
            provenance={
                "source": recording.place,
                "reader": recording.format,
                "options": options.given(),
            },
        )
        with closing(read_ahead(_batches(recording, survey, clock, conversion))) as batches:
            write_particles(out, batches, metadata, fingerprint=fingerprint)


def _choose_axes(recording: Recording, survey: Survey, options: ReadOptions) -> tuple[str, ...]:
    ranges = survey.ranges
    dimensions = sum(axis in ranges for axis in AXES)
    insisted = options.columns.get("z") or (options.box is not None and len(options.box) == 3)
    if dimensions == 3 and not insisted:
        lower, upper = ranges["z"]
        # Rotations and changes of frame leave rounding errors in the z of a 2D run.
        constant = upper - lower <= 1e-12 * (ranges["x"][1] - ranges["x"][0])
        reason = recording.flat_because or (f"z is always {lower:g}" if constant else "")
        if reason:
            dimensions = 2
            recording.note(f"The data are taken as 2D, because {reason}.")
    if dimensions == 1:
        recording.note("The data are taken as 1D, because there is no y.")
    elif ranges["y"][0] == ranges["y"][1] and survey.sorter.counts.max() > 1:
        recording.warn(
            f"{recording.place}: y is always {ranges['y'][0]:g}. "
            "For 1D data, give --columns y=none,z=none."
        )
    left_out = survey.left_out + (survey.without_z if dimensions == 3 else 0)
    if left_out:
        recording.note(f"Left out {left_out:,} of the rows for having no finite position.")
    return AXES[:dimensions]


def _choose_box(
    recording: Recording, survey: Survey, options: ReadOptions, axes: tuple[str, ...]
) -> tuple[Bounds | None, tuple[str, ...] | None]:
    scale, size = options.scale or 1.0, len(axes)
    boundaries = recording.boundaries[:size] if recording.boundaries else None
    if options.boundary is not None:
        boundaries = parse_boundary(options.boundary, size)
    if options.box is None:
        if recording.bounds is None or len(recording.bounds) < size:
            return None, boundaries
        bounds = tuple((a * scale, b * scale) for a, b in recording.bounds[:size])
    elif len(bounds := options.box) != size:
        hint = ", or leave z out with --columns z=none" if size == 3 else ""
        raise InputError(
            f"{recording.place}: --box has {len(options.box)} axes but the data have {size}. "
            f"Give a lower and an upper edge for each of {', '.join(axes)}{hint}."
        )
    for index, (axis, (lower, upper)) in enumerate(zip(axes, bounds, strict=True)):
        least, greatest = (edge * scale for edge in survey.ranges[axis])
        periodic = boundaries is not None and boundaries[index] == "periodic"
        if not periodic and max(lower - least, greatest - upper) > 1e-6 * (upper - lower):
            recording.warn(
                f"{recording.place}: {axis} runs from {least:.6g} to {greatest:.6g}, beyond the "
                f"box's {lower:g} to {upper:g}. Give --box, in lengths after --scale."
            )
    return bounds, boundaries


def _plan_conversion(
    recording: Recording,
    survey: Survey,
    options: ReadOptions,
    clock: Clock,
    axes: tuple[str, ...],
    bounds: Bounds | None,
) -> _Conversion:
    ranges, scale = survey.ranges, options.scale or 1.0
    factors = dict.fromkeys(axes, scale)
    if ranges.get("id", (-1, -1))[1] >= 0 and recording.ids_hold:
        factors["id"] = 1
        if survey.ids.names:
            recording.note(f"{len(survey.ids.names):,} ids are names; they are numbered in order.")
    else:
        recording.note("The particles have no ids.")
    if "theta" in ranges and len(axes) == 2:
        factors["theta"] = radians_per_unit(recording, survey, options)
    elif _has_vector(survey, "n", axes):
        factors.update({f"n{axis}": 1.0 for axis in axes})
    elif "theta" in ranges:
        recording.note(f"The angle is not kept: in {len(axes)}D, orientations are nx, ny, nz.")
    if options.flip_angles:
        if "theta" not in factors:
            raise InputError(
                f"{recording.place} has no angles in a plane. Leave out --flip-angles."
            )
        factors["theta"] *= -1
        recording.note("The file's angles run away from its y, so their sign is changed.")
    if _has_vector(survey, "v", axes):
        factor = scale * velocity_factor(recording, survey, clock, axes)
        factors.update({f"v{axis}": factor for axis in axes})
    if _has_species(recording, survey):
        factors["species"] = 1
    factors.update({name: 1.0 for name in ranges if name not in ROLES})
    for role, labels in (("id", survey.ids), ("species", survey.species)):
        if role in factors and (pair := labels.lookalikes()):
            recording.warn(
                f"{recording.place}: {pair[0]!r} and {pair[1]!r} count as different in the {role} "
                "column. If they are the same, spell them alike."
            )
    if empty := sorted(survey.seen - ranges.keys() - {"id", "species"}):
        recording.note(f"Not kept, for holding no finite value: {', '.join(empty)}.")
    for name, source in options.columns.items():
        if source is not None and name not in ranges:
            raise InputError(
                f"{recording.place}: --columns {name}={source} gives no finite value in "
                f"{recording.format}. Name another column, or leave it out."
            )

    offsets = {}
    if options.y_down and len(axes) > 1:
        offsets["y"] = sum(bounds[1]) if bounds else scale * sum(ranges["y"])
        factors.update({n: -factors[n] for n in ("y", "vy", "ny", "theta") if n in factors})
        recording.note("y points down in the file, so the data are mirrored to make it point up.")
    elif len(axes) > 1:
        case = "As this tracker's y points down" if recording.from_images else "If it points down"
        recording.note(f"y is taken to point up. {case}, --y-down gives the chirality as seen.")
    return _Conversion(factors, offsets, _periods(recording, survey, axes))


def _has_vector(survey: Survey, prefix: str, axes: tuple[str, ...]) -> bool:
    """Whether all components are there. Simulations write zeros for what they do not track."""
    ranges = [survey.ranges.get(prefix + axis) for axis in axes]
    return None not in ranges and any(pair != (0, 0) for pair in ranges)


def _has_species(recording: Recording, survey: Survey) -> bool:
    labels = survey.species.names
    if len(labels) < 2:
        return False
    if len(labels) > MAX_SPECIES or survey.ranges["species"][0] < 0:
        fault = f"has over {MAX_SPECIES} values" if len(labels) > MAX_SPECIES else "has gaps"
        recording.warn(
            f"{recording.place}: the species column {fault}, so all particles count as one "
            "species. Name another column with --columns species=NAME, or give species=none."
        )
        return False
    recording.note(f"Species: {', '.join(labels)}. --columns species=none merges them.")
    return True


def _periods(
    recording: Recording, survey: Survey, axes: tuple[str, ...]
) -> dict[str, tuple[float, float]]:
    periods = {
        axis: (lower, upper)
        for axis, (lower, upper), boundary in zip(
            axes, recording.bounds or (), recording.boundaries or (), strict=False
        )
        if boundary == "periodic"
        and not lower <= survey.ranges[axis][0] <= survey.ranges[axis][1] <= upper
    }
    if periods:
        recording.note(f"Positions are wrapped into the periodic box in {', '.join(periods)}.")
    return periods


def _batches(
    recording: Recording, survey: Survey, clock: Clock, conversion: _Conversion
) -> Iterator[FrameBatch]:
    branches = Branches(survey.ids.first_free)
    for frames, rows in survey.sorter.batches(list(conversion.factors)):
        count = survey.sorter.counts[frames]
        index = np.repeat(np.arange(len(count), dtype=np.int32), count)
        if survey.without_z and "z" in rows:
            finite = np.isfinite(rows["z"])
            rows, index = {name: column[finite] for name, column in rows.items()}, index[finite]
            count = np.bincount(index, minlength=len(count))
        if "id" in rows:
            rows["id"] = survey.ids.settle(rows["id"])
            if recording.branching and index.size:
                rows["id"] = branches.relabel(rows, index)
        if "species" in rows:
            rows["species"] = survey.species.settle(rows["species"]).astype(np.int16)
        rows = _in_order(rows, index)
        if "id" in rows:
            _refuse_repeats(recording.place, survey, rows, index, frames.start)
        held = count > 0
        if held.any():
            columns = _convert(rows, conversion)
            yield FrameBatch(
                clock.time[frames][held], clock.frame[frames][held], count[held], columns
            )
    if branches.divided:
        recording.warn(
            f"{recording.place}: {branches.divided} tracks have several spots in one frame, as "
            "dividing tracks do. The table holds no links, so each branch gets an id of its own "
            "by nearest neighbours."
            + " For the true links, read TrackMate's XML file."
            * ("TrackMate" in recording.format)
        )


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


def _refuse_repeats(place: str, survey: Survey, rows: Rows, index: np.ndarray, first: int) -> None:
    ids = rows["id"]
    repeated = (ids[1:] == ids[:-1]) & (index[1:] == index[:-1]) & (ids[1:] >= 0)
    if repeated.any():
        row = int(np.argmax(repeated))
        key = survey.sorter.keys[first + index[row]]
        when = f"in frame {key:.0f}" if survey.sorter.key == "frame" else f"at time {key:.10g}"
        raise InputError(
            f"{place}: id {survey.ids.label(int(ids[row]))} is duplicated {when} (at x = "
            f"{rows['x'][row]:g} and x = {rows['x'][row + 1]:g}). Delete the repeated rows, name "
            "the right column with --columns id=NAME, or read without ids: --columns id=none."
        )


def _convert(rows: Rows, conversion: _Conversion) -> Rows:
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
