"""Particles as a tidy table."""

import numpy as np
import pandas as pd
import xarray as xr

from hydrodask.storage.capacity import Need, require_room
from hydrodask.storage.particles import as_particle_store


def to_pandas(particles: xr.Dataset) -> pd.DataFrame:
    """One row for each observation: its `frame` and `time`, its `id`, then the other columns.

    Use this in place of xarray's `to_dataframe`, which pairs every observation with every time.
    Species are given by their labels. For part of a record, pass `particles.isel(time=...)`.
    """
    store = as_particle_store(particles)
    memory = 8 * (2 + len(store.variables)) * int(store.offsets[-1])
    remedy = "Select fewer frames first, with particles.isel(time=slice(...))."
    require_room([Need("make the table", remedy, memory, on_workers=False)])
    names = sorted(store.variables, key=lambda name: name != "id")
    batch = store.read(0, len(store.time), names)
    when = {
        "frame": np.repeat(batch.frame, batch.count),
        "time": np.repeat(batch.time, batch.count),
    }
    table = pd.DataFrame({**when, **batch.columns}, copy=False)
    if "species" in table and (labels := store.attrs.get("species")):
        table["species"] = pd.Categorical.from_codes(table["species"], labels)
    return table
