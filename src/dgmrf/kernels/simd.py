"""Blocks of cells that stay in vector registers, for numba kernels.

LLVM will not keep partial sums in registers across a loop over taps whose count is known only at run time.
A block, which is one explicit vector from each of `ROWS` rows, does stay there, and LLVM splits its vectors
to suit the processor.

Each operation is a numba intrinsic, in two parts. The public function gets the types of its arguments and
gives the signature; its docstring says what a call in a kernel does. The `_emit_` function below it writes
the LLVM instructions.

An operation finds its cells through four arguments, `array, starts, first, column`. Both arrays count as
flat, and row r of the cells begins at `array[starts[first + r] + column]`. Nothing is checked against bounds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import models, register_model

from dgmrf.kernels.compiled import Intrinsic, intrinsic

LINE = 64  # bytes in a cache line
LONGEST_RUN = 5  # taps, one above the other, that `add_run` takes at once: a column of a 5×5 stencil


def _has_avx512() -> bool:
    requested = getattr(config, "CPU_FEATURES", None)  # set by NUMBA_CPU_NAME and NUMBA_CPU_FEATURES
    features = get_host_cpu_features() if requested is None else requested
    return "+avx512f" in features


# The largest block that leaves registers for the weights. AVX-512 has 2048 bytes of them, AVX2 and NEON 512.
ROWS = 6 if _has_avx512() else 4
WIDE = 4 * LINE if _has_avx512() else LINE  # bytes in each row

_INT = ir.IntType(32)
_INDEX = types.intp

Block = list[ir.Value]  # as an `_emit_` function sees it: one vector for each row


class _Vector(types.Type):
    """numba's type for one row of a block."""

    def __init__(self, dtype: types.Float, size_in_bytes: int) -> None:
        self.dtype = dtype
        self.lanes = 8 * size_in_bytes // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to keep a `_Vector` as an LLVM vector."""

    def __init__(self, manager: DataModelManager, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


@dataclass(frozen=True)
class _Cells:
    """The four arguments that find an operation's cells, with the arrays as pointers."""

    array: ir.Value
    starts: ir.Value
    first: ir.Value
    column: ir.Value

    def row_starts(self, builder: ir.IRBuilder, count: int = ROWS) -> list[ir.Value]:
        """Load where each of `count` rows starts."""
        return _load_items(builder, self.starts, self.first, count)

    def pointer(self, builder: ir.IRBuilder, start: ir.Value, lanes: int) -> ir.Value:
        """Point to a vector in the row that begins at `start`."""
        at_column = builder.gep(self.array, [self.column])
        return _vector_pointer(builder, at_column, start, lanes)


@intrinsic(prefer_literal=True)
def full_block(typing_context: object, value: types.Float, width_in_bytes: types.Type) -> Intrinsic | None:
    """Make a block that holds `value` in every cell. The width must be a constant."""
    if not isinstance(width_in_bytes, types.IntegerLiteral):
        return None
    vector = _Vector(value, width_in_bytes.literal_value)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        row = _broadcast(builder, arguments[0], vector.lanes)
        return cgutils.pack_array(builder, [row] * ROWS)

    return types.UniTuple(vector, ROWS)(value, width_in_bytes), generate


@intrinsic
def times(
    typing_context: object,
    block: types.UniTuple,
    array: types.Array,
    starts: types.Array,
    first: types.Integer,
    column: types.Integer,
    count: types.Integer,
) -> Intrinsic:
    """Return the block times the cells, which may be of lower precision. Lanes past `count` become zero."""
    return _operation(_emit_times, block, array, starts, [_INDEX], returns=block)


def _emit_times(builder: ir.IRBuilder, block: Block, cells: _Cells, count: ir.Value) -> Block:
    lanes = block[0].type.count
    mask = _first_lanes(builder, count, lanes)
    products = []
    for row, start in zip(block, cells.row_starts(builder), strict=True):
        values = _masked_load(builder, cells.pointer(builder, start, lanes), mask)
        products.append(builder.fmul(row, builder.fpext(values, row.type)))
    return products


@intrinsic
def store(
    typing_context: object,
    block: types.UniTuple,
    array: types.Array,
    starts: types.Array,
    first: types.Integer,
    column: types.Integer,
    count: types.Integer,
) -> Intrinsic:
    """Write the first `count` lanes of the block to the cells. A row whose start is negative is left out."""
    return _operation(_emit_store, block, array, starts, [_INDEX], returns=types.none)


def _emit_store(builder: ir.IRBuilder, block: Block, cells: _Cells, count: ir.Value) -> None:
    lanes = block[0].type.count
    mask = _first_lanes(builder, count, lanes)
    for row, start in zip(block, cells.row_starts(builder), strict=True):
        is_wanted = builder.icmp_signed(">=", start, start.type(0))
        with builder.if_then(is_wanted, likely=True):
            _masked_store(builder, row, cells.pointer(builder, start, lanes), mask)


@intrinsic
def add_run(
    typing_context: object,
    block: types.UniTuple,
    array: types.Array,
    starts: types.Array,
    first: types.Integer,
    column: types.Integer,
    weights: types.Array,
    run: types.Integer,
    length: types.Integer,
) -> Intrinsic:
    """Return the block with Σₜ weights[run, t] · (row r + t of the cells) added to row r, for t < `length`.

    `weights` is (runs, `LONGEST_RUN`). Each row of the cells is loaded once, for all the taps that use it.
    """
    return _operation(_emit_add_run, block, array, starts, [weights, _INDEX, _INDEX], returns=block)


def _emit_add_run(
    builder: ir.IRBuilder, block: Block, cells: _Cells, weights: ir.Value, run: ir.Value, length: ir.Value
) -> Block:
    """Write straight code for each possible length, and branch to the right one."""
    first_weight = builder.mul(run, run.type(LONGEST_RUN))
    after_branches = builder.append_basic_block()
    with builder.goto_block(after_branches):
        results = [builder.phi(row.type) for row in block]  # each takes its value from the branch that ran

    for candidate in range(1, LONGEST_RUN + 1):  # comparisons, as they are predicted better than a switch
        if_this_long = builder.append_basic_block()
        if_longer = builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<=", length, length.type(candidate)), if_this_long, if_longer)

        builder.position_at_end(if_this_long)
        taps = _load_items(builder, weights, first_weight, candidate)
        for result, row in zip(results, _add_taps(builder, block, cells, taps), strict=True):
            result.add_incoming(row, if_this_long)
        builder.branch(after_branches)

        builder.position_at_end(if_longer)
    builder.unreachable()

    builder.position_at_end(after_branches)
    return results


def _add_taps(builder: ir.IRBuilder, block: Block, cells: _Cells, taps: list[ir.Value]) -> Block:
    """Add Σₜ taps[t] · (row r + t of the cells) to each row r."""
    lanes = block[0].type.count
    factors = [_broadcast(builder, tap, lanes) for tap in taps]
    sums = list(block)
    for source_row, start in enumerate(cells.row_starts(builder, ROWS + len(taps) - 1)):
        values = builder.load(cells.pointer(builder, start, lanes), align=1)
        for row in range(ROWS):
            tap = source_row - row
            if 0 <= tap < len(taps):
                sums[row] = _multiply_add(builder, sums[row], factors[tap], values)
    return sums


@intrinsic
def add_products(
    typing_context: object,
    block: types.UniTuple,
    array: types.Array,
    starts: types.Array,
    first: types.Integer,
    column: types.Integer,
    totals: types.Array,
    index: types.Integer,
) -> Intrinsic:
    """Add the inner product of the block and the cells to the sum of `totals[index]`.

    A row of `totals` is one cache line of partial sums, so that lanes need not be added to each other here.
    """
    return _operation(_emit_add_products, block, array, starts, [totals, _INDEX], returns=types.none)


def _emit_add_products(
    builder: ir.IRBuilder, block: Block, cells: _Cells, totals: ir.Value, index: ir.Value
) -> None:
    vector = block[0].type
    products = vector([-0.0] * vector.count)  # adding −0 changes no number, so LLVM leaves that step out
    for row, start in zip(block, cells.row_starts(builder), strict=True):
        values = builder.load(cells.pointer(builder, start, vector.count), align=1)
        products = _multiply_add(builder, products, row, values)

    line_lanes = LINE // (4 if vector.element == ir.FloatType() else 8)
    pointer = _vector_pointer(builder, totals, builder.mul(index, index.type(line_lanes)), line_lanes)
    total = builder.load(pointer, align=1)
    for first_lane in range(0, vector.count, line_lanes):
        selection = ir.VectorType(_INT, line_lanes)(list(range(first_lane, first_lane + line_lanes)))
        total = builder.fadd(total, builder.shuffle_vector(products, products, selection))
    builder.store(total, pointer, align=1)


def _operation(
    emit: Callable[..., Block | None],
    block: types.UniTuple,
    array: types.Array,
    starts: types.Array,
    other_types: Sequence[types.Type],
    returns: types.Type,
) -> Intrinsic:
    """Describe to numba an intrinsic of (block, array, starts, first, column, *others).

    It is written by `emit(builder, block, cells, *others)`, which gets any array as a pointer to its data.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        plain = []
        for kind, argument in zip(signature.args, arguments, strict=True):
            if isinstance(kind, types.Array):
                argument = context.make_array(kind)(context, builder, argument).data
            plain.append(argument)
        packed_block, data, row_starts, first, column, *others = plain
        rows = cgutils.unpack_tuple(builder, packed_block)
        result = emit(builder, rows, _Cells(data, row_starts, first, column), *others)
        if result is None:
            return context.get_dummy_value()
        return cgutils.pack_array(builder, result)

    return returns(block, array, starts, _INDEX, _INDEX, *other_types), generate


def _load_items(builder: ir.IRBuilder, data: ir.Value, first: ir.Value, count: int) -> list[ir.Value]:
    """Load data[first : first + count], one item at a time."""
    pointer = builder.gep(data, [first])
    return [builder.load(builder.gep(pointer, [_INT(index)])) for index in range(count)]


def _vector_pointer(builder: ir.IRBuilder, data: ir.Value, first: ir.Value, lanes: int) -> ir.Value:
    """Point to data[first : first + lanes], as one vector."""
    vector = ir.VectorType(data.type.pointee, lanes)
    return builder.bitcast(builder.gep(data, [first]), vector.as_pointer())


def _broadcast(builder: ir.IRBuilder, value: ir.Value, lanes: int) -> ir.Value:
    """Make a vector with `value` in every lane."""
    in_first_lane = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _INT(0))
    all_from_first = ir.VectorType(_INT, lanes)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first)


def _multiply_add(builder: ir.IRBuilder, total: ir.Value, left: ir.Value, right: ir.Value) -> ir.Value:
    """Return total + left · right, which LLVM may fuse into one instruction."""
    product = builder.fmul(left, right, flags=["contract"])
    return builder.fadd(total, product, flags=["contract"])


def _first_lanes(builder: ir.IRBuilder, count: ir.Value, lanes: int) -> ir.Value:
    """Make the mask of the first `count` lanes. LLVM drops a mask that is always full."""
    limit = _broadcast(builder, builder.trunc(count, _INT), lanes)
    lane_numbers = limit.type(list(range(lanes)))
    return builder.icmp_signed("<", lane_numbers, limit)


def _masked_load(builder: ir.IRBuilder, pointer: ir.Value, mask: ir.Value) -> ir.Value:
    """Load the lanes in the mask. The others are zero, and their memory is not touched."""
    vector = pointer.type.pointee
    alignment = _INT(1)
    return _call_masked(builder, "load", vector, vector, [pointer, alignment, mask, vector(None)])


def _masked_store(builder: ir.IRBuilder, values: ir.Value, pointer: ir.Value, mask: ir.Value) -> None:
    alignment = _INT(1)
    _call_masked(builder, "store", values.type, ir.VoidType(), [values, pointer, alignment, mask])


def _call_masked(
    builder: ir.IRBuilder, action: str, vector: ir.VectorType, returns: ir.Type, arguments: list[ir.Value]
) -> ir.Value:
    """Call LLVM's own masked load or store, for vectors of this type."""
    name = f"llvm.masked.{action}.v{vector.count}{vector.element.intrinsic_name}.p0"
    function_type = ir.FunctionType(returns, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, arguments)
