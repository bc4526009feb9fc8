"""What surrounds a cell of a grid: means of the observed cells nearby, and how deep in a gap it lies."""

from collections.abc import Sequence

import numpy as np

from dgmrf.kernels.pyramid import Pyramid

# Where no source is given, a tuned number here was set by judgement.

# Levels of a pyramid. Level l averages over about 2ˡ cells each way.
BROAD = 6
MIDDLE = 4
FINE = 2
FINEST = 1

_TRUST = 0.1  # a wider mean counts as much as a neighbourhood with this share of its cells observed

# The distances, in cells, at which the two terms of `depth_terms` are halfway up.
_RIM = 2
_INTERIOR = 12
TERM_RANGE = 3  # a term that is a share is stretched to this range, which is about that of the logarithms


class NearbyMeans:
    """Means over the observed cells around every cell, at several scales."""

    def __init__(self, observed: np.ndarray) -> None:
        self._counts = Pyramid(observed, BROAD)

    def at_scales(self, amount: np.ndarray, levels: Sequence[int], overall: float) -> list[np.ndarray]:
        """Return `amount` for each observed cell, as a map for each of the `levels`, from coarse to fine.

        Each leans on the one before where data are few, and the first on `overall`. So deep in a gap, all of
        them describe its surroundings.
        """
        amounts = Pyramid(amount, levels[0])
        counts = self._counts
        mean = np.full_like(amounts.levels[-1], overall)
        maps = []
        for coarser, level in zip([levels[0], *levels], levels, strict=False):
            wider_mean = counts.spread(mean, coarser, level)
            mean = (amounts.levels[level] + _TRUST * wider_mean) / (counts.levels[level] + _TRUST)
            maps.append(counts.spread(mean, level))
        return maps

    def finest(self, amount: np.ndarray, levels: Sequence[int], overall: float) -> np.ndarray:
        """Return the last of those maps alone."""
        return self.at_scales(amount, levels, overall)[-1]


def blurred(field: np.ndarray, level: int) -> np.ndarray:
    """Return the plain mean around every cell, at one level."""
    pyramid = Pyramid(field, level)
    return pyramid.spread(pyramid.levels[level], level)


def depth_terms(distance: np.ndarray) -> dict[str, np.ndarray]:
    """Return two terms of the sd that rise with the distance from data, through zero a few cells in."""
    return {
        "past_the_rim": TERM_RANGE * distance / (distance + _RIM) - 2,
        "deep_inside": TERM_RANGE * distance / (distance + _INTERIOR) - 1,
    }
