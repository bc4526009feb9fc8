"""Moves between a grid and one of half its size.

The prolongation P refines a quadratic B-spline (weights ¾ and ¼, the border cell repeated), which is smooth
enough to carry the fourth-order energy of a thin plate. The restriction is Pᵀ.
"""

import numpy as np

from dgmrf.kernels.compiled import compiled


@compiled
def restrict(fine: np.ndarray, gate: np.ndarray, coarse: np.ndarray) -> None:
    """coarse = Pᵀ (gate · fine)"""
    height, width = fine.shape
    near, far = fine.dtype.type(0.75), fine.dtype.type(0.25)
    line = np.zeros(width + 3, fine.dtype)
    one, two, three = np.uintp(1), np.uintp(2), np.uintp(3)
    for row in range(coarse.shape[0]):
        a, b = np.uintp(max(2 * row - 1, 0)), np.uintp(2 * row)
        c, d = np.uintp(min(2 * row + 1, height - 1)), np.uintp(min(2 * row + 2, height - 1))
        whole = fine.dtype.type(2 * row + 1 < height)  # an odd size leaves the last coarse cell half empty
        for j in range(np.uintp(width)):
            upper = far * gate[a, j] * fine[a, j] + near * gate[b, j] * fine[b, j]
            line[j + one] = upper + whole * (near * gate[c, j] * fine[c, j] + far * gate[d, j] * fine[d, j])
        line[0], line[width + 1] = line[1], line[width] * (1 - width % 2)
        for j in range(np.uintp(coarse.shape[1])):
            k = two * j
            coarse[np.uintp(row), j] = far * (line[k] + line[k + three]) + near * (
                line[k + one] + line[k + two]
            )


@compiled
def prolong(
    coarse: np.ndarray, gate: np.ndarray, gain: np.ndarray, own: np.ndarray, out: np.ndarray
) -> float:
    """out = gain · own + gate · P coarse; returns ⟨own, out⟩."""
    height, width = coarse.shape
    near, far = out.dtype.type(0.75), out.dtype.type(0.25)
    line, wide = np.empty(width + 2, out.dtype), np.empty(2 * width, out.dtype)
    one, two, total = np.uintp(1), np.uintp(2), 0.0
    for row in range(out.shape[0]):
        i, a = np.uintp(row), np.uintp(row // 2)
        b = np.uintp(min(max(row // 2 + 2 * (row % 2) - 1, 0), height - 1))
        for j in range(np.uintp(width)):
            line[j + one] = near * coarse[a, j] + far * coarse[b, j]
        line[0], line[width + 1] = line[1], line[width]
        for j in range(np.uintp(width)):
            wide[two * j] = far * line[j] + near * line[j + one]
            wide[two * j + one] = near * line[j + one] + far * line[j + two]
        part = out.dtype.type(0)
        for j in range(np.uintp(out.shape[1])):
            value = gain[i, j] * own[i, j] + gate[i, j] * wide[j]
            out[i, j] = value
            part += value * own[i, j]
        total += part
    return total


def coarsen(fine: np.ndarray) -> np.ndarray:
    """Pᵀ fine, in float32."""
    fine = np.ascontiguousarray(fine, np.float32)
    coarse = np.empty([(size + 1) // 2 for size in fine.shape], np.float32)
    restrict(fine, np.ones_like(fine), coarse)
    return coarse


def refine(coarse: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """P coarse, in float32."""
    fine, zeros = np.empty(shape, np.float32), np.zeros(shape, np.float32)
    prolong(np.ascontiguousarray(coarse, np.float32), np.ones_like(fine), zeros, zeros, fine)
    return fine
