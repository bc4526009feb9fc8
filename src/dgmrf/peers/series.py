"""Peers for a series of grids.

Each takes (dates, rows, columns) with NaN in the gaps, and the time of each date as a number, and returns a
filled copy. The times may come in any order.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from dgmrf.peers.grids import nearest

Setting = TypeVar("Setting")

# These were set by judgement, and docs/benchmarks.md was measured with them.
# The settings that held-out values choose among.
_WHITTAKER_STIFFNESSES = 10.0 ** np.arange(-2, 4)
_DINEOF_RANKS = (2, 4, 8, 16)
# Added to the diagonal, so that the system can be solved even for a cell with fewer than two values.
_WHITTAKER_RIDGE = 1e-8
# DINEOF takes in one mode at a time, and iterates so often with each; then some more with all of them.
_DINEOF_ITERATIONS_PER_MODE = 8
_DINEOF_FINAL_ITERATIONS = 10
# The hold-out has both kinds of gap, and leaves most dates as they are. Every fourth date also gets the gaps
# of the date three before it, and every seventh is hidden whole.
_CLOUDED_DATES = slice(1, None, 4)
_CLOUD_LAG = 3
_EMPTIED_DATES = slice(3, None, 7)


def linear_in_time(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Interpolate each cell's series on its own, and keep it level beyond its first and last values."""
    by_time = np.argsort(times, kind="stable")
    filled = _as_table(values).copy()
    for series in filled.T:
        seen = by_time[~np.isnan(series[by_time])]
        if seen.size:
            series[:] = np.interp(times, times[seen], series[seen])
    return _fill_gaps_from(filled, values)


def whittaker(values: np.ndarray, times: np.ndarray, stiffness: float | None = None) -> np.ndarray:
    """Smooth each cell's series as Eilers (2003) does. With no `stiffness`, held-out values choose it.

    The smooth series z minimises |y - z|² over the observed dates, plus stiffness · |D z|², where D takes
    second differences. So it solves (W + stiffness · DᵀD) z = W y, where W counts each date's observations.
    """
    if stiffness is None:
        stiffness = _best_setting(whittaker, values, times, _WHITTAKER_STIFFNESSES)
    table = _as_table(values)
    centre = np.nanmean(values)

    # Slices of the same time are pooled into one date.
    dates, date_of_slice = np.unique(times, return_inverse=True)
    identity = np.eye(len(dates))
    pooling = identity[:, date_of_slice]
    counts = pooling @ (~np.isnan(table)).astype(float)
    sums = pooling @ np.nan_to_num(table - centre)

    differences = _second_differences(dates)
    penalty = stiffness * differences.T @ differences + _WHITTAKER_RIDGE * identity
    smooth = centre + _solve_for_each_cell(penalty, counts, sums)
    ever_seen = counts.any(axis=0)
    return _fill_gaps_from(np.where(ever_seen, smooth[date_of_slice], np.nan), values)


def dineof(values: np.ndarray, times: np.ndarray, rank: int | None = None) -> np.ndarray:
    """Fill by DINEOF (Beckers and Rixen, 2003). With no `rank`, held-out values choose it.

    The gaps start at the mean, and are replaced again and again by the truncated SVD of the (dates, cells)
    table. That says nothing of an empty date, which is then interpolated linearly in time.
    """
    if rank is None:
        rank = _best_setting(dineof, values, times, _DINEOF_RANKS)
    table = _as_table(values)
    gaps = np.isnan(table)
    centre = np.nanmean(values)

    with_data = np.ix_(~gaps.all(axis=1), ~gaps.all(axis=0))
    anomalies = np.nan_to_num(table[with_data] - centre).astype(np.float32)
    filled = table.copy()
    filled[with_data] = centre + _complete_at_low_rank(anomalies, gaps[with_data], rank)
    return linear_in_time(np.where(gaps, filled, table).reshape(values.shape), times)


def _as_table(values: np.ndarray) -> np.ndarray:
    """Reshape a series of grids to (dates, cells)."""
    return values.reshape(len(values), -1)


def _fill_gaps_from(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fill the gaps in `values` from a (dates, cells) table. A cell that it lacks takes its neighbour's."""
    filled = np.array([nearest(plane) for plane in table.reshape(values.shape)])
    return np.where(np.isnan(values), filled, values)


def _second_differences(dates: np.ndarray) -> np.ndarray:
    """Return the (dates - 2, dates) matrix D for which |D z|² approximates the integral of z''².

    Time is counted in median steps, so on even dates each row is 1, -2, 1.
    """
    steps = np.diff(dates) / np.median(np.diff(dates))
    slopes = np.diff(np.eye(len(dates)), axis=0) / steps[:, None]
    spans = (steps[1:] + steps[:-1]) / 2
    return np.diff(slopes, axis=0) / np.sqrt(spans)[:, None]


def _solve_for_each_cell(penalty: np.ndarray, counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Solve (diag(counts) + penalty) z = sums for each column of the (dates, cells) `counts` and `sums`.

    The penalty has two diagonals to each side, so the cells' series, end to end, make one banded system.
    """
    from scipy.linalg import solveh_banded

    date_count, cell_count = counts.shape
    diagonals = np.array([np.pad(penalty.diagonal(-offset), (0, offset)) for offset in range(3)])
    bands = np.tile(diagonals, cell_count)
    bands[0] += counts.T.ravel()
    solution = solveh_banded(bands, sums.T.ravel(), lower=True)
    return solution.reshape(cell_count, date_count).T


def _complete_at_low_rank(table: np.ndarray, gaps: np.ndarray, rank: int) -> np.ndarray:
    """Overwrite the gaps in a (dates, cells) table by its projection onto its leading modes in time."""
    for iteration in range(_DINEOF_ITERATIONS_PER_MODE * rank + _DINEOF_FINAL_ITERATIONS):
        mode_count = min(iteration // _DINEOF_ITERATIONS_PER_MODE + 1, rank)
        modes = np.linalg.eigh(table @ table.T).eigenvectors[:, -mode_count:]
        np.copyto(table, modes @ (modes.T @ table), where=gaps)
    return table


def _best_setting(
    peer: Callable[[np.ndarray, np.ndarray, Setting], np.ndarray],
    values: np.ndarray,
    times: np.ndarray,
    settings: Iterable[Setting],
) -> Setting:
    """Return the setting with which a peer has the least absolute error on held-out values."""
    gaps = np.isnan(values)
    hidden = np.zeros_like(gaps)
    hidden[_CLOUDED_DATES] = np.roll(gaps, _CLOUD_LAG, axis=0)[_CLOUDED_DATES]
    hidden[_EMPTIED_DATES] = True
    remaining = np.where(hidden, np.nan, values)
    scored = hidden & ~gaps

    def absolute_error(setting: Setting) -> float:
        return np.abs(peer(remaining, times, setting) - values)[scored].sum()

    return min(settings, key=absolute_error)
