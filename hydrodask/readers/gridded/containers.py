"""The numeric arrays of .npz, .mat and plain HDF5 files, opened without loading them."""

import shutil
import struct
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from hydrodask.readers.gridded.source import Sliceable
from hydrodask.readers.numpy_files import read_header
from hydrodask.storage.scratch import scratch_path

_MATLAB_NUMBERS = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def open_arrays(path: Path) -> dict[str, Sliceable]:
    """Arrays by name, shaped as their author saw them. Text and objects are passed over."""
    if h5py.is_hdf5(path):
        return _hdf5_arrays(path)
    if path.suffix.lower() == ".mat":
        return {
            name: _MatlabArray(path, name, shape)
            for name, shape, kind in scipy.io.whosmat(path)
            if kind in _MATLAB_NUMBERS
        }
    arrays: dict[str, Sliceable] = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    array = _ZippedArray(path, member, *read_header(stream), stream.tell())
                if array.dtype.kind in "iufc":
                    arrays[member.filename.removesuffix(".npy")] = array
    return arrays


@dataclass
class _ZippedArray:
    """Unlike the streaming `NpyArray`, it is sliced along any axis, since time may come last."""

    path: Path
    member: zipfile.ZipInfo
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    header_size: int

    @cached_property
    def _place(self) -> tuple[Path, int]:
        """A file and the offset at which it holds the member uncompressed."""
        if self.member.compress_type == zipfile.ZIP_STORED:
            # A local zip header is 30 bytes; its last four give the sizes of two fields after it.
            with self.path.open("rb") as stream:
                stream.seek(self.member.header_offset + 26)
                extras = sum(struct.unpack("<HH", stream.read(4)))
            return self.path, self.member.header_offset + 30 + extras
        copy = Path(scratch_path("member.npy"))
        with zipfile.ZipFile(self.path) as archive, copy.open("wb") as target:
            shutil.copyfileobj(archive.open(self.member), target)
        return copy, 0

    def __getitem__(self, index: Any) -> np.ndarray:
        # Mapped afresh each time, so that frames already read leave memory.
        path, offset = self._place
        order: Any = "F" if self.fortran_order else "C"
        mapped = np.memmap(path, self.dtype, "r", offset + self.header_size, self.shape, order)
        return np.array(mapped[index])


@dataclass
class _MatlabArray:
    """A variable of a v5 file. That format compresses it whole, and caps it at 2 GB."""

    path: Path
    name: str
    shape: tuple[int, ...]

    @cached_property
    def _values(self) -> np.ndarray:
        return scipy.io.loadmat(self.path, variable_names=[self.name])[self.name]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._values[index]


@dataclass(frozen=True)
class _Hdf5Array:
    path: Path
    name: str
    shape: tuple[int, ...]
    # MATLAB stores columns first, so HDF5 shows its axes in reverse.
    from_matlab: bool

    def __getitem__(self, index: Any) -> np.ndarray:
        with h5py.File(self.path, "r") as file:
            reverse = self.from_matlab and isinstance(index, tuple)
            values = np.asarray(file[self.name][index[::-1] if reverse else index])
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        return values.T if self.from_matlab else values


def _hdf5_arrays(path: Path) -> dict[str, Sliceable]:
    arrays: dict[str, Sliceable] = {}
    with h5py.File(path, "r") as file:
        for name in file:
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                continue
            item = file[name]
            if not isinstance(item, h5py.Dataset) or item.shape is None:
                continue
            kind = item.attrs.get("MATLAB_class", b"")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            numeric = item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag")
            if numeric and (not kind or kind in _MATLAB_NUMBERS):
                shape = item.shape[::-1] if kind else item.shape
                arrays[name] = _Hdf5Array(path, name, shape, bool(kind))
    return arrays
