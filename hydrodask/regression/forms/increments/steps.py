"""The rows of the regression: each step beside its terms, and the step before it as instrument."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np

from hydrodask.estimates.frames import Arrays, Frames, ParticleFrames
from hydrodask.model.derived import Definition, ingredients, with_derived
from hydrodask.regression.forms.increments.columns import Columns, Law, replica_name
from hydrodask.regression.forms.increments.lattice import Lattice
from hydrodask.regression.forms.increments.plan import STEP_FRAMES, Task
from hydrodask.regression.forms.increments.reading import read_clip
from hydrodask.regression.forms.increments.survey import FEWEST_FRAMES, Survey, pooled, rough_part
from hydrodask.terms.space import Space


@dataclass(frozen=True)
class Setup:
    """All that a task needs. `delay` frames lie between a step and its instruments."""

    runs: tuple[Frames, ...]
    space: Space
    survey: Survey
    derived: Mapping[str, Definition] = field(default_factory=dict)
    delay: int = 0
    seed: int = 0

    def past(self, laws: Sequence[Law]) -> int:
        """How many frames before a step its instruments begin."""
        return self.delay + max(2, *(law.order + 1 for law in laws))


@dataclass(frozen=True)
class Step:
    """For each law, rows shaped (terms and then the target, components, waves).

    `rough` is what white noise of the frames' roughness would put into `now`. `course` is the law's
    field at `time`: the step's frames and the two before them.
    """

    index: int
    time: np.ndarray
    now: list[np.ndarray]
    before: list[np.ndarray]
    rough: list[np.ndarray]
    course: list[np.ndarray]
    frame: Arrays


class Steps:
    """The steps of one task. `places` holds each law's waves, by ascending wavenumber."""

    def __init__(
        self, task: Task, setup: Setup, laws: Sequence[Law], also: Sequence[str] = ()
    ) -> None:
        self.task, self.setup, self.laws = task, setup, laws
        self.frames, pool = setup.runs[task.run], setup.survey.pool
        self.past = setup.past(laws)
        self.first = int(task.starts[0]) - self.past
        self.span = self.first * pool, (int(task.starts[-1]) + STEP_FRAMES) * pool
        used = {name for law in laws for term in law.terms for name in term.fields}
        self.derived = setup.derived
        used.update(*map(ingredients, self.derived.values()), (law.field for law in laws), also)
        self.names = [name for name in self.frames.ranks if name in used]
        self.clip = read_clip(self.frames, *self.span, self.names)
        self.lattice = self.clip.lattice
        self.places = [_waves(self.lattice, setup.survey.fields[law.field].band) for law in laws]

    def __iter__(self) -> Iterator[Step]:
        values, counted = self._values()
        pool, laws = self.setup.survey.pool, self.laws
        columns = [
            Columns(law, self.setup.space, self.lattice, places, counted)
            for law, places in zip(laws, self.places, strict=True)
        ]
        times = pooled(self.frames.time[slice(*self.span)], pool)
        present = pooled(self.clip.present, pool) == 1
        recent: deque[list[np.ndarray]] = deque(maxlen=self.past + STEP_FRAMES)
        for last in range(len(times)):
            rows: list = [0.0] * len(laws)
            for index in range(last * pool, (last + 1) * pool):
                frame = {name: each[index] for name, each in values.items()}
                jets: dict = {}
                rows = [x + each(frame, jets) for x, each in zip(rows, columns, strict=True)]
            recent.append([each / pool for each in rows] if pool > 1 else rows)
            start = last + 1 - STEP_FRAMES
            if start < self.past or not present[start - self.past : last + 1].all():
                continue
            time = times[start - self.past : last + 1]
            parts = [
                self._rows(law, np.array([each[place] for each in recent]), time)
                for place, law in enumerate(laws)
            ]
            frame = {name: values[name][start * pool] for name in self.names}
            now, before, rough, course = map(list, zip(*parts, strict=True))
            yield Step(start - self.past, time[-FEWEST_FRAMES:], now, before, rough, course, frame)

    def _rows(self, law: Law, rows: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, ...]:
        earlier, last = slice(0, self.past - self.setup.delay), slice(-FEWEST_FRAMES, None)
        now, before = _weights(law, time[self.past :]), _weights(law, time[earlier])
        return (
            _combined(now, rows[self.past :]),
            _combined(before, rows[earlier]),
            rough_part(rows[last], time[last]) * np.linalg.norm(now, axis=1)[:, None, None],
            rows[last, -1],
        )

    def _values(self) -> tuple[Arrays, frozenset[str]]:
        """The fields that terms are made of, and those among them that have a replica."""
        values, lattice, frames = dict(self.clip.values), self.lattice, self.frames
        counted: frozenset[str] = frozenset()
        if isinstance(frames, ParticleFrames):
            replicas = frames.read_noise(*self.span, self.setup.seed)
            counted = frozenset(replicas) & frozenset(values)
            values |= {replica_name(name): np.nan_to_num(replicas[name]) for name in counted}
        elif frames.sigma is None:
            # Squared noise would bias the products. One filter for all keeps linear laws exact.
            white = max(self.setup.survey.fields[name].white for name in self.names)
            if white < lattice.wavenumber.max():
                values = {name: lattice.low_pass(each, white) for name, each in values.items()}
        if self.derived:
            known = lattice.valid & self.clip.present.reshape((-1,) + (1,) * len(lattice.shape))
            scalars = {
                n: np.where(known, values[n], np.nan) for n in self.names if not frames.ranks[n]
            }
            found = with_derived(
                self.derived, scalars, frames.nodes, frames.time[slice(*self.span)]
            )
            values |= {name: np.nan_to_num(found[name]) for name in self.derived}
        return values, counted


def _waves(lattice: Lattice, band: float) -> np.ndarray:
    """One of each pair of opposite waves, up to the band."""
    wavenumber = lattice.wavenumber.ravel()
    forward = np.ones(lattice.wavenumber.shape, bool)
    for k in lattice.waves:
        forward = np.where(k == 0, forward, k > 0)
    places = np.flatnonzero((wavenumber <= band) & forward.ravel())
    return places[np.argsort(wavenumber[places], kind="stable")]


def _weights(law: Law, time: np.ndarray) -> np.ndarray:
    """For each term and the target, a weight on each frame."""
    mean, rate, target = stencil(tuple(time - time[0]), law.order)
    return np.vstack([np.where(law.rates[:, None], rate, mean), target])


def _combined(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    flat = rows.reshape(*rows.shape[:2], -1).view(float)
    return np.einsum("tf,ftw->tw", weights, flat).view(complex).reshape(rows.shape[1:])


def stencil(time: tuple[float, ...], order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights on frames at these times: for the terms, for their first rate, and for the target.

    A divided difference is the mean of the derivative under a B-spline, whose moments are sums of
    monomials of its knots. Three even frames give Simpson's rule at order 1 and Numerov's at 2.
    """
    t, size = np.array(time) / time[-1], len(time)
    places = np.arange(size) if order == 2 else np.array([0, size - 1])
    knots = t[places]
    moments = np.array(
        [
            sum(map(math.prod, combinations_with_replacement(knots, power)))
            / math.comb(power + len(knots) - 1, power)
            for power in range(size)
        ]
    )
    powers = t ** np.arange(size)[:, None]
    mean = np.linalg.solve(powers, moments)
    rate = np.linalg.solve(powers, np.arange(size) * np.r_[0.0, moments[:-1]]) / time[-1]
    if not order:
        # A balance is tested on changes, in which a large mean cannot hide a misfit.
        return rate, rate, rate
    target = np.zeros(size)
    gaps = knots[:, None] - knots + np.eye(len(knots))
    target[places] = math.factorial(order) / gaps.prod(axis=1) / time[-1] ** order
    return mean, rate, target
