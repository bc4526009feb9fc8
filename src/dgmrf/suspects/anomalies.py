"""Readings less what is usual for their station, so that a station which is always odd is never suspect."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dgmrf.core.data import Data, Points, Records

_LEAST_READINGS = 5  # of a station, to tell its level from a wrong value
# The share of a station's readings that lies beyond its spread, besides the most extreme one. So far out, a
# rain gauge has a spread too.
_TAIL = 0.01


def as_anomalies(data: Data) -> Data:
    """Return the data on a scale that their stations share. Data with no stations stay as they are."""
    if isinstance(data, Records):
        (table,) = data.known_values
        of_stations = [_standardised(readings) for readings in table.T]
        return replace(data, values=np.column_stack(of_stations)[None])
    if not isinstance(data, Points) or data.days is None:
        return data
    values = data.known_values.ravel()
    observed = ~np.isnan(values)
    _, date = np.unique(data.days[observed], return_inverse=True)
    _, station = np.unique(data.places[observed], axis=0, return_inverse=True)
    anomalies = values[observed] - _medians(values[observed], date)
    has_a_level = np.bincount(station)[station] >= _LEAST_READINGS
    values[observed] = anomalies - has_a_level * _medians(anomalies, station)
    return replace(data, values=values.reshape(data.shape))


def _standardised(readings: np.ndarray) -> np.ndarray:
    known = readings[~np.isnan(readings)]
    if len(known) < _LEAST_READINGS:
        return np.full(len(readings), np.nan)
    tail = _TAIL + 1 / (len(known) - 1)
    low, middle, high = np.quantile(known, (tail, 0.5, 1 - tail), method="nearest")
    return (readings - middle) / (high - low) if high > low else np.full(len(readings), np.nan)


def _medians(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each value, the median of those with its label."""
    return np.asarray(ndimage.median(values, labels, np.arange(labels.max() + 1)))[labels]
