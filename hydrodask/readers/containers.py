"""NumPy, MATLAB and HDF5 files as plain dicts, sequences, strings and arrays.

An array is anything with a shape, a dtype and slicing, so that it can stay on disk. Nothing is
unpickled, and nothing that points into another file is followed.
"""

import math
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
from numpy.lib import format as npy

from hydrodask.errors import InputError
from hydrodask.readers.damage import check_limit
from hydrodask.readers.lazy import Items, Lazy

MAX_DEPTH = 16
_NESTING = ("levels of nesting", "Save the data at the top of a file.")
PICKLE_ADVICE = (
    "holds pickled Python objects, which could run code and so are never loaded. If you trust it, "
    "load it yourself and save the plain arrays, as in np.savez('tracks.npz', x=x, y=y, time=time) "
    "or table.to_csv('tracks.csv')"
)
NPY_START, ZIP_STARTS = b"\x93NUMPY", (b"PK\x03\x04", b"PK\x05\x06")
_MATLAB_MARKS = (b"\0\1IM", b"\0\2IM", b"\1\0MI", b"\2\0MI")
# An array of this many values is simply loaded.
_SMALL = 2**16


def open_container(path: Path, start: bytes, cleanup: ExitStack) -> dict[str, Any]:
    """A struct or group is a dict, a cell array is Items, and a MATLAB object is None.

    A data frame of pandas stays an HDF5 group. The one array of a .npy file is called "u".
    """
    if start.startswith(NPY_START):
        return {"u": _Npy(path, None, cleanup)}
    if start.startswith(ZIP_STARTS):
        archive = cleanup.enter_context(zipfile.ZipFile(path))
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name[:-4]: _Npy(path, zipfile.Path(archive, name), cleanup) for name in names}
    if start and h5py.is_hdf5(path):
        found = _from_hdf5(cleanup.enter_context(h5py.File(path, "r")), str(path), ())
        return found if isinstance(found, dict) else {"table": found}
    if start[124:] in _MATLAB_MARKS:
        variables = scipy.io.loadmat(path, appendmat=False).items()
        return {name: _from_v5(v, str(path), 1) for name, v in variables if name[:2] != "__"}
    return {}


def arrays_in(struct: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in struct.items() if hasattr(value, "shape")}


def cells_in(struct: Mapping[str, Any]) -> dict[str, Items]:
    """The cell arrays that hold arrays."""
    items = {name: value for name, value in struct.items() if isinstance(value, Items)}
    return {name: cell for name, cell in items.items() if len(cell) and hasattr(cell[0], "shape")}


class _Npy:
    """An array in .npy form, alone or as a member of an archive."""

    def __init__(self, path: Path, member: zipfile.Path | None, cleanup: ExitStack) -> None:
        self._path, self._member, self._cleanup = path, member, cleanup
        with (member or path).open("rb") as file:
            old = npy.read_magic(file) == (1, 0)
            header = npy.read_array_header_1_0(file) if old else npy.read_array_header_2_0(file)
            self.shape, self._fortran, self.dtype = header
            self._offset = file.tell()

    def __getitem__(self, index: Any) -> np.ndarray:
        if self.dtype.hasobject:
            raise InputError(f"{self._member or self._path} {PICKLE_ADVICE}.")
        if math.prod(self.shape) * self.dtype.itemsize <= 8 * _SMALL:
            with (self._member or self._path).open("rb") as file:
                return npy.read_array(file, allow_pickle=False)[index]
        # Mapped afresh each time, so that what was read before leaves memory.
        place, start = self._unpacked
        order: Any = "F" if self._fortran else "C"
        mapped = np.memmap(place, self.dtype, "r", start + self._offset, self.shape, order)
        return np.array(mapped[index])

    @cached_property
    def _unpacked(self) -> tuple[Path | IO[bytes], int]:
        """A file that holds the array uncompressed, and where."""
        if self._member is None:
            return self._path, 0
        info = self._member.root.getinfo(self._member.at)
        if info.compress_type == zipfile.ZIP_STORED:
            # A local zip header is 30 bytes; its last four give the sizes of two fields after it.
            with self._path.open("rb") as file:
                file.seek(info.header_offset + 26)
                return self._path, info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        copy = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with self._member.open("rb") as file:
            shutil.copyfileobj(file, copy)
        copy.flush()
        return copy, 0


def _transposed(dataset: h5py.Dataset, index: Any) -> np.ndarray:
    """Part of an array of a MATLAB v7.3 file. HDF5 shows its axes in reverse."""
    first = () if index is ... else np.index_exp[index]
    values = np.asarray(dataset[(..., *first[::-1])]).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _from_v5(value: Any, place: str, depth: int) -> Any:
    check_limit(place, depth, MAX_DEPTH, *_NESTING)
    if type(value) is not np.ndarray:
        return None
    flat, convert = value.ravel(order="F"), partial(_from_v5, place=place, depth=depth + 1)
    if value.dtype.kind == "U":
        return str(flat[0]).strip() if flat.size == 1 else [str(text).strip() for text in flat]
    if names := value.dtype.names:
        items = Items(flat.size, lambda i: {name: convert(flat[i][name]) for name in names})
        return items[0] if flat.size == 1 else items
    if value.dtype.hasobject:
        return Items(flat.size, lambda i: convert(flat[i]))
    return value


def _from_hdf5(node: Any, place: str, above: tuple[Any, ...]) -> Any:
    check_limit(place, len(above), MAX_DEPTH, *_NESTING)

    convert = partial(_from_hdf5, place=place, above=(*above, node))
    if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
        return None
    if isinstance(node, h5py.Group):
        if "pandas_type" in node.attrs:
            return node
        inside = {n: v for n, v in members(node).items() if v not in (*above, node) and n[0] != "#"}
        if above and inside and all(map(_is_struct_field, inside.values())):
            columns = {name: item[()].ravel() for name, item in inside.items()}
            size = min(map(len, columns.values()))
            return Items(size, lambda i: {n: convert(node.file[c[i]]) for n, c in columns.items()})
        return numeric_attributes(node) | {name: convert(item) for name, item in inside.items()}
    if node.attrs.get("MATLAB_empty") or not _is_local(node):
        return np.empty((0, 0))
    if h5py.check_ref_dtype(node.dtype):
        references = node[()].ravel()
        return Items(len(references), lambda i: convert(node.file[references[i]]))
    if "MATLAB_class" not in node.attrs:
        return node
    if node.size > _SMALL:
        dtype = np.dtype(complex) if node.dtype.names else node.dtype
        return Lazy(node.shape[::-1], dtype, partial(_transposed, node))
    values = np.atleast_2d(_transposed(node, ...))
    if text_attribute(node, "MATLAB_class") == "char":
        lines = ["".join(map(chr, row.ravel())).strip() for row in values]
        return lines[0] if len(lines) == 1 else lines
    return values


def members(group: h5py.Group) -> dict[str, Any]:
    """The groups and datasets that a group itself holds."""
    nodes = {n: group[n] for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)}
    return {n: v for n, v in nodes.items() if isinstance(v, h5py.Group) or _is_local(v)}


def _is_local(node: Any) -> bool:
    return getattr(node, "shape", None) is not None and not (node.external or node.is_virtual)


def _is_struct_field(item: Any) -> bool:
    """In a struct array each field is an array of references, and has no class of its own."""
    references = isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype)
    return bool(references) and "MATLAB_class" not in item.attrs


def numeric_attributes(node: h5py.HLObject) -> dict[str, np.ndarray]:
    """The attributes that are single numbers, such as a frame rate."""
    return {
        name: np.asarray(node.attrs[name]).reshape(())
        for name in node.attrs
        if (stored := node.attrs.get_id(name)).shape in ((), (1,)) and stored.dtype.kind in "fiu"
    }


def text_attribute(node: h5py.HLObject, name: str) -> str:
    value = node.attrs.get(name, "")
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""
