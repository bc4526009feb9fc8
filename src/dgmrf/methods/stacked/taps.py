"""Seq filters in closed form.

A seq filter predicts a cell from those after it in a scan, so the most likely taps solve a linear regression.
All that this needs is the covariance of the differences between a window's cells and its centre, which comes
from complete windows of data or from a variogram.
"""

from functools import reduce

import numpy as np
from scipy import linalg

from dgmrf.core.geometry import seq_offsets
from dgmrf.kernels.network import Offsets
from dgmrf.methods.stacked.variogram import Variogram

# White noise added to every fit, as a share of the mean squared difference between neighbours. Without it, a
# noise-free field gets a filter so stiff that no solver can use it.
_STIFFNESS_LIMIT = 1e-4
_SWEEPS = 20


def window_differences(x: np.ndarray, offsets: Offsets, centres: np.ndarray) -> np.ndarray:
    """(windows, taps): each tap's value less the centre's. Column 0 holds the centre's value itself."""
    values = x.ravel().take(centres[:, None] + np.array(offsets) @ [x.shape[1], 1])
    values[:, 1:] -= values[:, :1]
    return values


def weighted_covariance(windows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ w d dᵀ / count, with the centre's value taken about its mean."""
    scaled = windows * np.sqrt(weights)[:, None]
    scaled[:, 0] -= np.average(windows[:, 0], weights=weights) * np.sqrt(weights)
    return np.dot(scaled.T, scaled) / len(weights)  # `@` would hold the GIL, as its result is small


def variogram_covariance(variogram: Variogram, offsets: Offsets) -> np.ndarray:
    """The covariance of the differences, for a field with this variogram."""
    lags = np.array(offsets)[:, None] - np.array(offsets)
    gamma = variogram.signal(variogram.squared_length(lags[..., 0], lags[..., 1]))
    return gamma[1:, :1] + gamma[:1, 1:] - gamma[1:, 1:] + variogram.nugget * _white(len(offsets) - 1)


def _white(differences: int) -> np.ndarray:
    """The covariance of the differences under unit white noise."""
    return np.eye(differences) + 1


def noise_ceiling(covariance: np.ndarray) -> float:
    """The most white noise that this covariance of differences can contain."""
    return max(float(linalg.eigh(covariance, _white(len(covariance)), eigvals_only=True)[0]), 0)


def _added_noise(covariance: np.ndarray, noise_variance: float) -> float:
    return float(_STIFFNESS_LIMIT * covariance.diagonal().min() + 1e-14 - noise_variance)


def best_taps(covariance: np.ndarray, noise_variance: float, level: np.ndarray | None = None) -> np.ndarray:
    """The taps that whiten the field under the noise. They sum to zero, unless `level` is given.

    `level` is the centre's variance, and then its covariance with each difference.
    """
    added = _added_noise(covariance, noise_variance)
    latent = covariance + added * _white(len(covariance))
    # With z = s · x₀ + Σ aₜ dₜ, the centre tap is s − Σ aₜ. Minimise Var z with that tap at one.
    centre_tap = -np.ones(len(latent))
    if level is not None:
        level = level + added * np.r_[1, centre_tap]
        latent, centre_tap = np.block([[level], [level[1:, None], latent]]), np.r_[1, centre_tap]
    solution = np.linalg.solve(latent, centre_tap)
    precision = centre_tap @ solution
    return np.r_[precision, solution[-len(covariance) :]] / np.sqrt(precision)


def layered_taps(covariance: np.ndarray, noise_variance: float, size: int, depth: int) -> np.ndarray:
    """Likewise for the product of a stack of layers with one scan, of which the first sums to zero.

    The product is linear in each layer, so they take turns at the regression.
    """
    latent = covariance + _added_noise(covariance, noise_variance) * _white(len(covariance))
    width, offsets = depth * (size - 1) + 1, np.array(seq_offsets(size, 0))
    # Along the scan, the cells of the product's window follow one another, so layers multiply as polynomials.
    places, length = offsets @ [width, 1], len(covariance) + 1
    layers = np.zeros((depth, length))
    layers[:, 0] = 1
    for index in list(range(depth)) * _SWEEPS:
        others = reduce(np.convolve, np.delete(layers, index, 0))[:length]
        shifted = linalg.toeplitz(others, np.zeros(length))[1:, places]
        centre_tap = np.eye(len(places))[0]
        free = np.eye(len(places)) if index else np.eye(len(places))[:, 1:] - centre_tap[:, None]
        solution = free @ np.linalg.solve((shifted @ free).T @ latent @ (shifted @ free), centre_tap @ free)
        layers[index, places] = solution / solution[0]
    product = reduce(np.convolve, layers)[:length]
    return np.asarray(product / np.sqrt(product[1:] @ latent @ product[1:]))
