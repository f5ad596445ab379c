"""Stores of particles, in the CF contiguous ragged layout."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import AXES, parse_boundary, parse_box
from hydrodask.errors import InputError
from hydrodask.storage import files
from hydrodask.storage.arrays import ArraySpec
from hydrodask.storage.base import Store, check_times, content_key
from hydrodask.storage.header import read_header
from hydrodask.storage.layout import VELOCITIES, FrameBatch, ParticleMetadata
from hydrodask.storage.scratch import scratch_path
from hydrodask.storage.writing import ChunkStream, Draft, drafting

# One or two megabytes a column: large against the cost of a file, small enough to stay in cache.
CHUNK_OBSERVATIONS = 2**18
_DASK_OBSERVATIONS = 4 * CHUNK_OBSERVATIONS
_LARGEST_COUNTED_ID = 2**26
_RESERVED_NAMES = ("time", "frame", "count", "observation")


class ParticleStore(Store):
    kind = "particles"

    @property
    def frame(self) -> np.ndarray:
        return self._whole("frame")

    @property
    def count(self) -> np.ndarray:
        return self._whole("count")

    @cached_property
    def offsets(self) -> np.ndarray:
        """Frame i is observations offsets[i]:offsets[i + 1]."""
        return np.concatenate([[0], np.cumsum(self.count)])

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(n for n, s in self._header.arrays.items() if s.dims == ("observation",))

    @property
    def chunk_observations(self) -> int:
        """The length of a stored chunk. A read decodes every chunk that it touches."""
        return self._header.arrays["x"].chunk

    def read(self, start: int, stop: int, variables: Iterable[str] | None = None) -> FrameBatch:
        """Frames start:stop, counted from the first that is stored."""
        frames = slice(start, stop)
        start, stop, _ = frames.indices(len(self.count))
        columns = self.read_observations(self.offsets[start], self.offsets[stop], variables)
        return FrameBatch(
            self.time[frames].copy(), self.frame[frames].copy(), self.count[frames].copy(), columns
        )

    def read_observations(
        self, start: int, stop: int, variables: Iterable[str] | None = None
    ) -> dict[str, np.ndarray]:
        return self._read(self.variables if variables is None else variables, int(start), int(stop))

    def dataset(self) -> xr.Dataset:
        step = self.chunk_observations * (_DASK_OBSERVATIONS // CHUNK_OBSERVATIONS)
        edges = self.offsets[_frame_edges(self.offsets, step)]
        return self._lazy_dataset(self.variables, edges.tolist())


def write_particles(
    path: files.PathLike,
    batches: Iterable[FrameBatch],
    metadata: ParticleMetadata,
    *,
    fingerprint: str,
    resumable: bool = False,
) -> None:
    """Stream frames into a store, in the order given. `metadata` is read after the last batch.

    A `resumable` stream that is cut short leaves its chunks for the next with this fingerprint.
    """
    with drafting(path, "particles", plan=fingerprint if resumable else None) as draft:
        columns = _Columns(draft)
        index: dict[str, list[np.ndarray]] = {"time": [], "frame": [], "count": []}
        for batch in batches:
            held = np.asarray(batch.count) > 0
            if held.any():
                columns.extend(batch)
                for name, pieces in index.items():
                    pieces.append(np.asarray(getattr(batch, name))[held])
        time = np.concatenate([np.empty(0), *index["time"]])
        check_times(time, path, ascending=False)
        frame, count = (np.concatenate(index[n]).astype(np.int64) for n in ("frame", "count"))
        attrs = {**_attrs(metadata, columns), "fingerprint": fingerprint}
        units = _units(metadata)
        specs = [
            draft.write_whole("time", ["time"], time, units.get("time", {})),
            draft.write_whole("frame", ["time"], frame, {}),
            draft.write_whole("count", ["time"], count, {"sample_dimension": "observation"}),
            *columns.close(units),
        ]
        draft.finish(specs, attrs, ["frame"])


def as_particle_store(dataset: xr.Dataset) -> ParticleStore:
    """The dataset's own store if it is unchanged, and otherwise a copy in scratch space."""
    expected = isinstance(dataset, xr.Dataset) and {"time", "count", "x"} <= set(dataset.variables)
    if not expected or "observation" not in dataset.dims:
        raise InputError(
            "Expected particles as hd.read returns them, with a count per frame and an "
            "'observation' dimension. Pass your data through hd.read first."
        )
    origin = ParticleStore.origin(dataset)
    if origin and origin.holds(dataset):
        return origin
    if "time" not in dataset.dims:
        dataset = dataset.assign({"count": dataset["count"].expand_dims("time")})
    key = content_key(dataset)
    path = scratch_path("particles.zarr", key=key)
    if not ((header := read_header(path)) and header.complete):
        batches = _batches(dataset, _first_observations(dataset, origin))
        write_particles(path, batches, _metadata(dataset), fingerprint=key)
    return ParticleStore(path)


class _Columns:
    """Writes the columns, and gathers on the way what the header says about them."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._streams: dict[str, ChunkStream] = {}
        self._dtypes: dict[str, np.dtype] = {}
        self._seen_ids: np.ndarray | None = np.zeros(0, bool)
        self.extent: dict[str, tuple[float, float]] = {}
        self.finite = 0

    @property
    def tracks(self) -> int | None:
        if "id" not in self._streams or self._seen_ids is None:
            return None
        return int(np.count_nonzero(self._seen_ids))

    def extend(self, batch: FrameBatch) -> None:
        columns = {name: np.asarray(values) for name, values in batch.columns.items()}
        if not self._streams:
            self._open(columns, int(np.max(batch.count)))
        if set(columns) != set(self._streams):
            odd = ", ".join(sorted(set(columns) ^ set(self._streams)))
            raise InputError(
                f"From frame {batch.frame[0]} on, the columns differ from those before ({odd}). "
                "Every frame needs the same columns."
            )
        for name, values in columns.items():
            if values.shape != (np.sum(batch.count),):
                raise ValueError(f"Column {name} does not have one value per counted particle.")
            self._streams[name].extend(_without_loss(name, values, self._dtypes[name]))
        self._measure({axis: columns[axis] for axis in AXES if axis in columns})
        if "id" in columns:
            self._count_ids(columns["id"])

    def close(self, units: Mapping[str, Mapping[str, str]]) -> Iterator[ArraySpec]:
        for name, stream in self._streams.items():
            spec = stream.close()
            yield ArraySpec(
                name, spec.dims, spec.shape, spec.dtype, spec.chunk, units.get(name, {})
            )

    def _open(self, columns: Mapping[str, np.ndarray], per_frame: int) -> None:
        self._draft.check_names([*columns, *_RESERVED_NAMES])
        chunk = CHUNK_OBSERVATIONS // per_frame * per_frame or CHUNK_OBSERVATIONS
        for name, values in columns.items():
            if name in _RESERVED_NAMES or values.dtype.kind not in "fiub":
                raise InputError(
                    f"The column {name!r} cannot be stored. Columns hold numbers, and none may be "
                    f"named {', '.join(_RESERVED_NAMES)}. Rename, convert or drop it."
                )
            self._dtypes[name] = values.dtype.newbyteorder("=")
            spec = ArraySpec(name, ("observation",), (0,), self._dtypes[name], chunk)
            self._streams[name] = ChunkStream(self._draft, spec)

    def _measure(self, positions: Mapping[str, np.ndarray]) -> None:
        ranges = {axis: (values.min(), values.max()) for axis, values in positions.items()}
        finite = len(positions["x"])
        if not np.isfinite(list(ranges.values())).all():
            good = np.logical_and.reduce([np.isfinite(values) for values in positions.values()])
            finite = int(good.sum())
            if not finite:
                return
            ranges = {axis: (v[good].min(), v[good].max()) for axis, v in positions.items()}
        self.finite += finite
        for axis, (low, high) in ranges.items():
            lowest, highest = self.extent.get(axis, (np.inf, -np.inf))
            self.extent[axis] = (min(lowest, float(low)), max(highest, float(high)))

    def _count_ids(self, ids: np.ndarray) -> None:
        """A flag per id is cheap while ids are small. For larger ones we do not count."""
        largest = ids.max()
        if self._seen_ids is None or ids.dtype.kind not in "iu" or largest > _LARGEST_COUNTED_ID:
            self._seen_ids = None
            return
        if largest >= len(self._seen_ids):
            self._seen_ids = np.pad(self._seen_ids, (0, 2 * int(largest) + 1 - len(self._seen_ids)))
        self._seen_ids[ids if ids.min() >= 0 else ids[ids >= 0]] = True


def _without_loss(name: str, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if values.dtype == dtype:
        return values
    with np.errstate(invalid="ignore", over="ignore"):
        converted = values.astype(dtype)
    if not np.array_equal(converted, values, equal_nan=True):
        raise InputError(
            f"The column {name!r} starts as {dtype} but later holds {values.dtype} values that "
            "would be rounded. Save every frame with the same number type."
        )
    return converted


def _attrs(metadata: ParticleMetadata, columns: _Columns) -> dict[str, Any]:
    if not columns.finite:
        raise InputError("No particle has a finite position. Check the position columns.")
    extent = [columns.extent[axis] for axis in AXES[: metadata.dimensions]]
    # A box needs some width, even if every particle has the same coordinate.
    box = metadata.bounds or [(a, b) if a < b else (a - 0.5, b + 0.5) for a, b in extent]
    attrs = {
        "dimensions": metadata.dimensions,
        "box": box,
        "box_source": "given" if metadata.bounds else "extent",
        "boundary": metadata.boundaries,
        "extent": extent,
        "observations": columns.finite,
        "tracks": columns.tracks,
        "length_unit": metadata.length_unit,
        "time_unit": metadata.time_unit,
        "species": metadata.species,
        "notes": metadata.notes,
        "warnings": metadata.warnings,
        "provenance": metadata.provenance,
    }
    return {key: value for key, value in attrs.items() if value is not None}


def _units(metadata: ParticleMetadata) -> dict[str, dict[str, str]]:
    length, time = metadata.length_unit, metadata.time_unit
    units = {"time": time, "theta": "rad", **dict.fromkeys(AXES, length)}
    units.update(dict.fromkeys(VELOCITIES, length and time and f"{length}/{time}"))
    return {name: {"units": unit} for name, unit in units.items() if unit}


def _frame_edges(offsets: np.ndarray, observations: int) -> np.ndarray:
    """Frame numbers that cut the record into runs of about this many observations."""
    cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], observations))
    return np.unique(np.append(cuts, len(offsets) - 1))


def _first_observations(dataset: xr.Dataset, origin: ParticleStore | None) -> np.ndarray:
    """Where each frame starts. Selecting times leaves the columns whole, so ask the origin."""
    count, total = dataset["count"].to_numpy(), dataset.sizes["observation"]
    if origin and origin.offsets[-1] == total and (np.diff(origin.time) > 0).all():
        time = dataset["time"].to_numpy()
        kept = np.searchsorted(origin.time, time).clip(max=len(origin.time) - 1)
        if np.array_equal(origin.time[kept], time) and np.array_equal(origin.count[kept], count):
            check_times(time, "scratch space")
            return origin.offsets[kept]
    if count.sum() == total:
        return np.cumsum(count) - count
    raise InputError(
        f"The counts add up to {count.sum()} but there are {total} observations. Select frames "
        "with isel(time=...) alone, and drop particles by setting their x to NaN."
    )


def _batches(dataset: xr.Dataset, starts: np.ndarray) -> Iterator[FrameBatch]:
    time, count = dataset["time"].to_numpy(), dataset["count"].to_numpy()
    check_times(time, "scratch space", ascending=False)
    frame = np.atleast_1d(dataset["frame"]) if "frame" in dataset else np.arange(len(time))
    names = [name for name, array in dataset.data_vars.items() if array.dims == ("observation",)]
    columns = dataset[names]
    edges: Sequence[int] = _frame_edges(
        np.append(starts - starts[0], starts[-1] - starts[0] + count[-1]), _DASK_OBSERVATIONS
    ).tolist()
    for first, last in pairwise(edges):
        begins, counts = starts[first:last], count[first:last]
        block = columns.isel(observation=slice(begins[0], begins[-1] + counts[-1])).compute()
        skipped = begins - begins[0] - (np.cumsum(counts) - counts)
        rows = np.arange(counts.sum()) + np.repeat(skipped, counts)
        values = {str(name): block[name].to_numpy()[rows] for name in names}
        yield FrameBatch(time[first:last], frame[first:last], counts, values)


def _metadata(dataset: xr.Dataset) -> ParticleMetadata:
    attrs = dataset.attrs
    dimensions = sum(axis in dataset for axis in AXES)
    # A box that was only the extent of the data is measured again, unless the user has edited it.
    measured = attrs.get("box_source") == "extent" and attrs.get("box") == attrs.get("extent")
    boundary = attrs.get("boundary")
    return ParticleMetadata(
        dimensions,
        parse_box(attrs["box"], dimensions) if "box" in attrs and not measured else None,
        parse_boundary(boundary, dimensions) if boundary is not None else None,
        attrs.get("length_unit", ""),
        attrs.get("time_unit", ""),
        list(attrs.get("species", ())),
        list(attrs.get("notes", ())),
        list(attrs.get("warnings", ())),
        dict(attrs.get("provenance", {})),
    )
