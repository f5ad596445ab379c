"""NumPy's .npy and .npz files, read a slice at a time and never unpickled."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from hydrodask.errors import InputError
from hydrodask.readers.arrays import read_arrays
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording, Rows

PICKLE_ADVICE = (
    "holds pickled Python objects, which could run code and so are never loaded. If you trust it, "
    "load it yourself and save the plain arrays, as in np.savez('tracks.npz', x=x, y=y, time=time) "
    "or table.to_csv('tracks.csv')"
)


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """An array's shape, whether it is in Fortran order, and its type. The values come next."""
    if npy.read_magic(file) == (1, 0):
        return npy.read_array_header_1_0(file)
    return npy.read_array_header_2_0(file)


class NpyArray:
    """An array in .npy form whose values stay in the file until they are sliced."""

    def __init__(self, file: IO[bytes], place: str, cleanup: ExitStack) -> None:
        self.shape, self._fortran, self.dtype = read_header(file)
        self._file, self._start, self._place, self._cleanup = file, file.tell(), place, cleanup
        self._unpacked: IO[bytes] | None = None
        self._last: tuple[slice | tuple[()], np.ndarray] | None = None

    def __getitem__(self, rows: slice | tuple[()]) -> np.ndarray:
        if self.dtype.hasobject:
            raise InputError(f"{self._place} {PICKLE_ADVICE}.")
        # Components ask for the same rows in turn, and a compressed stream cannot step back.
        if self._last is None or self._last[0] != rows:
            self._last = (rows, self._read(rows))
        return self._last[1]

    def _read(self, rows: slice | tuple[()]) -> np.ndarray:
        if self._fortran and len(self.shape) > 1:
            if self._unpacked is None:
                self._unpacked = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                self._file.seek(self._start)
                shutil.copyfileobj(self._file, self._unpacked)
                self._unpacked.flush()
            return np.array(np.memmap(self._unpacked, self.dtype, "r", 0, self.shape, "F")[rows])
        start, stop, _ = rows.indices(self.shape[0]) if isinstance(rows, slice) else (0, 1, 1)
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        self._file.seek(self._start + start * row_bytes)
        data = self._file.read((stop - start) * row_bytes)
        if len(data) < (stop - start) * row_bytes:
            raise InputError(
                f"{self._place} is truncated: it ends after {start + len(data) // row_bytes} of "
                f"{self.shape[0] if self.shape else 1} rows. Copy or save it again."
            )
        return np.frombuffer(data, self.dtype).reshape(-1, *self.shape[1:])


@contextmanager
def open_npz(path: Path) -> Iterator[dict[str, NpyArray]]:
    with ExitStack() as cleanup:
        archive = cleanup.enter_context(zipfile.ZipFile(path))
        yield {
            name[:-4]: NpyArray(
                cleanup.enter_context(archive.open(name)), f"{path}: {name[:-4]!r}", cleanup
            )
            for name in archive.namelist()
            if name.endswith(".npy")
        }


@contextmanager
def open_npy(path: Path) -> Iterator[NpyArray]:
    with ExitStack() as cleanup:
        yield NpyArray(cleanup.enter_context(path.open("rb")), str(path), cleanup)


def read_npz(recording: Recording, path: Path, options: ReadOptions) -> Iterator[Rows]:
    with open_npz(path) as arrays:
        if arrays and all(array.dtype.hasobject for array in arrays.values()):
            raise InputError(f"{path} {PICKLE_ADVICE}.")
        yield from read_arrays(recording, arrays, options)
