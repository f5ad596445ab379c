"""The hot loop of coarse-graining: particles onto a fine grid, by B-splines of order 8.

Eight weights fill one SIMD register. Numba does not vectorise loops this short, so the vector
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
_GATHERED = 64
_WEIGHT_COLUMN = 3 * ORDER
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


def _vector_at(builder: Any, data: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _plus_scaled(builder: Any, total: Any, vector: Any, scale: Any) -> Any:
    scaled = builder.fmul(vector, _pack(builder, [scale] * ORDER), flags=_FUSED)
    return builder.fadd(total, scaled, flags=_FUSED)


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
        address = _vector_at(builder, data, arguments[1])
        vector = _pack(builder, cgutils.unpack_tuple(builder, arguments[2]))
        total = _plus_scaled(builder, builder.load(address, align=8), vector, arguments[3])
        builder.store(total, address, align=8)
        return context.get_dummy_value()

    return types.void(grid, types.intp, _WEIGHTS, types.float64), generate


@_intrinsic
def _add_layer(
    typing: Any,
    grid: Any,
    start: Any,
    row: Any,
    table: Any,
    begin: Any,
    end: Any,
    layer: Any,
    channel: Any,
) -> Any:
    """Add table[begin:end] to the 8 by 8 nodes from grid.flat[start], which stay in registers.

    A row of the table is a particle: its splines along the three axes, and then its weights.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, start, row, _, begin, end, layer, channel = arguments
        grid, table = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 3)
        )
        index, width = start.type, builder.extract_value(table.shape, 1)
        lines = [
            _vector_at(builder, grid.data, builder.add(start, builder.mul(row, index(line))))
            for line in range(ORDER)
        ]
        totals = [cgutils.alloca_once_value(builder, builder.load(at, align=8)) for at in lines]
        with cgutils.for_range(builder, end, start=begin) as loop:
            particle = builder.gep(table.data, [builder.mul(loop.index, width)])

            def entry(column: Any) -> Any:
                return builder.load(builder.gep(particle, [column]))

            weight = builder.fmul(entry(builder.add(channel, index(_WEIGHT_COLUMN))), entry(layer))
            along = builder.load(_vector_at(builder, particle, index(2 * ORDER)), align=8)
            along = builder.fmul(along, _pack(builder, [weight] * ORDER))
            for line, total in enumerate(totals):
                across = entry(index(ORDER + line))
                builder.store(_plus_scaled(builder, builder.load(total), along, across), total)
        for total, at in zip(totals, lines, strict=True):
            builder.store(builder.load(total), at, align=8)
        return context.get_dummy_value()

    return types.void(grid, types.intp, types.intp, table, *[types.intp] * 4), generate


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
    for frame in range(offsets.size - 1):
        begin, end = offsets[frame], offsets[frame + 1]
        if dimensions == 3:
            if end > begin:
                _spread_volume(cells[:, begin:end], weights[:, begin:end], grids[frame], shape)
            continue
        for i in range(begin, end):
            last = cells[dimensions - 1, i]
            middle = cells[0, i] if dimensions == 2 else 0.0
            if last < 0 or middle < 0:
                continue
            corner = frame * channels * nodes + int(middle) * row + int(last)
            along = _spline(last - int(last))
            across = _spline(middle - int(middle))
            if dimensions == 2:
                for channel in range(channels):
                    start, weight = corner + channel * nodes, weights[channel, i]
                    for a in range(ORDER):
                        _add_scaled(grids, start + a * row, along, weight * across[a])
            else:
                for channel in range(channels):
                    _add_scaled(grids, corner + channel * nodes, along, weights[channel, i])


@njit(cache=True, nogil=True)
def _spread_volume(
    cells: np.ndarray, weights: np.ndarray, grids: np.ndarray, shape: np.ndarray
) -> None:
    """The particles of one cell touch the same 512 nodes, so they are summed before any store."""
    channels, nodes = grids.shape
    row, plane = shape[2], shape[1] * shape[2]
    order, ends = _by_cell(cells, shape)
    # Gathering many at once lets the processor wait for their memory together.
    gathered = np.empty((_GATHERED, 3))
    table = np.empty((_GATHERED, _WEIGHT_COLUMN + channels))
    corner = 0
    for first in range(0, order.size, _GATHERED):
        count = min(_GATHERED, order.size - first)
        for n in range(count):
            for axis in range(3):
                gathered[n, axis] = cells[axis, order[first + n]]
            for channel in range(channels):
                table[n, _WEIGHT_COLUMN + channel] = weights[channel, order[first + n]]
        for n in range(count):
            for axis in range(3):
                spline = _spline(gathered[n, axis] - int(gathered[n, axis]))
                for lane in range(ORDER):
                    table[n, axis * ORDER + lane] = spline[lane]
        begin = 0
        while begin < count:
            while ends[corner] <= first + begin:
                corner += 1
            end = min(ends[corner] - first, count)
            for channel in range(channels):
                for layer in range(ORDER):
                    start = corner + channel * nodes + layer * plane
                    _add_layer(grids, start, row, table, begin, end, layer, channel)
            begin = end


@njit(cache=True, nogil=True)
def _by_cell(cells: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort of the particles inside a volume: their order, and where each cell ends."""
    count, outside = cells.shape[1], shape[0] * shape[1] * shape[2]
    keys = np.empty(count, dtype=np.int64)
    ends = np.zeros(outside + 2, dtype=np.int32)
    for i in range(count):
        x, y, z = cells[0, i], cells[1, i], cells[2, i]
        keys[i] = outside if min(x, y, z) < 0 else (int(x) * shape[1] + int(y)) * shape[2] + int(z)
        ends[keys[i] + 1] += 1
    for key in range(outside):
        ends[key + 1] += ends[key]
    order = np.empty(count, dtype=np.int32)
    for i in range(count):
        order[ends[keys[i]]] = i
        ends[keys[i]] += 1
    return order[: ends[outside - 1]], ends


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
