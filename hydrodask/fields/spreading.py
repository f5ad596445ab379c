"""The hot loop of coarse-graining: particles onto a fine grid, by B-splines of order 8.

Eight weights fill one SIMD register. Numba does not vectorise loops this short, so the two vector
operations are written as LLVM intrinsics, which LLVM lowers to whatever the processor has.
"""

from math import comb, factorial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

ORDER = 8
# A particle in cell i touches nodes i .. i + 7, and node m sits at m - NODE_SHIFT cells.
NODE_SHIFT = ORDER // 2 - 1

_VECTOR = ir.VectorType(ir.DoubleType(), ORDER)
_WEIGHTS = types.UniTuple(types.float64, ORDER)
_FUSED = ("contract",)
# Its stubs keep the typing context, which callers do not pass, as an argument.
_intrinsic: Any = intrinsic


def _spline_coefficient(power: int, lane: int) -> float:
    """Coefficient of t**power in the cardinal B-spline at t + 7 - lane, for 0 <= t < 1."""
    degree, shift = ORDER - 1, ORDER - 1 - lane
    pieces = (
        (-1) ** j * comb(ORDER, j) * (shift - j) ** (degree - power) for j in range(shift + 1)
    )
    return comb(degree, power) * sum(pieces) / factorial(degree)


def _pack(builder: Any, scalars: list[Any]) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


@_intrinsic
def _spline(typing: Any, fraction: Any) -> Any:
    """The eight node weights of a particle that is `fraction` of the way through its cell."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        t = _pack(builder, [arguments[0]] * ORDER)
        highest, *lower = (
            ir.Constant(_VECTOR, [_spline_coefficient(power, lane) for lane in range(ORDER)])
            for power in reversed(range(ORDER))
        )
        value = highest
        for coefficients in lower:
            value = builder.fadd(builder.fmul(value, t, flags=_FUSED), coefficients, flags=_FUSED)
        lanes = [builder.extract_element(value, ir.IntType(32)(lane)) for lane in range(ORDER)]
        return context.make_tuple(builder, _WEIGHTS, lanes)

    return _WEIGHTS(types.float64), generate


@_intrinsic
def _add_scaled(typing: Any, grid: Any, start: Any, weights: Any, scale: Any) -> Any:
    """grid.flat[start : start + 8] += scale * weights"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())
        vector = _pack(builder, cgutils.unpack_tuple(builder, arguments[2]))
        scaled = builder.fmul(vector, _pack(builder, [arguments[3]] * ORDER), flags=_FUSED)
        total = builder.fadd(builder.load(address, align=8), scaled, flags=_FUSED)
        builder.store(total, address, align=8)
        return context.get_dummy_value()

    return types.void(grid, types.intp, _WEIGHTS, types.float64), generate


@njit(cache=True, nogil=True, fastmath={"contract"})
def to_cells(
    position: np.ndarray, lower: float, spacing: float, cells: int, periodic: bool, out: np.ndarray
) -> None:
    """Positions in units of cells, within [0, cells]; -1 marks one outside the grid."""
    scale, wraps = 1.0 / spacing, 1.0 / cells if periodic else 0.0
    for i in range(position.size):
        cell = (position[i] - lower) * scale
        cell -= cells * np.floor(cell * wraps)
        # A particle on the very edge must not be lost to rounding. NaN fails both tests.
        inside = (cell > -1e-6) & (cell < cells + 1e-6)
        out[i] = max(cell, 0.0) if inside else -1.0


@njit(cache=True, nogil=True)
def _by_column(cells: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The order of a counting sort by the cell along the first two axes."""
    rows = np.maximum(cells[0], 0.0).astype(np.int64)
    keys = rows * shape[1] + np.maximum(cells[1], 0.0).astype(np.int64)
    ends = np.cumsum(np.bincount(keys, minlength=1))
    order = np.empty(keys.size, dtype=np.int64)
    for i in range(keys.size - 1, -1, -1):
        ends[keys[i]] -= 1
        order[ends[keys[i]]] = i
    return order


@njit(cache=True, nogil=True)
def spread(
    cells: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    grids: np.ndarray,
    shape: np.ndarray,
) -> None:
    """Add weights (channel, particle) at cells (axis, particle) to grids (frame, channel, node).

    Frame f holds particles offsets[f]:offsets[f + 1]. `shape` is the grid that `node` flattens.
    """
    dimensions, channels, nodes = cells.shape[0], weights.shape[0], grids.shape[2]
    row = shape[dimensions - 1]
    plane = row * shape[dimensions - 2] if dimensions == 3 else 0
    for frame in range(offsets.size - 1):
        begin, end = offsets[frame], offsets[frame + 1]
        # In a volume each particle touches 512 nodes, which only its neighbours find in cache.
        order = _by_column(cells[:, begin:end], shape) if dimensions == 3 else offsets[:0]
        for n in range(end - begin):
            i = begin + (order[n] if dimensions == 3 else n)
            last = cells[dimensions - 1, i]
            middle = cells[dimensions - 2, i] if dimensions > 1 else 0.0
            first = cells[0, i] if dimensions > 2 else 0.0
            if last < 0 or middle < 0 or first < 0:
                continue
            corner = frame * channels * nodes + int(first) * plane + int(middle) * row + int(last)
            along = _spline(last - int(last))
            across = _spline(middle - int(middle))
            if dimensions == 2:
                for channel in range(channels):
                    start, weight = corner + channel * nodes, weights[channel, i]
                    for a in range(ORDER):
                        _add_scaled(grids, start + a * row, along, weight * across[a])
            elif dimensions == 3:
                through = _spline(first - int(first))
                for channel in range(channels):
                    for b in range(ORDER):
                        start = corner + channel * nodes + b * plane
                        weight = weights[channel, i] * through[b]
                        for a in range(ORDER):
                            _add_scaled(grids, start + a * row, along, weight * across[a])
            else:
                for channel in range(channels):
                    _add_scaled(grids, corner + channel * nodes, along, weights[channel, i])


@njit(cache=True, nogil=True, fastmath={"contract"})
def unit_vectors(angle: np.ndarray, cosine: np.ndarray, sine: np.ndarray) -> None:
    """Cosine and sine to 1e-12, in a loop that vectorises, as calls to libm do not."""
    for i in range(angle.size):
        turns = angle[i] * (0.5 / np.pi)
        quarter = (turns - np.floor(turns + 0.5)) * (0.5 * np.pi)
        square = quarter * quarter
        s, c = 1.0, 1.0
        for n in range(14, 0, -2):
            s = 1.0 - square * s * (1.0 / (n * (n + 1)))
            c = 1.0 - square * c * (1.0 / (n * (n - 1)))
        s *= quarter
        s, c = 2.0 * s * c, c * c - s * s
        sine[i], cosine[i] = 2.0 * s * c, c * c - s * s
