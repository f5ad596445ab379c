"""Steps in time, with error control, all in compiled code.

A step that stability allows is Shu and Osher's of third order. A longer one is a Runge-Kutta-
Chebyshev step of second order (Sommeijer, Shampine and Verwer 1997), whose stages grow only as the
root of the stiffness. Both are sums of rates, so they conserve whatever the fluxes do.
"""

import math
from typing import NamedTuple

import numpy as np

from hydrodask.simulation.volumes.ghosts import Ghosts
from hydrodask.simulation.volumes.machine import (
    ORIGIN,
    TIME,
    Code,
    execute,
    inner_kernel,
    kernel,
    load,
)
from hydrodask.simulation.volumes.positivity import restore
from hydrodask.simulation.volumes.pressure import Pressure, project

RUNNING, ARRIVED, DIVERGED = range(3)
# What a call of `advance` hands to the next. WORK counts in steps of three stages.
NOW, STEP, WORK, STOP, RADIUS, RINGS, AGE, OVERDRAWN, PROGRESS_SIZE = range(9)
_ZERO, _RATE, _NEXT_RATE, _CHANGE, _OLDER, _NEXT, PROBE, WORK_ROWS = range(8)

# Step times spectral radius, up to which the short step is stable for waves and for decay.
_WAVE_LIMIT, _DECAY_LIMIT = 1.7, 2.4
# With this damping, s stages are stable up to _REACH (s² - 1), in a strip wide enough for drift.
_DAMPING, _REACH, _MOST_STAGES = 2.0, 0.53, 600
# Cells that a wave may cross in a step, on each axis. Beyond 1/2 the limiter no longer holds.
_COURANT = 0.5
# Within that bound a shock's error is the mesh's, so the step's may be this much over tolerance.
_SHOCK_ALLOWANCE = 100.0
# Step times spectral radius with noise. The fastest mode then has its variance within 2%.
_NOISY_LIMIT = 0.6
_STEPS_PER_RADIUS = 25


class BoundScheme(NamedTuple):
    """A scheme with the numbers and the buffers of one run.

    States are flat, (row, cell). The `driven` entries move at `slopes`, set for each stretch.
    """

    rates: Code
    forces: Code
    ghosts: Ghosts
    pressure: Pressure
    constants: np.ndarray
    registers: np.ndarray
    free: np.ndarray
    inside: np.ndarray
    strides: np.ndarray
    field_of_row: np.ndarray
    positive_rows: np.ndarray
    driven: np.ndarray
    slopes: np.ndarray
    first_white: int
    last_white: int


@inner_kernel
def _rate(
    bound: BoundScheme, state: np.ndarray, change: np.ndarray, time: float, out: np.ndarray
) -> float:
    """The rate at state + change. Returns the cells that the fastest wave crosses in unit time."""
    registers, free = bound.registers, bound.free
    bound.constants[TIME] = bound.constants[ORIGIN] + time
    load(state, change, bound.ghosts, registers)
    crossings = execute(bound.rates, bound.constants, registers, free)
    for row in range(bound.field_of_row.size):
        source, target = registers[state.size // free.size + row], out[row * free.size :]
        for i in range(free.size):
            target[i] = source[i] if free[i] else 0.0
    for k in range(bound.driven.size):
        out[bound.driven[k]] = bound.slopes[k]
    for offset in bound.pressure.offsets:
        project(bound.pressure, out[offset:], np.zeros(bound.pressure.diagonal.size))
    return crossings


@inner_kernel
def _mix(
    out: np.ndarray, a: float, u: np.ndarray, b: float, v: np.ndarray, c: float, w: np.ndarray,
    d: float, x: np.ndarray,
) -> None:  # fmt: skip
    for i in range(out.size):
        out[i] = a * u[i] + b * v[i] + c * w[i] + d * x[i]


@inner_kernel
def _dot(u: np.ndarray, v: np.ndarray) -> float:
    """BLAS would round differently with each number of threads."""
    total = 0.0
    for i in range(u.size):
        total += u[i] * v[i]
    return total


@inner_kernel
def _step(
    bound: BoundScheme, state: np.ndarray, work: np.ndarray, time: float, step: float, stages: int
) -> None:
    """Fill the row _CHANGE from the row _RATE. No `stages` means the short step."""
    zero, first, rate = work[_ZERO], work[_RATE], work[_NEXT_RATE]
    change, older, newer = work[_CHANGE], work[_OLDER], work[_NEXT]
    if stages == 0:
        _mix(older, step, first, 0.0, zero, 0.0, zero, 0.0, zero)
        _rate(bound, state, older, time + step, rate)
        _mix(newer, 0.25, older, 0.25 * step, rate, 0.0, zero, 0.0, zero)
        _rate(bound, state, newer, time + step / 2, rate)
        _mix(change, 2 / 3, newer, 2 / 3 * step, rate, 0.0, zero, 0.0, zero)
        return
    # Chebyshev's polynomials, with their first and second derivatives, at `centre`.
    centre, values = 1 + _DAMPING / stages**2, np.zeros((stages + 1, 3))
    values[0, 0], values[1, 0], values[1, 1] = 1.0, centre, 1.0
    weights = np.empty(stages + 1)
    for j in range(2, stages + 1):
        for k in range(3):
            lower = 2 * k * values[j - 1, k - 1]
            values[j, k] = 2 * centre * values[j - 1, k] - values[j - 2, k] + lower
        weights[j] = values[j, 2] / values[j, 1] ** 2
    weights[0] = weights[1] = weights[2]
    scale = step * values[stages, 1] / values[stages, 2]
    # Three rows take turns, so that the last stage lands in _CHANGE.
    _mix(
        work[_CHANGE + (stages - 1) % 3], weights[1] * scale, first, 0.0, zero, 0.0, zero, 0.0, zero
    )
    for j in range(2, stages + 1):
        last = work[_CHANGE + (stages - j + 1) % 3]
        before = work[_CHANGE + (stages - j + 2) % 3] if j > 2 else zero
        _rate(bound, state, last, time + scale * weights[j - 1] * values[j - 1, 1], rate)
        ratio = 2 * weights[j] / weights[j - 1]
        back = -(1 - weights[j - 1] * values[j - 1, 0]) * ratio * scale
        _mix(
            work[_CHANGE + (stages - j) % 3], ratio * centre, last, -weights[j] / weights[j - 2],
            before, ratio * scale, rate, back, first,
        )  # fmt: skip


@inner_kernel
def _sizes(bound: BoundScheme, values: np.ndarray, mean_share: float) -> np.ndarray:
    """The rms of each evolved field's variation, plus a share of its mean."""
    inside = bound.inside
    squares = np.zeros(bound.field_of_row[-1] + 1)
    for row in range(bound.field_of_row.size):
        cells, count, total, square = values[row * inside.size :], 0, 0.0, 0.0
        for i in range(inside.size):
            if inside[i]:
                count, total, square = count + 1, total + cells[i], square + cells[i] ** 2
        variance = square / count - (1 - mean_share**2) * (total / count) ** 2
        squares[bound.field_of_row[row]] += variance
    for field in range(squares.size):
        squares[field] = math.sqrt(abs(squares[field]))
    return squares


@inner_kernel
def _radius(
    bound: BoundScheme, state: np.ndarray, work: np.ndarray, time: float, rounds: int
) -> tuple[float, bool]:
    """The Jacobian's spectral radius by the power method, and whether that mode oscillates."""
    free, probe, change, rate = bound.free, work[PROBE], work[_CHANGE], work[_NEXT_RATE]
    sizes = _sizes(bound, state, 1.0)
    largest, radius, rings = max(sizes), 0.0, False
    # The last probe is the best guess. The admixture finds modes that have since become faster.
    length = math.sqrt(_dot(probe, probe))
    for i in range(bound.field_of_row.size * free.size):
        admixture = ((i * i * 0.6180339887498949) % 1.0 - 0.5) / math.sqrt(free.size)
        probe[i] = (probe[i] / length if length > 0 else 0.0) + 0.1 * admixture * free[
            i % free.size
        ]
    for _ in range(rounds):
        _mix(work[_OLDER], 1.0, probe, 0.0, probe, 0.0, probe, 0.0, probe)
        growth = 1.0
        for _ in range(2):
            length = math.sqrt(_dot(probe, probe))
            if not 0 < length < math.inf:
                probe[:] = 0.0
                return radius, rings
            change[:] = 0.0
            for sweep in range(2):
                for row in range(bound.field_of_row.size):
                    size = sizes[bound.field_of_row[row]]
                    nudge = 1e-6 * (size if size > 0 else largest if largest > 0 else 1.0)
                    for i in range(row * free.size, (row + 1) * free.size):
                        if sweep == 0:
                            change[i] = nudge * probe[i] / length
                        else:
                            probe[i] = (rate[i] - work[_RATE, i]) / nudge
                if sweep == 0:
                    _rate(bound, state, change, time, rate)
            growth *= math.sqrt(_dot(probe, probe))
        lengths = math.sqrt(_dot(probe, probe) * _dot(work[_OLDER], work[_OLDER]))
        radius, rings = 1.2 * math.sqrt(growth), _dot(probe, work[_OLDER]) < 0.5 * lengths
    return radius, rings


@inner_kernel
def _draw(
    bound: BoundScheme,
    state: np.ndarray,
    zero: np.ndarray,
    step: float,
    random: np.random.Generator,
) -> None:
    """Random forces that hold for one step, with their amplitudes taken at its start."""
    for row in range(bound.first_white, bound.last_white):
        for i in range(bound.free.size):
            bound.registers[row, i] = random.standard_normal() / math.sqrt(step)
    load(state, zero, bound.ghosts, bound.registers)
    execute(bound.forces, bound.constants, bound.registers, bound.free)


@kernel
def advance(
    bound: BoundScheme, state: np.ndarray, work: np.ndarray, progress: np.ndarray,
    stops: np.ndarray, targets: np.ndarray, frames: np.ndarray, limits: np.ndarray,
    random: np.random.Generator,
) -> int:  # fmt: skip
    """Fill `frames` at the `stops`, at which the driven entries reach their `targets`.

    `limits` are the tolerance, the longest step, the shortest, the size at which a field has blown
    up, and the work after which to return RUNNING.
    """
    tolerance, longest, shortest, ceiling, budget = (
        limits[0],
        limits[1],
        limits[2],
        limits[3],
        limits[4],
    )
    zero, rate, next_rate, following = work[_ZERO], work[_RATE], work[_NEXT_RATE], work[_NEXT]
    noisy, steered, crossings = bound.last_white > bound.first_white, False, 0.0
    sizes = _sizes(bound, state, 0.01)
    while progress[STOP] < stops.size:
        if progress[WORK] >= budget:
            return RUNNING
        time, stop = progress[NOW], int(progress[STOP])
        left = stops[stop] - time
        if not steered:
            for k in range(bound.driven.size):
                bound.slopes[k] = (targets[stop, k] - state[bound.driven[k]]) / left
            crossings, steered = _rate(bound, state, zero, time, rate), True
        if progress[AGE] >= _STEPS_PER_RADIUS:
            radius, rings = _radius(bound, state, work, time, 2 if progress[WORK] else 5)
            progress[RADIUS], progress[RINGS], progress[AGE] = radius, rings, 0.0
        radius, rings = progress[RADIUS], progress[RINGS] > 0
        if not progress[WORK]:
            progress[STEP] = _DECAY_LIMIT / radius
        stable = _WAVE_LIMIT if rings else _REACH * _MOST_STAGES**2
        courant = _COURANT / (crossings * bound.strides.size)
        step = min(progress[STEP], longest, courant, (_NOISY_LIMIT if noisy else stable) / radius)
        if not step > shortest:
            return DIVERGED
        count = max(math.ceil(left / step * (1 - 1e-9)), 1)
        step = left / count
        stages = (
            0 if step * radius <= _DECAY_LIMIT else math.ceil((1 + step * radius / _REACH) ** 0.5)
        )
        if noisy:
            _draw(bound, state, zero, step, random)
            _rate(bound, state, zero, time, rate)
        _step(bound, state, work, time, step, stages)
        _mix(following, 1.0, state, 1.0, work[_CHANGE], 0.0, zero, 0.0, zero)
        moved = restore(following, bound.positive_rows, bound.free, bound.strides)
        next_crossings = _rate(bound, following, zero, time + step, next_rate)
        progress[WORK] += max(stages / 3, 1.0)
        progress[AGE] += 1
        next_sizes, ratio = _sizes(bound, following, 0.01), 0.0
        # What the trapezoidal rule leaves of the change estimates the step's error.
        _mix(work[_OLDER], -0.8, work[_CHANGE], 0.4 * step, rate, 0.4 * step, next_rate, 0.0, zero)
        errors = _sizes(bound, work[_OLDER], 1.0)
        for field in range(errors.size):
            size = max(sizes[field], next_sizes[field], 1e-9 * max(next_sizes), 1e-300)
            ratio = max(ratio, errors[field] / size / tolerance)
            ratio = ratio if math.isfinite(errors[field] + next_sizes[field]) else math.inf
        if noisy and ratio == math.inf:
            return DIVERGED
        if not noisy:
            growth = 0.8 * max(ratio, 1e-9) ** (-1 / 3)
            if crossings > 0 and stages == 0:
                growth = max(growth, min(growth * _SHOCK_ALLOWANCE ** (1 / 3), courant / step))
                ratio /= _SHOCK_ALLOWANCE
            progress[STEP] = step * min(max(growth, 0.1), 5.0 if count > 1 else 50.0)
            if ratio > 1:
                progress[AGE] += _STEPS_PER_RADIUS // 2 * (progress[AGE] > 1)
                continue
        if max(next_sizes) > ceiling:
            return DIVERGED
        for i in range(state.size):
            state[i], rate[i] = following[i], next_rate[i]
        sizes, crossings = next_sizes, next_crossings
        progress[OVERDRAWN] += moved
        progress[NOW] = stops[stop] if count == 1 else time + step
        if count == 1:
            for i in range(state.size):
                frames[stop, i] = state[i]
            progress[STOP] += 1
            steered = bound.driven.size == 0
    return ARRIVED
