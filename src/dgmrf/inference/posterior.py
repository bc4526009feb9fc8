"""The Gaussian posterior of u = x + F β, for any linear prior on x and any observations of u.

Its precision is A = GᵀPG + Hᵀ W H, where P projects the trend out (see `trend`). No matrix is ever formed:
the mean and each draw are one solve with A, by conjugate gradients.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgmrf.core.observations import Observations
from dgmrf.core.prior import Border, LinearPrior, Operator
from dgmrf.inference.cg import MAX_ITERATIONS, Solve, conjugate_gradients
from dgmrf.inference.multilevel import channel_preconditioners
from dgmrf.inference.trend import Trend, inverse_root
from dgmrf.kernels.noise import white_noise
from dgmrf.kernels.threads import thread_map
from dgmrf.kernels.vectors import add_low_rank

# A source of standard normal values, from a shape and a key. The same key gives the same values.
Noise = Callable[[tuple[int, ...], tuple[int, ...]], np.ndarray]

# The last part of a draw's key, which gives each of its sources of noise a stream of its own.
_PRIOR_STREAM = 0
_OBSERVATION_STREAM = 1
_TREND_STREAM = 2

# The trend's modes serve only the preconditioner, so rough ones will do. Both were set by judgement.
_MODE_TOLERANCE = 0.01  # the relative error, in the energy norm
_MODE_ITERATIONS = 100

_DRAWS_AT_ONCE = 8  # so that memory does not grow with their number


class Draw(NamedTuple):
    """A draw from N(0, A⁻¹), as `solve.x`, and the right-hand side that gave it."""

    solve: Solve
    rhs: np.ndarray


class Posterior:
    """The posterior of u, for one prior and one set of observations. Threads may share it.

    `regressors` are the columns of F, as fields, and β ~ N(0, 1 / ridge²). Another posterior that is much
    `like` this one may lend it the costly part of its preconditioner. A tolerance is about the error that is
    left in a solve, in posterior sds.
    """

    def __init__(
        self,
        prior: LinearPrior,
        observations: Observations,
        regressors: np.ndarray | None = None,
        ridge: float | np.ndarray = 0.0,
        like: "Posterior | None" = None,
    ) -> None:
        if regressors is None:
            regressors = np.empty((0, *prior.shape))
        self.prior = prior
        self.observations = observations
        self.trend = Trend(prior, regressors, ridge)

        self._multiply_local = prior.shifted(observations.diagonal)  # Q + diag(Hᵀ W H)
        self._trend_bases = {np.float64: self.trend.basis, np.float32: self.trend.basis.astype(np.float32)}

        hint = prior.hint()
        self._preconditioners = channel_preconditioners(prior.diagonal, observations.diagonal, hint)
        # There are no modes while they are being found, since that itself uses the preconditioner.
        self._trend_modes: np.ndarray = np.empty((0, prior.diagonal.size), np.float32)
        if hint is not None and hint.border is not None:
            self._trend_modes = self._find_trend_modes(hint.border) if like is None else like._trend_modes

    def mean(
        self, tolerance: float, max_iterations: int = MAX_ITERATIONS, start: np.ndarray | None = None
    ) -> Solve:
        """Solve A u = Hᵀ W y − GᵀP b for the posterior mean, from `start` or else from the data."""
        observations = self.observations
        rhs = observations.adjoint(observations.precision * observations.values)
        if start is None:
            start = rhs / np.where(observations.diagonal > 0, observations.diagonal, 1)
        if self.prior.bias is not None:
            rhs = rhs - self.trend.project(self._bias_force)
        return self.solve(rhs, start, tolerance, max_iterations)

    def draw(
        self,
        key: tuple[int, ...],
        tolerance: float,
        max_iterations: int = MAX_ITERATIONS,
        noise: Noise = white_noise,
    ) -> Draw:
        """Draw a deviation from the posterior mean. The same key gives the same draw.

        This is sampling by perturbation (Papandreou and Yuille, 2010): if the right-hand side has the
        covariance A, then the solution has A⁻¹.
        """
        prior = self.prior
        observations = self.observations
        prior_noise = noise(prior.innovations_shape, (*key, _PRIOR_STREAM)).astype(float)
        observation_noise = noise(observations.values.shape, (*key, _OBSERVATION_STREAM))
        trend_noise = white_noise(self.trend.ridge.shape, (*key, _TREND_STREAM))

        rhs = self.trend.project(prior.adjoint(prior_noise), trend_noise)
        rhs += observations.adjoint(np.sqrt(observations.precision) * observation_noise)
        start = rhs / (prior.diagonal + observations.diagonal)
        return Draw(self.solve(rhs, start, tolerance, max_iterations), rhs)

    def variance(self, count: int, draw: Callable[[int], Draw], method: str = "rbmc") -> np.ndarray:
        """Estimate each cell's variance from `draw(0)`, …, `draw(count - 1)`, which must all converge.

        The method "mc" takes their mean square. The method "rbmc" is simple Rao-Blackwellised Monte Carlo
        (Sidén et al., 2018). It knows each cell's variance given all the others, 1 / Aᵢᵢ, and leaves to the
        draws only the variance of its mean given the others, uᵢ − (A u)ᵢ / Aᵢᵢ.
        """
        known_variance = 1 / self.diagonal if method == "rbmc" else np.zeros(self.prior.shape)

        def squared_deviation(index: int) -> np.ndarray:
            drawn = draw(index)
            return np.square(drawn.solve.require().x - drawn.rhs * known_variance)

        total = np.zeros(self.prior.shape)
        for first in range(0, count, _DRAWS_AT_ONCE):
            indices = range(first, min(first + _DRAWS_AT_ONCE, count))
            total += sum(thread_map(squared_deviation, indices))
        return known_variance + total / count

    def coefficients(self, u: np.ndarray) -> np.ndarray:
        """Return the most likely β given u."""
        return self.trend.coefficients(u, self._bias_force)

    def detrend(self, u: np.ndarray) -> np.ndarray:
        """Return x = u − F β, for the most likely β."""
        return self.trend.detrend(u, self._bias_force)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of A, as a field."""
        trend_part = np.einsum("ij,ij->j", self.trend.basis, self.trend.basis).reshape(self.prior.shape)
        return self.prior.diagonal - trend_part + self.observations.diagonal

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        """Set `out` to A x, and return ⟨x, out⟩. Both are contiguous, and in float32 or in float64."""
        product = self._multiply_local(x, out)
        product += self.observations.add_coupling(x, out)
        product += add_low_rank(-1, self._trend_bases[x.dtype.type], x.ravel(), out.ravel())
        return product

    def solve(
        self, rhs: np.ndarray, start: np.ndarray, tolerance: float, max_iterations: int = MAX_ITERATIONS
    ) -> Solve:
        """Solve A u = rhs, from `start`."""
        precondition = self._preconditioner()
        return conjugate_gradients(self.multiply, precondition, rhs, start, tolerance, max_iterations)

    @cached_property
    def _bias_force(self) -> np.ndarray:
        """Gᵀ b, as a field."""
        if self.prior.bias is None:
            return np.zeros(self.prior.shape)
        return self.prior.adjoint(self.prior.bias)

    def _preconditioner(self) -> Operator:
        """Return an approximation of A⁻¹, with scratch space for one solve at a time."""
        channel_operators = [preconditioner.operator() for preconditioner in self._preconditioners]

        def precondition(residual: np.ndarray, out: np.ndarray) -> float:
            product = 0.0
            for channel, operator in enumerate(channel_operators):
                product += operator(residual[channel], out[channel])
            return product + add_low_rank(1, self._trend_modes, residual.ravel(), out.ravel())

        return precondition

    def _find_trend_modes(self, border: Border) -> np.ndarray:
        """Find the cheap fields that the multilevel preconditioner misses, as rows w with Σ w wᵀ ≈ A⁻¹.

        Zero padding pins x at the border, but a trend can lift that border whole, which no local bump can.
        Each mode starts as a covariate on the unobserved cells near the border, and relaxes with the trend
        held still.
        """
        near_border = (1 - border.profile) * (self.observations.diagonal == 0)
        modes = self.trend.covariates.reshape(-1, *near_border.shape) * near_border
        images = np.empty_like(modes)  # A times each mode

        def relax(index: int) -> None:
            mode = modes[index]
            image = images[index]
            energy = self.multiply(mode, image)
            excess = conjugate_gradients(
                self._multiply_local,
                self._preconditioner(),
                rhs=image,
                start=np.zeros_like(mode),
                tolerance=_MODE_TOLERANCE * np.sqrt(abs(energy) / mode.size),
                max_iterations=_MODE_ITERATIONS,
            )
            mode -= excess.x
            self.multiply(mode, image)

        thread_map(relax, range(len(modes)))
        flat_modes = modes.reshape(self.trend.covariates.shape)
        flat_images = images.reshape(self.trend.covariates.shape)
        return (inverse_root(flat_modes @ flat_images.T).T @ flat_modes).astype(np.float32)
