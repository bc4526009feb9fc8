"""Blocks of cells that stay in vector registers, for numba kernels.

LLVM will not keep partial sums in registers across a loop over taps whose count is known only at run time.
A block, one explicit vector from each of `ROWS` rows, does stay there, and LLVM splits it to suit the
processor. Arrays count as flat: `starts[at:]` says where a block's rows begin in them, and `count` how many
lanes to touch. numba's cache does not watch this file: after a change, delete the `__pycache__` beside it.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, register_model

LONGEST_RUN = 5  # taps, one above the other
LINE = 64  # bytes in a cache line
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES  # type: ignore[attr-defined]
# The largest block that leaves registers for the weights. AVX-512 has 2048 bytes of them, AVX2 and NEON 512.
ROWS, WIDE = (6, 4 * LINE) if "+avx512f" in _FEATURES else (4, LINE)

intrinsic: Any = extending.intrinsic  # its own annotations count the typing context as an argument

_INT, _INDEX = ir.IntType(32), types.intp


class _Vector(types.Type):
    def __init__(self, dtype: Any, size_in_bytes: int) -> None:
        self.dtype, self.lanes = dtype, 8 * size_in_bytes // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _emitted(emit: Callable[..., Any]) -> Callable[..., Any]:
    """`emit` takes the builder, then arrays as pointers and blocks as lists of rows. It may return rows."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def plain(kind: Any, arg: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, arg).data
            return cgutils.unpack_tuple(builder, arg) if isinstance(kind, types.UniTuple) else arg

        rows = emit(builder, *map(plain, signature.args, args))
        return context.get_dummy_value() if rows is None else cgutils.pack_array(builder, rows)

    return generate


def _items(builder: Any, data: Any, at: Any, count: int = ROWS) -> list[Any]:
    return [builder.load(builder.gep(builder.gep(data, [at]), [_INT(index)])) for index in range(count)]


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, lanes)(None))


def _multiply_add(builder: Any, total: Any, left: Any, right: Any) -> Any:
    return builder.fadd(total, builder.fmul(left, right, flags=["contract"]), flags=["contract"])


def _vector_at(builder: Any, data: Any, column: Any, start: Any, lanes: int) -> Any:
    cell = builder.gep(builder.gep(data, [column]), [start])
    return builder.bitcast(cell, ir.VectorType(data.type.pointee, lanes).as_pointer())


def _masked(builder: Any, pointer: Any, count: Any, values: Any = None) -> Any:
    """Load the first `count` lanes, or store them from `values`. LLVM drops a mask that is always full."""
    vector = pointer.type.pointee
    limit = _broadcast(builder, builder.trunc(count, _INT), vector.count)
    mask = builder.icmp_signed("<", limit.type(list(range(vector.count))), limit)
    if values is None:
        action, result, args = "load", vector, [pointer, _INT(1), mask, vector(None)]
    else:
        action, result, args = "store", ir.VoidType(), [values, pointer, _INT(1), mask]
    name = f"llvm.masked.{action}.v{vector.count}{vector.element.intrinsic_name}.p0"
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic(prefer_literal=True)
def full_block(typing: Any, value: Any, width_in_bytes: Any) -> Any:
    """A block that holds `value` in every cell."""
    if not isinstance(width_in_bytes, types.IntegerLiteral):
        return None
    vector = _Vector(value, width_in_bytes.literal_value)

    def emit(builder: Any, value: Any, _: Any) -> Any:
        return [_broadcast(builder, value, vector.lanes)] * ROWS

    return types.UniTuple(vector, ROWS)(value, width_in_bytes), _emitted(emit)


@intrinsic
def times(typing: Any, block: Any, array: Any, starts: Any, at: Any, column: Any, count: Any) -> Any:
    """The block times one from the array, which may be of lower precision. Lanes past `count` become zero."""

    def emit(builder: Any, rows: Any, data: Any, starts: Any, at: Any, column: Any, count: Any) -> Any:
        for r, start in enumerate(_items(builder, starts, at)):
            values = _masked(builder, _vector_at(builder, data, column, start, block.dtype.lanes), count)
            rows[r] = builder.fmul(rows[r], builder.fpext(values, rows[r].type))
        return rows

    return block(block, array, starts, _INDEX, _INDEX, _INDEX), _emitted(emit)


@intrinsic
def store(typing: Any, block: Any, array: Any, starts: Any, at: Any, column: Any, count: Any) -> Any:
    """Write the block to the array, but for the rows whose start is negative."""

    def emit(builder: Any, rows: Any, data: Any, starts: Any, at: Any, column: Any, count: Any) -> None:
        for row, start in zip(rows, _items(builder, starts, at), strict=True):
            with builder.if_then(builder.icmp_signed(">=", start, start.type(0)), likely=True):
                _masked(builder, _vector_at(builder, data, column, start, row.type.count), count, row)

    return types.none(block, array, starts, _INDEX, _INDEX, _INDEX), _emitted(emit)


@intrinsic
def add_run(
    typing: Any, block: Any, array: Any, starts: Any, at: Any, column: Any, weights: Any, run: Any, taps: Any
) -> Any:
    """Row r gains Σₜ weights[run, t] · (row r + t of the array). Each row is loaded once for all its uses."""

    def emit(
        builder: Any,
        rows: Any,
        data: Any,
        starts: Any,
        at: Any,
        column: Any,
        weights: Any,
        run: Any,
        taps: Any,
    ) -> Any:
        lanes, done = block.dtype.lanes, builder.append_basic_block()
        first_weight = builder.mul(run, run.type(LONGEST_RUN))
        outcomes = []
        for length in range(1, LONGEST_RUN + 1):  # comparisons, as they are predicted better than a switch
            this, longer = builder.append_basic_block(), builder.append_basic_block()
            builder.cbranch(builder.icmp_signed("<=", taps, taps.type(length)), this, longer)
            builder.position_at_end(this)
            factors = [_broadcast(builder, w, lanes) for w in _items(builder, weights, first_weight, length)]
            sums = list(rows)
            for i, start in enumerate(_items(builder, starts, at, ROWS + length - 1)):
                values = builder.load(_vector_at(builder, data, column, start, lanes), align=1)
                for r in range(max(0, i - length + 1), min(i + 1, ROWS)):
                    sums[r] = _multiply_add(builder, sums[r], factors[i - r], values)
            outcomes.append((sums, builder.block))
            builder.branch(done)
            builder.position_at_end(longer)
        builder.unreachable()
        builder.position_at_end(done)
        results = [builder.phi(row.type) for row in rows]
        for sums, origin in outcomes:
            for result, row in zip(results, sums, strict=True):
                result.add_incoming(row, origin)
        return results

    return block(block, array, starts, _INDEX, _INDEX, weights, _INDEX, _INDEX), _emitted(emit)


@intrinsic
def add_products(
    typing: Any, block: Any, array: Any, starts: Any, at: Any, column: Any, totals: Any, index: Any
) -> Any:
    """Add the block times one from the array to `totals[index]`, a row one cache line long."""

    def emit(
        builder: Any, rows: Any, data: Any, starts: Any, at: Any, column: Any, totals: Any, k: Any
    ) -> None:
        lanes, line = block.dtype.lanes, _Vector(block.dtype.dtype, LINE).lanes
        products = rows[0].type([-0.0] * lanes)
        for row, start in zip(rows, _items(builder, starts, at), strict=True):
            values = builder.load(_vector_at(builder, data, column, start, lanes), align=1)
            products = _multiply_add(builder, products, row, values)
        pointer = _vector_at(builder, totals, builder.mul(k, k.type(line)), _INT(0), line)
        total = builder.load(pointer, align=1)
        for first in range(0, lanes, line):
            part = ir.VectorType(_INT, line)(list(range(first, first + line)))
            total = builder.fadd(total, builder.shuffle_vector(products, products, part))
        builder.store(total, pointer, align=1)

    return types.none(block, array, starts, _INDEX, _INDEX, totals, _INDEX), _emitted(emit)
