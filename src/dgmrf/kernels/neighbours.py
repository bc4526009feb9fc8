"""Kriging each of many sites from its few nearest points."""

from typing import NamedTuple

import numpy as np

from dgmrf.kernels.compiled import inlined, kernel

# A covariance is tabulated at even steps of log distance, in units of its range. These were set by judgement:
# the table runs from about a millionth of the range to twenty ranges, in steps of under 2 %.
LOG_RANGE = (-14.0, 3.0)
TABLE_SIZE = 1024

_ENTRIES_A_LOG_UNIT = (TABLE_SIZE - 1) / (LOG_RANGE[1] - LOG_RANGE[0])
_LAST_POSITION = TABLE_SIZE - 1.001  # just short of the last entry, so that there is a next one to go towards
_TINY_SQUARE = 1e-30  # gives a distance of zero a logarithm, far below the table's first


class Kriging(NamedTuple):
    """For each site, the weights of its neighbours, and the variance that they leave unexplained."""

    weights: np.ndarray  # (sites, neighbours)
    variance: np.ndarray  # (sites,)


def krige(offsets: np.ndarray, noise: np.ndarray, table: np.ndarray) -> Kriging:
    """Solve (C + diag(noise)) w = c at each site, where c is its covariance with its neighbours and C theirs.

    `offsets`, (sites, neighbours, 2), lead from each site to its neighbours, and `noise`, (sites,
    neighbours), holds their variances. `table` is the covariance at `TABLE_SIZE` log distances that span
    `LOG_RANGE`.
    """
    sites, count = noise.shape
    weights = np.empty((sites, count))
    variance = np.empty(sites)
    _krige(offsets, noise, table, np.empty((count, count)), np.empty(count), weights, variance)
    return Kriging(weights, variance)


@kernel
def _krige(
    offsets: np.ndarray,
    noise: np.ndarray,
    table: np.ndarray,
    root: np.ndarray,
    explained_by: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Fill in `weights` and `variance`.

    `root` is scratch space for L, where L Lᵀ = C + diag(noise), and `explained_by` for the variance that each
    neighbour explains beyond those before it.
    """
    sites, count = noise.shape
    for site in range(sites):
        places = offsets[site]
        w = weights[site]

        # Cholesky's factor L, and w = L⁻¹ c, row by row.
        for i in range(count):
            for j in range(i + 1):
                squared_distance = (places[i, 0] - places[j, 0]) ** 2 + (places[i, 1] - places[j, 1]) ** 2
                entry = _covariance(table, squared_distance)
                for k in range(j):
                    entry -= root[i, k] * root[j, k]
                root[i, j] = entry / root[j, j] if j < i else np.sqrt(max(entry, 0.0) + noise[site, i])
            entry = _covariance(table, places[i, 0] ** 2 + places[i, 1] ** 2)
            for k in range(i):
                entry -= root[i, k] * w[k]
            w[i] = entry / root[i, i]
            explained_by[i] = w[i] * w[i]

        explained = 0.0
        for i in range(count):
            explained += explained_by[i]
        variance[site] = max(table[0] - explained, 0.0)

        # w = L⁻ᵀ w
        for i in range(count - 1, -1, -1):
            w[i] /= root[i, i]
            for k in range(i):
                w[k] -= root[i, k] * w[i]


@inlined
def _covariance(table: np.ndarray, squared_distance: float) -> float:
    """Interpolate the table linearly in the log of the distance."""
    log_distance = 0.5 * np.log(squared_distance + _TINY_SQUARE)
    position = (log_distance - LOG_RANGE[0]) * _ENTRIES_A_LOG_UNIT
    position = min(max(position, 0.0), _LAST_POSITION)
    k = int(position)
    return table[k] + (position - k) * (table[k + 1] - table[k])
