"""Turns a gridded source into a stream of field datasets in our layout and units."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import AXES, Domain, parse_boundary, parse_box
from hydrodask.errors import InputError
from hydrodask.readers.gridded import edges
from hydrodask.readers.gridded.source import GridSource
from hydrodask.readers.gridded.tensors import Field, gather_fields
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.placeholders import Placeholders
from hydrodask.storage.layout import field_dataset

PIECE_BYTES = 16 * 2**20
# A frame must fit in memory several times over. This is 512^3 points of two fields.
MAX_FRAME_VALUES = 2**28
_SAMPLED_FRAMES = 6
_SAMPLED_LINES = 256
_SAMPLED_VALUES = 2**18


@dataclass(frozen=True)
class _Frames:
    """Reads the fields on ascending axes, scaled and mirrored as asked."""

    source: GridSource
    fields: list[Field]
    orders: list[np.ndarray]
    options: ReadOptions
    marks: Mapping[str, Placeholders]

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        arrays = {}
        for each in self.fields:
            values = each.read(self.source.label, start, stop, len(self.orders))
            values = self.marks[each.name].blank(values)
            for axis, order in enumerate(self.orders, start=1 + each.rank):
                values = values.take(order, axis=axis)
            if self.options.y_down:
                for axis in range(1, 1 + each.rank):
                    np.moveaxis(values, axis, 0)[1] *= -1
            arrays[each.name] = values * (self.options.scale or 1) if _is_velocity(each) else values
        return arrays

    def sample_lines(self) -> list[list[np.ndarray]]:
        """For each axis and field, some grid lines of a few frames, shaped (node, line)."""
        lines: list[dict[str, list[np.ndarray]]] = [{} for _ in self.orders]
        for index in _sampled_frames(self.source):
            for name, values in self.read(index, index + 1).items():
                for axis, order in enumerate(self.orders):
                    along = np.moveaxis(values, axis - len(self.orders), 0).reshape(len(order), -1)
                    stride = math.ceil(along.shape[1] / _SAMPLED_LINES)
                    lines[axis].setdefault(name, []).append(along[:, ::stride].copy())
        return [[np.hstack(parts) for parts in by_name.values()] for by_name in lines]


def convert(
    source: GridSource, options: ReadOptions, provenance: Mapping[str, Any]
) -> Iterator[xr.Dataset]:
    """Consecutive pieces of the record. The last one's notes count the masked values."""
    dimensions = len(source.nodes)
    fields = gather_fields(source, options.columns)
    size = math.prod(source.shape) * sum(dimensions**each.rank for each in fields)
    if size > MAX_FRAME_VALUES:
        raise InputError(
            f"{source.label}: a frame holds {size:,} values, above the limit of "
            f"{MAX_FRAME_VALUES:,}. Thin the grid, or save fewer fields."
        )
    time, time_unit = _times(source, options.interval)
    boundaries = _stated(source, options.boundary, "boundary")
    boundaries = None if boundaries is None else parse_boundary(boundaries, dimensions)
    box = _stated(source, options.box, "box")
    if box is not None:
        stretch = (options.scale or 1) if options.box is None else 1
        box = parse_box(stretch * np.array(parse_box(box, dimensions)))
    nodes, orders = _ascending_nodes(source, options, box, boundaries)

    # A stored box that only spans the nodes says nothing of where new boundaries lie.
    spans = [(axis[0], axis[-1]) for axis in nodes]
    if box and options.boundary and not options.box and np.allclose(box, spans, rtol=1e-9, atol=0):
        box = None

    samples = {each.name: _sample_values(source, each) for each in fields}
    marks = {name: Placeholders.judge(sample, options.missing) for name, sample in samples.items()}
    frames = _Frames(source, fields, orders, options, marks)
    lines = frames.sample_lines()
    described = {each.name: each.attrs for each in fields}
    for each in fields:
        # Unlike rho, the name n is also used for what is no density.
        if each.name == "n" and not each.rank and not (marks["n"].blank(samples["n"]) < 0).any():
            described["n"]["density"] = 1
        if described[each.name].get("static"):
            source.notes.append(f"{each.name!r} has no time, so it is an input that never changes.")
        marks[each.name].counts.clear()
    boundaries = boundaries or _infer_boundaries(source, nodes, lines)
    for axis, boundary in enumerate(boundaries):
        if boundary == "periodic" and _ends_twice(nodes[axis], lines[axis], box and box[axis]):
            nodes[axis], orders[axis] = nodes[axis][:-1], orders[axis][:-1]
            source.notes.append(
                f"The last node along {AXES[axis]} repeats the first; it is left out."
            )
    domain = _domain(source, nodes, box, boundaries)

    attrs = _attrs(source, options, fields)
    attrs |= {"time_unit": options.time_unit or time_unit, "provenance": dict(provenance)}
    length = max(1, PIECE_BYTES // (8 * size))
    masked = dict.fromkeys((each.name for each in fields), 0)
    for start in range(0, len(time), length):
        stop = min(start + length, len(time))
        arrays = frames.read(start, stop)
        for each in fields:
            gaps = np.isnan(arrays[each.name]).any(axis=tuple(range(1, 1 + each.rank)))
            masked[each.name] += int(gaps.sum())
        if stop == len(time):
            _count_masked(source, masked, len(time) * math.prod(map(len, nodes)))
            _report_marks(source, marks)
        piece = field_dataset(
            arrays, time=time[start:stop], nodes=nodes, domain=domain, attrs=attrs
        )
        for each in fields:
            piece[each.name].attrs = dict(described[each.name])
            if options.scale and _is_velocity(each):
                piece[each.name].attrs["units"] = ""
        yield piece


def _sampled_frames(source: GridSource) -> list[int]:
    return np.unique(np.linspace(0, len(source.counter) - 1, _SAMPLED_FRAMES).astype(int)).tolist()


def _sample_values(source: GridSource, field: Field) -> np.ndarray:
    frames = (
        field.read(source.label, index, index + 1, len(source.nodes)).ravel()
        for index in _sampled_frames(source)
    )
    return np.concatenate([each[:: 1 + each.size // _SAMPLED_VALUES].copy() for each in frames])


def _report_marks(source: GridSource, marks: Mapping[str, Placeholders]) -> None:
    for name, found in marks.items():
        for value, count in found.counts.most_common(3):
            if found.given:
                source.notes.append(f"{count:,} values of {name!r} are {value:g}, and so missing.")
            else:
                source.warnings.append(
                    f"{source.label}: {count:,} values of {name!r} are exactly {value:g}, far from "
                    "all others, and are taken as missing. If they are real, give --missing none."
                )


def _is_velocity(each: Field) -> bool:
    return each.rank == 1 and each.name.lower() in ("v", "u", "vel", "velocity")


def _stated(source: GridSource, given: Any, name: str) -> Any:
    return source.attrs.get(name) if given is None else given


def _times(source: GridSource, dt: float | None) -> tuple[np.ndarray, str]:
    if dt is None and source.time is None:
        raise InputError(
            f"{source.label}: the time between fields is not stored. Give it with --dt (or --fps), "
            "in the time unit of the velocities: --dt 1 if they are in pixels per frame."
        )
    if dt is None:
        time, unit = _numbers(source, "time", source.time), str(source.attrs.get("time_unit", ""))
    else:
        time, unit = dt * _numbers(source, "time", source.counter), ""
        replaced = "" if source.time is None else ", in place of the stored times"
        source.notes.append(
            f"Time advances by {dt:g} a frame{replaced}; no field is rescaled by it."
        )
    if (backward := np.flatnonzero(np.diff(time) <= 0)).size:
        at = int(backward[0])
        raise InputError(
            f"{source.label}: time goes from {time[at]:g} to {time[at + 1]:g} at frame {at + 1}. "
            "Sort the frames and remove repeats, or space them evenly with --dt."
        )
    return time, unit


def _numbers(source: GridSource, name: str, values: Any) -> np.ndarray:
    values = np.asarray(values)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(
            f"{source.label}: the coordinate {name} holds values that are not finite numbers. "
            "Save it as numbers."
        )
    return values.astype(float)


def _ascending_nodes(
    source: GridSource, options: ReadOptions, box: Any, boundaries: tuple[str, ...] | None
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The nodes of each axis, and the file's index of each node."""
    if options.y_down and len(source.nodes) < 2:
        raise InputError(f"{source.label} has no y axis. Leave out --y-down.")
    nodes, orders = [], []
    for axis, (stored, size) in enumerate(zip(source.nodes, source.shape, strict=True)):
        name = AXES[axis]
        if stored is not None:
            values = _numbers(source, name, stored) * (options.scale or 1)
        elif box is not None:
            periodic = boundaries and boundaries[axis] == "periodic"
            values = Domain((box[axis],), ("periodic" if periodic else "wall",)).nodes(0, size)
            source.notes.append(f"{name} has no coordinates, so {size} equal cells fill the box.")
        elif options.scale:
            values = np.arange(size) * options.scale
        else:
            raise InputError(
                f"{source.label}: {name} has no coordinates. Give the grid spacing with --scale, "
                "or the edges with --box."
            )
        if options.y_down and name == "y":
            values = values.min() + values.max() - values
        order = np.argsort(values)
        if (repeated := np.flatnonzero(np.diff(values[order]) == 0)).size:
            raise InputError(
                f"{source.label}: {name} = {values[order][repeated[0]]:g} occurs twice. "
                "Save each node once."
            )
        nodes.append(values[order])
        orders.append(order)
    return nodes, orders


def _infer_boundaries(
    source: GridSource, nodes: list[np.ndarray], lines: list[list[np.ndarray]]
) -> tuple[str, ...]:
    seams = [
        edges.find_seam(sample) if edges.is_uniform(axis) else None
        for axis, sample in zip(nodes, lines, strict=True)
    ]
    for name, seam in zip(AXES, seams, strict=False):
        source.notes.append(
            f"Taken as open in {name}, as no --boundary is given and the ends do not plainly join."
            if seam is None
            else f"Taken as periodic in {name}: the ends join with no jump or kink (the roughness "
            f"there is {seam:.2g} times its background level). Say otherwise with --boundary."
        )
    return tuple("open" if seam is None else "periodic" for seam in seams)


def _ends_twice(nodes: np.ndarray, lines: list[np.ndarray], bounds: Any) -> bool:
    if bounds is None:
        return edges.repeats_end(lines)
    return bool(np.ptp(nodes) > bounds[1] - bounds[0] - (nodes[1] - nodes[0]) / 2)


def _domain(
    source: GridSource, nodes: list[np.ndarray], box: Any, boundaries: tuple[str, ...]
) -> Domain:
    bounds = box or tuple(map(edges.axis_bounds, nodes, boundaries))
    for name, axis, (lower, upper), boundary in zip(AXES, nodes, bounds, boundaries, strict=False):
        slack = edges.SPACING_TOLERANCE * np.diff(axis).mean()
        if axis[0] < lower - slack or axis[-1] > upper + slack:
            raise InputError(
                f"{source.label}: {name} runs from {axis[0]:g} to {axis[-1]:g}, outside the box "
                f"({lower:g} to {upper:g}). Widen --box, or cut the data to it first."
            )
        if max(axis[0] - lower, upper - axis[-1]) > 1.5 * np.diff(axis).max():
            raise InputError(
                f"{source.label}: {name} runs only from {axis[0]:g} to {axis[-1]:g}, but the box "
                f"from {lower:g} to {upper:g}. Give a --box that the grid fills."
            )
        if box is None and boundary == "wall":
            where = "on the outer nodes" if lower == axis[0] else "half a cell beyond the nodes"
            source.notes.append(
                f"The walls in {name} are taken to be {where}, at {lower:g} and {upper:g}. "
                "Move them with --box."
            )
    return Domain(bounds, boundaries)


def _attrs(source: GridSource, options: ReadOptions, fields: list[Field]) -> dict[str, Any]:
    attrs: dict[str, Any] = {"notes": source.notes, "warnings": source.warnings}
    stored_unit = "" if options.scale else str(source.attrs.get("length_unit", ""))
    attrs["length_unit"] = options.length_unit or stored_unit
    if isinstance(sigma := source.attrs.get("sigma"), int | float | np.floating):
        attrs["sigma"] = float(sigma) * (options.scale or 1)
    if options.scale:
        scaled = "".join(
            f" and the velocity {each.name!r}" for each in fields if _is_velocity(each)
        )
        source.notes.append(f"The scale {options.scale:g} multiplies only the coordinates{scaled}.")
    if options.y_down:
        source.notes.append("y pointed down, so it is mirrored, with the y components of fields.")
    return attrs


def _count_masked(source: GridSource, masked: Mapping[str, int], total: int) -> None:
    for name, count in masked.items():
        if count == total:
            raise InputError(
                f"{source.label}: every value of {name!r} is masked or not finite. Remove that "
                "field, or ignore the file's flags with --columns flags=none."
            )
        if count:
            source.notes.append(
                f"{count:,} of {total:,} values of {name!r} ({count / total:.1%}) are masked (NaN)."
            )
