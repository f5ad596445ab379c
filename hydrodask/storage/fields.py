"""Stores of fields on a grid, chunked in time."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.core import reverse_dict
from dask.optimization import cull
from dask.task_spec import Task, TaskRef

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.parallel import run_graph, task_name
from hydrodask.storage import files
from hydrodask.storage.arrays import ArraySpec
from hydrodask.storage.base import Store, check_times, content_key, unpacked
from hydrodask.storage.capacity import Need, require_room
from hydrodask.storage.fingerprint import fingerprint as digest
from hydrodask.storage.layout import COMPONENT_DIMS
from hydrodask.storage.scratch import scratch_path
from hydrodask.storage.writing import ChunkStream, Draft, drafting

CHUNK_BYTES = 2**21
_MOST_FUSED = 64
_USE_READ = "Pass your data through hd.read first, with its box and boundary."


class FieldStore(Store):
    kind = "fields"

    @property
    def domain(self) -> Domain:
        return Domain.from_attrs(self._header.attrs)

    @property
    def nodes(self) -> tuple[np.ndarray, ...]:
        return tuple(self._whole(axis) for axis in self.domain.axes)

    @property
    def variable_attrs(self) -> dict[str, dict[str, Any]]:
        """The attributes of every variable, auxiliary ones too."""
        return {
            name: dict(spec.attrs)
            for name, spec in self._header.arrays.items()
            if spec.dims != (name,) and name not in self._header.coordinates
        }

    @property
    def ranks(self) -> dict[str, int]:
        """The tensor rank of each field that equations may use."""
        return {
            name: sum(dim in COMPONENT_DIMS for dim in self._header.arrays[name].dims)
            for name, attrs in self.variable_attrs.items()
            if not attrs.get("auxiliary")
        }

    @property
    def chunk_frames(self) -> int:
        """The length of a stored chunk. A read decodes every chunk that it touches."""
        return self._header.arrays[next(iter(self.variable_attrs))].chunk

    def read(
        self, start: int, stop: int, names: Iterable[str] | None = None
    ) -> dict[str, np.ndarray]:
        """Frames start:stop, shaped (time, *components, *grid). Auxiliary ones only if named."""
        return self._read(self.ranks if names is None else names, int(start), int(stop))

    def dataset(self) -> xr.Dataset:
        edges = [*range(0, len(self.time), self.chunk_frames), len(self.time)]
        return self._lazy_dataset(list(self.variable_attrs), edges)


def write_fields(
    path: files.PathLike,
    dataset: xr.Dataset,
    *,
    fingerprint: str,
    stage: str = "store fields",
    before_replacing: Callable[[], None] | None = None,
) -> None:
    """Store a dataset, computing each lazy chunk once. An interrupted write is resumed."""
    dataset = _canonical(dataset)
    check_times(dataset["time"].to_numpy(), path)
    specs = _specs(dataset, min(_chunk_frames(dataset), dataset.sizes["time"]))
    plan = digest(fingerprint, [spec.to_json() for spec in specs])
    with drafting(path, "fields", plan=plan, before_replacing=before_replacing) as draft:
        draft.check_names(map(str, dataset.variables))
        draft.drop_torn_chunks(specs)
        require_room([_disk_need(draft, specs, stage)], path)
        lazy = [spec for spec in specs if dataset[spec.name].chunks]
        for spec in specs:
            if not dataset[spec.name].chunks:
                # Written from here, so that arrays in memory never enter a graph.
                for index in draft.missing_chunks([spec]):
                    rows = slice(index * spec.chunk, (index + 1) * spec.chunk)
                    draft.write_chunks(index, [(spec, dataset.variables[spec.name][rows].values)])
        if lazy:
            _compute_chunks(draft, dataset, lazy, stage)
        _finish(draft, specs, dataset, fingerprint)


def append_fields(
    path: files.PathLike, pieces: Iterable[xr.Dataset], *, fingerprint: str, resumable: bool = False
) -> None:
    """Stream consecutive frames into a store.

    The attributes of later pieces override those of earlier ones, and a piece may have no frames.
    A `resumable` stream that is cut short leaves its chunks for the next with this fingerprint.
    """
    with drafting(path, "fields", plan=fingerprint if resumable else None) as draft:
        streams: dict[str, ChunkStream] = {}
        labels: list[dict[Any, np.ndarray]] = []
        attrs: dict[str, Any] = {}
        for piece in map(_canonical, pieces):
            attrs.update(piece.attrs)
            if not streams:
                draft.check_names(map(str, piece.variables))
                first = piece.isel(time=slice(0, 0)).copy(deep=True)
                specs = _specs(piece, _frames_per_chunk(piece))
                streams = {spec.name: ChunkStream(draft, spec) for spec in specs}
            _check_alike(first, piece)
            for name, variable in piece.compute().data_vars.items():
                streams[str(name)].extend(variable.to_numpy())
            timed = {n: c.variable for n, c in piece.coords.items() if c.dims == ("time",)}
            labels.append({name: label.to_numpy().copy() for name, label in timed.items()})
        check_times(np.concatenate([np.empty(0), *(label["time"] for label in labels)]), path)
        coords = {name: coordinate.variable for name, coordinate in first.coords.items()}
        for name in labels[0]:
            values = np.concatenate([label[name] for label in labels])
            coords[name] = xr.Variable("time", values, coords[name].attrs)
        specs = [stream.close() for stream in streams.values()]
        _finish(draft, specs, xr.Dataset(coords=coords, attrs=attrs), fingerprint)


def as_field_store(dataset: xr.Dataset) -> FieldStore:
    """The dataset's own store if it is unchanged, and otherwise a copy in scratch space."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"Expected a dataset of fields, not {type(dataset).__name__}. {_USE_READ}")
    origin = FieldStore.origin(dataset)
    if origin and origin.holds(dataset):
        return origin
    dataset = _canonical(dataset)
    _check_grid_fills_box(dataset)
    key = content_key(dataset)
    path = scratch_path("fields.zarr", key=key)
    try:
        return FieldStore(path)
    except InputError:
        write_fields(path, dataset, fingerprint=key, stage="compute fields")
    return FieldStore(path)


def _canonical(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with dimensions (time, *components, *grid), or an error if it has others."""
    if "observation" in dataset.dims:
        raise InputError("Expected fields but got particles. Pass them through hd.coarse_grain.")
    if "box" not in dataset.attrs or "time" not in dataset.coords or not dataset.data_vars:
        raise InputError(
            f"Expected fields with a 'time' coordinate and a 'box' attribute. {_USE_READ}"
        )
    if dataset["time"].dtype.kind not in "fiu":
        raise InputError(f"Expected times as plain numbers. {_USE_READ}")
    dataset = unpacked(dataset)
    if "time" not in dataset.dims:
        dataset = dataset.expand_dims("time")
    axes = Domain.from_attrs(dataset.attrs).axes
    for dim in set(COMPONENT_DIMS) & set(dataset.indexes):
        if sorted(dataset.indexes[dim]) == list(axes) != list(dataset.indexes[dim]):
            raise InputError(f"Expected components in the order {', '.join(axes)}. Sort {dim}.")
    for name, variable in dataset.data_vars.items():
        components = COMPONENT_DIMS[: sum(dim in COMPONENT_DIMS for dim in variable.dims)]
        is_field = (
            set(variable.dims) == {"time", *components, *axes}
            and all(dataset.sizes[dim] == len(axes) for dim in components)
            and all(axis in dataset.coords for axis in axes)
        )
        if not (is_field or (variable.attrs.get("auxiliary") and "time" in variable.dims)):
            raise InputError(
                f"{name} has dimensions {dict(variable.sizes)}, but a field needs time, all its "
                f"components and {', '.join(axes)}. Drop it. Or else: {_USE_READ}"
            )
    return dataset.transpose("time", ..., *COMPONENT_DIMS, *axes, missing_dims="ignore")


def _check_grid_fills_box(dataset: xr.Dataset) -> None:
    """A cropped or rescaled grid with its old box would give wrong derivatives."""
    domain = Domain.from_attrs(dataset.attrs)
    for axis, (lower, upper), periodic in zip(
        domain.axes, domain.bounds, domain.periodic, strict=True
    ):
        nodes = dataset[axis].to_numpy()
        steps = np.diff(nodes)
        slack = 1e-6 * (upper - lower)
        inside = len(nodes) > 1 and nodes[0] >= lower - slack and nodes[-1] <= upper + slack
        margin = 1 if periodic else 2
        if not (inside and steps.min() > 0) or (
            nodes[-1] - nodes[0] + margin * steps.max() < upper - lower - 100 * slack
        ):
            raise InputError(
                f"The {axis} coordinates do not ascend across the box [{lower:g}, {upper:g}], as "
                "happens after cropping or rescaling. Set the 'box' and 'boundary' attributes to "
                "match. A cropped axis is open."
            )


def _check_alike(first: xr.Dataset, piece: xr.Dataset) -> None:
    def layout(dataset: xr.Dataset) -> dict[Any, Any]:
        return {name: variable.shape[1:] for name, variable in dataset.data_vars.items()}

    axes = Domain.from_attrs(first.attrs).axes
    if layout(first) != layout(piece) or not all(np.array_equal(first[a], piece[a]) for a in axes):
        raise InputError("The fields or their grid change between frames. Keep both the same.")


def _frames_per_chunk(dataset: xr.Dataset) -> int:
    largest = max(int(np.prod(variable.shape[1:])) for variable in dataset.data_vars.values())
    return max(1, CHUNK_BYTES // (8 * largest))


def _chunk_frames(dataset: xr.Dataset) -> int:
    """Follow Dask's chunks, so that one task makes one stored chunk."""
    sizes = [max(array.chunks[0]) for array in dataset.data_vars.values() if array.chunks]
    return min(sizes, default=_frames_per_chunk(dataset))


def _specs(dataset: xr.Dataset, chunk: int) -> list[ArraySpec]:
    specs = []
    for name, variable in dataset.data_vars.items():
        dims = tuple(map(str, variable.dims))
        spec = ArraySpec(str(name), dims, variable.shape, variable.dtype, chunk, variable.attrs)
        specs.append(spec if spec.attrs.get("auxiliary") else replace(spec, dtype=np.dtype(float)))
    return specs


def _disk_need(draft: Draft, specs: Sequence[ArraySpec], stage: str) -> Need:
    missing = sum(spec.chunk_bytes * len(draft.missing_chunks([spec])) for spec in specs)
    return Need(
        stage, "Use a coarser grid, as with a larger --sigma, or fewer frames.", disk=missing
    )


def _compute_chunks(
    draft: Draft, dataset: xr.Dataset, specs: Sequence[ArraySpec], stage: str
) -> None:
    """One graph for all variables, so that work they share is done once."""
    arrays = [dataset[s.name].data.rechunk((s.chunk, *s.shape[1:])) for s in specs]
    graph: dict[Any, Any] = {}
    for array in arrays:
        graph.update(array.dask)
    missing = draft.missing_chunks(specs)
    name, writer = task_name(stage), _BlockWriter(draft, specs)
    for index in missing:
        blocks = [TaskRef((array.name, index, *(0,) * (array.ndim - 1))) for array in arrays]
        graph[name, index] = Task((name, index), writer, index, *blocks)
    keys = [(name, index) for index in missing]
    run_graph(stage, _fused(graph, keys), keys, finished=specs[0].chunk_count - len(missing))


def _fused(graph: dict[Any, Any], keys: list[Any]) -> dict[Any, Any]:
    """What `keys` need, with one task per key wherever it stems from one task of its own.

    That spares the scheduler three quarters of its work, and keeps each chunk on one worker.
    Chunks with several roots, such as a split frame, keep their parallelism.
    """
    graph, needs = cull(graph, keys)
    users = reverse_dict(needs)
    for key in keys:
        group, frontier = {key}, set(needs[key])
        while frontier and len(group) <= _MOST_FUSED:
            group |= frontier
            frontier = {need for member in frontier for need in needs[member]} - group
        if (
            not frontier
            and sum(not needs[member] for member in group) == 1
            and all(isinstance(graph[m], Task) and users[m] <= group for m in group)
        ):
            graph[key] = Task.fuse(*(graph.pop(member) for member in group), key=key)
    return graph


class _BlockWriter:
    def __init__(self, draft: Draft, specs: Sequence[ArraySpec]) -> None:
        self._draft, self._specs = draft, specs

    def __call__(self, index: int, *blocks: np.ndarray) -> None:
        for spec, block in zip(self._specs, blocks, strict=True):
            if len(block) != min(spec.chunk, spec.shape[0] - index * spec.chunk):
                raise ValueError(f"Chunk {index} of {spec.name} has {len(block)} frames.")
        self._draft.write_chunks(index, zip(self._specs, blocks, strict=True))


def _finish(draft: Draft, specs: list[ArraySpec], dataset: xr.Dataset, fingerprint: str) -> None:
    attrs = {**dataset.attrs, **Domain.from_attrs(dataset.attrs).to_attrs()}
    units = dict.fromkeys(Domain.from_attrs(attrs).axes, attrs.get("length_unit"))
    units["time"] = attrs.get("time_unit")
    coordinates = []
    for key, coordinate in dataset.coords.items():
        name, values = str(key), coordinate.to_numpy()
        if coordinate.ndim:
            labels = {"units": units[name]} if units.get(name) else {}
            dims = tuple(map(str, coordinate.dims))
            values = values.astype(float) if name in units else values
            specs.append(draft.write_whole(name, dims, values, {**labels, **coordinate.attrs}))
            if dims != (name,):
                coordinates.append(name)
    draft.finish(specs, {**attrs, "fingerprint": fingerprint}, coordinates)
