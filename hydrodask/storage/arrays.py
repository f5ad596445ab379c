"""Zarr version 3 arrays that are cut along their first axis only, read chunk by chunk.

The zarr package returns the fill value for a chunk that is missing, and its event loop costs
several times what reading a chunk does. So chunks are encoded here, with the same codecs.
"""

import math
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numpy as np

from hydrodask.errors import InputError, RunError
from hydrodask.storage import files

METADATA = "zarr.json"
# With one of these attributes the stored numbers are not the values, and xarray must decode them.
PACKING = frozenset({"scale_factor", "add_offset", "missing_value", "_FillValue", "_Unsigned"})

_KEY_ENCODING = {"name": "default", "configuration": {"separator": "."}}
_BLOSC = {"cname": "lz4", "clevel": 1, "shuffle": "shuffle", "blocksize": 0}
_CHECKSUM_BYTES = 4
# The CRC of any bytes followed by their own CRC is this constant, which saves a copy.
_SOUND = 0x48674BC7
_LEFT_OUT = (
    "If you blanked it with zarr, which leaves out a chunk of fill values, write it once more with "
    "the setting array.write_empty_chunks. "
)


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
        if self.dtype.kind not in "fiubO":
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
            endian = document["codecs"][0].get("configuration", {}).get("endian", "little")
        except (LookupError, TypeError, ValueError, AttributeError):
            return None
        plain = endian == "little" and not PACKING & spec.attrs.keys()
        plain = plain and not document.get("storage_transformers")
        return spec if same and plain and codecs[0] == codecs[1] else None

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
            "fill_value": self._fill_value,
            "codecs": [*codecs, {"name": "crc32c"}],
            "dimension_names": list(self.dims),
            "attributes": files.plain(self.attrs),
        }

    @property
    def chunk_count(self) -> int:
        return math.ceil(self.shape[0] / self.chunk)

    @property
    def chunk_bytes(self) -> int:
        return self.chunk * math.prod(self.shape[1:]) * self.dtype.itemsize

    def chunk_name(self, index: int) -> str:
        return f"c.{index}" + ".0" * (len(self.shape) - 1)

    def write_chunk(self, store: str, index: int, values: np.ndarray) -> None:
        # No wait for the disk: after a power cut the checksum exposes a torn chunk.
        files.write_bytes(self._chunk_path(store, index), *self._encoded(values), durable=False)

    def holds_chunk(self, store: str, index: int, values: np.ndarray) -> bool:
        content = files.read_if_present(self._chunk_path(store, index))
        return content is not None and content == b"".join(self._encoded(values))

    def is_whole(self, store: str, index: int) -> bool:
        content = files.read_if_present(self._chunk_path(store, index))
        return content is not None and google_crc32c.value(content) == _SOUND

    def read(self, store: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Rows start:stop, as a fresh array."""
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        values = np.empty((max(stop - start, 0), *self.shape[1:]), self.dtype)
        if not len(values):
            return values
        for index in range(start // self.chunk, math.ceil(stop / self.chunk)):
            first = index * self.chunk
            low, high = max(start, first), min(stop, first + self.chunk)
            rows = values[low - start : high - start]
            if not (len(rows) == self.chunk and self._read_into(store, index, rows)):
                rows[:] = self._read_chunk(store, index)[low - first : high - first]
        return values

    def _chunk_path(self, store: str, index: int) -> str:
        return files.join(store, self.name, self.chunk_name(index))

    def _encoded(self, values: np.ndarray) -> tuple[Any, bytes]:
        """A chunk's payload and its checksum."""
        if values.shape[1:] != self.shape[1:] or len(values) > self.chunk:
            raise ValueError(f"A block shaped {values.shape} is no chunk of {self}.")
        if len(values) < self.chunk:
            padding = np.zeros((self.chunk - len(values), *self.shape[1:]), values.dtype)
            values = np.concatenate([values, padding])
        values = np.ascontiguousarray(values, dtype=self._stored_dtype)
        codec = self._codec()
        payload = bytes(codec.encode(values)) if codec else values.reshape(-1).view(np.uint8)
        return payload, google_crc32c.value(payload).to_bytes(_CHECKSUM_BYTES, "little")

    def _read_into(self, store: str, index: int, rows: np.ndarray) -> bool:
        """Read a whole chunk from a disk with no copy. If anything is amiss, only say so."""
        if self._is_text or files.is_remote(store) or self.dtype != self._stored_dtype:
            return False
        target = rows.reshape(-1).view(np.uint8)
        path = files.local(self._chunk_path(store, index))
        with suppress(OSError, RuntimeError, ValueError), path.open("rb", buffering=0) as file:
            if codec := self._codec():
                content = file.read()
                # Bytes 4 to 8 of Blosc's header give the size that it would decode to.
                fits = int.from_bytes(content[4:8], "little") == target.size
                if not (fits and google_crc32c.value(content) == _SOUND):
                    return False
                codec.decode(memoryview(content)[:-_CHECKSUM_BYTES], out=target)
                return True
            whole = file.readinto(target.data) == target.size
            checksum = google_crc32c.value(target).to_bytes(_CHECKSUM_BYTES, "little")
            return whole and file.read() == checksum
        return False

    def _read_chunk(self, store: str, index: int) -> np.ndarray:
        name = f"{self.name}/{self.chunk_name(index)}"
        content = files.read_if_present(files.join(store, name))
        if content is None:
            raise _damage(store, name, "is missing", _LEFT_OUT)
        if google_crc32c.value(content) != _SOUND:
            raise _damage(store, name, "fails its checksum")
        payload = memoryview(content)[:-_CHECKSUM_BYTES]
        codec = self._codec()
        try:
            decoded: Any = codec.decode(payload) if codec else payload
            values = decoded if self._is_text else np.frombuffer(decoded, self._stored_dtype)
            return values.reshape(self.chunk, *self.shape[1:])
        except (RuntimeError, ValueError):
            raise _damage(store, name, "has the wrong size") from None

    @property
    def _fill_value(self) -> Any:
        """One that data do not hold: zarr leaves out a chunk full of it, which would look lost."""
        if self.dtype.kind in "iu":
            limits = np.iinfo(self.dtype)
            return int(limits.min or limits.max)
        return {"f": "-Infinity", "b": False, "O": ""}[self.dtype.kind]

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


def lookalike_names(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Pairs of names that are one to the usual disks of macOS and Windows."""
    seen: dict[str, str] = {}
    for name in names:
        if (first := seen.setdefault(unicodedata.normalize("NFC", name).casefold(), name)) != name:
            yield first, name


def _damage(store: str, chunk: str, fault: str, advice: str = "") -> RunError:
    return RunError(
        f"{store} is damaged: chunk {chunk} {fault}. {advice}Restore the store from a copy, or "
        "move it away and run the command that made it again."
    )
