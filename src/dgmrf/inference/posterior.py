"""The Gaussian posterior of u = x + F β, for any linear prior on x and any observations of u.

Its precision is A = GᵀPG + Hᵀ W H, where P projects the trend out (see `Trend`). No matrix is ever formed.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dgmrf.core.observations import Observations
from dgmrf.core.prior import Border, LinearPrior, Operator
from dgmrf.inference.cg import MAX_ITERATIONS, Solve, conjugate_gradients
from dgmrf.inference.multilevel import Jacobi, Multilevel
from dgmrf.inference.trend import Trend, inverse_root
from dgmrf.kernels.noise import white_noise
from dgmrf.kernels.threads import thread_map
from dgmrf.kernels.vectors import add_low_rank

Noise = Callable[[tuple[int, ...], tuple[int, ...]], np.ndarray]  # from a shape and a key

_MODE_RELAXATION = 0.01  # relative error, in energy norm
_DRAWS_AT_ONCE = 8  # so that memory does not grow with their number


class Draw(NamedTuple):
    """A draw from N(0, A⁻¹), and the right-hand side that gave it."""

    solve: Solve
    rhs: np.ndarray


class Posterior:
    """`regressors` are the columns of F, as fields, and β ~ N(0, 1 / ridge²). Threads may share this.

    A posterior that is much `like` this one lends the costly part of its preconditioner.
    """

    def __init__(
        self,
        prior: LinearPrior,
        observations: Observations,
        regressors: np.ndarray | None = None,
        ridge: float | np.ndarray = 0.0,
        like: "Posterior | None" = None,
    ) -> None:
        self.prior, self.observations = prior, observations
        self.trend = Trend(prior, np.empty((0, *prior.shape)) if regressors is None else regressors, ridge)
        self._shifted = prior.shifted(observations.diagonal)
        self._bases = {8: self.trend.basis, 4: self.trend.basis.astype(np.float32)}
        self._trend_modes: np.ndarray = np.empty((0, prior.diagonal.size), np.float32)
        if (hint := prior.hint()) is None:
            self._channels: list[Any] = [Jacobi(each) for each in prior.diagonal + observations.diagonal]
            return
        channels = zip(prior.diagonal, observations.diagonal, *hint[:2], *(hint.border or ()), strict=True)
        self._channels = [Multilevel(*channel) for channel in channels]
        if hint.border is not None:
            self._trend_modes = self._soft_trend_modes(hint.border) if like is None else like._trend_modes

    def mean(
        self, tolerance: float, max_iterations: int = MAX_ITERATIONS, start: np.ndarray | None = None
    ) -> Solve:
        seen = self.observations
        rhs = seen.adjoint(seen.precision * seen.values)
        start = rhs / np.where(seen.diagonal > 0, seen.diagonal, 1) if start is None else start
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
        """About zero, by perturbation (Papandreou and Yuille, 2010): the right-hand side has covariance A."""
        prior, seen = self.prior, self.observations
        on_prior = noise(prior.innovations_shape, (*key, 0)).astype(float)
        rhs = self.trend.project(prior.adjoint(on_prior), white_noise(self.trend.ridge.shape, (*key, 2)))
        rhs += seen.adjoint(np.sqrt(seen.precision) * noise(seen.values.shape, (*key, 1)))
        return Draw(self.solve(rhs, rhs / (prior.diagonal + seen.diagonal), tolerance, max_iterations), rhs)

    def variance(self, count: int, draw: Callable[[int], Draw], method: str = "rbmc") -> np.ndarray:
        """From that many draws, by simple RBMC (Sidén et al., 2018) or, with "mc", plain Monte Carlo."""
        # RBMC takes each cell's conditional mean given all the others, and adds its conditional variance.
        conditional = (method == "rbmc") / self.diagonal

        def square(index: int) -> np.ndarray:
            solve, rhs = draw(index)
            return np.square(solve.require().x - rhs * conditional)

        starts = range(0, count, _DRAWS_AT_ONCE)
        total = sum(sum(thread_map(square, range(count)[start : start + _DRAWS_AT_ONCE])) for start in starts)
        return conditional + total / count

    def coefficients(self, u: np.ndarray) -> np.ndarray:
        """The most likely β given u."""
        return self.trend.coefficients(u, self._bias_force)

    def detrend(self, u: np.ndarray) -> np.ndarray:
        return self.trend.detrend(u, self._bias_force)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """diag(A)"""
        correction = np.einsum("ij,ij->j", self.trend.basis, self.trend.basis).reshape(self.prior.shape)
        return self.prior.diagonal - correction + self.observations.diagonal

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        """out = A x; returns xᵀ A x."""
        local = self._shifted(x, out) + self.observations.add_coupling(x, out)
        return local + add_low_rank(-1, self._bases[x.itemsize], x.ravel(), out.ravel())

    def solve(
        self, rhs: np.ndarray, start: np.ndarray, tolerance: float, max_iterations: int = MAX_ITERATIONS
    ) -> Solve:
        return conjugate_gradients(
            self.multiply, self._preconditioner(), rhs, start, tolerance, max_iterations
        )

    @cached_property
    def _bias_force(self) -> np.ndarray:
        return np.zeros(self.prior.shape) if self.prior.bias is None else self.prior.adjoint(self.prior.bias)

    def _soft_trend_modes(self, border: Border) -> np.ndarray:
        """A trend can lift a pinned border whole, which no local bump can. Rows w, with Σ w wᵀ ≈ A⁻¹ there.

        Each mode starts as a covariate's share of the border, and relaxes with the trend held still.
        """
        lifted = (1 - border.profile) * (self.observations.diagonal == 0)
        modes = self.trend.covariates.reshape(-1, *lifted.shape) * lifted
        images = np.empty_like(modes)

        def relax(index: int) -> None:
            mode, image = modes[index], images[index]
            tolerance = _MODE_RELAXATION * np.sqrt(abs(self.multiply(mode, image)) / mode.size)
            mode -= conjugate_gradients(
                self._shifted, self._preconditioner(), image, 0 * mode, tolerance, 100
            ).x
            self.multiply(mode, image)

        thread_map(relax, range(len(modes)))
        modes, images = (each.reshape(self.trend.covariates.shape) for each in (modes, images))
        return (inverse_root(modes @ images.T).T @ modes).astype(np.float32)

    def _preconditioner(self) -> Operator:
        """With room of its own, for one solve."""
        channels = [(each, each.workspace()) for each in self._channels]

        def precondition(residual: np.ndarray, out: np.ndarray) -> float:
            local = sum(each.apply(residual[c], out[c], room) for c, (each, room) in enumerate(channels))
            return local + add_low_rank(1, self._trend_modes, residual.ravel(), out.ravel())

        return precondition
