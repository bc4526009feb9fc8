"""The eigenvalues of a sparse symmetric matrix, exact or summarised, for sums of the form Σ f(λ).

The matrices here are normalised adjacencies, whose eigenvalues lie between −1 and 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

# The number of independent estimates, whose spread gives the error, and the number of points in each. Both
# were set by judgement. The cost is their product in multiplications by the matrix.
_PROBES = 16
_LANCZOS_STEPS = 60
# A probe's vector vanishes once it has met every distinct eigenvalue. This keeps the next one from 0 / 0.
_LEAST_NORM = 1e-12


class Spectrum(NamedTuple):
    """Σ f(λ) over a matrix's eigenvalues is about Σ counts · f(eigenvalues), along any one row.

    Both fields are (estimates, points). An exact spectrum has one row.
    """

    eigenvalues: np.ndarray
    counts: np.ndarray  # how many of the true eigenvalues each point stands for


class _Tridiagonal(NamedTuple):
    """The small symmetric matrix that the Lanczos recurrence makes from one probe."""

    diagonal: np.ndarray
    off_diagonal: np.ndarray


def exact_spectrum(matrix: sparse.sparray) -> Spectrum:
    """Return every eigenvalue, at a cost that grows with the cube of their number."""
    eigenvalues = linalg.eigvalsh(matrix.toarray())[None].clip(-1, 1)
    return Spectrum(eigenvalues, np.ones_like(eigenvalues))


def estimated_spectrum(matrix: sparse.sparray) -> Spectrum:
    """Summarise the eigenvalues by Lanczos quadrature, from random probes that are always the same.

    Σ 1, Σ λ and Σ λ² can be read off the matrix. Each estimate is corrected to get these three right, which
    takes out much of its noise.
    """
    size = matrix.shape[0]
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES)) / np.sqrt(size)
    moments = np.array([size, matrix.trace(), (matrix**2).sum()])
    eigenvalues = []
    counts = []
    for tridiagonal in _lanczos(matrix, probes):
        points, vectors = linalg.eigh_tridiagonal(tridiagonal.diagonal, tridiagonal.off_diagonal)
        quadrature_weights = vectors[0] ** 2
        eigenvalues.append(points.clip(-1, 1))
        counts.append(_matched_to_moments(points, quadrature_weights, moments))
    return Spectrum(np.array(eigenvalues), np.array(counts))


def _lanczos(matrix: sparse.sparray, probes: np.ndarray) -> list[_Tridiagonal]:
    """Run the Lanczos recurrence from each column of `probes`, which must have length one."""
    current = probes
    previous = np.zeros_like(probes)
    norm = np.zeros(probes.shape[1])
    diagonals = np.empty((_LANCZOS_STEPS, probes.shape[1]))
    norms = np.empty_like(diagonals)
    for step in range(_LANCZOS_STEPS):
        image = matrix @ current - norm * previous
        diagonals[step] = (image * current).sum(0)
        image -= diagonals[step] * current
        norm = np.linalg.norm(image, axis=0)
        norms[step] = norm
        previous = current
        current = image / np.maximum(norm, _LEAST_NORM)
    return [_Tridiagonal(diagonals[:, probe], norms[:-1, probe]) for probe in range(probes.shape[1])]


def _matched_to_moments(points: np.ndarray, weights: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return the weights times the polynomial in the points that makes Σ weights · pointsᵏ = moments[k]."""
    powers = np.vander(points, len(moments), increasing=True).T
    coefficients = np.linalg.lstsq((powers * weights) @ powers.T, moments)[0]
    return weights * (coefficients @ powers)
