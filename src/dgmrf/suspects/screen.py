"""Each observed value's chance of being wrong, for data that are in memory."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dgmrf.core.data import Data, Raster
from dgmrf.core.prediction import Prediction
from dgmrf.core.thinning import evenly
from dgmrf.core.units import Units
from dgmrf.suspects.anomalies import as_anomalies
from dgmrf.suspects.dates import date_chance
from dgmrf.suspects.marks import is_a_mark
from dgmrf.suspects.patches import doubt_about_patches
from dgmrf.suspects.rims import doubt_about_rims, fades_into_its_gaps, rim_depth
from dgmrf.suspects.shifts import chance_of_shifts
from dgmrf.suspects.spikes import spike_chance
from dgmrf.suspects.steps import LEAST_DATES, Steps

SUSPECT = 0.5  # a value with a higher chance is set aside
_SAMPLED_VALUES = 5000
_LEAST_LEVELS = 12  # fewer are classes, and a lonely class is no error
_CENTRAL_LEVELS = (0.05, 0.95)
_MOST_SIZES = 1e12

QuickFill = Callable[[Raster], Prediction]


def chance_of_being_wrong(data: Data, quick_fill: QuickFill, share_of_all: float = 1.0) -> np.ndarray:
    """Return a chance for every value, which is zero where nothing is observed.

    `quick_fill` is called only if the data show rims or patches. `share_of_all` is the share of a larger
    whole that these data make up: among more values, a rare one is less of a surprise.
    """
    if data.beyond_limit is not None:  # a limit is no measurement, and may lie far from those around it
        data = data.without(data.beyond_limit != 0)
    is_mark = is_a_mark(data.known_values)
    if is_mark.any():
        data = data.without(is_mark)
    sample = evenly(data.values[data.observed], _SAMPLED_VALUES)
    if len(np.unique(sample)) < _LEAST_LEVELS:
        return is_mark.astype(np.float32)
    if data.period:
        angles = 2 * np.pi * data.values / data.period
        components = [
            replace(data, values=function(angles), period=0.0, noise=None) for function in (np.cos, np.sin)
        ]
    else:
        # In units of the values' size, since the search works in single precision.
        size = np.ptp(np.quantile(sample, _CENTRAL_LEVELS)) or np.ptp(sample)
        components = [replace(data, values=(data.values / size).clip(-_MOST_SIZES, _MOST_SIZES), noise=None)]
    chances = [_chance_by_surroundings(each, quick_fill, share_of_all) for each in components]
    return np.where(is_mark, np.float32(1), np.max(chances, axis=0))


def _chance_by_surroundings(data: Data, quick_fill: QuickFill, share_of_all: float) -> np.ndarray:
    chance = spike_chance(as_anomalies(data), share_of_all)
    if not isinstance(data, Raster):
        return chance
    depth = rim_depth(data.gaps)
    without_spikes = data.without(chance > SUSPECT)
    for slices in _runs_of_one_quantity(data):
        in_patches = _chance_in_patches(without_spikes.pick(slices.tolist()), depth[slices], quick_fill)
        chance[slices] = np.maximum(chance[slices], in_patches)
    return chance


def _runs_of_one_quantity(raster: Raster) -> list[np.ndarray]:
    """The dates of each band that have data, in order of time. Without dates, each slice is on its own."""
    with_data = np.flatnonzero(raster.has_data)
    if raster.times is None:
        return list(with_data[:, None])
    in_order = with_data[np.argsort(raster.times[with_data], kind="stable")]
    bands = raster.band_of_slices[in_order]
    return [in_order[bands == band] for band in np.unique(bands)]


def _chance_in_patches(raster: Raster, depth: np.ndarray, quick_fill: QuickFill) -> np.ndarray:
    """Rims, and in a series whole dates and patches.

    Each is looked for among the values that the last has left.
    """

    def refill(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prediction = quick_fill(replace(raster, values=values))
        return prediction.mean, prediction.sd

    values = raster.known_values
    spread = Units.of(values).spread
    chance = np.zeros(values.shape, np.float32)
    if spread == 0:
        return chance
    steps = Steps.of(values)
    rims = None if fades_into_its_gaps(values, depth, spread) else doubt_about_rims(steps, depth, spread)
    is_a_series = raster.times is not None and len(values) >= LEAST_DATES
    if rims is not None:
        if is_a_series:
            rims = replace(rims, steps=steps.against_the_ground().rest)
        chance = chance_of_shifts(values, rims, refill)
        values = np.where(chance > SUSPECT, np.nan, values)
        steps = Steps.of(values)
    if raster.times is None or not is_a_series:
        return chance

    ground = steps.against_the_ground()
    observed = ~np.isnan(values)
    chance = np.maximum(chance, date_chance(values, raster.times, ground.likeness)[:, None, None] * observed)
    patches = doubt_about_patches(observed, steps, ground.rest, spread)
    if patches is None:
        return chance
    values = np.where(chance > SUSPECT, np.nan, values)
    return np.maximum(chance, chance_of_shifts(values, patches, refill))
