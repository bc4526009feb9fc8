"""How alike the records of stations are."""

import numpy as np

from dgmrf.core.thinning import evenly

# These were set by judgement.
_COMPARED_STEPS = 4000
_CHANGE_LIMIT = 3  # in sds


def unit_changes(table: np.ndarray) -> np.ndarray:
    """Return the changes from reading to reading of a (steps, stations) table, as (stations, some steps).

    They are scaled so that their products are correlations. The readings themselves would all be alike by
    their seasons and cycles.
    """
    steps = evenly(np.arange(len(table)), _COMPARED_STEPS)
    signals = np.zeros((table.shape[1], len(steps)), np.float32)
    for signal, readings in zip(signals, table[steps].T, strict=True):
        known = np.flatnonzero(~np.isnan(readings))
        changes = np.diff(readings[known])
        if changes.any():
            signal[known[1:]] = (changes / np.sqrt(np.mean(changes**2))).clip(-_CHANGE_LIMIT, _CHANGE_LIMIT)
            signal /= np.linalg.norm(signal)
    return signals
