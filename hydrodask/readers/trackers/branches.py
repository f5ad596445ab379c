"""Ids for the branches of dividing tracks, where a table lists spots but not their links."""

import numpy as np
from scipy.spatial import KDTree

from hydrodask.domain import AXES
from hydrodask.readers.recording import Rows
from hydrodask.readers.sorting import run_starts


class Branches:
    """Follows each track that has had two spots in one frame, from batch to batch.

    A spot carries on the branch nearest to it in the track's previous frame, unless another spot
    is nearest to the same one. That is a division, and each daughter starts a new branch.
    """

    def __init__(self, first_free_id: int) -> None:
        self._next_id = first_free_id
        self._tips: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @property
    def divided(self) -> int:
        return len(self._tips)

    def relabel(self, rows: Rows, index: np.ndarray) -> np.ndarray:
        """Ids that are unique in each frame. `index` is the ascending frame of each row."""
        tracks, ids = rows["id"], rows["id"].copy()
        points = np.column_stack([rows[axis] for axis in AXES if axis in rows])
        order = np.lexsort([*points.T, tracks, index])
        starts = np.union1d(run_starts(tracks[order]), run_starts(index[order]))
        sizes, owners = np.diff(starts, append=len(order)), tracks[order[starts]]
        followed = np.isin(owners, [*self._tips, *np.unique(owners[sizes > 1])]) & (owners >= 0)
        for start, size, track in zip(
            starts[followed], sizes[followed], owners[followed].tolist(), strict=True
        ):
            if size > 1 or track in self._tips:
                spots = order[start : start + size]
                ids[spots] = self._carry_on(track, points[spots])
        return ids

    def _carry_on(self, track: int, points: np.ndarray) -> np.ndarray:
        ids = np.full(len(points), -1)
        if track in self._tips:
            last_points, last_ids = self._tips[track]
            parents = KDTree(last_points).query(points)[1]
            alone = np.bincount(parents)[parents] == 1
            ids[alone] = last_ids[parents[alone]]
        new = np.flatnonzero(ids < 0)
        ids[new] = self._next_id + np.arange(new.size)
        self._next_id += new.size
        self._tips[track] = (points, ids)
        return ids
