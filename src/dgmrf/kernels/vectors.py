"""The vector updates of conjugate gradients, fused and in place. All arrays are flat."""

import numpy as np

from dgmrf.kernels.compiled import compiled

_BLOCK = 2048  # partial sums this long are exact enough in float32, and stay in cache


@compiled
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for start in range(0, len(a), _BLOCK):
        part = a.dtype.type(0)
        for i in range(np.uintp(start), np.uintp(min(start + _BLOCK, len(a)))):
            part += a[i] * b[i]
        total += part
    return total


@compiled
def add_low_rank(sign: int, basis: np.ndarray, x: np.ndarray, out: np.ndarray) -> float:
    """out += sign · Uᵀ U x for U = basis; returns what that adds to ⟨x, out⟩."""
    total = 0.0
    for k in range(len(basis)):
        along = dot(basis[k], x)
        total += sign * along * along
        weight, row = x.dtype.type(sign * along), basis[k]
        for i in range(np.uintp(len(x))):
            out[i] += weight * row[i]
    return total


@compiled
def advance(
    solution: np.ndarray, direction: np.ndarray, step: float, gradient: np.ndarray, keep: float
) -> None:
    """solution += step · direction, then direction = gradient + keep · direction."""
    a, b = solution.dtype.type(step), solution.dtype.type(keep)
    for i in range(np.uintp(len(solution))):
        solution[i] += a * direction[i]
        direction[i] = gradient[i] + b * direction[i]


@compiled
def subtract_scaled(residual: np.ndarray, step: float, image: np.ndarray) -> None:
    a = residual.dtype.type(step)
    for i in range(np.uintp(len(residual))):
        residual[i] -= a * image[i]
