"""`spreading.spread` as vector code, several times as fast as the plain loop there.

Eight weights fill one SIMD register. Numba does not vectorise loops this short, so the vector
operations are written as LLVM intrinsics, which LLVM lowers to whatever the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hydrodask.compiling import njit
from hydrodask.fields.spreading import ORDER, spline_coefficient

_VECTOR = ir.VectorType(ir.DoubleType(), ORDER)
_WEIGHTS = types.UniTuple(types.float64, ORDER)
_FUSED = ("contract",)
_GATHERED = 64
# The sums of more lines would not fit the sixteen registers of AVX2.
_LINES_HELD = 4
_WEIGHT_COLUMN = 3 * ORDER
# Its stubs keep the typing context, which callers do not pass, as an argument.
_intrinsic: Any = intrinsic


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
            ir.Constant(_VECTOR, [spline_coefficient(power, lane) for lane in range(ORDER)])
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
def _add_outer(typing: Any, strip: Any, start: Any, along: Any, across: Any, scale: Any) -> Any:
    """strip[start : start + 64] += scale * outer(across, along)"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        vector = _pack(builder, cgutils.unpack_tuple(builder, arguments[2]))
        vector = builder.fmul(vector, _pack(builder, [arguments[4]] * ORDER))
        corner = _vector_at(builder, data, arguments[1])
        for line, factor in enumerate(cgutils.unpack_tuple(builder, arguments[3])):
            at = builder.gep(corner, [arguments[1].type(line)])
            total = _plus_scaled(builder, builder.load(at, align=8), vector, factor)
            builder.store(total, at, align=8)
        return context.get_dummy_value()

    return types.void(strip, types.intp, _WEIGHTS, _WEIGHTS, types.float64), generate


@_intrinsic
def _move(typing: Any, strip: Any, source: Any, grid: Any, target: Any) -> Any:
    """Add eight values of the strip to the grid, and leave zeros in their place."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2)
        )
        source, target = (
            _vector_at(builder, array.data, offset)
            for array, offset in zip(arrays, arguments[1::2], strict=True)
        )
        total = builder.fadd(builder.load(source, align=8), builder.load(target, align=8))
        builder.store(total, target, align=8)
        builder.store(ir.Constant(_VECTOR, None), source, align=8)
        return context.get_dummy_value()

    return types.void(strip, types.intp, grid, types.intp), generate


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
    """Add table[begin:end] to the 8 by 8 nodes from grid.flat[start], summing in registers.

    A row of the table is a particle: its splines along the three axes, and then its weights.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, start, row, _, begin, end, layer, channel = arguments
        grid, table = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 3)
        )
        index, width = start.type, builder.extract_value(table.shape, 1)
        for first in range(0, ORDER, _LINES_HELD):
            held = range(first, first + _LINES_HELD)
            places = [
                _vector_at(builder, grid.data, builder.add(start, builder.mul(row, index(line))))
                for line in held
            ]
            totals = [cgutils.alloca_once_value(builder, builder.load(x, align=8)) for x in places]
            with cgutils.for_range(builder, end, start=begin) as loop:
                particle = builder.gep(table.data, [builder.mul(loop.index, width)])
                columns = (builder.add(channel, index(_WEIGHT_COLUMN)), layer)
                weight = builder.fmul(*(builder.load(builder.gep(particle, [x])) for x in columns))
                along = builder.load(_vector_at(builder, particle, index(2 * ORDER)), align=8)
                along = builder.fmul(along, _pack(builder, [weight] * ORDER))
                for line, total in zip(held, totals, strict=True):
                    across = builder.load(builder.gep(particle, [index(ORDER + line)]))
                    builder.store(_plus_scaled(builder, builder.load(total), along, across), total)
            for total, at in zip(totals, places, strict=True):
                builder.store(builder.load(total), at, align=8)
        return context.get_dummy_value()

    return types.void(grid, types.intp, types.intp, table, *[types.intp] * 4), generate


@njit(cache=True, nogil=True)
def spread(
    cells: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    grids: np.ndarray,
    shape: np.ndarray,
) -> None:
    dimensions, channels, nodes = cells.shape[0], weights.shape[0], grids.shape[2]
    row = shape[dimensions - 1]
    for frame in range(offsets.size - 1):
        begin, end = offsets[frame], offsets[frame + 1]
        if dimensions == 3:
            if end > begin:
                _spread_volume(cells[:, begin:end], weights[:, begin:end], grids[frame], shape)
            continue
        if dimensions == 2 and end - begin >= nodes:
            _spread_strips(cells, weights, begin, end, grids[frame], shape)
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
def _spread_strips(
    cells: np.ndarray,
    weights: np.ndarray,
    begin: int,
    end: int,
    grids: np.ndarray,
    shape: np.ndarray,
) -> None:
    """For a plane with more particles than nodes.

    Particles in one strip of cells along x touch the same eight nodes along y. They are summed in a
    buffer whose rows are whole cache lines, which is twice as fast as rows that straddle two.
    """
    channels, nodes = grids.shape
    rows, row = shape[0], shape[1]
    keys = np.empty(end - begin, np.uint32)
    for n in range(end - begin):
        x, y = cells[0, np.uint64(begin + n)], cells[1, np.uint64(begin + n)]
        keys[n] = np.int32(y) if min(x, y) >= 0 else row
    ends = np.zeros(row + 2, np.uint32)
    for key in keys:
        ends[key + np.uint32(1)] += 1
    for y_cell in range(row):
        ends[y_cell + 1] += ends[y_cell]
    order = np.empty(end - begin, np.uint32)
    for n in range(end - begin):
        order[ends[keys[n]]] = n
        ends[keys[n]] += 1

    size = channels * rows * ORDER
    room = np.zeros(size + ORDER)
    skipped = -(room.ctypes.data // room.itemsize) % ORDER
    strip = room[skipped : skipped + size]
    for y_cell in range(row - ORDER + 1):
        for n in order[ends[y_cell - 1] if y_cell else 0 : ends[y_cell]]:
            i = np.uint64(begin + n)
            x_cell = int(cells[0, i])
            along, across = _spline(cells[1, i] - y_cell), _spline(cells[0, i] - x_cell)
            for channel in range(channels):
                start = (channel * rows + x_cell) * ORDER
                _add_outer(strip, start, along, across, weights[channel, i])
        for channel in range(channels):
            for x in range(rows):
                _move(
                    strip, (channel * rows + x) * ORDER, grids, channel * nodes + x * row + y_cell
                )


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
