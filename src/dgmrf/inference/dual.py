"""The same posterior, solved for one weight an observation: x = Q⁻¹ Hᵀ α, with (H Q⁻¹ Hᵀ + W⁻¹) α = y.

Where a few exact values pin a smooth field, this takes tens of iterations, and a solve on the grid thousands.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dgmrf.core.observations import Observations
from dgmrf.core.stationary import Stationary
from dgmrf.inference.cg import Solve, conjugate_gradients
from dgmrf.kernels.noise import white_noise


class DualPosterior:
    """`whitener` is any sparse matrix that roughly whitens the observations.

    A tolerance is for the norm of the whitened residuals. Their rms would hide a long wave, which few carry.
    """

    def __init__(self, prior: Stationary, observations: Observations, whitener: sparse.csr_array) -> None:
        self.prior, self.observations, self.whitener = prior, observations, whitener
        self._transposed = whitener.T

    def mean(self, tolerance: float) -> Solve:
        return self._kriged(self.observations.values, tolerance)

    def draw(self, key: tuple[int, ...], tolerance: float) -> Solve:
        """About zero: a draw from the prior, less what its own observations tell of it."""
        seen, field = (
            self.observations,
            self.prior.inverse(white_noise(self.prior.shape, (*key, 0), dtype=float)),
        )
        solve = self._kriged(
            seen.apply(field) + white_noise(seen.values.shape, (*key, 1)) / np.sqrt(seen.precision), tolerance
        )
        return replace(solve, x=field - solve.x)

    def _kriged(self, values: np.ndarray, tolerance: float) -> Solve:
        seen, whitener = self.observations, self.whitener

        def field(white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weights = self._transposed @ white.astype(float)
            return self.prior.covariance(seen.adjoint(weights)), weights

        def multiply(white: np.ndarray, out: np.ndarray) -> float:
            x, weights = field(white)
            out[...] = whitener @ (seen.apply(x) + weights / seen.precision)
            return float(np.vdot(white, out))

        def unchanged(residual: np.ndarray, out: np.ndarray) -> float:
            out[...] = residual
            return float(np.vdot(residual, out))

        # In whitened terms, which float32 can hold whatever the data's units.
        solve = conjugate_gradients(
            multiply, unchanged, whitener @ values, 0 * values, tolerance / values.size**0.5
        )
        return replace(solve, x=field(solve.x)[0])
