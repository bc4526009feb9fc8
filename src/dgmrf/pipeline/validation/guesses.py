"""What the simple peers make of the values that `validate` hides."""

from collections.abc import Callable

import numpy as np

from dgmrf import peers
from dgmrf.core.data import Data, Nodes, Points, Records
from dgmrf.pipeline.validation.hiding import LIKE_THE_GAPS, WHOLE_DATES, WHOLE_STATIONS

_LEAST_DATES_FOR_A_PEER = 3


def _guesses_in_space(values: np.ndarray, wanted: np.ndarray) -> dict[str, np.ndarray]:
    """Each simple filler's fill of the slices that have `wanted` cells. The others are NaN."""
    guesses = {name: np.full(values.shape, np.nan) for name in peers.ON_GRIDS}
    for index in np.flatnonzero(wanted.any(axis=(1, 2))):
        for name, peer in peers.ON_GRIDS.items():
            guesses[name][index] = peer(values[index])
    return guesses


def guesses_of_peers(shown: Data, hidden: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the fill of each peer that suits the data and the ways of hiding."""
    values = shown.known_values
    if isinstance(shown, Points):
        return {name: _guess_by_date(peer, shown) for name, peer in peers.AT_POINTS.items()}
    if isinstance(shown, Records):
        return _guesses_of_records(shown, in_time=WHOLE_STATIONS not in hidden)
    if isinstance(shown, Nodes):
        return {name: peer(values, shown.weights) for name, peer in peers.ON_GRAPHS.items()}
    guesses = _guesses_in_space(values, hidden[LIKE_THE_GAPS])
    if WHOLE_DATES in hidden:
        guesses |= {name: _guess_in_time(peer, shown) for name, peer in peers.IN_TIME.items()}
    return guesses


def _guess_by_date(peer: Callable[[np.ndarray, np.ndarray], np.ndarray], points: Points) -> np.ndarray:
    values = points.known_values.ravel()
    guess = np.full(len(values), np.nanmean(values))  # for a date that has nothing left
    for date in points.by_date():
        if np.isfinite(values[date]).any():
            guess[date] = peer(values[date], points.places[date])
    return guess.reshape(points.shape)


def _guesses_of_records(records: Records, in_time: bool) -> dict[str, np.ndarray]:
    (table,) = records.known_values
    guesses = {"linear in time": peers.linear_records(table)} if in_time else {}
    if records.places is not None:
        guesses["inverse distance"] = peers.inverse_distance_records(table, records.places)
    return {name: guess[None] for name, guess in guesses.items()}


def _guess_in_time(peer: Callable[[np.ndarray, np.ndarray], np.ndarray], series: Data) -> np.ndarray:
    assert series.times is not None
    values = series.known_values
    guess = np.full(series.shape, np.nan)
    for band in np.unique(series.band_of_slices):
        in_band = series.band_of_slices == band
        times = series.times[in_band]
        if len(np.unique(times)) >= _LEAST_DATES_FOR_A_PEER and np.isfinite(values[in_band]).any():
            guess[in_band] = peer(values[in_band], times)
    return guess
