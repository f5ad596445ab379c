"""Whether an outline that was found in the data is a wall, or only the edge of the view."""

from collections.abc import Sequence

import numpy as np

from hydrodask.domain import Domain
from hydrodask.storage.particles import ParticleStore

_PAIRS = 24
_MOST_TRACKS = 2_000
# Tracks end at an open edge far more often than this share of the arena, next to it, explains.
_RIM_SHARE, _MORE_OFTEN, _FEWEST_LOST = 0.1, 5, 10
# What a wall forbids grows with the distance from it: it is a third as large at 1.5 nodes as at
# 4.5, and at an open edge about as large.
_LAYERS, _FALLS = ((1, 2), (4, 5)), 0.6


def tracks_cross(store: ParticleStore, domain: Domain) -> bool:
    """Whether tracks end at the outline, as they do where particles leave the view."""
    assert domain.arena is not None
    if "id" not in store.variables or len(store.time) < 2:
        return False
    places, lost = [], []
    for index in np.unique(np.linspace(0, len(store.time) - 2, _PAIRS).astype(int)).tolist():
        now, then = (store.read(i, i + 1, ["x", "y", "id"]).columns for i in (index, index + 1))
        some = slice(None, None, max(len(now["id"]) // _MOST_TRACKS, 1))
        places.append(np.stack([now["x"][some], now["y"][some]]))
        lost.append(~np.isin(now["id"][some], then["id"]))
    points, ended = np.concatenate(places, axis=1), np.concatenate(lost)
    finite = np.isfinite(points).all(axis=0)
    if ended.sum() < _FEWEST_LOST:
        return False
    depth, ended = domain.arena.distance(*points[:, finite]), ended[finite]
    near = depth <= np.quantile(depth, _RIM_SHARE)
    return bool(
        ended[near].sum() >= _FEWEST_LOST and ended[near].mean() > _MORE_OFTEN * ended[~near].mean()
    )


def fields_meet_a_wall(
    arrays: Sequence[np.ndarray], nodes: Sequence[np.ndarray], domain: Domain
) -> bool:
    """Whether scalars level off towards the outline, and vectors turn along it.

    Each array is shaped (time, *components, x, y).
    """
    assert domain.arena is not None
    depth = domain.distance(nodes) / max(np.diff(axis).max() for axis in nodes)
    normal = domain.arena.normal(*np.meshgrid(*nodes, indexing="ij"))
    verdicts = []
    for values in arrays:
        if values.ndim == 3:
            values = np.stack(np.gradient(values, *nodes, axis=(1, 2)), axis=1)
        if values.ndim == 4:
            across = np.abs((values * normal).sum(axis=1))
            layers = (across[:, (depth >= a) & (depth < b)] for a, b in _LAYERS)
            near, far = (each[np.isfinite(each)] for each in layers)
            verdicts.append(near.size and far.size and near.mean() <= _FALLS * far.mean())
    return bool(verdicts) and all(verdicts)
