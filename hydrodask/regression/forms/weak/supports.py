"""The test functions of a run: how wide they are, why, and which task takes which."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hydrodask.errors import InputError
from hydrodask.fields.derivatives import Component
from hydrodask.fields.smoothing import typical_step, unbroken_stretches
from hydrodask.regression.auto_settings import FEWEST_WEAK_FRAMES, Remarks
from hydrodask.regression.forms.weak.integrands import Integrands
from hydrodask.regression.forms.weak.spectrum import Band, Content, measure_content
from hydrodask.regression.forms.weak.splines import Splines, place_knots
from hydrodask.regression.plan import Run, window_frames

# Test functions that are whitened together, along time and along each axis of space.
PATCH = {1: (12, 96), 2: (7, 12), 3: (4, 6)}
# Knots lie no closer than the shortest wave on the grid, and no wider than leaves rows to compare.
_NODES_PER_INTERVAL = 2
_FEWEST_INTERVALS = 8
_MOST_INTERVALS = 512
_SEGMENT_FRAMES = 1024
_TASK_FRAMES = 256


@dataclass(frozen=True, eq=False)
class Supports:
    """A run with its noise, and the spacing of knots along time and then each axis of space."""

    run: Run
    noise: dict[Component, float]
    spacings: tuple[float, ...]
    space: tuple[Splines, ...]

    @property
    def segments(self) -> list[tuple[int, int]]:
        """Frame ranges that share at most an end. No test function reaches out of its own."""
        time = self.run.store.time
        inside = np.flatnonzero((self.run.span[0] <= time) & (time <= self.run.span[1]))
        longest = (PATCH[len(self.space)][0] - 1) * self.spacings[0]
        segments: list[tuple[int, int]] = []
        for start, stop in unbroken_stretches(time, FEWEST_WEAK_FRAMES):
            first, last = max(start, int(inside[0])), min(stop - 1, int(inside[-1]))
            if last - first + 1 >= FEWEST_WEAK_FRAMES:
                count = max(
                    math.ceil((time[last] - time[first]) / longest - 1e-9),
                    math.ceil((last - first) / window_frames(self.run.store, _SEGMENT_FRAMES)),
                )
                count = min(count, (last - first) // (FEWEST_WEAK_FRAMES - 1))
                cuts = first + np.arange(count + 1) * (last - first) // count
                segments += [(a, b + 1) for a, b in pairwise(cuts.tolist())]
        return segments

    @property
    def tasks(self) -> list[list[tuple[int, int]]]:
        """Neighbouring segments that are read together."""
        most = window_frames(self.run.store, _TASK_FRAMES)
        tasks: list[list[tuple[int, int]]] = [[]]
        for segment in self.segments:
            if tasks[-1] and segment[1] - tasks[-1][0][0] > most:
                tasks.append([])
            tasks[-1].append(segment)
        return tasks

    def in_time(self, time: np.ndarray) -> Splines:
        """The test functions on a segment, given the times of its frames."""
        return Splines.within(time, place_knots(time, time[0], time[-1], self.spacings[0]), 1)


def choose_supports(
    runs: Sequence[Run], integrands: Integrands, remarks: Remarks, *, keep_cutoff: bool
) -> list[Supports]:
    """Knots lie half a period apart at the end of the signal's band; in time, of the cut-off."""
    contents = [measure_content(run) for run in runs]
    band = sorted((each.bands[0] for each in contents), key=lambda each: each.limit)[len(runs) // 2]
    band = Band(runs[0].cutoff, "that is half a period of the cut-off") if keep_cutoff else band
    chosen = []
    for number, (run, content) in enumerate(zip(runs, contents, strict=True), start=1):
        supports, notes = _supports(
            run, replace(content, bands=(band, *content.bands[1:])), integrands, keep_cutoff
        )
        chosen.append(supports)
        remarks.notes += [f"Run {number}: " * (len(runs) > 1) + note for note in notes]
    return chosen


def _supports(
    run: Run, content: Content, integrands: Integrands, keep_cutoff: bool
) -> tuple[Supports, list[str]]:
    store, domain = run.store, run.store.domain
    duration, step = run.span[1] - run.span[0], typical_step(store.time)
    widest = min(
        duration / (1 if keep_cutoff else _FEWEST_INTERVALS),
        step * window_frames(store, _SEGMENT_FRAMES),
    )
    spacing, reason = _spacing(content.bands[0], _NODES_PER_INTERVAL * step, widest)
    spacings, space, parts = [spacing], [], [f"4 × {spacing:.3g} in time, because {reason}"]
    for axis, nodes in enumerate(store.nodes):
        order, periodic = (
            max(integrands.highest_order(axis), 1),
            domain.periodic[axis],
        )
        lower, upper = run.interior[axis] if "sigma" in store.attrs else domain.bounds[axis]
        lower, upper = max(lower, nodes[0]), min(upper, nodes[-1])
        if periodic:
            lower, upper = nodes[0], nodes[0] + domain.lengths[axis]
        length = upper - lower
        finest = max(
            _NODES_PER_INTERVAL * domain.lengths[axis] / len(nodes), length / _MOST_INTERVALS
        )
        spacing, reason = _spacing(content.bands[axis + 1], finest, length / _FEWEST_INTERVALS)
        if len(nodes) < _NODES_PER_INTERVAL * max(order, 2):
            raise _too_few(domain.axes[axis], len(nodes), order)
        if periodic:
            knots = np.linspace(lower, upper, round(length / spacing) + 1)
            space.append(Splines.around(nodes, knots, order))
        else:
            knots = place_knots(nodes, lower, upper, spacing)
            if len(knots) < order:
                raise _too_few(domain.axes[axis], len(nodes), order)
            space.append(Splines.within(nodes, knots, order))
        spacings.append(spacing)
        parts.append(f"{order + 3} × {spacing:.3g} along {domain.axes[axis]}, because {reason}")
    notes = [
        f"Chose test functions that span {'; '.join(parts)}. Their knots in time are π / cut-off "
        "apart: set it with --cutoff."
    ]
    if content.noise:
        levels: dict[str, float] = {}
        for (name, _), level in content.noise.items():
            levels[name] = max(levels.get(name, 0.0), level)
        listed = ", ".join(f"{level:.3g} in {name}" for name, level in levels.items())
        notes.append(
            f"Measured white noise with a standard deviation of {listed}, and removed the bias "
            "that it gives products and least squares."
        )
    cutoff = run.cutoff if keep_cutoff else math.pi / spacings[0]
    wavenumbers = tuple(math.pi / spacing for spacing in spacings[1:])
    run = replace(run, cutoff=cutoff, wavenumbers=wavenumbers)
    return Supports(run, content.noise, tuple(spacings), tuple(space)), notes


def _spacing(band: Band, finest: float, widest: float) -> tuple[float, str]:
    wanted = math.pi / band.limit if band.limit else math.inf
    if min(wanted, widest) < finest:
        return finest, "the sampling allows no less"
    return (wanted, band.reason) if wanted <= widest else (widest, "wider ones would be too few")


def _too_few(axis: str, nodes: int, order: int) -> InputError:
    return InputError(
        f"The fields have {nodes} nodes along {axis}, too few for test functions that take "
        f"{order} derivatives. Use a finer grid, or a library with fewer derivatives."
    )
