"""The ways in which `validate` hides known values, for each kind of data."""

import numpy as np

from dgmrf.core.data import Data, Nodes, Points, Records
from dgmrf.errors import InputError
from dgmrf.uncertainty.hold_outs import usual_hold_out
from dgmrf.uncertainty.stretches import long_stretches

# The ways of hiding values.
LIKE_THE_GAPS = "gaps"
WHOLE_DATES = "dates"
AT_RANDOM = "random"
IN_BLOCKS = "blocks"
LONG_STRETCHES = "stretches"
WHOLE_STATIONS = "stations"

# These were set by judgement.
LEAST_STATIONS = 10  # for whole ones to be hidden
LEAST_DATES = 8  # for whole dates to be hidden
_HIDDEN_DATES = slice(3, -1, 7)  # every seventh, but not the first or the last, which would need a forecast
_LEAST_NODES = 10
FOLDS = 5
_LEAST_POINTS = 3 * FOLDS


def ways_to_hide(data: Data, rng: np.random.Generator) -> list[dict[str, np.ndarray]]:
    """Return, for each fold, the cells to hide in each way."""
    if isinstance(data, Points):
        return _folds_of_points(data, rng)
    if isinstance(data, Records):
        return _folds_of_records(data, rng)
    if isinstance(data, Nodes) and data.observed.sum() < _LEAST_NODES:
        raise InputError("Too few nodes have a value to hide any. Check --var and --nodata.")
    hidden = {LIKE_THE_GAPS: usual_hold_out(data, rng)}
    if data.times is not None and len(np.unique(data.times)) >= LEAST_DATES:
        dates_with_data = np.unique(data.times[data.has_data])
        is_hidden = np.isin(data.times, dates_with_data[_HIDDEN_DATES])
        hidden[WHOLE_DATES] = data.observed & is_hidden[:, None, None]
        hidden[LIKE_THE_GAPS] &= ~hidden[WHOLE_DATES]
    if not hidden[LIKE_THE_GAPS].any():
        raise InputError("Too few cells are observed to hide any. Check --var, --nodata and --domain.")
    return [hidden]


def _folds_of_points(points: Points, rng: np.random.Generator) -> list[dict[str, np.ndarray]]:
    """At random, and in blocks, which is like predicting away from the points.

    Over time, a station is hidden whole.
    """
    places, station = points.places, np.arange(points.values.size)
    if points.days is not None:
        places, station = np.unique(places, axis=0, return_inverse=True)
    count = len(places)
    if count < _LEAST_POINTS:
        raise InputError(f"Cross-validation needs at least {_LEAST_POINTS} points with a value.")
    column, row = (places[:, :2].argsort(axis=0).argsort(axis=0) * FOLDS // count).T
    fold_of_points = {
        AT_RANDOM: rng.permutation(count) % FOLDS,
        IN_BLOCKS: (column + 2 * row) % FOLDS,  # a knight's move apart, so that no two of a fold touch
    }
    return [
        {way: (folds[station] == fold).reshape(points.shape)}
        for way, folds in fold_of_points.items()
        for fold in np.unique(folds)
    ]


def _folds_of_records(records: Records, rng: np.random.Generator) -> list[dict[str, np.ndarray]]:
    """Like the gaps, and in long stretches. If the stations can be placed, each is hidden whole once."""
    observed = records.observed
    folds = [
        {LIKE_THE_GAPS: usual_hold_out(records, rng)},
        {LONG_STRETCHES: long_stretches(observed[0], rng)[None]},
    ]
    if not folds[0][LIKE_THE_GAPS].any():
        raise InputError("There are too few readings to hide any. Check --var and --nodata.")
    count = records.shape[2]
    if count >= LEAST_STATIONS and (records.places is not None or records.weights is not None):
        fold_of_stations = rng.permutation(count) % FOLDS
        folds += [{WHOLE_STATIONS: observed & (fold_of_stations == fold)} for fold in range(FOLDS)]
    return folds
