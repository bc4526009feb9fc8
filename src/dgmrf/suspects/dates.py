"""Dates that are wholly wrong, as under a cloud that covers the scene and that the mask missed.

On such a date the ground's pattern does not show, and the level is far from that of the dates on both sides.
Either alone is common: snow hides the ground, and seasons move the level.
"""

import numpy as np
from scipy.special import expit

# These were set on the benchmark series, of which only one has such dates.
_LASTING_GROUND = 0.5  # the usual likeness of dates; with less, as in rain, no date can be said to lack it
_HIDDEN_GROUND = 0.3  # of the usual likeness
_FAR_LEVEL = 1.0  # in sds of the series
_LEAST_CELLS = 100
_SHARPNESS = 10


def date_chance(values: np.ndarray, times: np.ndarray, likeness: np.ndarray) -> np.ndarray:
    """Return the chance that each date is wholly wrong. The dates are in order of time."""
    chance = np.zeros(len(values))
    counts = (~np.isnan(values)).sum(axis=(1, 2))
    is_judged = counts >= _LEAST_CELLS
    if not is_judged.any() or np.median(likeness[is_judged]) < _LASTING_GROUND:
        return chance
    lacks_ground = is_judged & (likeness < _HIDDEN_GROUND * np.median(likeness[is_judged]))
    if not lacks_ground.any():
        return chance

    is_clear = is_judged & ~lacks_ground
    levels = np.nansum(values, axis=(1, 2)) / np.maximum(counts, 1)
    expected = np.interp(times, times[is_clear], levels[is_clear])
    distance = np.abs(levels - expected) / np.nanstd(values[is_clear])
    chance[lacks_ground] = expit(_SHARPNESS * (distance[lacks_ground] - _FAR_LEVEL))
    return chance
