"""What particle and field stores share: a handle that is cheap to send, and lazy datasets."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from hydrodask.errors import InputError, RunError
from hydrodask.storage import files
from hydrodask.storage.arrays import PACKING, ArraySpec
from hydrodask.storage.fingerprint import fingerprint, stamps
from hydrodask.storage.header import (
    Header,
    check_token,
    read_header,
    require_header,
    with_own_metadata,
)


class Store(ABC):
    """A complete store. It pickles as its path and its state; each process loads the rest once."""

    kind: ClassVar[str]

    def __init__(self, path: files.PathLike) -> None:
        self.path = files.locate(path)
        self.token = require_header(self.path, self.kind).token
        self._opened = self.state()
        if not self._header.native:
            raise InputError(f"{path} was saved by another program. Open it with hd.read.")

    def __getstate__(self) -> dict[str, str]:
        return {"path": self.path, "token": self.token, "_opened": self._opened}

    def __dask_tokenize__(self) -> tuple[str, str]:
        return self.path, self._opened

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.path!r})"

    @classmethod
    def origin(cls, dataset: xr.Dataset) -> Self | None:
        """The store that this dataset was opened from, whatever was done to it since."""
        source = dataset.encoding.get("source")
        header = read_header(source) if isinstance(source, str) else None
        if header and header.native and header.complete and header.kind == cls.kind:
            with suppress(InputError):
                return cls(str(source))
        return None

    @property
    def attrs(self) -> dict[str, Any]:
        return copy.deepcopy(dict(self._header.attrs))

    def state(self) -> str:
        """A digest that also changes when another program edits the store in place."""
        return fingerprint(self.token, stamps(self.path))

    @property
    def time(self) -> np.ndarray:
        return self._whole("time")

    @abstractmethod
    def dataset(self) -> xr.Dataset:
        """The whole store, lazily."""

    def holds(self, dataset: xr.Dataset) -> bool:
        """Whether `dataset` is this store unchanged. Nothing is computed."""
        own = self.dataset()
        return (
            set(own.variables) == set(dataset.variables)
            and set(own.coords) == set(dataset.coords)
            and own.attrs == files.plain(dataset.attrs)
            and all(_same(own.variables[n], dataset.variables[n]) for n in own.variables)
        )

    @cached_property
    def _header(self) -> Header:
        return _cached_header(self.path, self.token, self._opened)

    def _whole(self, name: str) -> np.ndarray:
        return _cached_array(self.path, self.token, self._opened, name)

    def _read(self, names: Iterable[str], start: int, stop: int) -> dict[str, np.ndarray]:
        arrays = self._header.arrays
        names = list(names)
        if unknown := [name for name in names if name not in arrays]:
            raise InputError(f"{self.path} has no {unknown[0]!r}, only {', '.join(arrays)}.")
        return _read_arrays(self.path, self.token, [arrays[name] for name in names], start, stop)

    def _lazy_dataset(self, lazy: Sequence[str], edges: Sequence[int]) -> xr.Dataset:
        """The arrays named in `lazy` are cut at `edges`. The rest are small, and loaded."""
        import dask.array as da
        from dask.task_spec import Task

        variables = {}
        for name, spec in self._header.arrays.items():
            if name in lazy:
                key = f"read-{self.kind}-{fingerprint(self.path, self._opened, name)}"
                rest = (0,) * (len(spec.shape) - 1)
                graph: dict[Any, Any] = {
                    (key, i, *rest): Task((key, i, *rest), _read_block, self, name, start, stop)
                    for i, (start, stop) in enumerate(pairwise(edges))
                }
                chunks = (tuple(np.diff(edges).tolist()), *((size,) for size in spec.shape[1:]))
                values: Any = da.Array(graph, key, chunks, meta=np.empty((0, *rest), spec.dtype))
            else:
                values = self._whole(name).copy()
            variables[name] = xr.Variable(spec.dims, values, copy.deepcopy(dict(spec.attrs)))
        dataset = xr.Dataset(variables, attrs=self.attrs).set_coords(self._header.coordinates)
        dataset.encoding["source"] = self.path
        return dataset


def content_key(dataset: xr.Dataset) -> str:
    """A digest of a dataset. Dask's own misses an edit of the files that it reads lazily."""
    source = dataset.encoding.get("source")
    lazy = isinstance(source, str) and files.exists(source)
    return fingerprint(tokenize(dataset), stamps(str(source)) if lazy else None)


def unpacked(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with any `scale_factor`, `add_offset` and missing values applied."""
    if not any(PACKING & variable.attrs.keys() for variable in dataset.variables.values()):
        return dataset
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        # Given a whole number here, xarray would round the values.
        for name in {"scale_factor", "add_offset"} & variable.attrs.keys():
            variable.attrs[name] = np.float64(variable.attrs[name])
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def check_times(time: np.ndarray, path: files.PathLike, *, ascending: bool = True) -> None:
    if not len(time):
        raise InputError(f"There are no frames to store in {path}. Check the source.")
    faults = ~np.isfinite(time) | (ascending & (np.diff(time, prepend=-np.inf) <= 0))
    if faults.any():
        at = int(faults.argmax())
        after = f" after {time[at - 1]:g}" if at else ""
        raise InputError(
            f"Times must be finite and rise from frame to frame, but {time[at]:g} comes{after}. "
            "Sort the frames and remove repeated ones."
        )


def _same(own: xr.Variable, other: xr.Variable) -> bool:
    if own.dims != other.dims or own.attrs != files.plain(other.attrs):
        return False
    if own.chunks or other.chunks:
        # Dask gives an array a new name whenever anything is done to it.
        return bool(own.chunks and other.chunks) and own.data.name == other.data.name
    return own.equals(other)


def _read_block(store: Store, name: str, start: int, stop: int) -> np.ndarray:
    return store._read([name], start, stop)[name]


def _read_arrays(
    path: str, token: str, specs: Iterable[ArraySpec], start: int, stop: int | None
) -> dict[str, np.ndarray]:
    # Checked afterwards: only then is it certain that every chunk came from the same writing.
    try:
        values = {spec.name: spec.read(path, start, stop) for spec in specs}
    except RunError:
        check_token(path, token)
        raise
    check_token(path, token)
    return values


@lru_cache(maxsize=32)
def _cached_header(path: str, token: str, state: str) -> Header:
    header = read_header(path)
    check_token(path, token)
    assert header is not None
    return with_own_metadata(path, header)


@lru_cache(maxsize=64)
def _cached_array(path: str, token: str, state: str, name: str) -> np.ndarray:
    spec = _cached_header(path, token, state).arrays[name]
    values = _read_arrays(path, token, [spec], 0, None)[name]
    values.flags.writeable = False
    return values
