"""One pass over the tracks: a task for each piece, and a tree that adds up their sums."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from hydrodask.parallel import reduce_tasks
from hydrodask.regression.forms.tracks.curves import Probe
from hydrodask.regression.forms.tracks.effects import Channel, Effect
from hydrodask.regression.forms.tracks.library import widened
from hydrodask.regression.forms.tracks.memory import state_memory, step_memory
from hydrodask.regression.forms.tracks.moments import Moments
from hydrodask.regression.forms.tracks.pieces import GROUPS, Piece
from hydrodask.regression.forms.tracks.rows import Rates, Rows, average, rows_of
from hydrodask.regression.forms.tracks.tally import Tally
from hydrodask.regression.forms.tracks.tracks import Record, Tracks


@dataclass(frozen=True)
class Plan:
    """What to sum. `law` is what is known already.

    `thorough` adds what the systematic errors need: a rougher rule in time, and instruments for
    long waves. With `memory`, what the law leaves over is compared from step to step.
    """

    record: Record
    library: Mapping[Channel, Sequence[Effect]]
    law: Mapping[Channel, Rates] = field(default_factory=dict)
    thorough: bool = False
    memory: bool = False
    probes: Sequence[Probe] = ()


def measure(stage: str, pieces: Sequence[Piece], plan: Plan) -> dict[tuple[Any, bool], Any]:
    """Sums by subject, and by whether they were held out.

    A subject is a channel, a probe, or ("steps" | "state", species) for the memory.
    """
    return reduce_tasks(stage, _measure_piece, pieces, _added, plan)


def pooled(sums: Mapping[tuple[Any, bool], Any], subject: Any) -> Any:
    """Fitted and held-out data together."""
    first, *rest = (sums[subject, part] for part in (False, True) if (subject, part) in sums)
    return sum(rest, first)


def _added(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    return first | {
        key: first[key] + sums if key in first else sums for key, sums in second.items()
    }


def _measure_piece(piece: Piece, plan: Plan) -> dict[tuple[Any, bool], Any]:
    tracks = Tracks(piece, plan.record)
    sums: dict[Any, Any] = {}
    for channel, effects in plan.library.items():
        wide = [widened(effect) for effect in effects] if plan.thorough else []
        size = len(effects)
        tally = Tally.blank(size + len(wide), 3 * size + 2 if plan.thorough else 2 * size + 1)
        for rows in rows_of(tracks, channel, _step_law(plan, channel.species)) if size else ():
            _include(rows, effects, wide, tally)
        sums[channel] = Moments(tuple(effects), tally)
    for probe in plan.probes:
        batches = rows_of(tracks, probe.channel, _step_law(plan, probe.channel.species))
        sums[probe] = probe.measure(batches, plan.law[probe.channel])
    for species in range(len(plan.record.species)) if plan.memory else ():
        sums["steps", species] = step_memory(tracks, species, _step_law(plan, species))
        if (channel := Channel(plan.record.turning, species)) in plan.law:
            sums["state", species] = state_memory(tracks, channel, plan.law[channel])
    return {(subject, piece.held_out): each for subject, each in sums.items()}


def _step_law(plan: Plan, species: int) -> Rates:
    return plan.law.get(Channel("step", species), {})


def _include(rows: Rows, effects: Sequence[Effect], wide: Sequence[Effect], tally: Tally) -> None:
    """Add the products of instruments and columns, in the order that `Moments` describes."""
    size, (components, count) = len(effects), rows.target.shape
    left = np.empty((components, tally.sums.shape[1], count))
    right = np.empty((components, tally.sums.shape[2], count))
    for place, effect in enumerate([*effects, *wide]):
        left[:, place] = rows.anchor.value(effect)
    right[:, size] = rows.target
    right[:, size + 1 : 2 * size + 1] = left[:, :size]
    for place, effect in enumerate(effects):
        values = [point.value(effect) for point in rows.points]
        right[:, place] = average(values, rows.weights)
        if wide:
            right[:, 2 * size + 1 + place] = average(values, rows.rough_weights)
    if wide:
        right[:, -1] = rows.rough_target
    cell = rows.block * GROUPS + rows.group
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(cell)) + 1, count]):
        products = left[..., start:stop] @ right[..., start:stop].transpose(0, 2, 1)
        block, group = divmod(int(cell[start]), GROUPS)
        tally.include(block, group, products.sum(axis=0), stop - start)
