"""Arrays and series of frames as xarray variables that load only what is asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


class _Backend(BackendArray):
    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._array.__getitem__)


class Stacked:
    """Equally shaped frames as one array, which is sliced in time."""

    def __init__(self, frames: Sequence[np.ndarray]) -> None:
        first = frames[0]
        self._frames, self.shape, self.dtype = frames, (len(frames), *first.shape), first.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array([self._frames[i][key[1:]] for i in range(len(self._frames))[key[0]]])


def lazy_variable(dims: Sequence[str], array: Any) -> xr.Variable:
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Backend(array)))
