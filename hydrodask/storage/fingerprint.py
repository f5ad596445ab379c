"""Short digests of inputs and settings, by which a rerun knows what it can keep."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hydrodask.errors import InputError
from hydrodask.storage import files


def fingerprint(*parts: Any) -> str:
    """A digest of JSON-like values, NumPy arrays, paths and dataclasses; the same in any run."""
    text = json.dumps(parts, sort_keys=True, default=_describe)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def of_files(paths: Iterable[files.PathLike]) -> str:
    """A digest of each file's name, size and time of change. A folder stands for all it holds."""
    return fingerprint([_stamps(files.locate(path)) for path in paths])


def _stamps(path: str) -> list[Any]:
    if not files.exists(path):
        raise InputError(f"{path}: no such file or folder. Check the path.")
    if files.is_remote(path):
        import fsspec

        found = fsspec.url_to_fs(path, use_listings_cache=False)[0].find(path, detail=True)
        keys = ("size", "ETag", "LastModified", "mtime", "updated", "created")
        return [[name, *(str(found[name].get(key)) for key in keys)] for name in sorted(found)]
    root = Path(path)
    members = sorted(p for p in root.rglob("*") if p.is_file()) if root.is_dir() else [root]
    return [[str(p), (status := p.stat()).st_size, status.st_mtime_ns] for p in members]


def _describe(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [type(value).__name__, fields]
    if isinstance(value, Mapping):
        return {str(key): item for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    # A repr may hold an address or leave out a setting, so guessing would break resuming.
    raise TypeError(f"Cannot fingerprint a {type(value).__name__}.")
