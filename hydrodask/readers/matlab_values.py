"""The variables of a .mat file, v5 or v7.3, as plain dicts, sequences, strings and arrays."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from hydrodask.errors import InputError
from hydrodask.readers.hdf5 import MAX_DEPTH, is_local, members

_SMALL = 2**16


class Items(Sequence[Any]):
    """A cell or struct array whose elements are converted when they are asked for."""

    def __init__(self, size: int, load: Callable[[int], Any]) -> None:
        self._size, self._load = size, load

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        return self._load(range(self._size)[index])


class _Transposed:
    """A large v7.3 array, left on disk. HDF5 shows MATLAB's axes in reverse."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._dataset[..., rows].T


@contextmanager
def open_matlab(path: Path) -> Iterator[dict[str, Any]]:
    """A struct is a dict, a cell or struct array is Items, and an object is None."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield _from_hdf5(file, str(path), 0)
    else:
        variables = scipy.io.loadmat(path, appendmat=False)
        yield {
            name: _from_v5(value, str(path), 1)
            for name, value in variables.items()
            if not name.startswith("__")
        }


def _check_depth(place: str, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(
            f"{place}: its structs and cells nest deeper than the limit of {MAX_DEPTH}. "
            "Save the tracks as variables of their own."
        )


def _from_v5(value: Any, place: str, depth: int) -> Any:
    _check_depth(place, depth)
    if type(value) is not np.ndarray:
        return None
    flat = value.ravel(order="F")
    if value.dtype.kind == "U":
        return str(flat[0]).strip() if flat.size == 1 else [str(text).strip() for text in flat]
    if names := value.dtype.names:
        items = Items(
            flat.size, lambda i: {n: _from_v5(flat[i][n], place, depth + 1) for n in names}
        )
        return items[0] if flat.size == 1 else items
    if value.dtype.hasobject:
        return Items(flat.size, lambda i: _from_v5(flat[i], place, depth + 1))
    return value


def _from_hdf5(node: h5py.Group | h5py.Dataset, place: str, depth: int) -> Any:
    _check_depth(place, depth)

    def follow(reference: h5py.Reference) -> Any:
        return _from_hdf5(node.file[reference], place, depth + 1)

    if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
        return None
    if isinstance(node, h5py.Group):
        fields = {n: item for n, item in members(node, place).items() if not n.startswith("#")}
        # In a struct array each field is an array of references, and has no class of its own.
        if depth and fields and all(map(_is_struct_field, fields.values())):
            columns = {name: item[()].ravel() for name, item in fields.items()}
            size = min(map(len, columns.values()))
            return Items(size, lambda i: {n: follow(column[i]) for n, column in columns.items()})
        return {name: _from_hdf5(item, place, depth + 1) for name, item in fields.items()}
    if node.attrs.get("MATLAB_empty") or not is_local(node):
        return np.empty((0, 0))
    if h5py.check_ref_dtype(node.dtype):
        references = node[()].ravel()
        return Items(len(references), lambda i: follow(references[i]))
    if node.size > _SMALL:
        return _Transposed(node)
    values = np.atleast_2d(node[()]).T
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        lines = ["".join(map(chr, row.ravel())).strip() for row in values]
        return lines[0] if len(lines) == 1 else lines
    return values


def _is_struct_field(item: h5py.Group | h5py.Dataset) -> bool:
    references = isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype)
    return bool(references) and "MATLAB_class" not in item.attrs
