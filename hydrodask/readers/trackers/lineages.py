"""Ids for the branches of dividing tracks: from the links between spots, or from nearness."""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from hydrodask.domain import AXES
from hydrodask.readers.columns import plain_name
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.sorting import run_starts
from hydrodask.readers.tables.table import Table

_PARENTS = ("parent", "parentid", "predecessor", "previd", "previousid")


def branch_ids(
    recording: Recording, spots: np.ndarray, frames: np.ndarray, links: np.ndarray
) -> np.ndarray:
    """Cut the tracks at every division and merger. A spot with no link has no id."""
    size, order = len(spots), np.argsort(spots)
    if not np.isin(links, spots).all():
        raise recording.error(
            f"a link names the spot {np.setdiff1d(links, spots)[0]}, which is "
            "not in the file. Export it again."
        )
    if not len(links):
        return np.full(size, -1)
    links = order[np.searchsorted(spots, links, sorter=order)]
    # A link drawn by hand may point back in time.
    backward = frames[links[:, 0]] > frames[links[:, 1]]
    earlier, later = np.where(backward[:, None], links[:, ::-1], links).T
    successors, predecessors = (np.bincount(end, minlength=size) for end in (earlier, later))
    plain = (successors[earlier] == 1) & (predecessors[later] == 1)
    plain &= frames[earlier] != frames[later]
    graph = coo_array((np.ones(plain.sum()), (earlier[plain], later[plain])), (size, size))
    labels = connected_components(graph, directed=False)[1]
    if forks := int((successors > 1).sum() + (predecessors > 1).sum()):
        recording.note(
            "Ids", f"Tracks divide or merge {forks} times; each branch has an id of its own."
        )
    return np.where(successors + predecessors > 0, labels, -1)


def ids_from_parents(
    recording: Recording, table: Table, indices: dict[str, int]
) -> np.ndarray | None:
    """The track of each row, if `id` numbers the detections and a column names the one before."""
    parents = [i for i, name in enumerate(table.names) if plain_name(name) in _PARENTS]
    clock = indices.get("frame", indices.get("time"))
    if not parents or clock is None or "id" not in indices or parents[0] == indices["id"]:
        return None
    pieces = []
    for rows in table.chunks({"id": indices["id"], "species": parents[0], "time": clock}):
        pieces.append(pd.DataFrame(rows).apply(pd.to_numeric, errors="coerce"))
        if pieces[-1]["id"].dropna().duplicated().any():
            return None
    spots, before, times = pd.concat(pieces).to_numpy(float).T if pieces else np.empty((3, 0))
    links = np.column_stack([before, spots])[np.isin(before, spots) & (before != spots)]
    if not len(links):
        return None
    name = table.names[parents[0]]
    recording.note("Ids", f"No id occurs twice, so the tracks follow the column {name!r}.")
    return branch_ids(recording, spots, times, links)


class Branches:
    """Follows each track that has had two spots in one frame, from batch to batch.

    A spot carries on the branch nearest to it in the track's previous frame, unless another spot
    is nearest to the same one. That is a division, and each daughter starts a new branch.
    """

    def __init__(self, first_free_id: int) -> None:
        self._next_id = first_free_id
        # For each track that has divided, the last points of its branches, and their ids.
        self.tips: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def relabel(self, rows: Rows, index: np.ndarray) -> np.ndarray:
        """Ids that are unique in each frame. `index` is the ascending frame of each row."""
        tracks, ids = rows["id"], rows["id"].copy()
        points = np.column_stack([rows[axis] for axis in AXES if axis in rows])
        order = np.lexsort([*points.T, tracks, index])
        starts = np.union1d(run_starts(tracks[order]), run_starts(index[order]))
        sizes, owners = np.diff(starts, append=len(order)), tracks[order[starts]]
        followed = np.isin(owners, [*self.tips, *np.unique(owners[sizes > 1])]) & (owners >= 0)
        for start, size, track in np.column_stack([starts, sizes, owners])[followed].tolist():
            if size > 1 or track in self.tips:
                spots = order[start : start + size]
                ids[spots] = self._carry_on(track, points[spots])
        return ids

    def _carry_on(self, track: int, points: np.ndarray) -> np.ndarray:
        ids = np.full(len(points), -1)
        if track in self.tips:
            last_points, last_ids = self.tips[track]
            parents = KDTree(last_points).query(points)[1]
            alone = np.bincount(parents)[parents] == 1
            ids[alone] = last_ids[parents[alone]]
        new = np.flatnonzero(ids < 0)
        ids[new] = self._next_id + np.arange(new.size)
        self._next_id += new.size
        self.tips[track] = (points, ids)
        return ids
