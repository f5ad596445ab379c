"""The steps of each run: which are fitted or held out, and how they fall into blocks and tasks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from hydrodask.estimates.frames import Frames
from hydrodask.estimates.split import Split, Stretch
from hydrodask.regression.forms.increments.survey import pooled

# A step spans this many frames, which Simpson's and Numerov's rules need.
STEP_FRAMES = 3
# Enough for a jackknife, and for errors of errors of 13%.
_BLOCKS = 32
# With fewer blocks than this in a part, their scatter says nothing of the noise.
FEWEST_BLOCKS = 4
# Neighbouring steps share a frame. In shorter blocks that would make errors too small.
_FEWEST_STEPS = 5
# Across a gap this many times the usual interval, no quadrature holds.
_LONGEST_GAP = 3.0
_TASK_NODE_FRAMES = 2**20
_TASK_STEPS = (8, 48)


class Part(IntEnum):
    """A step between the two parts serves only the final fit."""

    FIT = 0
    TEST = 1
    BETWEEN = 2


@dataclass(frozen=True)
class Task:
    """Steps that begin at the pooled frames `starts` of a run, each with its block."""

    run: int
    starts: np.ndarray
    blocks: np.ndarray


@dataclass(frozen=True)
class Plan:
    """`past` frames before a step are its instruments. `parts` gives the `Part` of each block."""

    tasks: tuple[Task, ...]
    parts: np.ndarray
    past: int
    share: float

    def has(self, part: Part) -> bool:
        """Whether the part holds enough steps to be used."""
        return bool(np.sum(self.parts == part) >= FEWEST_BLOCKS)


def plan_steps(
    runs: Sequence[Frames], split: Split, pool: int, past: int, node_frames: float
) -> Plan:
    """If the record holds more than `node_frames`, tasks that are evenly spread over it."""
    listed = [_steps(index, run, split, pool, past) for index, run in enumerate(runs)]
    total = sum(len(starts) for starts, _ in listed)
    nodes = max(math.prod(map(len, run.nodes)) for run in runs) * pool
    share = min(1.0, max(node_frames / nodes, _BLOCKS * _FEWEST_STEPS / 2) / max(total, 1))
    length = int(np.clip(_TASK_NODE_FRAMES // nodes, *_TASK_STEPS))
    if share < 1:
        length = int(np.clip(share * total // _BLOCKS, _TASK_STEPS[0], length))
    pieces = [
        (run, starts[each], parts[each])
        for run, (starts, parts) in enumerate(listed)
        for unbroken in np.split(np.arange(len(starts)), np.flatnonzero(np.diff(starts) > 1) + 1)
        if len(unbroken)
        for each in np.array_split(unbroken, math.ceil(len(unbroken) / length))
    ]
    kept = np.linspace(0, len(pieces) - 1, math.ceil(share * len(pieces))).round().astype(int)
    pieces = [pieces[index] for index in kept]
    parts = np.concatenate([each[2] for each in pieces] or [np.zeros(0, int)])
    blocks = np.zeros(len(parts), int)
    labels: list[Part] = []
    size = max(len(parts) / _BLOCKS, _FEWEST_STEPS)
    for part in Part:
        members = np.flatnonzero(parts == part)
        for block in np.array_split(members, max(FEWEST_BLOCKS, round(len(members) / size))):
            blocks[block] = len(labels)
            if len(block):
                labels.append(part)
    shares = np.split(blocks, np.cumsum([len(each[1]) for each in pieces])[:-1])
    tasks = (Task(run, starts, own) for (run, starts, _), own in zip(pieces, shares, strict=False))
    return Plan(tuple(tasks), np.array(labels, int), past, share)


def _steps(
    index: int, run: Frames, split: Split, pool: int, past: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first pooled frame of each usable step, and its part."""
    fit, test = (_members(part, index, len(run.time), pool) for part in (split.fit, split.test))
    used = _members(split.fit + split.test, index, len(run.time), pool)
    starts = np.arange(past, len(used) - STEP_FRAMES + 1)
    if not len(starts):
        return starts, starts
    spans = starts[:, None] + np.arange(-past, STEP_FRAMES)
    gaps = np.diff(pooled(run.time, pool)[spans])
    parts = np.full(len(starts), int(Part.BETWEEN))
    # A held-out step may have fitted frames as its past, since they are given and not predicted.
    parts[test[spans[:, past:]].all(axis=1)] = Part.TEST
    parts[fit[spans].all(axis=1)] = Part.FIT
    usable = used[spans].all(axis=1) & (gaps.max(axis=1) <= _LONGEST_GAP * gaps.min(axis=1))
    return starts[usable], parts[usable]


def _members(stretches: Sequence[Stretch], run: int, frames: int, pool: int) -> np.ndarray:
    member = np.zeros(frames)
    for each in stretches:
        if each.run == run:
            member[each.start : each.stop] = 1
    return np.asarray(pooled(member, pool) == 1)
