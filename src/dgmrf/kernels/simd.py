"""Explicit vectors for numba kernels.

LLVM will not keep a row's partial sums in registers across a loop over taps whose count is known only at run
time. A `Vector` several registers long does, and LLVM splits it to suit whatever processor it runs on.
numba's cache does not watch this file: after a change here, delete the `__pycache__` beside it.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import codegen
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
def add_products(typing: Any, total: Any, left: Any, right: Any) -> Any:
    """total + left * right, with the product's lanes wrapped round those of a shorter total."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, lanes = args[0], ir.VectorType(ir.IntType(32), total.lanes)
        for start in range(0, left.lanes, total.lanes):
            part = lanes(list(range(start, start + total.lanes)))
            a, b = (builder.shuffle_vector(vector, vector, part) for vector in args[1:])
            result = builder.fadd(result, builder.fmul(a, b, flags=_REASSOCIATE), flags=_REASSOCIATE)
        return result

    return total(total, left, right), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """array[index : index + lanes] = vector"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], args[2].type), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate
