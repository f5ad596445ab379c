"""Small recordings, and the comparison of a dataset with the rows that were written."""

import numpy as np
import pandas as pd

from hydrodask.storage.particles import as_particle_store


def walk(seed=0, frames=6, particles=4, axes="xy"):
    """Well separated particles that take small steps, as a long table sorted by frame and id."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(-50, 1500, (1, particles, len(axes)))
    points = start + np.cumsum(rng.normal(0, 1, (frames, particles, len(axes))), axis=0)
    columns = {axis: points[..., i].ravel().round(4) for i, axis in enumerate(axes)}
    frame, ids = np.divmod(np.arange(frames * particles), particles)
    return pd.DataFrame({"frame": frame, "id": ids, **columns})


def cube(table, axes="xy"):
    """The positions of `walk`, shaped (frames, particles, axes)."""
    return table[list(axes)].to_numpy().reshape(table.frame.nunique(), -1, len(axes))


def rows_of(dataset):
    store = as_particle_store(dataset)
    batch = store.read(0, len(store.time))
    clock = {"frame": batch.frame.repeat(batch.count), "time": batch.time.repeat(batch.count)}
    return pd.DataFrame({**clock, **batch.columns})


def assert_holds(dataset, expected, tolerance=1e-12):
    found = rows_of(dataset)
    assert len(found) == len(expected)
    for name in expected:
        np.testing.assert_allclose(
            found[name], expected[name], rtol=tolerance, atol=tolerance, err_msg=name
        )


def said(dataset, kind="notes"):
    return "\n".join(dataset.attrs[kind])


def saved(folder, content, name="tracks.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
