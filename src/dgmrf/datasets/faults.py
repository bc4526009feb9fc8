"""Wrong values, laid on a data set's observed ones. The test values stay as they are.

The sizes are in sds of the observed values. They define the cases of docs/wrong-values.md.
"""

import copy
from dataclasses import replace

import numpy as np
from scipy import ndimage

from dgmrf.core.data import Data, Raster, in_any_cell
from dgmrf.datasets.dataset import Dataset
from dgmrf.errors import InputError

FAULTS = ("none", "spikes", "rims", "missed", "leaks", "slips")

_SPIKE_SHARE = 0.005
_SPIKE_SIZES = (3, 8)
_RIM_SIZES = {1: -2, 2: -1}  # by the distance from a gap
_RIM_BLOBS = (5, 0.2)  # their width and their share
_MISSED_BLOBS = (3, 0.06)
_MISSED_SIZE = -2
_MISSED_DATES = slice(1, None, 3)
_LEAKING_DATES = slice(0, None, 6)  # of those that have clouds
_SLIP_SHARE = 0.01
_LEAST_SLIPS = 2
_SLIP_SIZE = 10


def with_faults(dataset: Dataset, kind: str = "none", seed: int = 77, oracle: bool = False) -> Dataset:
    """Return the data set with one of the `faults=` kinds. An `oracle` knows them, and leaves them out."""
    if kind == "none":
        return dataset
    data = dataset.data
    if kind == "leaks":
        wrong = _leaks(dataset)
    else:
        errors = _errors(data, kind, np.random.default_rng(seed))
        spread = data.values[data.observed].std()
        wrong = np.where(data.observed & (errors != 0), data.values + spread * errors, np.nan)

    is_wrong = ~np.isnan(wrong)
    spoilt = copy.copy(dataset)
    spoilt.observed = np.where(is_wrong, np.nan if oracle else wrong, dataset.observed)
    spoilt.truth = np.where(is_wrong, spoilt.observed, dataset.truth)  # so that the same cells are scored
    spoilt.data = replace(data, values=spoilt.observed)
    return spoilt


def _errors(data: Data, kind: str, rng: np.random.Generator) -> np.ndarray:
    if kind == "spikes":
        is_spike = rng.random(data.shape) < _SPIKE_SHARE
        return is_spike * rng.choice([-1, 1], data.shape) * rng.uniform(*_SPIKE_SIZES, data.shape)
    errors = np.zeros(data.shape)
    if kind == "slips":
        cells = np.flatnonzero(data.observed)
        count = max(_LEAST_SLIPS, int(_SLIP_SHARE * len(cells)))
        errors.flat[rng.choice(cells, count, replace=False)] = _SLIP_SIZE
        return errors

    if not isinstance(data, Raster):
        raise InputError(f"Only a grid has clouds; choose faults=spikes or slips, not {kind}.")
    if kind == "rims":
        distance = np.stack([ndimage.distance_transform_cdt(~gaps) for gaps in data.gaps])
        for ring, size in _RIM_SIZES.items():
            errors[distance == ring] = size
        return errors * _blobs(data.shape, *_RIM_BLOBS, rng)
    if data.times is None:
        raise InputError("faults=missed spoils every third date; choose data with dates.")
    errors[_MISSED_DATES] = _MISSED_SIZE
    return errors * _blobs(data.shape, *_MISSED_BLOBS, rng)


def _blobs(shape: tuple[int, ...], width: float, share: float, rng: np.random.Generator) -> np.ndarray:
    blurred = ndimage.gaussian_filter(rng.standard_normal(shape), (0, width, width))
    return blurred > np.quantile(blurred, 1 - share)


def _leaks(dataset: Dataset) -> np.ndarray:
    if dataset.clouds is None:
        raise InputError("faults=leaks needs the values under a real cloud mask; choose data=ndvi.")
    dates = np.flatnonzero(in_any_cell(~np.isnan(dataset.clouds)))[_LEAKING_DATES]
    leaked = np.full(dataset.clouds.shape, np.nan)
    leaked[dates] = dataset.clouds[dates]
    return leaked
