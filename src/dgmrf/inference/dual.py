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

# The last part of a draw's key, which gives each of its sources of noise a stream of its own.
_PRIOR_STREAM = 0
_OBSERVATION_STREAM = 1


class DualPosterior:
    """The posterior of a stationary prior, given observations that are few beside the cells.

    `whitener` is any sparse matrix L that roughly whitens the observations, so that L K Lᵀ ≈ I for their
    covariance K = H Q⁻¹ Hᵀ + W⁻¹. The system solved is L K Lᵀ v = L y, with α = Lᵀ v, whose terms float32 can
    hold whatever the data's units.

    A tolerance is for the norm of the whitened residuals. Their rms would hide a long wave, which few carry.
    """

    def __init__(self, prior: Stationary, observations: Observations, whitener: sparse.csr_array) -> None:
        self.prior = prior
        self.observations = observations
        self.whitener = whitener
        self._whitener_transposed = whitener.T

    def mean(self, tolerance: float) -> Solve:
        """Solve for the posterior mean, a field."""
        return self._krige(self.observations.values, tolerance)

    def draw(self, key: tuple[int, ...], tolerance: float) -> Solve:
        """Draw a deviation from the mean: a draw from the prior, less what its own observations predict."""
        observations = self.observations
        field = self.prior.inverse(white_noise(self.prior.shape, (*key, _PRIOR_STREAM), dtype=float))
        noise = white_noise(observations.values.shape, (*key, _OBSERVATION_STREAM))
        values = observations.apply(field) + noise / np.sqrt(observations.precision)
        kriged = self._krige(values, tolerance)
        return replace(kriged, x=field - kriged.x)

    def _krige(self, values: np.ndarray, tolerance: float) -> Solve:
        """Solve for the mean of the field, had these values been observed."""
        solve = conjugate_gradients(
            self._multiply,
            _identity,
            rhs=self.whitener @ values,
            start=np.zeros(values.shape),
            tolerance=tolerance / values.size**0.5,  # the solver's is for the rms
        )
        return replace(solve, x=self._field(self._weights(solve.x)))

    def _multiply(self, whitened_weights: np.ndarray, out: np.ndarray) -> float:
        """Set `out` to L K Lᵀ v, and return ⟨v, out⟩."""
        weights = self._weights(whitened_weights)
        values = self.observations.apply(self._field(weights)) + weights / self.observations.precision
        out[...] = self.whitener @ values
        return float(np.vdot(whitened_weights, out))

    def _weights(self, whitened_weights: np.ndarray) -> np.ndarray:
        """Return α = Lᵀ v, in float64."""
        return self._whitener_transposed @ whitened_weights.astype(float)

    def _field(self, weights: np.ndarray) -> np.ndarray:
        """Return x = Q⁻¹ Hᵀ α."""
        return self.prior.covariance(self.observations.adjoint(weights))


def _identity(x: np.ndarray, out: np.ndarray) -> float:
    """Serve as the preconditioner of a system that is whitened already."""
    out[...] = x
    return float(np.vdot(x, out))
