"""Peers for the records of stations.

Each takes (steps, stations) with NaN in the gaps, and returns it filled.
"""

import numpy as np

_TINY_SQUARED_DISTANCE = 1e-12  # of the usual one, for two stations in one place


def linear_records(table: np.ndarray) -> np.ndarray:
    """Join each station's readings by straight lines. One that has none gets the mean of all."""
    steps = np.arange(len(table))
    filled = np.full(table.shape, np.nanmean(table))
    for station, readings in enumerate(table.T):
        seen = ~np.isnan(readings)
        if seen.any():
            filled[:, station] = np.interp(steps, steps[seen], readings[seen])
    return filled


def inverse_distance_records(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Weight the readings of the same time by their inverse squared distance.

    With none, join them in time.
    """
    squares = np.square(places[:, None] - places).sum(axis=2)
    weights = np.nan_to_num(1 / (squares + _TINY_SQUARED_DISTANCE * (np.nanmean(squares) or 1)))
    seen = ~np.isnan(table)
    totals = seen @ weights
    means = np.divide(
        np.nan_to_num(table) @ weights, totals, out=np.full(table.shape, np.nan), where=totals > 0
    )
    return linear_records(np.where(seen, table, means))
