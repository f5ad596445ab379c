"""Opening and describing a store of either kind."""

from typing import Any

import numpy as np
import xarray as xr

from hydrodask.storage import files
from hydrodask.storage.base import unpacked
from hydrodask.storage.fields import FieldStore, as_field_store
from hydrodask.storage.header import BOOKKEEPING, read_header, require_header, with_own_metadata
from hydrodask.storage.particles import ParticleStore, as_particle_store
from hydrodask.storage.writing import check_output, update_attrs

__all__ = ["check_output", "describe", "is_current", "open_store", "store_kind", "update_attrs"]


def store_kind(path: files.PathLike) -> str | None:
    """Whether the store holds "particles" or "fields", complete or not. None if it is no store."""
    header = read_header(files.locate(path))
    return header.kind if header else None


def is_current(path: files.PathLike, fingerprint: str) -> bool:
    """Whether a complete store that was made from these inputs is there."""
    header = read_header(files.locate(path))
    if header is None or not (header.native and header.complete):
        return False
    return header.attrs.get("fingerprint") == fingerprint


def open_store(path: files.PathLike) -> xr.Dataset:
    """The store as a lazy dataset."""
    header = require_header(files.locate(path))
    if with_own_metadata(files.locate(path), header).native:
        return (ParticleStore if header.kind == "particles" else FieldStore)(path).dataset()
    # A dataset of ours that xarray saved again, perhaps changed: its fingerprint no longer holds.
    dataset = unpacked(
        xr.open_zarr(
            files.locate(path), consolidated=False, decode_timedelta=False, mask_and_scale=False
        )
    )
    stale = (*BOOKKEEPING, "fingerprint")
    dataset.attrs = {key: value for key, value in dataset.attrs.items() if key not in stale}
    dataset.encoding["source"] = files.locate(path)
    convert = as_particle_store if header.kind == "particles" else as_field_store
    return convert(dataset).dataset()


def describe(path: files.PathLike) -> dict[str, Any]:
    """What `hydrodask info --json` prints."""
    location = open_store(path).encoding["source"]
    store: ParticleStore | FieldStore
    details: dict[str, Any]
    if store_kind(location) == "particles":
        store = ParticleStore(location)
        count = store.count
        details = {
            "particles_per_frame": {"min": count.min(), "mean": count.mean(), "max": count.max()},
            "variables": store.variables,
        }
    else:
        store = FieldStore(location)
        details = {"grid": [len(nodes) for nodes in store.nodes], "fields": store.ranks}
    time = store.time
    step = np.median(np.diff(time)) if len(time) > 1 else None
    summary = {
        "kind": store.kind,
        "frames": len(time),
        "time": {"start": time[0], "end": time[-1], "step": step},
        **details,
    }
    return files.plain({**summary, **{"boundary": None, **store.attrs}, **summary})
