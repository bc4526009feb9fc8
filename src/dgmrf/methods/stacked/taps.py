"""Seq filters in closed form.

A seq filter predicts a cell from those after it in a scan, so the most likely taps solve a linear regression.
All that this needs is the covariance of the differences between a window's cells and its centre, which comes
from complete windows of data or from a variogram.

Throughout, x₀ is the value at a window's centre, and dₜ = xₜ − x₀ is the difference at its tap t ≥ 1.
"""

from functools import reduce

import numpy as np
from scipy import linalg

from dgmrf.core.geometry import seq_offsets
from dgmrf.kernels.network import Offsets
from dgmrf.methods.stacked.variogram import Variogram

# White noise added to every fit, as a share of the mean squared difference between neighbours. Without it, a
# noise-free field gets a filter so stiff that no solver can use it. It was set by judgement.
_STIFFNESS_LIMIT = 1e-4
# Added as well, so that the regression can be solved where the neighbours do not differ at all.
_LEAST_ADDED_VARIANCE = 1e-14
# How many turns each layer of a stack gets at the regression. It was set by judgement.
_SWEEPS = 20


def window_differences(x: np.ndarray, offsets: Offsets, centres: np.ndarray) -> np.ndarray:
    """Return (x₀, d₁, d₂, …) for the window around each centre, as (windows, taps).

    x is (rows, columns), and `centres` are flat indices into it. Every window must lie inside the grid.
    """
    flat_offsets = np.array(offsets) @ [x.shape[1], 1]
    windows = x.ravel().take(centres[:, None] + flat_offsets)
    windows[:, 1:] -= windows[:, :1]
    return windows


def weighted_covariance(windows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean of weight · v vᵀ over the rows v of `window_differences`, as (taps, taps).

    x₀ is taken about its weighted mean, and the differences about zero.
    """
    root_weights = np.sqrt(weights)
    scaled = windows * root_weights[:, None]
    scaled[:, 0] -= np.average(windows[:, 0], weights=weights) * root_weights
    return np.dot(scaled.T, scaled) / len(weights)  # `@` would hold the GIL, as its result is small


def variogram_covariance(variogram: Variogram, offsets: Offsets) -> np.ndarray:
    """Return the covariance of the differences, (taps − 1, taps − 1), for a field with this variogram.

    It is Cov(dₛ, dₜ) = γ(s) + γ(t) − γ(s − t).
    """
    lags = np.array(offsets)[:, None] - np.array(offsets)
    gamma = variogram.signal(variogram.squared_length(lags[..., 0], lags[..., 1]))
    of_signal = gamma[1:, :1] + gamma[:1, 1:] - gamma[1:, 1:]
    return of_signal + variogram.nugget * _white_noise_covariance(len(offsets) - 1)


def noise_ceiling(covariance: np.ndarray) -> float:
    """Return the largest variance of white noise that this covariance of differences can contain.

    Taking out any more would leave a matrix with a negative eigenvalue.
    """
    eigenvalues = linalg.eigh(covariance, _white_noise_covariance(len(covariance)), eigvals_only=True)
    return max(float(eigenvalues[0]), 0)


def best_taps(covariance: np.ndarray, noise_variance: float, level: np.ndarray | None = None) -> np.ndarray:
    """Return the taps, centre first, that turn the field under the noise into innovations of variance one.

    `covariance` is that of the differences, with the noise in it. The taps sum to zero, unless `level` is
    given: that is the variance of x₀, followed by its covariance with each difference.

    Write the innovation as z = s · x₀ + Σ aₜ dₜ. The taps are then the aₜ, and s − Σ aₜ at the centre. The
    best ones minimise Var z for a fixed centre tap. Without `level`, s is zero.
    """
    differences = len(covariance)
    added = _added_variance(covariance, noise_variance)
    latent = covariance + added * _white_noise_covariance(differences)
    centre_tap = -np.ones(differences)  # what each unknown adds to the centre tap
    if level is not None:
        centre_tap = np.r_[1, centre_tap]
        # Unit white noise adds 1 to the variance of x₀, and −1 to its covariance with each difference.
        latent_level = level + added * centre_tap
        latent = np.block([[latent_level], [latent_level[1:, None], latent]])
    solution = np.linalg.solve(latent, centre_tap)
    precision = centre_tap @ solution  # both the solution's centre tap and the variance of its z
    return np.r_[precision, solution[-differences:]] / np.sqrt(precision)


def layered_taps(covariance: np.ndarray, noise_variance: float, size: int, depth: int) -> np.ndarray:
    """Return the best taps that are the product of `depth` seq filters of that `size`, all with one scan.

    `covariance` and the result are as in `best_taps`, for the product's window of depth · (size − 1) + 1
    cells a side. The first layer's taps sum to zero, and so the product's do too.

    Along the scan, the cells of that window follow one another, so the layers multiply as polynomials. The
    product is linear in each layer, so they take turns at the regression.
    """
    added = _added_variance(covariance, noise_variance)
    latent = covariance + added * _white_noise_covariance(len(covariance))
    product_size = depth * (size - 1) + 1
    powers = np.array(seq_offsets(size, 0)) @ [product_size, 1]  # where a layer's taps lie along the scan

    layers = np.zeros((depth, len(covariance) + 1))
    layers[:, 0] = 1  # each starts as the identity
    for _ in range(_SWEEPS):
        for index in range(depth):
            others = _product(np.delete(layers, index, axis=0))
            layers[index, powers] = _best_layer(latent, others, powers, sums_to_zero=index == 0)

    taps = _product(layers)
    innovation_variance = taps[1:] @ latent @ taps[1:]
    return taps / np.sqrt(innovation_variance)


def _best_layer(latent: np.ndarray, others: np.ndarray, powers: np.ndarray, sums_to_zero: bool) -> np.ndarray:
    """Return the taps of one layer, with a centre of one, that minimise Var z given the others' product."""
    # Column t says what the layer's tap t adds to each of the product's taps but the centre.
    to_product = linalg.toeplitz(others, np.zeros(len(others)))[1:, powers]
    # The layer's taps are sought as a combination of the columns of `basis`.
    basis = np.eye(len(powers))
    if sums_to_zero:
        basis = basis[:, 1:] - basis[:, :1]
    design = to_product @ basis
    centre_tap = basis[0]
    taps = basis @ np.linalg.solve(design.T @ latent @ design, centre_tap)
    return taps / taps[0]


def _product(layers: np.ndarray) -> np.ndarray:
    """Multiply the rows as polynomials. A row is long enough to hold every term that is not zero."""
    return reduce(np.convolve, layers)[: layers.shape[1]]


def _white_noise_covariance(differences: int) -> np.ndarray:
    """Return the covariance of that many differences under unit white noise. They share the centre's."""
    return np.eye(differences) + 1


def _added_variance(covariance: np.ndarray, noise_variance: float) -> float:
    """Return the variance of white noise to add before a fit: a little for stability, less the data's own."""
    between_neighbours = covariance.diagonal().min()
    return float(_STIFFNESS_LIMIT * between_neighbours + _LEAST_ADDED_VARIANCE - noise_variance)
