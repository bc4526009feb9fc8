"""How a series is cut into overlapping blocks of dates and cells, so that its cost is linear in its size."""

import math
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from dgmrf.core.data import Raster
from dgmrf.core.settings import Settings
from dgmrf.methods.contract import Part

# Where no source is given, a tuned number here was set by judgement.

BLOCK_CELLS = 2_500_000  # over all dates; a block then takes about half a GiB
# The dates with data in a block. Fewer say too little about their covariance, and its cost is cubic.
_LEAST_DATES = 24
_MOST_DATES = 100
_MOST_DATES_WITH_EMPTY_ONES = 400
_CONTEXT_DATES = 6  # read on each side of a block's own
_HALO = 16  # cells beyond a block on each side, over which it fades into the next
_LONGEST_SIDE = 512  # the cosine transform is a matrix product, whose cost a cell grows with the side


@dataclass(frozen=True)
class _Run:
    """A run of dates."""

    read: list[int]  # the slices that it is solved with
    own: list[int]  # which of those it answers for, as indices of `read`


@dataclass(frozen=True)
class _Stretch:
    """A block's cells along one axis, and its weight at each."""

    cells: slice
    weights: np.ndarray


def split_into_blocks(series: Raster, settings: Settings) -> list[Part[Raster]]:
    """Return the blocks of a series with `times`, leaving out those with no cell in the domain."""
    _, rows, columns = series.shape
    runs = _runs(series)
    side = math.isqrt(BLOCK_CELLS // max(len(run.read) for run in runs))
    is_one_block = rows * columns <= side**2 and max(rows, columns) <= 2 * side
    own_side = max(rows, columns) if is_one_block else min(side, _LONGEST_SIDE) - 2 * _HALO

    blocks = []
    for run in runs:
        dates = series.pick(run.read)
        for down, across in product(_stretches(rows, own_side), _stretches(columns, own_side)):
            block = dates.crop(down.cells, across.cells)
            weights = np.outer(down.weights, across.weights)
            if block.domain.any():
                blocks.append(Part(block, settings, run.own, down.cells, across.cells, weights))
    return blocks


def _runs(series: Raster) -> list[_Run]:
    times = series.times
    assert times is not None
    has_data = series.has_data
    dates = np.unique(times)
    dates_with_data = np.unique(times[has_data])

    runs = []
    for start, stop in pairwise(_edges_of_runs(series, dates_with_data)):
        inside = dates[(start <= dates) & (dates < stop)]
        before = dates_with_data[dates_with_data < start][-_CONTEXT_DATES:]
        after = dates_with_data[dates_with_data >= stop][:_CONTEXT_DATES]
        lends = has_data & np.isin(times, np.concatenate([before, inside, after]))
        # Very many empty dates are shared out too, since their covariance is dense.
        for own_dates in np.array_split(inside, math.ceil(len(inside) / _MOST_DATES_WITH_EMPTY_ONES)):
            is_own = np.isin(times, own_dates)
            read = np.flatnonzero(is_own | lends)
            runs.append(_Run(read.tolist(), np.flatnonzero(is_own[read]).tolist()))
    return runs


def _edges_of_runs(series: Raster, dates_with_data: np.ndarray) -> list[float]:
    """The times at which one run ends and the next starts, with an infinity at each end."""
    _, rows, columns = series.shape
    changing_covariates = sum(not covariate.is_static for covariate in series.covariates)
    slices_a_date = len(set(series.band_of_slices)) + changing_covariates
    most_slices = int(np.clip(BLOCK_CELLS // (rows * columns), _LEAST_DATES, _MOST_DATES))
    most_dates = max(most_slices // slices_a_date, 2 * _CONTEXT_DATES)
    count = math.ceil(len(dates_with_data) / most_dates)
    starts = [dates_with_data[len(dates_with_data) * run // count] for run in range(1, count)]
    return [-np.inf, *starts, np.inf]


def _stretches(length: int, own_side: int) -> list[_Stretch]:
    count = math.ceil(length / max(own_side, 4 * _HALO))
    edges = np.linspace(0, length, count + 1).astype(int).tolist()
    stretches = []
    for start, stop in pairwise(edges):
        cells = slice(max(start - _HALO, 0), min(stop + _HALO, length))
        centres = np.arange(cells.start, cells.stop) + 0.5
        inside = np.full(len(centres), np.inf)  # the distance from the nearest line shared with a neighbour
        if start > 0:
            inside = np.minimum(inside, centres - start)
        if stop < length:
            inside = np.minimum(inside, stop - centres)
        stretches.append(_Stretch(cells, (0.5 + inside / (2 * _HALO)).clip(0, 1)))
    return stretches
