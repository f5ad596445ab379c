"""Turns a gridded source into a stream of field datasets in our layout and units."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import AXES, Domain, parse_boundary, parse_box
from hydrodask.errors import InputError
from hydrodask.geometry.sides import OPEN, PERIODIC, mirrors, wraps
from hydrodask.readers.columns import Names
from hydrodask.readers.damage import check_limit
from hydrodask.readers.gridded import edges
from hydrodask.readers.gridded.labelled import standardise
from hydrodask.readers.gridded.tensors import Field, gather_fields
from hydrodask.readers.placeholders import Placeholders
from hydrodask.readers.recording import Recording
from hydrodask.storage.capacity import Need, require_room
from hydrodask.storage.layout import field_dataset

PIECE_BYTES = 16 * 2**20
# A frame must fit in memory several times over. This is 512^3 points of two fields.
MAX_FRAME_VALUES = 2**28
_SAMPLED_FRAMES = 6
_SAMPLED_LINES = 256
_SAMPLED_VALUES = 2**18
# One spacing this many times the span of all other nodes is a slip, not a stretched grid.
_STRAY_GAP = 10
_Arrays = list[np.ndarray]


class _Frames:
    """Reads the fields on ascending axes, without placeholders, and scaled and mirrored."""

    def __init__(self, recording: Recording, grid: xr.Dataset, orders: _Arrays) -> None:
        self.recording, self.orders = recording, orders
        self.fields = gather_fields(recording, grid)
        self.size = math.prod(map(len, orders)) * sum(len(orders) ** f.rank for f in self.fields)
        remedy = "Thin the grid, or save fewer fields."
        check_limit(recording.place, self.size, MAX_FRAME_VALUES, "values in one frame", remedy)
        last = grid.sizes["time"] - 1
        self.sampled = np.unique(np.linspace(0, last, _SAMPLED_FRAMES).astype(int)).tolist()
        self.marks: dict[str, Placeholders] = {}
        self.factors: dict[str, float] = {}
        self.attrs = {each.name: self._describe(each) for each in self.fields}

    def _describe(self, field: Field) -> dict[str, Any]:
        recording, name, attrs = self.recording, field.name, field.attrs
        frames = (field.read(recording.place, i, i + 1).ravel() for i in self.sampled)
        sample = np.concatenate([f[:: 1 + f.size // _SAMPLED_VALUES].copy() for f in frames])
        self.marks[name] = Placeholders.judge(sample, recording.options.missing)
        signed = (sample[~self.marks[name].find(sample)] < 0).any()
        # Unlike rho, the name n is also used for what is no density.
        if name == "n" and not field.rank and not signed:
            attrs["density"] = 1
        if attrs.get("static"):
            recording.note("Fields", f"{name!r} has no time, so it is an input that never changes.")
        if field.rank == 1 and name.lower() in ("v", "u", "vel", "velocity"):
            factor, attrs["units"] = recording.speed_factor(attrs["units"], recording.time_unit)
            self.factors[name] = factor * (recording.options.scale or 1)
            if recording.options.scale:
                attrs["units"] = ""
                recording.note("Units", f"--scale also multiplies the velocity {name!r}.")
            if len(field.parts) > 1 and not signed:
                recording.warn(
                    f"the components of {name!r} are never negative, as concentrations are. If "
                    "they are separate scalars, rename them, as in --columns a=u,b=v."
                )
        return attrs

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        arrays = {}
        for each in self.fields:
            values = self.marks[each.name].blank(each.read(self.recording.place, start, stop))
            for axis, order in enumerate(self.orders, start=1 + each.rank):
                values = values.take(order, axis=axis)
            if self.recording.options.y_down:
                for axis in range(1, 1 + each.rank):
                    np.moveaxis(values, axis, 0)[1] *= -1
            arrays[each.name] = values * self.factors.get(each.name, 1)
        return arrays

    def sample_lines(self) -> list[_Arrays]:
        """For each axis and field, some grid lines of a few frames, shaped (node, line)."""
        lines: list[dict[str, _Arrays]] = [{} for _ in self.orders]
        for index in self.sampled:
            for name, values in self.read(index, index + 1).items():
                self.marks[name].counts.clear()
                for axis, order in enumerate(self.orders):
                    along = np.moveaxis(values, axis - len(self.orders), 0).reshape(len(order), -1)
                    stride = math.ceil(along.shape[1] / _SAMPLED_LINES)
                    lines[axis].setdefault(name, []).append(along[:, ::stride].copy())
        return [[np.hstack(parts) for parts in by_name.values()] for by_name in lines]


def convert(recording: Recording, dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    """Consecutive pieces of the record. The last one's notes count the masked values."""
    grid, options = standardise(recording, dataset), recording.options
    dimensions, scale = len(set(grid.dims) & set(AXES)), options.scale or 1
    time = _times(recording, grid)
    boundaries = options.boundary or grid.attrs.get("boundary")
    boundaries = None if boundaries is None else parse_boundary(boundaries, dimensions)
    box = options.box or grid.attrs.get("box")
    if box is not None:
        box = parse_box((1 if options.box else scale) * np.array(parse_box(box, dimensions)))
    nodes, orders = _ascending_nodes(recording, grid, box, boundaries)

    # A stored box that only spans the nodes says nothing of where new boundaries lie.
    spans = [(axis[0], axis[-1]) for axis in nodes]
    if box and options.boundary and not options.box and np.allclose(box, spans, rtol=1e-9, atol=0):
        box = None

    frames = _Frames(recording, grid, orders)
    lines = frames.sample_lines()
    boundaries = boundaries or tuple(map(partial(_infer_boundary, recording), AXES, nodes, lines))
    for axis, boundary in enumerate(boundaries):
        if wraps(boundary) and _ends_twice(nodes[axis], lines[axis], box and box[axis]):
            nodes[axis], orders[axis] = nodes[axis][:-1], orders[axis][:-1]
            recording.note("Left out", f"The last node along {AXES[axis]} repeats the first.")
    domain = _domain(recording, nodes, box, boundaries)

    attrs: dict[str, Any] = {"length_unit": recording.stored_length_unit()}
    attrs["time_unit"] = options.time_unit or ("" if options.interval else recording.time_unit)
    if isinstance(sigma := grid.attrs.get("sigma"), int | float | np.floating):
        attrs["sigma"] = float(sigma) * scale
    remedy = "Thin the grid, or save fewer fields or frames."
    require_room([Need("import", remedy, disk=8 * frames.size * len(time))], recording.out)
    length = max(1, PIECE_BYTES // (8 * frames.size))
    masked: Counter[str] = Counter()
    for start in range(0, len(time), length):
        stop = min(start + length, len(time))
        arrays = frames.read(start, stop)
        for each in frames.fields:
            gaps = np.isnan(arrays[each.name]).any(axis=tuple(range(1, 1 + each.rank)))
            masked[each.name] += int(gaps.sum())
        if stop == len(time):
            _count_masked(frames, masked, len(time) * math.prod(map(len, nodes)))
        attrs |= recording.record()
        times = time[start:stop]
        piece = field_dataset(arrays, time=times, nodes=nodes, domain=domain, attrs=attrs)
        for name, described in frames.attrs.items():
            piece[name].attrs = dict(described)
        yield piece


def _times(recording: Recording, grid: xr.Dataset) -> np.ndarray:
    dt, stated = recording.options.interval, "time" in grid.coords
    if dt is None and not stated:
        raise recording.error(
            "the time between fields is not stored. Give it with --dt (or "
            "--fps), in the time unit of the velocities: --dt 1 if they are in pixels per frame."
        )
    if dt is None:
        time = _numbers(recording, grid["time"])
        recording.note("Time", "Times come from the file.")
    else:
        time = dt * _numbers(recording, grid["frame"])
        replaced = ", in place of the stored times" if stated else ""
        recording.note("Time", f"It advances by {dt:g} a frame{replaced}; no field is rescaled.")
    if (backward := np.flatnonzero(np.diff(time) <= 0)).size:
        at = int(backward[0])
        raise recording.error(
            f"time fails to advance {backward.size} time(s), first from "
            f"{time[at]:g} to {time[at + 1]:g} at frame {at + 1}. Sort the frames and remove "
            "repeats, or space them evenly with --dt."
        )
    return time


def _numbers(recording: Recording, coordinate: xr.DataArray) -> np.ndarray:
    if coordinate.dtype.kind not in "iuf" or not np.isfinite(coordinate).all():
        raise recording.error(
            f"the coordinate {coordinate.name} holds values that are not "
            "finite numbers. Save it as numbers."
        )
    return coordinate.values.astype(float)


def _ascending_nodes(
    recording: Recording, grid: xr.Dataset, box: Any, boundaries: Names | None
) -> tuple[_Arrays, _Arrays]:
    """The nodes of each axis, and the file's index of each node."""
    options, nodes, orders = recording.options, [], []
    if "y" in grid.dims:
        recording.note_y()
    else:
        options.refuse(["y_down"], f"{recording.place} has no y axis")
    for axis, name in enumerate(name for name in AXES if name in grid.dims):
        size = grid.sizes[name]
        if name in grid.coords or (options.scale and box is None):
            values = _numbers(recording, grid[name]) * (options.scale or 1)
        elif box is not None:
            offset = 0 if boundaries and wraps(boundaries[axis]) else 0.5
            values = box[axis][0] + (np.arange(size) + offset) * np.ptp(box[axis]) / size
            recording.note("Axes", f"{name} has no coordinates, so {size} cells fill the box.")
        else:
            raise recording.error(
                f"{name} has no coordinates. Give the grid spacing with "
                "--scale, or the edges with --box."
            )
        if options.y_down and name == "y":
            values = values.min() + values.max() - values
        orders.append(np.argsort(values))
        nodes.append(values[orders[-1]])
        _check_spacing(recording.place, name, nodes[-1])
    return nodes, orders


def _check_spacing(place: str, name: str, nodes: np.ndarray) -> None:
    steps = np.diff(nodes)
    if not steps.all():
        twice = nodes[steps.argmin()]
        raise InputError(f"{place}: {name} = {twice:g} occurs twice. Save each node once.")
    if steps.size > 2 and steps.max() > _STRAY_GAP * (steps.sum() - steps.max()):
        stray = nodes[steps.argmax() + (2 * steps.argmax() >= steps.size)]
        raise InputError(f"{place}: {name} = {stray:g} lies far from the other nodes. Mend it.")


def _infer_boundary(recording: Recording, name: str, nodes: np.ndarray, lines: _Arrays) -> str:
    joined = edges.is_uniform(nodes) and edges.ends_join(lines)
    boundary = PERIODIC if joined else OPEN
    reason = "join with no jump or kink" if joined else "do not plainly join"
    recording.note("Box", f"Taken as {boundary} in {name}: the ends {reason}. See --boundary.")
    return boundary


def _ends_twice(nodes: np.ndarray, lines: _Arrays, bounds: Any) -> bool:
    if bounds is None:
        return edges.repeats_end(lines)
    return bool(np.ptp(nodes) > bounds[1] - bounds[0] - (nodes[1] - nodes[0]) / 2)


def _domain(recording: Recording, nodes: _Arrays, box: Any, boundaries: Names) -> Domain:
    bounds = box or tuple(map(edges.axis_bounds, nodes, boundaries))
    for name, axis, (lower, upper), boundary in zip(AXES, nodes, bounds, boundaries, strict=False):
        slack = edges.SPACING_TOLERANCE * np.diff(axis).mean()
        if axis[0] < lower - slack or axis[-1] > upper + slack:
            raise recording.error(
                f"{name} runs from {axis[0]:g} to {axis[-1]:g}, outside the box "
                f"({lower:g} to {upper:g}). Widen --box, or cut the data to it first."
            )
        if max(axis[0] - lower, upper - axis[-1]) > 1.5 * np.diff(axis).max():
            raise recording.error(
                f"{name} runs only from {axis[0]:g} to {axis[-1]:g}, but the "
                f"box from {lower:g} to {upper:g}. Give a --box that the grid fills."
            )
        if box is None and mirrors(boundary):
            where = "on the outer nodes" if lower == axis[0] else "half a cell beyond the nodes"
            recording.note(
                "Box",
                f"The walls in {name} are taken to be {where}, at {lower:g} and {upper:g}. "
                "Move them with --box.",
            )
    return Domain(bounds, tuple(boundaries))


def _count_masked(frames: _Frames, masked: Mapping[str, int], total: int) -> None:
    recording = frames.recording
    for name, count in masked.items():
        if count == total:
            raise recording.error(
                f"every value of {name!r} is masked or not finite. Remove that "
                "field, or ignore the file's flags with --columns flags=none."
            )
        if count:
            share = f"{count:,} of {total:,} values of {name!r} ({count / total:.1%})"
            recording.note("Left out", f"{share} are masked (NaN).")
        frames.marks[name].report(recording, name)
