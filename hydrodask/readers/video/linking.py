"""Joins detections into tracks with trackpy, one frame after another."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from hydrodask.errors import InputError
from hydrodask.readers.video.footage import library
from hydrodask.readers.video.locating import Detections

# A particle may go unseen for this many frames and keep its id.
MEMORY = 2
Pairs = Sequence[tuple[Detections, Detections]]


def measure_motion(pairs: Pairs) -> list[float]:
    """Three median distances in pixels, from a few pairs of frames.

    They are to the nearest neighbour in the same frame, to the nearest particle in the next frame,
    and to that from where the drift predicts.
    """
    spacings, steps, misses = [], [], []
    for before, after in pairs:
        following = cKDTree(after.points)
        spacings.append(cKDTree(before.points).query(before.points, 2)[0][:, 1])
        steps.append(following.query(before.points)[0])
        misses.append(following.query(before.points + before.drift(before.points))[0])
    return [float(np.median(np.concatenate(each))) for each in (spacings, steps, misses)]


def fast_steps(pairs: Pairs, reach: float, shape: tuple[int, int], guided: bool) -> float:
    """The step of a fast minority, if most detections with no match within `reach` pair up.

    Particles that come and go lie as far from each other as chance puts them; fast ones far closer.
    """
    steps, paired = [np.empty(0)], [np.empty(0, bool)]
    for before, after in pairs:
        start = before.points + guided * before.drift(before.points)
        left = start[cKDTree(after.points).query(start)[0] > reach]
        arrived = after.points[cKDTree(start).query(after.points)[0] > reach]
        steps.append(cKDTree(arrived).query(left)[0])
        # By chance, a fifth would be this close.
        paired.append(steps[-1] < np.sqrt(np.prod(shape) / max(1, len(arrived))) / 4)
    step, close = np.concatenate(steps), np.concatenate(paired)
    return float(np.quantile(step[close], 0.9)) if close.sum() > max(1, close.size / 2) else 0.0


def link(
    frames: Iterable[Detections], search_range: float, label: str
) -> Iterator[tuple[Detections, np.ndarray]]:
    """Each frame with its particles' ids, which count up in order of first appearance."""
    trackpy = library("trackpy")
    recent: deque[Detections] = deque(maxlen=MEMORY + 2)

    def predict(now: int, particles: Sequence[Any]) -> np.ndarray:
        points = np.array([particle.pos for particle in particles])
        unseen = now - np.array([particle.t for particle in particles])
        for age in range(len(recent) - 1, 0, -1):
            points[unseen >= age] += recent[-1 - age].drift(points[unseen >= age])
        return points

    linker = trackpy.linking.Linker(
        search_range, memory=MEMORY, predictor=predict, adaptive_stop=search_range / 10
    )
    # trackpy numbers new tracks in the order of a set, which differs from run to run.
    ours: dict[int, int] = {}
    fresh, lately = count(), deque[list[int]](maxlen=MEMORY + 1)
    for index, detections in enumerate(frames):
        recent.append(detections)
        try:
            (linker.next_level if index else linker.init_level)(detections.points, index)
        except trackpy.SubnetOversizeException:
            raise InputError(
                f"{label}: at frame {index}, too many particles lie within the search range of "
                f"{search_range:.3g} px to tell which is which. Lower --search-range, or use "
                "--method flow."
            ) from None
        lately.append(linker.particle_ids)
        ours |= {theirs: next(fresh) for theirs in lately[-1] if theirs not in ours}
        ours = {theirs: ours[theirs] for seen in lately for theirs in seen}
        yield detections, np.array([ours[theirs] for theirs in lately[-1]], np.int64)
