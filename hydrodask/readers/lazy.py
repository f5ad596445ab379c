"""Sequences, arrays and xarray variables that load only what is asked for."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core.indexing import IndexingSupport, LazilyIndexedArray, explicit_indexing_adapter


class Items(Sequence[Any]):
    """A cell or struct array whose elements are converted when they are asked for."""

    def __init__(self, size: int, load: Callable[[int], Any]) -> None:
        self._size, self._load = size, load

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        return self._load(range(self._size)[index])


class Lazy(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: Any, load: Callable[[Any], Any]) -> None:
        self.shape, self.dtype, self._load = shape, dtype, load

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._load(index)


def lazy_variable(dims: Sequence[str], array: Any) -> xr.Variable:
    def load(key: Any) -> np.ndarray:
        return explicit_indexing_adapter(key, array.shape, IndexingSupport.BASIC, array.__getitem__)

    return xr.Variable(dims, LazilyIndexedArray(Lazy(array.shape, array.dtype, load)))


def lazy_frames(dims: Sequence[str], count: int, frame: Callable[[int], Any]) -> xr.Variable:
    """Equally shaped frames as one variable, which is sliced in time."""

    def load(key: Any) -> np.ndarray:
        return np.array([frame(index)[key[1:]] for index in range(count)[key[0]]])

    first = frame(0)
    return lazy_variable(dims, Lazy((count, *first.shape), first.dtype, load))
