"""Track lengths and the mean squared displacement, by which to check any tracks."""

import numpy as np
import pandas as pd
import xarray as xr

from hydrodask.arguments import whole_number
from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.storage.particles import ParticleStore, as_particle_store

# What is held in memory at once. A larger record is sampled in a few stretches of this size.
_STRETCH_OBSERVATIONS, _STRETCHES = 1_000_000, 4
_LAGS = 30


def _tracked(particles: xr.Dataset) -> ParticleStore:
    store = as_particle_store(particles)
    if "id" not in store.variables:
        raise InputError("These particles have no ids. Name their column with --columns id=NAME.")
    return store


def track_lengths(particles: xr.Dataset) -> pd.Series:
    """The number of frames in which each id is seen."""
    store, lengths = _tracked(particles), pd.Series(dtype=int)
    for start in range(0, int(store.offsets[-1]), _STRETCH_OBSERVATIONS):
        stop = min(start + _STRETCH_OBSERVATIONS, store.offsets[-1])
        rows = store.read_observations(start, stop, ["id", "x"])
        ids = rows["id"][(rows["id"] >= 0) & np.isfinite(rows["x"])]
        lengths = lengths.add(pd.Series(ids).value_counts(), fill_value=0)
    return lengths.astype(int).sort_index().rename_axis("id").rename("frames")


def mean_squared_displacement(particles: xr.Dataset, *, max_lag: int = 100) -> xr.DataArray:
    """The mean of |r(t + lag) - r(t)|² over tracks and times, at lags of up to `max_lag` frames.

    The coordinate `lag` is the mean time between the two sightings, and `pairs` is their number.
    Tracks are followed through periodic sides.
    """
    store, max_lag = _tracked(particles), whole_number("max_lag", max_lag, least=1)
    domain, total = Domain.from_attrs(store.attrs), len(store.count)
    length = max(2, int(_STRETCH_OBSERVATIONS / np.mean(store.count)))
    starts = np.arange(0, total, length)
    if len(starts) > _STRETCHES:
        starts = np.linspace(0, total - length, _STRETCHES).astype(int)
    lags = np.unique(np.geomspace(1, max_lag, _LAGS).round().astype(int))
    parts = [_sums(store, domain, start, start + length, lags) for start in starts.tolist()]
    pairs, elapsed, squares = np.sum(parts, axis=0)
    seen, unit = pairs > 0, store.attrs.get("length_unit")
    lag = ("lag", elapsed[seen] / pairs[seen], {"units": store.attrs.get("time_unit", "")})
    return xr.DataArray(
        squares[seen] / pairs[seen],
        {"lag": lag, "pairs": ("lag", pairs[seen].astype(int))},
        ["lag"],
        "mean squared displacement",
        {"units": f"{unit}²" if unit else ""},
    )


def _sums(
    store: ParticleStore, domain: Domain, start: int, stop: int, lags: np.ndarray
) -> np.ndarray:
    """For each lag: the number of pairs, their elapsed time and their squared distance."""
    batch = store.read(start, stop, (*domain.axes, "id"))
    points = np.array([batch.columns[axis] for axis in domain.axes], float)
    index, ids = np.repeat(np.arange(len(batch.count)), batch.count), batch.columns["id"]
    rows = np.lexsort([index, ids])
    rows = rows[(ids[rows] >= 0) & np.isfinite(points[:, rows]).all(axis=0)]
    points, index = points[:, rows], index[rows]
    for axis in np.flatnonzero(domain.periodic):
        points[axis] = np.unwrap(points[axis], period=domain.lengths[axis])
    # Frame numbers may skip, and may count in strides.
    ticks = (batch.frame - batch.frame[0]) // max(1, np.gcd.reduce(np.diff(store.frame)))
    keys = np.unique(ids[rows], return_inverse=True)[1] * (ticks[-1] + lags[-1] + 1) + ticks[index]
    sums = []
    for lag in lags:
        _, first, second = np.intersect1d(keys + lag, keys, assume_unique=True, return_indices=True)
        times = batch.time[index[second]] - batch.time[index[first]]
        sums.append((len(first), times.sum(), np.sum((points[:, second] - points[:, first]) ** 2)))
    return np.array(sums).T
