"""Slices borrow only within their batch, so a long stack is put in an order where neighbours are alike."""

import math

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from dgmrf.core.data import Raster
from dgmrf.methods.likeness import SIGNATURE_CELLS, PairSums
from dgmrf.pipeline.tiling import partition


def slice_order(raster: Raster, may_read: bool) -> np.ndarray:
    """Return the indices of the slices by date, or else by likeness if the values may be read."""
    slices, rows, columns = raster.shape
    runs = partition.runs(slices, rows * columns)
    times = raster.times
    if times is not None:
        are_falling = (np.diff(times) <= 0).all()  # which is in order too
        if are_falling:
            return np.arange(slices)
        return np.concatenate([run.start + np.argsort(times[run], kind="stable") for run in runs])
    if not may_read:
        return np.arange(slices)
    every_few = slice(0, None, math.ceil(math.sqrt(rows * columns / SIGNATURE_CELLS)))
    thinned = raster.crop(every_few, every_few).known_values
    return np.concatenate([run.start + _by_likeness(np.asarray(thinned[run], float)) for run in runs])


def _by_likeness(planes: np.ndarray) -> np.ndarray:
    """The order of the leaves of a clustering tree."""
    count = len(planes)
    if count <= 2:
        return np.arange(count)
    details = np.hstack([np.diff(planes, axis=axis).reshape(count, -1) for axis in (1, 2)])
    distances = (1 - PairSums.of(details).likeness() ** 2).clip(0)
    return leaves_list(linkage(distances[np.triu_indices(count, 1)], "average"))
