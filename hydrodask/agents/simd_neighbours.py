"""`neighbours.sum_neighbours` as vector code, which takes sixteen particles at a time."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hydrodask.agents.neighbours import LANES
from hydrodask.compiling import njit


@intrinsic
def _add_run(
    _context: Any, positions: Any, values: Any, sums: Any, block: Any, run: Any, radius2: Any
) -> Any:
    """sums[:, block + lane] += values[:, j] for each j in `run` within the radius of that lane.

    This is written as vector code because the compiler does not vectorise an outer loop.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first_lane, (start, stop) = arguments[3], cgutils.unpack_tuple(builder, arguments[4])
        floats = ir.VectorType(ir.FloatType(), LANES)
        integers = ir.VectorType(ir.IntType(32), LANES)

        def rows(index: int) -> list[Any]:
            array = context.make_array(signature.args[index])(context, builder, arguments[index])
            return [array.data, builder.gep(array.data, [builder.extract_value(array.shape, 1)])]

        def lanes(row: Any, kind: Any) -> Any:
            return builder.bitcast(builder.gep(row, [first_lane]), kind.as_pointer())

        def broadcast(scalar: Any) -> Any:
            empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
            single = builder.insert_element(empty, scalar, ir.IntType(32)(0))
            return builder.shuffle_vector(single, empty, ir.Constant(integers, None))

        position_rows, value_rows, sum_rows = rows(0), rows(1), rows(2)
        own = [builder.load(lanes(row, integers), align=4) for row in position_rows]
        totals = [
            cgutils.alloca_once_value(builder, builder.load(lanes(row, floats), align=4))
            for row in sum_rows
        ]
        limit = broadcast(arguments[5])
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(floats, [floats] * 3), f"llvm.fmuladd.v{LANES}f32"
        )
        with cgutils.for_range(builder, stop, start=start) as loop:

            def other(row: Any) -> Any:
                return broadcast(builder.load(builder.gep(row, [loop.index])))

            dx, dy = (
                builder.sitofp(builder.sub(mine, other(row)), floats)
                for mine, row in zip(own, position_rows, strict=True)
            )
            distance2 = builder.call(multiply_add, [dx, dx, builder.fmul(dy, dy)])
            near = builder.fcmp_ordered("<", distance2, limit)
            for total, row in zip(totals, value_rows, strict=True):
                before = builder.load(total)
                builder.store(builder.select(near, builder.fadd(before, other(row)), before), total)
        for total, row in zip(totals, sum_rows, strict=True):
            builder.store(builder.load(total), lanes(row, floats), align=4)
        return context.get_dummy_value()

    pair = types.UniTuple(types.int64, 2)
    return types.void(positions, values, sums, types.int64, pair, types.float32), generate


@njit(cache=True, nogil=True)
def sum_neighbours(
    positions: np.ndarray, values: np.ndarray, runs: np.ndarray, radius: float, sums: np.ndarray
) -> None:
    radius2 = np.float32((radius * 2.0**32) ** 2)
    for index in range(len(runs)):
        block = runs[index, 0]
        # The last block of a strip spills into the next strip, whose turn comes later.
        if index == 0 or block != runs[index - 1, 0]:
            for lane in range(np.uint64(block), np.uint64(block + LANES)):
                sums[0, lane] = 0
                sums[1, lane] = 0
        run = runs[index, 1], runs[index, 2]
        _add_run(positions, values, sums, block, run, radius2)  # type: ignore[call-arg]
