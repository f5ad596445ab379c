"""The one path from any recording into a store: units, axes, order and checks."""

from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext
from contextvars import ContextVar
from os import fspath

import numpy as np
import xarray as xr

from hydrodask.domain import AXES, Bounds, parse_boundary
from hydrodask.geometry.sides import wraps
from hydrodask.readers.clock import Clock, set_clock
from hydrodask.readers.columns import ROLES, check_particle_columns
from hydrodask.readers.conventions import radians_per_unit, velocity_factor
from hydrodask.readers.damage import damage_reported
from hydrodask.readers.first_pass import FirstPass, first_pass
from hydrodask.readers.formats import MODULES
from hydrodask.readers.gridded.conversion import convert
from hydrodask.readers.labels import MAX_SPECIES
from hydrodask.readers.prefetch import read_ahead
from hydrodask.readers.recording import Format, Recording, Rows
from hydrodask.readers.second_pass import Conversion, checked_frames
from hydrodask.storage.checkpoints import checkpoints, clear_checkpoints
from hydrodask.storage.fields import append_fields
from hydrodask.storage.files import PathLike
from hydrodask.storage.fingerprint import stage_key
from hydrodask.storage.layout import ParticleMetadata
from hydrodask.storage.particles import write_particles
from hydrodask.storage.scratch import scratch_path
from hydrodask.storage.stores import check_output, is_current, open_store

# Against the width: a z that spans less than this is jitter, and ten times as much may be.
_FLAT = 1e-3
_Sides = tuple[str, ...] | None

# Set by a caller that wants only the start of each source.
shortening: ContextVar[Callable[[Format], Format] | None] = ContextVar("shortening", default=None)


def import_source(
    form: Format, recording: Recording, content: object, *, out: PathLike | None
) -> xr.Dataset:
    """Import into `out` or a temporary store, unless it holds this content, read so, already."""
    form = shorten(form) if (shorten := shortening.get()) else form
    options, recording.format = recording.options, form.name
    recording.provenance.setdefault("options", options.given())
    if form.kind == "fields":
        unfit = ("angle_unit", "flip_angles", "table", "remove_drift")
        options.refuse(unfit, f"{recording.place} holds fields on a grid")
    else:
        check_particle_columns(options.columns)
    identity = stage_key(MODULES, form.name, content, options)
    path = scratch_path(f"{form.kind}.zarr", key=identity) if out is None else fspath(out)
    recording.out = path
    if is_current(path, identity):
        clear_checkpoints(path)
    else:
        check_output(path, form.kind)
        if form.kind == "fields":
            with damage_reported(recording.place):
                pieces = convert(recording, form.read(recording))
                append_fields(path, pieces, fingerprint=identity, resumable=True)
        else:
            _import_particles(form, recording, path, identity)
    return open_store(path)


def _import_particles(form: Format, recording: Recording, out: str, identity: str) -> None:
    """All of the source is read before `out` is touched."""

    def chunks() -> Iterator[Rows]:
        with nullcontext() if recording.measured else damage_reported(recording.place):
            yield from form.read(recording)

    with checkpoints(out, identity) as recording.checkpoints:
        seen = first_pass(recording, chunks(), recording.checkpoints.scratch)
        table, source = recording.options.table, recording.format
        # Whoever acts on it says so.
        if table and not any("--table" in text for text in recording.record()["notes"]):
            recording.warn(f"--table {table} names nothing in {source}, and has no effect.")
        seen.axes = _choose_axes(recording, seen)
        clock = set_clock(recording, seen)
        bounds, boundaries = _choose_box(recording, seen)
        conversion = _plan_conversion(recording, seen, clock, bounds)
        metadata = ParticleMetadata(
            dimensions=len(seen.axes),
            bounds=bounds,
            boundaries=boundaries,
            length_unit=recording.stored_length_unit(),
            time_unit=clock.unit,
            species=seen.species.names if "species" in conversion.factors else [],
        )
        frames = checked_frames(recording, seen, conversion, metadata)
        with closing(read_ahead(frames)) as batches:
            write_particles(out, batches, metadata, fingerprint=identity, resumable=True)


def _choose_axes(recording: Recording, seen: FirstPass) -> tuple[str, ...]:
    options, ranges = recording.options, seen.ranges
    dimensions = sum(axis in ranges for axis in AXES)
    insisted = options.columns.get("z") or (options.box is not None and len(options.box) == 3)
    if dimensions == 3 and not insisted:
        lower, upper = ranges["z"]
        reason, width = recording.flat_because, min(np.ptp(ranges[axis]) for axis in "xy")
        if not reason and upper - lower <= _FLAT * width:
            span = f"is always {lower:g}" if lower == upper else f"spans only {upper - lower:.3g}"
            reason = f"z {span} (--columns z=z keeps it)"
        if reason:
            dimensions = 2
            recording.note("Axes", f"The data are taken as 2D, because {reason}.")
        elif upper - lower <= 10 * _FLAT * width:
            recording.warn(f"z spans only {upper - lower:.3g}. For 2D data, give --columns z=none.")
    if dimensions == 1:
        recording.note("Axes", "The data are taken as 1D, because there is no y.")
    elif ranges["y"][0] == ranges["y"][1] and seen.sorter.counts.max() > 1:
        recording.warn(
            f"y is always {ranges['y'][0]:g}. For 1D data, give --columns y=none,z=none."
        )
    if left_out := seen.left_out + (seen.without_z if dimensions == 3 else 0):
        recording.note(
            "Left out", f"Left out {left_out:,} of the rows for having no finite position."
        )
    return AXES[:dimensions]


def _choose_box(recording: Recording, seen: FirstPass) -> tuple[Bounds | None, _Sides]:
    options, axes = recording.options, seen.axes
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
        raise recording.error(
            f"--box has {len(options.box)} axes but the data have {size}. "
            f"Give a lower and an upper edge for each of {', '.join(axes)}{hint}."
        )
    for index, (axis, (lower, upper)) in enumerate(zip(axes, bounds, strict=True)):
        least, greatest = (edge * scale for edge in seen.ranges[axis])
        periodic = boundaries is not None and wraps(boundaries[index])
        if not periodic and max(lower - least, greatest - upper) > 1e-6 * (upper - lower):
            recording.warn(
                f"{axis} runs from {least:.6g} to {greatest:.6g}, beyond the "
                f"box's {lower:g} to {upper:g}. Give --box, in lengths after --scale."
            )
    return bounds, boundaries


def _plan_conversion(
    recording: Recording, seen: FirstPass, clock: Clock, bounds: Bounds | None
) -> Conversion:
    options, axes = recording.options, seen.axes
    ranges, scale = seen.ranges, options.scale or 1.0
    factors = dict.fromkeys(axes, scale)
    if ranges.get("id", (-1, -1))[1] >= 0 and recording.ids_hold:
        factors["id"] = 1
        if named := len(seen.ids.names):
            recording.note("Ids", f"{named:,} ids are names; they are numbered in order.")
    else:
        options.refuse(["remove_drift"], f"{recording.place} has no ids by which to find a drift")
        recording.note("Ids", "The particles have no ids.")
    if "theta" in ranges and len(axes) == 2:
        factors["theta"] = radians_per_unit(recording, seen)
    elif _has_vector(seen, "n"):
        factors.update({f"n{axis}": 1.0 for axis in axes})
    elif "theta" in ranges:
        recording.note(
            "Left out", f"The angle is not kept: in {len(axes)}D, orientations are nx, ny, nz."
        )
    if "theta" not in factors:
        options.refuse(["flip_angles"], f"{recording.place} has no angles in a plane")
    elif options.flip_angles:
        factors["theta"] *= -1
        recording.note("Units", "The file's angles run away from its y, so their sign is changed.")
    if _has_vector(seen, "v") and not options.remove_drift:
        factor = scale * velocity_factor(recording, seen, clock)
        factors.update({f"v{axis}": factor for axis in axes})
    if _has_species(recording, seen):
        factors["species"] = 1
    factors.update({name: 1.0 for name in ranges if name not in ROLES})
    for role, labels in (("id", seen.ids), ("species", seen.species)):
        if role in factors and (pair := labels.lookalikes()):
            recording.warn(
                f"{pair[0]!r} and {pair[1]!r} count as different in the {role} "
                "column. If they are the same, spell them alike."
            )
    if empty := sorted(seen.roles - ranges.keys() - {"id", "species"}):
        recording.note("Left out", f"Not kept, for holding no finite value: {', '.join(empty)}.")
    for name, source in options.columns.items():
        if source is not None and name not in ranges:
            raise recording.error(
                f"--columns {name}={source} gives no finite value in "
                f"{recording.format}. Name another column, or leave it out."
            )

    offsets = {}
    if options.y_down and len(axes) > 1:
        offsets["y"] = sum(bounds[1]) if bounds else scale * sum(ranges["y"])
        factors.update({n: -factors[n] for n in ("y", "vy", "ny", "theta") if n in factors})
    if len(axes) > 1:
        recording.note_y()
    return Conversion(clock, factors, offsets, _periods(recording, seen))


def _has_vector(seen: FirstPass, prefix: str) -> bool:
    """Whether all components are there. Simulations write zeros for what they do not track."""
    ranges = [seen.ranges.get(prefix + axis) for axis in seen.axes]
    return None not in ranges and any(pair != (0, 0) for pair in ranges)


def _has_species(recording: Recording, seen: FirstPass) -> bool:
    labels = seen.species.names
    if len(labels) < 2:
        return False
    if len(labels) > MAX_SPECIES or seen.ranges["species"][0] < 0:
        fault = f"has over {MAX_SPECIES} values" if len(labels) > MAX_SPECIES else "has gaps"
        recording.warn(
            f"the species column {fault}, so all particles count as one "
            "species. Name another column with --columns species=NAME, or give species=none."
        )
        return False
    recording.note("Columns", f"Species: {', '.join(labels)}. --columns species=none merges them.")
    return True


def _periods(recording: Recording, seen: FirstPass) -> dict[str, tuple[float, float]]:
    periods = {}
    sides = zip(seen.axes, recording.bounds or (), recording.boundaries or (), strict=False)
    for axis, (lower, upper), side in sides:
        if wraps(side) and not lower <= seen.ranges[axis][0] <= seen.ranges[axis][1] <= upper:
            periods[axis] = (lower, upper)
    if wrapped := ", ".join(periods):
        recording.note("Box", f"Positions are wrapped into the periodic box in {wrapped}.")
    return periods
