"""One compiled kernel that evaluates any model, from instructions on whole rows of cells."""

import math
from typing import Any, NamedTuple

import numpy as np

from hydrodask.compiling import njit
from hydrodask.simulation.volumes.ghosts import Ghosts

# NaN and infinity must survive, since they signal blow-up.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
kernel = njit(**_OPTIONS, no_cfunc_wrapper=True)
# For kernels that only others call. The wrappers for Python would double the time to compile.
inner_kernel = njit(**_OPTIONS, no_cfunc_wrapper=True, no_cpython_wrapper=True)

# An instruction is its operation, the register it writes, five that it reads, and three numbers.
REGISTERS, NUMBERS = 6, 3
(
    FILL, SCALE, ADD_SCALED, PRODUCT, ADD_PRODUCT, STENCIL, BOUNDED_STENCIL, RECONSTRUCT, GODUNOV,
    DISSIPATE, FIX, REPEAT, DIVERGENCE, BALANCE, FUNCTION,
) = range(15)  # fmt: skip
FUNCTIONS = (
    "+", "-", "/", "^", "min", "max", "atan2", "abs", "sign", "step", "sqrt", "exp", "log", "sin",
    "cos", "tan", "atan", "sinh", "cosh", "tanh",
)  # fmt: skip
# The first constants are the time, and the time from which a run counts its own.
TIME, ORIGIN = 0, 1
# A jump below this share of the values is rounding, and gives no speed.
_LEAST_JUMP = 1e-9


class Code(NamedTuple):
    """FIX and REPEAT act on a stretch of `faces`, with `fixed` values or those of `partners`."""

    instructions: np.ndarray
    faces: np.ndarray
    fixed: np.ndarray
    partners: np.ndarray


@kernel
def load(state: np.ndarray, change: np.ndarray, ghosts: Ghosts, registers: np.ndarray) -> None:
    """Put state + change, both flat, into the first registers, and fill their ghosts."""
    flat = registers.reshape(-1)
    for i in range(state.size):
        flat[i] = state[i] + change[i]
    targets, offsets, starts, sources, weights = ghosts
    for k in range(targets.size):
        total = offsets[k]
        for m in range(starts[k], starts[k + 1]):
            total += weights[m] * flat[sources[m]]
        flat[targets[k]] = total


@kernel
def execute(code: Code, constants: np.ndarray, registers: np.ndarray, free: np.ndarray) -> float:
    """Returns the number of cells that the fastest wave crosses in unit time."""
    instructions, faces, fixed, partners = code
    size, crossings = registers.shape[1], 0.0
    for line in range(len(instructions)):
        operation, out = instructions[line, 0], registers[instructions[line, 1]]
        a, b = registers[instructions[line, 2]], registers[instructions[line, 3]]
        first, second, third = instructions[line, 7], instructions[line, 8], instructions[line, 9]
        if operation <= ADD_PRODUCT:
            _multiply(operation, out, a, b, constants[first])
        elif operation == STENCIL:
            _stencil(out, a, constants[first : first + third], second)
        elif operation == BOUNDED_STENCIL:
            _bounded_stencil(out, a, constants[first : first + 6], second)
        elif operation == RECONSTRUCT:
            _reconstruct(out, a, second, first != 0, third != 0)
        elif operation == GODUNOV:
            lower, middle = registers[instructions[line, 4]], registers[instructions[line, 5]]
            upper = registers[instructions[line, 6]]
            speed = _godunov(out, a, b, lower, middle, upper, free, second)
            crossings = max(crossings, speed * constants[first])
        elif operation == DISSIPATE:
            speeds, speed = registers[instructions[line, 4]], 0.0
            for i in range(size):
                out[i] -= 0.5 * speeds[i] * (b[i] - a[i])
                if free[i] and speeds[i] > speed:
                    speed = speeds[i]
            crossings = max(crossings, speed * constants[first])
        elif operation == FIX:
            for k in range(first, second):
                out[faces[k]] = fixed[k]
        elif operation == REPEAT:
            for k in range(first, second):
                out[faces[k]] = third * out[partners[k]]
        elif operation == DIVERGENCE:
            cells, above, weight = out[second:], a[second:], constants[first]
            for i in range(size - second):
                cells[i] -= weight * (above[i] - a[i])
        elif operation == BALANCE:
            _add_balanced(out, a, faces[first:second])
        else:
            for i in range(size):
                out[i] = _function(first, a[i], b[i])
    return crossings


@inner_kernel
def _multiply(operation: int, out: np.ndarray, a: np.ndarray, b: np.ndarray, c: float) -> None:
    if operation == FILL:
        for i in range(out.size):
            out[i] = c
    elif operation == SCALE:
        for i in range(out.size):
            out[i] = c * a[i]
    elif operation == ADD_SCALED:
        for i in range(out.size):
            out[i] += c * a[i]
    elif operation == PRODUCT:
        for i in range(out.size):
            out[i] = c * a[i] * b[i]
    else:
        for i in range(out.size):
            out[i] += c * a[i] * b[i]


@inner_kernel
def _stencil(out: np.ndarray, values: np.ndarray, weights: np.ndarray, stride: int) -> None:
    """An odd number of weights is centred on the cell, and an even number on its upper face."""
    count = out.size - (weights.size - 1) * stride
    target = out[(weights.size - 1) // 2 * stride :]
    u1, u2, u3 = values[stride:], values[2 * stride :], values[3 * stride :]
    w0, w1, w2, w3 = weights[0], weights[1], weights[2], weights[3]
    for i in range(count):
        target[i] = (w0 * values[i] + w3 * u3[i]) + (w1 * u1[i] + w2 * u2[i])
    for k in range(4, weights.size):
        further, weight = values[k * stride :], weights[k]
        for i in range(count):
            target[i] += weight * further[i]


@inner_kernel
def _bounded_stencil(out: np.ndarray, values: np.ndarray, weights: np.ndarray, stride: int) -> None:
    """Four weights, kept within a third of what the last two give on the nearest cells.

    So a density and its gradient keep their signs at a front. A zigzag just meets the bound.
    """
    target, u1, u2, u3 = out[stride:], values[stride:], values[2 * stride :], values[3 * stride :]
    w0, w1, w2, w3, v1, v2 = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    for i in range(out.size - 3 * stride):
        wide = (w0 * values[i] + w3 * u3[i]) + (w1 * u1[i] + w2 * u2[i])
        narrow = v1 * u1[i] + v2 * u2[i]
        bound = abs(narrow) * (1 / 3)
        wide = wide if wide < narrow + bound else narrow + bound
        target[i] = wide if wide > narrow - bound else narrow - bound


@inner_kernel
def _reconstruct(
    out: np.ndarray, values: np.ndarray, stride: int, from_above: bool, limited: bool
) -> None:
    """The value at each face as seen from one side: third order, with Koren's limiter."""
    target, here = out[stride:], values[2 * stride :] if from_above else values[stride:]
    behind = values[3 * stride :] if from_above else values[0:]
    ahead = values[stride:] if from_above else values[2 * stride :]
    for i in range(out.size - 3 * stride):
        back, front = here[i] - behind[i], ahead[i] - here[i]
        rise = (back + 2 * front) * (1 / 6)
        if limited:
            rise = math.copysign(min(abs(rise), min(abs(back), abs(front))), front)
            rise = rise if back * front > 0 else 0.0
        target[i] = here[i] + rise


@inner_kernel
def _godunov(
    out: np.ndarray, below: np.ndarray, above: np.ndarray, lower: np.ndarray, middle: np.ndarray,
    upper: np.ndarray, free: np.ndarray, stride: int,
) -> float:  # fmt: skip
    """Add the least flux between the two values if they rise, else the greatest.

    In between, the flux is the parabola through its three samples. Returns the greatest speed.
    """
    fastest = 0.0
    for i in range(stride, out.size - 2 * stride):
        jump = above[i] - below[i]
        sign = 1.0 if jump > 0 else -1.0
        slope, bend = upper[i] - lower[i], lower[i] + upper[i] - 2 * middle[i]
        flux = lower[i] if sign * slope > 0 else upper[i]
        if 2 * sign * bend > abs(slope):
            flux = middle[i] - slope * slope / (8 * bend)
        out[i] += flux
        change = abs(slope) + 2 * abs(bend)
        wanted = (free[i] or free[i + stride]) and change > fastest * abs(jump)
        if wanted and abs(jump) > _LEAST_JUMP * abs(below[i]) and change > _LEAST_JUMP * abs(flux):
            fastest = change / abs(jump)
    return fastest


@inner_kernel
def _add_balanced(out: np.ndarray, gains: np.ndarray, cells: np.ndarray) -> None:
    """Add the gains of these cells, each less its share of what they fail to cancel."""
    net, total = 0.0, 1e-300
    for i in cells:
        net, total = net + gains[i], total + abs(gains[i])
    for i in cells:
        out[i] += gains[i] - net * (abs(gains[i]) / total)


@inner_kernel
def _function(number: int, a: float, b: float) -> float:
    """In the order of FUNCTIONS."""
    if number < 4:
        return a + b if number == 0 else a - b if number == 1 else a / b if number == 2 else a**b
    if number < 7:
        return min(a, b) if number == 4 else max(a, b) if number == 5 else math.atan2(a, b)
    if number < 10:
        return abs(a) if number == 7 else np.sign(a) if number == 8 else 1.0 * (a > 0)
    if number < 13:
        return math.sqrt(a) if number == 10 else math.exp(a) if number == 11 else math.log(a)
    if number < 16:
        return math.sin(a) if number == 13 else math.cos(a) if number == 14 else math.tan(a)
    if number < 18:
        return math.atan(a) if number == 16 else math.sinh(a)
    return math.cosh(a) if number == 18 else math.tanh(a)
