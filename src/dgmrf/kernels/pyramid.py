"""Fields on a pyramid of grids, each half the size of the last.

P interpolates a field to the next finer grid, and its transpose Pᵀ sums one onto the next coarser (see
`halving`). All results are in float32.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dgmrf.kernels.halving import FAR, LEVEL, NEAR, ascend, descend, line_buffer


def coarsen(fine: np.ndarray) -> np.ndarray:
    """Return Pᵀ fine. The weights of each coarse cell add up to about four."""
    halving = _one_halving(fine.shape)
    coarse = np.empty(halving.coarse_shape, np.float32)
    descend(
        levels=halving.levels,
        gates=halving.ones,
        finest=np.ascontiguousarray(fine, np.float32),
        residuals=coarse.ravel(),
        line=line_buffer(fine.shape[1]),
    )
    return coarse


def refine(coarse: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return P coarse, on the grid of `shape` that `coarse` is half of."""
    halving = _one_halving(shape)
    if coarse.shape != halving.coarse_shape:
        raise ValueError(f"A grid of {coarse.shape} is not half of one of {shape}.")
    fine = np.empty(shape, np.float32)
    ascend(
        levels=halving.levels,
        gains=halving.zeros,
        gates=halving.ones,
        finest=halving.zeros[None],
        residuals=halving.zeros,
        out=fine,
        results=np.ascontiguousarray(coarse, np.float32).ravel(),
        line=line_buffer(shape[1]),
        refined_line=line_buffer(shape[1]),
    )
    return fine


class _Halving(NamedTuple):
    """What makes the kernels apply P or Pᵀ alone: two levels, a gate of ones and a gain of zeros."""

    coarse_shape: tuple[int, int]
    levels: np.ndarray
    ones: np.ndarray  # one row, which serves every row
    zeros: np.ndarray


@lru_cache(maxsize=256)
def _one_halving(fine_shape: tuple[int, ...]) -> _Halving:
    rows, columns = fine_shape
    coarse_shape = ((rows + 1) // 2, (columns + 1) // 2)
    levels = np.zeros(2, LEVEL)  # both start at 0, as only the coarse field is in a packed array
    levels["rows"], levels["columns"] = np.transpose([fine_shape, coarse_shape])
    levels["gate_rows"] = 1
    return _Halving(coarse_shape, levels, np.ones(columns, np.float32), np.zeros(columns, np.float32))


def level_count(shape: tuple[int, ...]) -> int:
    """Count the halvings, at least one, that take the last two axes of `shape` down to a single cell."""
    longest_side = max(shape[-2:])
    return max(1, (longest_side - 1).bit_length())


def bumps(levels: int) -> list[np.ndarray]:
    """Return the profile, along an axis of the finest grid, of one cell of each level 1, …, `levels`."""
    profiles = []
    profile = np.ones(1)
    for _ in range(levels):
        spaced_out = np.zeros(2 * len(profile) - 1)
        spaced_out[::2] = profile
        profile = np.convolve(spaced_out, [FAR, NEAR, NEAR, FAR])
        profiles.append(profile)
    return profiles


class Pyramid:
    """Averages of a field over about 2ˡ cells each way, as `levels[l]` for each level l from 0 to `depth`."""

    def __init__(self, field: np.ndarray, depth: int) -> None:
        self.levels = [field.astype(np.float32)]
        for _ in range(depth):
            self.levels.append(coarsen(self.levels[-1]) / 4)

    def spread(self, coarse: np.ndarray, level: int, to: int = 0) -> np.ndarray:
        """Interpolate a field from the grid of `level` to that of the finer level `to`."""
        for finer in reversed(self.levels[to:level]):
            coarse = refine(coarse, finer.shape)
        return coarse


class CycleScratch(NamedTuple):
    """The memory that a `Cycle` works in. Each thread needs its own."""

    residuals: np.ndarray
    results: np.ndarray
    line: np.ndarray
    refined_line: np.ndarray


class Cycle:
    """The linear map B₀, where Bₗ = gainₗ + gateₗ · P Bₗ₊₁ Pᵀ · gateₗ: one pass down a pyramid and up again.

    `gains` has a field for each level, from the finest to a single cell, where B is just the gain. `gates`
    has one for each level but that last.
    """

    def __init__(self, gains: Sequence[np.ndarray], gates: Sequence[np.ndarray]) -> None:
        self._gains = np.concatenate(gains, axis=None, dtype=np.float32)
        self._gates = np.concatenate(gates, axis=None, dtype=np.float32)
        self._width = gains[0].shape[1]
        self._levels = np.zeros(len(gains), LEVEL)
        self._levels["start"][1:] = np.cumsum([gain.size for gain in gains[:-1]])
        self._levels["rows"] = [gain.shape[0] for gain in gains]
        self._levels["columns"] = [gain.shape[1] for gain in gains]
        self._levels["gate_rows"] = self._levels["rows"]

    def scratch(self) -> CycleScratch:
        """Allocate the memory for `apply`."""
        return CycleScratch(
            residuals=np.empty_like(self._gains),
            results=np.empty_like(self._gains),
            line=line_buffer(self._width),
            refined_line=line_buffer(self._width),
        )

    def apply(self, x: np.ndarray, out: np.ndarray, scratch: CycleScratch) -> float:
        """Set `out` to B₀ x, and return ⟨x, out⟩. Both are contiguous and in float32."""
        residuals, results, line, refined_line = scratch
        descend(self._levels, self._gates, x, residuals, line)
        results[-1] = self._gains[-1] * residuals[-1]
        return ascend(self._levels, self._gains, self._gates, x, residuals, out, results, line, refined_line)
