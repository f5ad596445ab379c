"""The stage that stores the fields. It is redone only if its inputs changed."""

import xarray as xr
from dask.tokenize import tokenize

from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.preparing import Inputs, prepare
from hydrodask.storage.fields import write_fields
from hydrodask.storage.fingerprint import stage_key
from hydrodask.storage.stores import is_current, open_store


def store_fields(inputs: Inputs, folder: Folder) -> list[xr.Dataset]:
    return [
        store_run(fields, folder, run, grained=inputs.particles[run] is not None)
        for run, fields in enumerate(inputs.fields)
    ]


def store_run(fields: xr.Dataset, folder: Folder, run: int, *, grained: bool) -> xr.Dataset:
    path = folder.store("fields", run)
    if fields.encoding.get("source") != path:
        # Dask names an array after everything that went into it.
        key = stage_key(prepare.__module__, tokenize(fields))
        if not is_current(path, key):
            stage = "coarse-grain" if grained else "copy fields"
            write_fields(
                path, fields, fingerprint=key, stage=stage, before_replacing=folder.retire_all
            )
    return open_store(path)
