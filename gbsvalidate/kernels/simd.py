"""Two operations that numba's vectoriser does not find by itself.

They are written in LLVM's generic vector types, which it lowers to whatever the CPU has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

INTEGER_LANES = 64


@intrinsic
def combine_rows(
    typing: Any, table: Any, rows: Any, weights: Any, count: Any, start: Any, out: Any
) -> Any:
    """out[lanes] = Σ weights[t] * table[rows[t], lanes] over t < count, held in registers.

    `lanes` are the INTEGER_LANES columns from `start`. `table`, `weights` and `out` are
    C-contiguous and of one integer type, which wraps around.
    """
    lanes = INTEGER_LANES

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        matrix, row_list, weight_list, result = (
            context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 1, 2, 5)
        )
        vector = ir.VectorType(context.get_value_type(table.dtype), lanes)
        width = builder.extract_value(matrix.shape, 1)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)

        def lanes_at(array: Any, offset: Any) -> Any:
            address = builder.gep(array.data, [builder.add(offset, values[4])])
            return builder.bitcast(address, vector.as_pointer())

        total = cgutils.alloca_once(builder, vector)
        builder.store(ir.Constant(vector, None), total)
        with cgutils.for_range(builder, values[3]) as loop:
            row = builder.load(builder.gep(row_list.data, [loop.index]))
            offset = builder.mul(context.cast(builder, row, rows.dtype, types.intp), width)
            entries = builder.load(lanes_at(matrix, offset), align=1)
            weight = builder.load(builder.gep(weight_list.data, [loop.index]))
            weight = builder.insert_element(ir.Constant(vector, None), weight, ir.IntType(32)(0))
            weight = builder.shuffle_vector(weight, weight, first_lane)
            builder.store(builder.add(builder.load(total), builder.mul(weight, entries)), total)
        builder.store(builder.load(total), lanes_at(result, width.type(0)), align=1)
        return context.get_dummy_value()

    return types.void(table, rows, weights, types.intp, types.intp, out), build


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    """The number of set bits in a uint64."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctpop(values[0])

    return types.int64(types.uint64), build
