"""Operations on rows of C-contiguous matrices that numba's vectoriser does not find by itself.

They are written in LLVM's generic vector types, which it lowers to whatever the CPU has.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

INTEGER_LANES = 32
COMBINED_LANES = 4 * INTEGER_LANES
WORDS_AT_ONCE = 64
FLOAT_LANES = 8

_SHORT, _INT, _WORD = map(ir.IntType, (16, 32, 64))


class _Vectors:
    """Builds vector code on an intrinsic's arguments, which are named by their places."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.values = context, builder, values
        self._types = signature.args

    def array(self, place: int) -> Any:
        return self.context.make_array(self._types[place])(
            self.context, self.builder, self.values[place]
        )

    def width(self, place: int) -> Any:
        return self.builder.extract_value(self.array(place).shape, self._types[place].ndim - 1)

    def row(self, place: int, number: Any) -> Any:
        return self.builder.gep(
            self.array(place).data, [self.builder.mul(number, self.width(place))]
        )

    def at(self, row: Any, start: Any, lanes: int) -> Any:
        vector = ir.VectorType(row.type.pointee, lanes)
        return self.builder.bitcast(self.builder.gep(row, [start]), vector.as_pointer())

    def load(self, row: Any, start: Any, lanes: int, widened: Any = None) -> Any:
        loaded = self.builder.load(self.at(row, start, lanes), align=1)
        return self.builder.sext(loaded, ir.VectorType(widened, lanes)) if widened else loaded

    def pick(self, vector: Any, lanes: Any) -> Any:
        mask = ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes))
        return self.builder.shuffle_vector(vector, vector, mask)

    def zeros(self, kind: Any, lanes: int) -> Any:
        """A variable, which LLVM keeps in registers."""
        return cgutils.alloca_once_value(
            self.builder, ir.Constant(ir.VectorType(kind, lanes), None)
        )

    def add_to(self, variable: Any, vector: Any) -> None:
        self.builder.store(self.builder.add(self.builder.load(variable), vector), variable)

    def call(self, name: str, result: Any, vector: Any, *rest: Any) -> Any:
        name = f"llvm.{name}.v{vector.type.count}{vector.type.element.intrinsic_name}"
        signature = ir.FunctionType(result, [value.type for value in (vector, *rest)])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, [vector, *rest])

    def add_bits(self, a: Any, b: Any, c: Any) -> tuple[Any, Any]:
        """The low and the high bit of a + b + c, in each place of 512."""
        builder = self.builder
        if "+avx512f" in self.context.codegen().magic_tuple()[2]:  # LLVM misses these truth tables
            signature = ir.FunctionType(a.type, [a.type] * 3 + [_INT])
            name = "llvm.x86.avx512.pternlog.q.512"
            logic = cgutils.get_or_insert_function(builder.module, signature, name)
            low, high = (builder.call(logic, [a, b, c, _INT(table)]) for table in (0x96, 0xE8))
            return low, high
        odd = builder.xor(a, b)
        return builder.xor(odd, c), builder.or_(builder.and_(a, b), builder.and_(odd, c))

    def steps(self, place: int, step: int) -> Any:
        """A loop over the columns of a matrix, whose width must be a multiple of `step`."""
        return cgutils.for_range_slice(self.builder, _WORD(0), self.width(place), _WORD(step))


def _built(build: Callable[[_Vectors], Any]) -> Callable[..., Any]:
    return lambda context, *rest: build(_Vectors(context, *rest)) or context.get_dummy_value()


@intrinsic
def multiply_row(typing: Any, stack: Any, depth: Any, columns: Any, mode: Any) -> Any:
    """stack[depth] = stack[depth − 1] × columns[mode], of int16 and int8."""

    def build(code: _Vectors) -> None:
        builder, (_, depth, _, mode) = code.builder, code.values
        above, out = code.row(0, builder.sub(depth, _WORD(1))), code.row(0, depth)
        factor = code.row(2, mode)
        with code.steps(0, INTEGER_LANES) as (start, _):
            product = builder.mul(
                code.load(above, start, INTEGER_LANES),
                code.load(factor, start, INTEGER_LANES, _SHORT),
            )
            builder.store(product, code.at(out, start, INTEGER_LANES), align=1)

    return types.void(stack, types.intp, columns, types.intp), _built(build)


@intrinsic
def dot_rows(typing: Any, stack: Any, depth: Any, columns: Any, mode: Any) -> Any:
    """stack[depth] · columns[mode], of int16 and int8. Adjacent products add in one instruction."""

    def build(code: _Vectors) -> Any:
        builder, lanes = code.builder, 4 * INTEGER_LANES
        rows = code.row(0, code.values[1]), code.row(2, code.values[3])
        total = code.zeros(_INT, lanes // 2)
        with code.steps(0, lanes) as (start, _):
            product = builder.mul(*(code.load(row, start, lanes, _INT) for row in rows))
            halves = (code.pick(product, range(parity, lanes, 2)) for parity in (0, 1))
            code.add_to(total, builder.add(*halves))
        return code.call("vector.reduce.add", _INT, builder.load(total))

    return types.int32(stack, types.intp, columns, types.intp), _built(build)


@intrinsic
def nonzero_bits(typing: Any, stack: Any, depth: Any, start: Any) -> Any:
    """A bit for each of the 64 entries of stack[depth] from `start`, set unless it is zero."""

    def build(code: _Vectors) -> Any:
        entries = code.load(code.row(0, code.values[1]), code.values[2], 64)
        lit = code.builder.icmp_signed("!=", entries, ir.Constant(entries.type, None))
        return code.builder.bitcast(lit, _WORD)

    return types.int64(stack, types.intp, types.intp), _built(build)


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    """The number of set bits in a uint64."""
    return types.int64(types.uint64), _built(lambda code: code.builder.ctpop(code.values[0]))


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The place of the lowest set bit."""
    build = _built(lambda code: code.builder.cttz(code.values[0], cgutils.true_bit))
    return types.uint64(types.int64), build


@intrinsic
def sum_of_sizes(typing: Any, stack: Any, depth: Any) -> Any:
    """Σ|stack[depth]| of int16, or at least 2¹⁶ − 1 where it is more."""

    def build(code: _Vectors) -> Any:
        builder, row = code.builder, code.row(0, code.values[1])
        total = code.zeros(_SHORT, INTEGER_LANES)
        with code.steps(0, INTEGER_LANES) as (start, _):
            entries = code.load(row, start, INTEGER_LANES)
            sizes = code.call("abs", entries.type, entries, cgutils.false_bit)
            builder.store(code.call("uadd.sat", sizes.type, builder.load(total), sizes), total)
        wide = builder.zext(builder.load(total), ir.VectorType(_INT, INTEGER_LANES))
        return code.call("vector.reduce.add", _INT, wide)

    return types.int32(stack, types.intp), _built(build)


@intrinsic
def combine_rows(
    typing: Any, table: Any, stack: Any, depth: Any, live: Any, count: Any, span: Any, out: Any
) -> Any:
    """out = Σ stack[depth, shot] × table[shot] over the first `count` shots of `live`.

    It covers the columns of `span`, (start, stop), rounded up to whole vectors, but no more than
    the COMBINED_LANES whose sums stay in registers. `table` is int8, and `out` int16.
    """

    def build(code: _Vectors) -> None:
        builder, (_, _, depth, _, count, span, _) = code.builder, code.values
        start, stop = cgutils.unpack_tuple(builder, span)
        weights, done = code.row(1, depth), builder.append_basic_block()
        for lanes in range(COMBINED_LANES, 0, -INTEGER_LANES):
            needed = builder.icmp_signed(
                ">", builder.sub(stop, start), _WORD(lanes - INTEGER_LANES)
            )
            with builder.if_then(needed):
                totals = {
                    at: code.zeros(_SHORT, INTEGER_LANES) for at in range(0, lanes, INTEGER_LANES)
                }
                with cgutils.for_range(builder, count) as loop:
                    shot = builder.load(builder.gep(code.array(3).data, [loop.index]))
                    weight = code.pick(code.load(weights, shot, 1), [0] * INTEGER_LANES)
                    row = builder.gep(code.row(0, shot), [start])
                    for at, total in totals.items():
                        entries = code.load(row, _WORD(at), INTEGER_LANES, _SHORT)
                        code.add_to(total, builder.mul(weight, entries))
                out = builder.gep(code.array(6).data, [start])
                for at, total in totals.items():
                    builder.store(builder.load(total), code.at(out, _WORD(at), INTEGER_LANES), 1)
                builder.branch(done)
        builder.branch(done)
        builder.position_at_end(done)

    span_type = types.UniTuple(types.intp, 2)
    return types.void(table, stack, types.intp, live, types.intp, span_type, out), _built(build)


@intrinsic
def count_common_bits(typing: Any, stack: Any, depth: Any, words: Any, mode: Any) -> Any:
    """The set bits of stack[depth] & words[mode], whose length is a multiple of WORDS_AT_ONCE.

    Carry-save adders (Harley and Seal) leave one vector in eight to be counted.
    """

    def build(code: _Vectors) -> Any:
        builder, lanes = code.builder, WORDS_AT_ONCE // 8
        rows = code.row(0, code.values[1]), code.row(2, code.values[3])
        *digits, eights = (code.zeros(_WORD, lanes) for _ in range(4))

        def carry(digit: Any, a: Any, b: Any) -> Any:
            low, high = code.add_bits(a, b, builder.load(digit))
            builder.store(low, digit)
            return high

        with code.steps(0, WORDS_AT_ONCE) as (start, _):
            starts = [builder.add(start, _WORD(k)) for k in range(0, WORDS_AT_ONCE, lanes)]
            level = [builder.and_(*(code.load(row, at, lanes) for row in rows)) for at in starts]
            for digit in digits:
                level = [carry(digit, a, b) for a, b in zip(level[::2], level[1::2], strict=True)]
            code.add_to(eights, code.call("ctpop", level[0].type, level[0]))
        total = builder.load(eights)
        for digit in map(builder.load, reversed(digits)):
            total = builder.add(builder.add(total, total), code.call("ctpop", digit.type, digit))
        return code.call("vector.reduce.add", _WORD, total)

    return types.int64(stack, types.intp, words, types.intp), _built(build)


@intrinsic
def multiply_by_factor(
    typing: Any, polynomial: Any, terms: Any, slopes: Any, place: Any, keep: Any
) -> Any:
    """Multiply the first `terms` coefficients by 1 + p(x − keep), in FLOAT_LANES complex lanes.

    Row k of `polynomial` has the real and then the imaginary parts of xᵏ. Those of p lie in the two
    rows of `slopes`, from `place` on.
    """

    def build(code: _Vectors) -> None:
        builder, (_, terms, _, place, keep), lanes = code.builder, code.values, FLOAT_LANES
        real, imaginary = (code.load(code.row(2, _WORD(part)), place, lanes) for part in (0, 1))
        lower = [code.zeros(keep.type, lanes) for _ in range(2)]
        keep = builder.insert_element(ir.Constant(real.type, None), keep, _INT(0))
        keep = code.pick(keep, [0] * lanes)

        def plus(c: Any, a: Any, b: Any) -> Any:
            return code.call("fmuladd", a.type, a, b, c)

        with cgutils.for_range(builder, terms) as loop:
            row = code.row(0, loop.index)
            x, y = old = [code.load(row, _WORD(start), lanes) for start in (0, lanes)]
            steps = [
                plus(builder.load(below), builder.fneg(keep), part)
                for below, part in zip(lower, old, strict=True)
            ]
            new_x = plus(plus(x, real, steps[0]), builder.fneg(imaginary), steps[1])
            new_y = plus(plus(y, real, steps[1]), imaginary, steps[0])
            for start, below, part, new in zip((0, lanes), lower, old, (new_x, new_y), strict=True):
                builder.store(part, below)
                builder.store(new, code.at(row, _WORD(start), lanes), align=1)

    return types.void(polynomial, types.intp, slopes, types.intp, types.float64), _built(build)
