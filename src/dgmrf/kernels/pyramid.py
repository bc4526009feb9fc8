"""Moves between a grid and one of half its size.

The prolongation P refines a quadratic B-spline (weights ¾ and ¼, the border cell repeated), which is smooth
enough to carry the fourth-order energy of a thin plate. The restriction is Pᵀ.
"""

import numpy as np

from dgmrf.kernels.compiled import compiled


@compiled
def restrict(fine: np.ndarray, gate: np.ndarray, coarse: np.ndarray) -> None:
    """coarse = Pᵀ (gate · fine). A gate of one row serves every row."""
    (height, width), step = fine.shape, np.uintp(len(gate) > 1)
    near, far = fine.dtype.type(0.75), fine.dtype.type(0.25)
    line = np.zeros(width + 3, fine.dtype)
    one, two, three = np.uintp(1), np.uintp(2), np.uintp(3)
    for row in range(coarse.shape[0]):
        a, b = np.uintp(max(2 * row - 1, 0)), np.uintp(2 * row)
        c, d = np.uintp(min(2 * row + 1, height - 1)), np.uintp(min(2 * row + 2, height - 1))
        whole = fine.dtype.type(2 * row + 1 < height)  # an odd size leaves the last coarse cell half empty
        for j in range(np.uintp(width)):
            upper = far * gate[a * step, j] * fine[a, j] + near * gate[b * step, j] * fine[b, j]
            lower = near * gate[c * step, j] * fine[c, j] + far * gate[d * step, j] * fine[d, j]
            line[j + one] = upper + whole * lower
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
    """out = gain · own + gate · P coarse; returns ⟨own, out⟩. Those three may be one row, for every row."""
    (height, width), step = coarse.shape, np.uintp(len(gate) > 1)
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
            value = gain[i * step, j] * own[i * step, j] + gate[i * step, j] * wide[j]
            out[i, j] = value
            part += value * own[i * step, j]
        total += part
    return total


@compiled
def _level(packed: np.ndarray, levels: np.ndarray, level: int) -> np.ndarray:
    start, rows, columns = levels[level, 0], levels[level, 1], levels[level, 2]
    return packed[start : start + rows * columns].reshape(rows, columns)


@compiled
def down_and_up(
    levels: np.ndarray,
    gains: np.ndarray,
    gates: np.ndarray,
    room: np.ndarray,
    fine: np.ndarray,
    out: np.ndarray,
) -> float:
    """out = B₀ fine, where Bₗ = gain + gate · P Bₗ₊₁ Pᵀ · gate; returns ⟨fine, out⟩.

    Each row of `levels` is a level's start in the flat `gains` and `gates`, its rows and its columns. The
    last is a single cell. `room` is like two of `gains`. It is one call, so threads seldom meet at the GIL.
    """
    last, product = len(levels) - 1, 0.0
    for k in range(last):
        residual = _level(room[0], levels, k) if k else fine
        restrict(residual, _level(gates, levels, k), _level(room[0], levels, k + 1))
    room[1, -1] = gains[-1] * room[0, -1]
    for k in range(last - 1, -1, -1):
        residual, result = (_level(room[0], levels, k), _level(room[1], levels, k)) if k else (fine, out)
        gain, gate = _level(gains, levels, k), _level(gates, levels, k)
        product = prolong(_level(room[1], levels, k + 1), gate, gain, residual, result)
    return product


def coarsen(fine: np.ndarray) -> np.ndarray:
    """Pᵀ fine, in float32."""
    fine = np.ascontiguousarray(fine, np.float32)
    coarse = np.empty([(size + 1) // 2 for size in fine.shape], np.float32)
    restrict(fine, np.ones((1, fine.shape[1]), np.float32), coarse)
    return coarse


def refine(coarse: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """P coarse, in float32."""
    fine, zeros = np.empty(shape, np.float32), np.zeros((1, shape[1]), np.float32)
    prolong(np.ascontiguousarray(coarse, np.float32), zeros + 1, zeros, zeros, fine)
    return fine


def level_count(shape: tuple[int, ...]) -> int:
    """Halvings that take a grid down to a single cell."""
    return max(1, (max(shape[-2:]) - 1).bit_length())


def bumps(levels: int) -> list[np.ndarray]:
    """The one-dimensional profile of a bump on each level, from the coarsest but one cell (level 1) up."""
    profiles = [np.ones(1)]
    for _ in range(levels):
        spread = np.zeros(2 * len(profiles[-1]) - 1)
        spread[::2] = profiles[-1]
        profiles.append(np.convolve(spread, [0.25, 0.75, 0.75, 0.25]))
    return profiles[1:]


class Pyramid:
    """Averages of a field over about 2ˡ cells each way, for each level l."""

    def __init__(self, field: np.ndarray, depth: int) -> None:
        self.levels = [field.astype(np.float32)]
        for _ in range(depth):
            self.levels.append(coarsen(self.levels[-1]) / 4)

    def spread(self, coarse: np.ndarray, level: int, to: int = 0) -> np.ndarray:
        for finer in reversed(self.levels[to:level]):
            coarse = refine(coarse, finer.shape)
        return coarse
