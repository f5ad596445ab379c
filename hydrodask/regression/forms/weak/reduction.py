"""Runs to the moments of the weak form, a bounded window of frames per task."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import cholesky, helmert, solve_triangular

from hydrodask.fields.derivatives import Frames, read_frames
from hydrodask.parallel import reduce_tasks
from hydrodask.regression.block_sums import BlockSums
from hydrodask.regression.fit import Problem
from hydrodask.regression.forms.weak.integrands import Integrands
from hydrodask.regression.forms.weak.rows import Integrator, Segment
from hydrodask.regression.forms.weak.supports import Supports
from hydrodask.regression.forms.weak.whitening import Covariance, Residual, patches
from hydrodask.regression.moments import RANDOM_GROUPS, BlockLayout, Moments, residual_power

_PILOT_TASKS = 3
# Replicas measure what noise does to the moments. A large record averages over few.
_REPLICAS = (3, 16)
_REPLICATED_POINTS = 2**21
# Residuals up to this many times those of the noise are taken for noise.
_ALL_NOISE = 1.2
# At least this share of the residuals is not, which keeps their covariance invertible.
_LEAST_FORCING = 1e-4


@dataclass(frozen=True)
class _Task:
    run: int
    segments: Sequence[tuple[int, int]]


@dataclass(frozen=True, eq=False)
class _Plan:
    """Without `residuals` the rows are left as they are, for a pilot fit."""

    integrators: Sequence[Integrator]
    layouts: Sequence[BlockLayout]
    replicas: int
    shuffle_seed: int | None
    residuals: Mapping[str, Residual] | None = None


@dataclass(frozen=True, eq=False)
class _Sums:
    """Per block: the moments of the data, those of their noise, the rows, and their summed mass."""

    gram: np.ndarray
    noise: np.ndarray
    rows: np.ndarray
    mass: np.ndarray


def weak_moments(
    runs: Sequence[Supports],
    integrands: Integrands,
    *,
    time_blocks: int,
    shuffle_seed: int | None = None,
) -> tuple[dict[str, Moments], dict[str, np.ndarray]]:
    """Each equation's moments and, if the fields have white noise, what it is expected to add."""
    tasks = [_Task(index, each) for index, run in enumerate(runs) for each in run.tasks]
    layouts = tuple(
        BlockLayout(1, (RANDOM_GROUPS,))
        if shuffle_seed is not None
        else each.run.layout(math.ceil(np.ptp(each.run.span) / each.spacings[0]), time_blocks)
        for each in runs
    )
    points = sum(
        (stop - start) * math.prod(len(axis.nodes) for axis in runs[task.run].space)
        for task in tasks
        for start, stop in task.segments
    )
    noisy = any(run.noise for run in runs)
    replicas = int(np.clip(_REPLICATED_POINTS // points, *_REPLICAS)) if noisy else 0
    shared = [Integrator.of(run, integrands) for run in runs], layouts, replicas, shuffle_seed
    # This keeps a whitened row about as large as a value of the terms.
    volume = math.prod(runs[0].spacings)
    residuals = {field: Residual(np.zeros(0), 0.0, volume) for field in integrands.mixing}
    if noisy:
        chosen = np.unique(np.linspace(0, len(tasks) - 1, _PILOT_TASKS).round().astype(int))
        pilot = _gather("fit a pilot", [tasks[i] for i in chosen], _Plan(*shared))
        for field, sums in pilot.items():
            residuals[field] = _residual(sums, layouts, volume) or residuals[field]
    found = _gather("integrate terms", tasks, _Plan(*shared, residuals))
    moments = {field: Moments(sums.gram, sums.rows, layouts) for field, sums in found.items()}
    return moments, {field: sums.noise for field, sums in found.items() if sums.noise.any()}


def _residual(sums: _Sums, layouts: tuple[BlockLayout, ...], volume: float) -> Residual | None:
    if (sums.rows > 0).sum() < 2 or not sums.noise.any():
        return None
    problem = Problem(Moments(sums.gram, sums.rows, layouts), noise=sums.noise)
    fit = problem.fit(problem.best_subset([]))
    coefficients = np.zeros(sums.gram.shape[1] - 1)
    coefficients[list(fit.support)] = fit.coefficients
    power, noise = (
        residual_power(each.sum(axis=0), coefficients) for each in (sums.gram, sums.noise)
    )
    if not power > 0:
        return None
    forcing = max(1 - _ALL_NOISE * noise / power, _LEAST_FORCING)
    return Residual(coefficients, volume * sums.mass.sum() / power, volume * forcing)


def _gather(stage: str, tasks: Sequence[_Task], plan: _Plan) -> dict[str, _Sums]:
    total = reduce_tasks(stage, _block_sums, tasks, BlockSums.__add__, plan)
    arrays = total.spanning(0, sum(layout.size for layout in plan.layouts)).arrays
    return {
        field: _Sums(*(arrays[field, name] for name in vars(sums)))
        for field, sums in _zeros(plan, 0).items()
    }


def _block_sums(task: _Task, plan: _Plan) -> BlockSums:
    first, found = _reduce(task, plan)
    arrays = {(f, name): part for f, sums in found.items() for name, part in vars(sums).items()}
    return BlockSums(sum(layout.size for layout in plan.layouts[: task.run]) + int(first), arrays)


def _zeros(plan: _Plan, blocks: int) -> dict[str, _Sums]:
    return {
        field: _Sums(*np.zeros((2, blocks, *mixing.shape[2:] * 2)), *np.zeros((2, blocks)))
        for field, mixing in plan.integrators[0].integrands.mixing.items()
    }


def _reduce(task: _Task, plan: _Plan) -> tuple[int, dict[str, _Sums]]:
    """The first block that these segments touch, and the sums from there on."""
    integrator, layout = plan.integrators[task.run], plan.layouts[task.run]
    run, tiles = integrator.supports.run, math.prod(layout.tiles)
    ends = run.store.time[[task.segments[0][0], task.segments[-1][1] - 1]]
    first, last = _bins(ends, run.span, layout.times) * tiles
    sums = _zeros(plan, last + tiles - first)
    for start, segment in _read(task, integrator):
        usable = segment.usable()
        if not usable.any():
            continue
        random = np.random.default_rng([plan.shuffle_seed or 0, task.run, start])
        blocks = (
            _blocks(segment, layout)
            if plan.shuffle_seed is None
            else random.integers(tiles, size=usable.shape)
        )
        integrals = segment.integrals()[None]
        if integrator.supports.noise:
            drawn = np.array([segment.replica(random).integrals() for _ in range(plan.replicas)])
            # Contrasts among replicas hold their noise alone; these are scaled to average it.
            contrasts = helmert(plan.replicas) / math.sqrt(plan.replicas - 1)
            integrals = np.concatenate([integrals, np.tensordot(contrasts, drawn, 1)])
        for field, own in sums.items():
            _add_rows(own, segment, field, integrals, np.where(usable, blocks - first, -1), plan)
    return int(first), sums


def _read(task: _Task, integrator: Integrator) -> Iterator[tuple[int, Segment]]:
    supports, first = integrator.supports, task.segments[0][0]
    store = supports.run.store
    whole = read_frames(store, first, task.segments[-1][1], supports.run.names)
    for start, stop in task.segments:
        own = slice(start - first, stop - first)
        values = {key: array[own] for key, array in whole.values.items()}
        frames = Frames(
            values, None if whole.masked is None else whole.masked[own], whole.quotients
        )
        splines = supports.in_time(store.time[start:stop]), *supports.space
        yield start, Segment(integrator, frames, splines)


def _add_rows(
    sums: _Sums,
    segment: Segment,
    field: str,
    integrals: np.ndarray,
    blocks: np.ndarray,
    plan: _Plan,
) -> None:
    """`integrals` has the data's and then the replicas'. A block of -1 marks a row not to use."""
    mixing = segment.integrator.integrands.mixing[field]
    mass = reduce(np.multiply.outer, [np.diag(each.mass) for each in segment.splines])
    for place in range(mixing.shape[1]):
        columns = np.moveaxis(np.tensordot(integrals, mixing[:, place], (1, 0)), 0, -2)
        covariance = plan.residuals and Covariance(segment, field, place, plan.residuals[field])
        for patch in patches(segment.splines):
            box = np.ix_(*patch)
            kept = blocks[box] >= 0
            if not kept.any():
                continue
            rows, labels = columns[box][kept], blocks[box][kept]
            if covariance:
                matrix = covariance.of(patch)
                matrix = matrix if kept.all() else matrix[np.ix_(kept.ravel(), kept.ravel())]
                factor = cholesky(matrix, lower=True, check_finite=False)
                flat = rows.reshape(len(rows), -1)
                rows = solve_triangular(factor, flat, lower=True, check_finite=False).reshape(
                    rows.shape
                )
            np.add.at(sums.rows, labels, 1)
            np.add.at(sums.mass, labels, mass[box][kept])
            for block in np.unique(labels):
                own = rows[labels == block]
                data, noise = own[:, 0], own[:, 1:].reshape(-1, own.shape[2])
                sums.gram[block] += data.T @ data
                sums.noise[block] += noise.T @ noise


def _blocks(segment: Segment, layout: BlockLayout) -> np.ndarray:
    """The block in which each test function has its centre."""
    ranges = [
        segment.integrator.supports.run.span,
        *((each.knots[0], each.knots[-1]) for each in segment.splines[1:]),
    ]
    counts = (layout.times, *layout.tiles)
    bins = [
        _bins(each.centres, ends, count)
        for each, ends, count in zip(segment.splines, ranges, counts, strict=True)
    ]
    return np.ravel_multi_index(np.ix_(*bins), counts)


def _bins(places: np.ndarray, ends: Sequence[float], count: int) -> np.ndarray:
    shares = (places - ends[0]) / (ends[1] - ends[0])
    return np.clip((shares * count + 1e-9).astype(int), 0, count - 1)
