"""The vector updates of conjugate gradients, fused and in place. All arrays are flat, and of one dtype.

Loops count in unsigned integers, which spares numba's check for negative indices, so that LLVM can vectorise.
"""

import numpy as np

from dgmrf.kernels.compiled import inlined, kernel

_PARTIAL_SUM_LENGTH = 2048  # sums this long are exact enough in float32, and their terms stay in cache


@inlined
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return ⟨a, b⟩, from partial sums in the arrays' dtype that are added up in float64."""
    total = 0.0
    for start in range(0, len(a), _PARTIAL_SUM_LENGTH):
        end = min(start + _PARTIAL_SUM_LENGTH, len(a))
        partial_sum = a.dtype.type(0)
        for i in range(np.uintp(start), np.uintp(end)):
            partial_sum += a[i] * b[i]
        total += partial_sum
    return total


@kernel
def add_low_rank(sign: int, basis: np.ndarray, x: np.ndarray, out: np.ndarray) -> float:
    """Add sign · Uᵀ U x to `out`, where U is `basis`, (rank, cells). Return what that adds to ⟨x, out⟩."""
    total = 0.0
    for k in range(len(basis)):
        row = basis[k]
        projection = _dot(row, x)
        total += sign * projection * projection
        weight = x.dtype.type(sign * projection)
        for i in range(np.uintp(len(x))):
            out[i] += weight * row[i]
    return total


@kernel
def advance(
    solution: np.ndarray, direction: np.ndarray, step: float, gradient: np.ndarray, keep: float
) -> None:
    """Add step · direction to `solution`, and then set `direction` to gradient + keep · direction."""
    typed_step = solution.dtype.type(step)
    typed_keep = solution.dtype.type(keep)
    for i in range(np.uintp(len(solution))):
        solution[i] += typed_step * direction[i]
        direction[i] = gradient[i] + typed_keep * direction[i]


@kernel
def subtract_scaled(residual: np.ndarray, step: float, image: np.ndarray) -> None:
    """Subtract step · image from `residual`."""
    typed_step = residual.dtype.type(step)
    for i in range(np.uintp(len(residual))):
        residual[i] -= typed_step * image[i]
