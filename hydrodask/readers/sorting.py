"""Sort rows by frame in bounded memory: sorted runs go to disk and come back frame by frame."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hydrodask.errors import RunError
from hydrodask.readers.recording import Rows

RUN_ROWS = 2**19
BATCH_ROWS = 2**18


@dataclass(frozen=True)
class _Run:
    """Rows sorted by key, one column after another in a file."""

    path: Path
    rows: int
    layout: dict[str, tuple[np.dtype, int]]

    def read(self, name: str, start: int, stop: int) -> np.ndarray:
        dtype, offset = self.layout[name]
        return np.fromfile(self.path, dtype, stop - start, offset=offset + start * dtype.itemsize)


class FrameSorter:
    """Takes rows in any order and gives them back in batches of whole frames, keys ascending.

    Rows with the same key keep their order. Memory holds one run, one batch and a count per frame.
    """

    def __init__(self, key: str, folder: Path) -> None:
        self.key = key
        self.keys = np.empty(0)
        self.counts = np.empty(0, np.int64)
        self._folder = folder
        self._waiting: list[Rows] = []
        self._waiting_rows = 0
        self._runs: list[_Run] = []
        self._dtypes: dict[str, np.dtype] = {}

    def add(self, rows: Rows) -> None:
        for name, column in rows.items():
            self._dtypes[name] = np.result_type(self._dtypes.get(name, column.dtype), column.dtype)
        self._waiting.append(rows)
        self._waiting_rows += len(rows[self.key])
        if self._waiting_rows >= RUN_ROWS:
            self.flush()

    def flush(self) -> None:
        """Write the waiting rows as a run. Call it once more after the last rows."""
        pieces, self._waiting, self._waiting_rows = self._waiting, [], 0
        if not pieces:
            return
        keys = self._joined(self.key, pieces)
        order = _order(keys)
        keys = keys[order]
        self._count(keys)
        path = self._folder / f"run{len(self._runs)}"
        layout = {}
        try:
            with path.open("wb") as file:
                for name in self._dtypes:
                    column = keys if name == self.key else self._joined(name, pieces)[order]
                    layout[name] = (column.dtype, file.tell())
                    file.write(column.data)
        except OSError as error:
            raise RunError(
                f"Could not keep rows for sorting in {self._folder}: {error.strerror}. "
                "Free some space there, or choose an --out on a larger disk."
            ) from error
        self._runs.append(_Run(path, len(keys), layout))

    def batches(self, names: list[str]) -> Iterator[tuple[slice, Rows]]:
        """Each batch's range of `keys`, and its rows."""
        groups = (np.cumsum(self.counts) - self.counts) // BATCH_ROWS
        firsts = run_starts(groups)
        cuts = [
            np.append(np.searchsorted(run.read(self.key, 0, run.rows), self.keys[firsts]), run.rows)
            for run in self._runs
        ]
        for batch, (first, last) in enumerate(zip(firsts, [*firsts[1:], len(groups)], strict=True)):
            spans = [
                (run, int(cut[batch]), int(cut[batch + 1]))
                for run, cut in zip(self._runs, cuts, strict=True)
                if cut[batch] < cut[batch + 1]
            ]
            order = _order(self._gather(self.key, spans)) if len(spans) > 1 else slice(None)
            yield slice(first, last), {name: self._gather(name, spans)[order] for name in names}

    def _joined(self, name: str, pieces: list[Rows]) -> np.ndarray:
        """One column of a run. Frames and ids seldom need 64 bits, and fewer bytes sort faster."""
        dtype = self._dtypes[name]
        parts = [
            piece[name] if name in piece else _absent(dtype, len(piece[self.key]))
            for piece in pieces
        ]
        if dtype.kind == "i":
            # Twice the largest value, so that differences fit too.
            reach = 2 * max(max(-int(part.min()), int(part.max())) for part in parts) + 1
            narrow = (np.dtype(kind) for kind in (np.int16, np.int32) if reach < np.iinfo(kind).max)
            dtype = next(narrow, dtype)
        return np.concatenate(parts, dtype=dtype)

    def _gather(self, name: str, spans: list[tuple[_Run, int, int]]) -> np.ndarray:
        dtype = self._dtypes[name]
        parts = [
            run.read(name, start, stop) if name in run.layout else _absent(dtype, stop - start)
            for run, start, stop in spans
        ]
        return np.concatenate(parts, dtype=dtype)

    def _count(self, sorted_keys: np.ndarray) -> None:
        starts = run_starts(sorted_keys)
        keys, where = np.unique(np.append(self.keys, sorted_keys[starts]), return_inverse=True)
        counts = np.append(self.counts, np.diff(starts, append=len(sorted_keys)))
        self.keys, self.counts = keys, np.bincount(where, counts).astype(np.int64)


def run_starts(values: np.ndarray) -> np.ndarray:
    """Where each stretch of equal values begins."""
    return np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)


def _order(keys: np.ndarray) -> np.ndarray | slice:
    if (keys[1:] >= keys[:-1]).all():
        return slice(None)
    if keys.dtype.kind == "i" and np.ptp(keys) < 2**16:
        keys = (keys - keys.min()).astype(np.uint16)  # NumPy sorts 16-bit keys by radix.
    return np.argsort(keys, kind="stable")


def _absent(dtype: np.dtype, size: int) -> np.ndarray:
    return np.full(size, np.nan if dtype.kind == "f" else -1, dtype)
