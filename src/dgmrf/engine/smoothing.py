"""Local averages at every scale at once, from a pyramid."""

from collections.abc import Sequence

import numpy as np

from dgmrf.kernels.pyramid import coarsen, refine

_TRUST = 0.1  # a wider average counts as much as a neighbourhood with this share of its cells observed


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


def local_ratios(
    amount: np.ndarray, count: Pyramid, levels: Sequence[int], overall: float
) -> list[np.ndarray]:
    """amount / count around each cell, at each of the levels from coarse to fine.

    Each leans on the one before where the count is low, so deep in a gap all describe its surroundings.
    """
    amounts, ratios = Pyramid(amount, levels[0]), []
    ratio, previous = np.full_like(amounts.levels[-1], overall), levels[0]
    for level in levels:
        wider = count.spread(ratio, previous, level)
        ratio, previous = (amounts.levels[level] + _TRUST * wider) / (count.levels[level] + _TRUST), level
        ratios.append(count.spread(ratio, level))
    return ratios
