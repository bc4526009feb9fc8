"""Seq filters in closed form.

A seq filter predicts a cell from those after it in a scan, so the most likely taps solve a linear regression.
All that this needs is the covariance of the differences between a window's cells and its centre, which comes
from complete windows of data or from a variogram.
"""

import numpy as np
from scipy import linalg

from dgmrf.kernels.network import Offsets
from dgmrf.model.parameters import Variogram

# White noise added to every fit, as a share of the mean squared difference between neighbours. Without it, a
# noise-free field gets a filter so stiff that no solver can use it.
_STIFFNESS_LIMIT = 1e-4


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


def best_taps(covariance: np.ndarray, noise_variance: float, level: np.ndarray | None = None) -> np.ndarray:
    """The taps that whiten the field under the noise. They sum to zero, unless `level` is given.

    `level` is the centre's variance, and then its covariance with each difference.
    """
    floor = _STIFFNESS_LIMIT * covariance.diagonal().min() + 1e-14
    latent = covariance + (floor - noise_variance) * _white(len(covariance))
    # With z = s · x₀ + Σ aₜ dₜ, the centre tap is s − Σ aₜ. Minimise Var z with that tap at one.
    centre_tap = -np.ones(len(latent))
    if level is not None:
        level = level + (floor - noise_variance) * np.r_[1, centre_tap]
        latent, centre_tap = np.block([[level], [level[1:, None], latent]]), np.r_[1, centre_tap]
    solution = np.linalg.solve(latent, centre_tap)
    precision = centre_tap @ solution
    return np.r_[precision, solution[-len(covariance) :]] / np.sqrt(precision)
