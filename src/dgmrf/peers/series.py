"""Each takes (dates, rows, columns) with NaN gaps, and their times."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import linalg

from dgmrf.peers.grids import nearest


def linear_in_time(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each cell on its own, and level beyond its first and last values."""
    order = np.argsort(times, kind="stable")
    filled = values.reshape(len(values), -1).copy()
    for series in filled.T:
        if (seen := order[~np.isnan(series[order])]).size:
            series[:] = np.interp(times, times[seen], series[seen])
    return _completed(filled, values)


def whittaker(values: np.ndarray, times: np.ndarray, stiffness: float | None = None) -> np.ndarray:
    """Eilers' (2003) smoother of second divided differences. None picks the stiffness on held-out values."""
    if stiffness is None:
        return _cross_validated(
            lambda each, level: whittaker(each, times, level), values, 10.0 ** np.arange(-2, 4)
        )
    dates, which = np.unique(times, return_inverse=True)
    steps, identity = np.diff(dates) / np.median(np.diff(dates)), np.eye(len(dates))
    second = (
        np.diff(np.diff(identity, axis=0) / steps[:, None], axis=0) / np.sqrt(steps[1:] + steps[:-1])[:, None]
    )
    flat, centre = values.reshape(len(values), -1), np.nanmean(values)
    counts, sums = (
        identity[:, which] @ each for each in (1.0 * ~np.isnan(flat), np.nan_to_num(flat - centre))
    )
    penalty = 2 * stiffness * second.T @ second + 1e-8 * identity
    bands = np.array([np.pad(penalty.diagonal(-k), (0, k)) for k in range(3)])
    bands = np.tile(bands, flat.shape[1])  # all the cells' series end to end, as one banded system
    bands[0] += counts.T.ravel()
    smooth = linalg.solveh_banded(bands, sums.T.ravel(), lower=True).reshape(-1, len(dates)).T
    return _completed(np.where(counts.any(0), smooth[which] + centre, np.nan), values)


def dineof(values: np.ndarray, times: np.ndarray, rank: int | None = None) -> np.ndarray:
    """Beckers and Rixen's (2003) iterated truncated SVD. Empty dates are then linear in time."""
    if rank is None:
        return _cross_validated(lambda each, modes: dineof(each, times, modes), values, (2, 4, 8, 16))
    flat, centre = values.reshape(len(values), -1), np.nanmean(values)
    part = np.ix_(~np.isnan(flat).all(1), ~np.isnan(flat).all(0))
    gaps, field = np.isnan(flat[part]), np.nan_to_num(flat[part] - centre).astype(np.float32)
    for modes in np.minimum(np.arange(8 * rank + 10) // 8 + 1, rank):
        patterns = np.linalg.eigh(field @ field.T)[1][:, -modes:]
        np.copyto(field, patterns @ (patterns.T @ field), where=gaps)
    filled = flat.copy()
    filled[part] = field + centre
    return linear_in_time(np.where(np.isnan(flat), filled, flat).reshape(values.shape), times)


def _completed(flat: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A cell that is never observed takes its neighbour's series."""
    filled = np.array([nearest(plane) for plane in flat.reshape(values.shape)])
    return np.where(np.isnan(values), filled, values)


def _cross_validated(method: Callable[..., np.ndarray], values: np.ndarray, choices: Iterable) -> np.ndarray:
    """On values under the gaps of the date three later, and at every seventh date."""
    hidden = np.roll(np.isnan(values), 3, 0) & (np.arange(len(values)) % 4 == 1)[:, None, None]
    hidden[3::7] = True
    left, hidden = np.where(hidden, np.nan, values), hidden & ~np.isnan(values)
    return method(
        values, min(choices, key=lambda choice: np.abs(method(left, choice) - values)[hidden].sum())
    )
