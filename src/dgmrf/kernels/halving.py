"""The kernels that move a field down a pyramid of grids, each half the size of the last, and up again.

The prolongation P refines a quadratic B-spline: along each axis, a fine cell takes ¾ of the coarse cell that
it lies in and ¼ of the next nearest, with the border cell repeated. That is smooth enough to carry the
fourth-order energy of a thin plate. The restriction is Pᵀ.

Each kernel passes through all the levels in one call, so that threads seldom meet at the GIL. For that, the
levels of a field are packed one after the other in a flat array, and a table of `LEVEL` says where. All
fields are contiguous and in float32. `pyramid` has the functions to call.
"""

from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature

from dgmrf.kernels.compiled import Intrinsic, inlined, intrinsic, kernel

NEAR = np.float32(0.75)
FAR = np.float32(0.25)

LEVEL = np.dtype(
    [
        ("start", np.intp),  # in the packed arrays
        ("rows", np.intp),
        ("columns", np.intp),
        ("gate_rows", np.intp),  # of its gate and its gain: `rows`, or 1 if one row serves every row
    ],
    align=True,
)

# An index stays unsigned only if all its terms are. numba then skips its check for negative indices, which
# would keep LLVM from vectorising the loop.
_ONE = np.uintp(1)
_TWO = np.uintp(2)
_THREE = np.uintp(3)


def line_buffer(width: int) -> np.ndarray:
    """Allocate a row of scratch space for the kernels, on grids up to `width` columns wide."""
    return np.empty(width + 3, np.float32)  # a cell before the row, one to make it even, and one after it


@kernel
def descend(
    levels: np.ndarray, gates: np.ndarray, finest: np.ndarray, residuals: np.ndarray, line: np.ndarray
) -> None:
    """Set rₗ₊₁ = Pᵀ (gateₗ · rₗ) on each level. r₀ is `finest`, and the others are packed in `residuals`."""
    for index in range(len(levels) - 1):
        level = levels[index]
        coarser = levels[index + 1]
        fine = finest if index == 0 else _grid(residuals, level.start, level.rows, level.columns)
        gate = _grid(gates, level.start, level.gate_rows, level.columns)
        coarse = _grid(residuals, coarser.start, coarser.rows, coarser.columns)
        _restrict(fine, gate, coarse, line)


@kernel
def ascend(
    levels: np.ndarray,
    gains: np.ndarray,
    gates: np.ndarray,
    finest: np.ndarray,
    residuals: np.ndarray,
    out: np.ndarray,
    results: np.ndarray,
    line: np.ndarray,
    refined_line: np.ndarray,
) -> float:
    """Set zₗ = gainₗ · rₗ + gateₗ · P zₗ₊₁ on each level, given z on the coarsest. Return ⟨r₀, z₀⟩.

    r₀ is `finest` and z₀ is `out`. The others are packed in `residuals` and `results`.
    """
    product = 0.0
    for index in range(len(levels) - 2, -1, -1):
        level = levels[index]
        coarser = levels[index + 1]
        coarse = _grid(results, coarser.start, coarser.rows, coarser.columns)
        gate = _grid(gates, level.start, level.gate_rows, level.columns)
        gain = _grid(gains, level.start, level.gate_rows, level.columns)
        fine = finest if index == 0 else _grid(residuals, level.start, level.rows, level.columns)
        result = out if index == 0 else _grid(results, level.start, level.rows, level.columns)
        product = _prolong(coarse, gate, gain, fine, result, line, refined_line)
    return product


@inlined
def _restrict(fine: np.ndarray, gate: np.ndarray, coarse: np.ndarray, line: np.ndarray) -> None:
    """Set `coarse` to Pᵀ (gate · fine). A gate of one row serves every row."""
    height, width = fine.shape
    gate_step = np.uintp(len(gate) > 1)
    for row in range(coarse.shape[0]):
        # Down the columns, into line[1:]. A coarse row covers the fine rows b and c, and reaches a and d.
        a = np.uintp(max(2 * row - 1, 0))
        b = np.uintp(2 * row)
        c = np.uintp(min(2 * row + 1, height - 1))
        d = np.uintp(min(2 * row + 2, height - 1))
        has_lower_half = np.float32(2 * row + 1 < height)  # at an odd height, the last coarse row has no c
        for j in range(np.uintp(width)):
            upper = FAR * gate[a * gate_step, j] * fine[a, j] + NEAR * gate[b * gate_step, j] * fine[b, j]
            lower = NEAR * gate[c * gate_step, j] * fine[c, j] + FAR * gate[d * gate_step, j] * fine[d, j]
            line[j + _ONE] = upper + has_lower_half * lower

        # Along the row.
        line[0] = line[1]
        line[width + 1] = line[width] if width % 2 == 0 else 0
        line[width + 2] = 0
        for j in range(np.uintp(coarse.shape[1])):
            k = _TWO * j
            outer = line[k] + line[k + _THREE]
            inner = line[k + _ONE] + line[k + _TWO]
            coarse[np.uintp(row), j] = FAR * outer + NEAR * inner


@inlined
def _prolong(
    coarse: np.ndarray,
    gate: np.ndarray,
    gain: np.ndarray,
    fine: np.ndarray,
    out: np.ndarray,
    line: np.ndarray,
    refined_line: np.ndarray,
) -> float:
    """Set `out` to gain · fine + gate · P coarse, and return ⟨fine, out⟩.

    `gate`, `gain` and `fine` may all have one row, which then serves every row.
    """
    height, width = coarse.shape
    row_step = np.uintp(len(gate) > 1)
    total = 0.0
    for row in range(out.shape[0]):
        # Down the columns, into line[1:].
        nearest = row // 2
        next_nearest = max(nearest - 1, 0) if row % 2 == 0 else min(nearest + 1, height - 1)
        for j in range(np.uintp(width)):
            line[j + _ONE] = NEAR * coarse[np.uintp(nearest), j] + FAR * coarse[np.uintp(next_nearest), j]

        # Along the row.
        line[0] = line[1]
        line[width + 1] = line[width]
        for j in range(np.uintp(width)):
            refined_line[_TWO * j] = FAR * line[j] + NEAR * line[j + _ONE]
            refined_line[_TWO * j + _ONE] = NEAR * line[j + _ONE] + FAR * line[j + _TWO]

        i = np.uintp(row) * row_step
        row_total = np.float32(0)
        for j in range(np.uintp(out.shape[1])):
            value = gain[i, j] * fine[i, j] + gate[i, j] * refined_line[j]
            out[np.uintp(row), j] = value
            row_total += value * fine[i, j]
        total += float(row_total)
    return total


@intrinsic
def _grid(
    typing_context: object,
    packed: types.Array,
    start: types.Integer,
    rows: types.Integer,
    columns: types.Integer,
) -> Intrinsic:
    """View `packed`, from `start` on, as (rows, columns). A slice and a reshape are slow to compile."""
    grid_type = packed.copy(ndim=2)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        packed_value, first_cell, row_count, column_count = arguments
        flat = context.make_array(packed)(context, builder, packed_value)
        grid = context.make_array(grid_type)(context, builder)
        context.populate_array(
            grid,
            data=builder.gep(flat.data, [first_cell]),
            shape=[row_count, column_count],
            strides=[builder.mul(column_count, flat.itemsize), flat.itemsize],
            itemsize=flat.itemsize,
            meminfo=None,  # the view does not own its memory, and must not outlive the kernel
        )
        return grid._getvalue()

    return grid_type(packed, types.intp, types.intp, types.intp), generate
