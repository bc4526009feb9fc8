"""Explicit vectors for numba kernels.

LLVM will not keep a row's partial sums in registers across a loop over taps whose count is known only at run
time. A `Vector` several registers long does, and LLVM splits it to suit whatever processor it runs on.
numba's cache does not watch this file: after a change here, delete the `__pycache__` beside it.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen
from numba.extending import models, register_model

# All vector registers together: 32 of 64 bytes with AVX-512, and 512 bytes with AVX2 or NEON.
REGISTER_BYTES = 2048 if "+avx512f" in codegen.get_host_cpu_features() else 512

intrinsic: Any = extending.intrinsic  # its own annotations count the typing context as an argument

_REASSOCIATE = ("reassoc", "contract")


class Vector(types.Type):
    def __init__(self, dtype: Any, size_in_bytes: int) -> None:
        self.dtype, self.lanes = dtype, 8 * size_in_bytes // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic(prefer_literal=True)
def splat(typing: Any, value: Any, size_in_bytes: Any) -> Any:
    """A vector of the given size that holds `value` in every lane."""
    if not isinstance(size_in_bytes, types.IntegerLiteral):
        return None
    vector = Vector(value, size_in_bytes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, args[0], vector.lanes)

    return vector(value, size_in_bytes), generate


@intrinsic
def load(typing: Any, like: Any, array: Any, index: Any) -> Any:
    """array[index : index + lanes], with as many lanes as `like` has."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[1], args[2], args[0].type), align=1)

    return like(like, array, types.intp), generate


@intrinsic
def add_scaled(typing: Any, total: Any, weight: Any, vector: Any) -> Any:
    """total + weight * vector"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(_broadcast(builder, args[1], total.lanes), args[2], flags=_REASSOCIATE)
        return builder.fadd(args[0], product, flags=_REASSOCIATE)

    return total(total, total.dtype, vector), generate


@intrinsic
def add_product(typing: Any, total: Any, array: Any, left: Any, right: Any) -> Any:
    """total + array[left : left + lanes] * array[right : right + lanes]"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (
            builder.load(_address(context, builder, array, args[1], index, args[0].type), align=1)
            for index in args[2:]
        )
        return builder.fadd(args[0], builder.fmul(a, b, flags=_REASSOCIATE), flags=_REASSOCIATE)

    return total(total, array, types.intp, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """array[index : index + lanes] = vector"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], args[2].type), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


@intrinsic
def sum_lanes(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = args[0].type.element
        name = f"llvm.vector.reduce.fadd.v{vector.lanes}f{vector.dtype.bitwidth}"
        kind = ir.FunctionType(element, [element, args[0].type])
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [element(0), args[0]], fastmath=_REASSOCIATE)

    return vector.dtype(vector), generate
