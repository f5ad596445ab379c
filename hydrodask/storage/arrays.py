"""Zarr version 3 arrays that are cut along their first axis only, read chunk by chunk.

The zarr package returns the fill value for a chunk that is missing, and its event loop costs
several times what reading a chunk does. So chunks are encoded here, with the same codecs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numpy as np

from hydrodask.errors import InputError, RunError
from hydrodask.storage import files

METADATA = "zarr.json"

_KEY_ENCODING = {"name": "default", "configuration": {"separator": "."}}
_BLOSC = {"cname": "lz4", "clevel": 1, "shuffle": "shuffle", "blocksize": 0}
_FILL_VALUES = {"f": "NaN", "i": -1, "u": 0, "b": False, "O": ""}
_CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class ArraySpec:
    """One stored array. `chunk` is the length of a chunk along the first axis."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk: int
    attrs: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        reserved = self.name in ("", METADATA) or self.name.startswith((".", "__"))
        if reserved or set(self.name) & set("/\\\0") or len(self.name.encode()) > 200:
            raise InputError(
                f"{self.name!r} cannot name a stored variable. Use a short name with no slash "
                "that does not start with a dot."
            )
        if self.dtype.kind not in _FILL_VALUES:
            raise InputError(f"{self.name} holds {self.dtype} values. Convert it to real numbers.")

    @classmethod
    def from_json(cls, name: str, document: Mapping[str, Any]) -> "ArraySpec | None":
        """The array that this metadata describes, or None if it is laid out some other way."""
        try:
            kind = document["data_type"]
            spec = cls(
                name,
                tuple(document["dimension_names"]),
                tuple(document["shape"]),
                np.dtype(object if kind == "string" else kind),
                document["chunk_grid"]["configuration"]["chunk_shape"][0],
                document.get("attributes", {}),
            )
            ours = spec.to_json()
            same = all(ours[key] == document[key] for key in ("chunk_grid", "chunk_key_encoding"))
            codecs = [[codec["name"] for codec in side["codecs"]] for side in (ours, document)]
        except (LookupError, TypeError, ValueError):
            return None
        return spec if same and codecs[0] == codecs[1] else None

    def to_json(self) -> dict[str, Any]:
        codecs: list[dict[str, Any]] = [{"name": "bytes", "configuration": {"endian": "little"}}]
        if self._is_text:
            codecs = [{"name": "vlen-utf8", "configuration": {}}]
        if self._is_compressed:
            settings = {"typesize": self.dtype.itemsize, **_BLOSC}
            codecs.append({"name": "blosc", "configuration": settings})
        grid = {"chunk_shape": [self.chunk, *self.shape[1:]]}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": "string" if self._is_text else self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": grid},
            "chunk_key_encoding": _KEY_ENCODING,
            "fill_value": _FILL_VALUES[self.dtype.kind],
            "codecs": [*codecs, {"name": "crc32c"}],
            "dimension_names": list(self.dims),
            "attributes": files.plain(self.attrs),
        }

    @property
    def chunk_count(self) -> int:
        return math.ceil(self.shape[0] / self.chunk)

    def chunk_name(self, index: int) -> str:
        return f"c.{index}" + ".0" * (len(self.shape) - 1)

    def write_chunk(self, store: str, index: int, values: np.ndarray) -> None:
        if values.shape[1:] != self.shape[1:] or len(values) > self.chunk:
            raise ValueError(f"A block shaped {values.shape} is no chunk of {self}.")
        if len(values) < self.chunk:
            padding = np.zeros((self.chunk - len(values), *self.shape[1:]), values.dtype)
            values = np.concatenate([values, padding])
        values = np.ascontiguousarray(values, dtype=self._stored_dtype)
        codec = self._codec()
        payload = bytes(codec.encode(values)) if codec else values.tobytes()
        checksum = google_crc32c.value(payload).to_bytes(_CHECKSUM_BYTES, "little")
        path = files.join(store, self.name, self.chunk_name(index))
        # No wait for the disk: after a power cut the checksum exposes a torn chunk.
        files.write_bytes(path, payload, checksum, durable=False)

    def read(self, store: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Rows start:stop, as a fresh array."""
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        values = np.empty((max(stop - start, 0), *self.shape[1:]), self.dtype)
        if not len(values):
            return values
        for index in range(start // self.chunk, math.ceil(stop / self.chunk)):
            first = index * self.chunk
            low, high = max(start, first), min(stop, first + self.chunk)
            chunk = self._read_chunk(store, index)
            values[low - start : high - start] = chunk[low - first : high - first]
        return values

    def _read_chunk(self, store: str, index: int) -> np.ndarray:
        name = f"{self.name}/{self.chunk_name(index)}"
        content = files.read_if_present(files.join(store, name))
        # The CRC of any bytes followed by their own CRC is this constant, which saves a copy.
        if content is None or google_crc32c.value(content) != 0x48674BC7:
            raise _damage(store, name, "is missing" if content is None else "fails its checksum")
        payload = memoryview(content)[:-_CHECKSUM_BYTES]
        codec = self._codec()
        try:
            decoded: Any = codec.decode(payload) if codec else payload
            values = decoded if self._is_text else np.frombuffer(decoded, self._stored_dtype)
            return values.reshape(self.chunk, *self.shape[1:])
        except (RuntimeError, ValueError):
            raise _damage(store, name, "has the wrong size") from None

    @property
    def _is_text(self) -> bool:
        return self.dtype.kind == "O"

    @property
    def _is_compressed(self) -> bool:
        # Ids shrink a hundredfold. Measured positions shrink by a tenth, and read far slower.
        return self.dtype.kind in "iu" and self.dtype.itemsize > 1

    @property
    def _stored_dtype(self) -> np.dtype:
        return self.dtype.newbyteorder("<")

    def _codec(self) -> Any:
        if not (self._is_text or self._is_compressed):
            return None
        import numcodecs

        numcodecs.blosc.use_threads = False  # As zarr sets it: Dask owns the cores.
        return numcodecs.VLenUTF8() if self._is_text else numcodecs.Blosc("lz4", 1, shuffle=1)


def _damage(store: str, chunk: str, fault: str) -> RunError:
    return RunError(
        f"{store} is damaged: chunk {chunk} {fault}. Restore the store from a copy, or delete it "
        "and run the command that made it again."
    )
