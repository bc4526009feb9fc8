"""Kriging each of many sites from its few nearest points."""

import numpy as np

from dgmrf.kernels.compiled import compiled

LOG_RANGE, TABLE_SIZE = (-14.0, 3.0), 1024  # a covariance is tabulated at even steps of log distance


@compiled
def _looked_up(table: np.ndarray, squared: float) -> float:
    place = (0.5 * np.log(squared + 1e-30) - LOG_RANGE[0]) * (
        (TABLE_SIZE - 1) / (LOG_RANGE[1] - LOG_RANGE[0])
    )
    place = min(max(place, 0.0), TABLE_SIZE - 1.001)
    k = int(place)
    return table[k] + (place - k) * (table[k + 1] - table[k])


@compiled
def krige(offsets: np.ndarray, noise: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the variance that is left, from `offsets` (sites, neighbours, 2) and variances."""
    sites, count = noise.shape
    weights, left, root = np.empty((sites, count)), np.empty(sites), np.zeros((count, count))
    for site in range(sites):
        at, w = offsets[site], weights[site]
        for i in range(count):  # Cholesky's factor, and the forward solve, row by row
            for j in range(i + 1):
                entry = _looked_up(table, (at[i, 0] - at[j, 0]) ** 2 + (at[i, 1] - at[j, 1]) ** 2)
                for k in range(j):
                    entry -= root[i, k] * root[j, k]
                root[i, j] = entry / root[j, j] if j < i else np.sqrt(max(entry, 0.0) + noise[site, i])
            entry = _looked_up(table, at[i, 0] ** 2 + at[i, 1] ** 2)
            for k in range(i):
                entry -= root[i, k] * w[k]
            w[i] = entry / root[i, i]
        left[site] = max(table[0] - np.sum(w * w), 0.0)
        for i in range(count - 1, -1, -1):
            w[i] /= root[i, i]
            for k in range(i):
                w[k] -= root[i, k] * w[i]
    return weights, left
