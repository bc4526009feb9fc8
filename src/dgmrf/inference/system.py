"""The Gaussian posterior of u = x + F β given y = u + noise, without ever forming a matrix.

Its precision is A = GᵀPG + diag(data precision), where P projects the trend out (see `Trend`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgmrf.inference.border import Border
from dgmrf.inference.cg import MAX_ITERATIONS, Operator, Solve, conjugate_gradients
from dgmrf.inference.multilevel import Multilevel, level_count
from dgmrf.inference.precision import Precision
from dgmrf.inference.trend import Trend, inverse_root
from dgmrf.kernels.noise import white_noise
from dgmrf.kernels.threads import thread_map
from dgmrf.kernels.vectors import add_low_rank

_MODE_RELAXATION = 0.01  # relative error, in energy norm


@dataclass(frozen=True)
class Draw:
    """A draw from N(0, A⁻¹), and the right-hand side that gave it."""

    solve: Solve[np.ndarray]
    rhs: np.ndarray


class System:
    """`data_precision` is 1 / σ² on the observed cells and zero in the gaps. Threads may share a system."""

    def __init__(
        self,
        precision: Precision,
        data_precision: np.ndarray,
        covariates: np.ndarray | None = None,
        ridge: float | np.ndarray = 1e-4,
    ) -> None:
        # Rounded once, so that the matrix and every right-hand side use the very same numbers.
        data_precision = data_precision.astype(np.float32)
        self.precision, self.data_precision = precision, data_precision
        self.trend = Trend(
            precision, np.empty((0, *precision.shape)) if covariates is None else covariates, ridge
        )
        self._shifted = precision.shifted(data_precision)
        self._bases = {8: self.trend.basis, 4: self.trend.basis.astype(np.float32)}
        parts = precision.bump_energies(level_count(precision.shape))
        channels = zip(precision.diagonal, data_precision, *parts, *(precision.border or ()), strict=True)
        self._multilevels = [Multilevel(*channel) for channel in channels]
        self._trend_modes = np.empty((0, data_precision.size), np.float32)
        if precision.border is not None:
            self._trend_modes = self._soft_trend_modes(precision.border)

    def _soft_trend_modes(self, border: Border) -> np.ndarray:
        """A trend can lift a pinned border whole, which no local bump can. Rows w, with Σ w wᵀ ≈ A⁻¹ there.

        Each mode starts as a covariate's share of the border, and relaxes with the trend held still.
        """
        lifted = (1 - border.profile) * (self.data_precision == 0)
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
        channels = [(each, each.workspace()) for each in self._multilevels]

        def precondition(residual: np.ndarray, out: np.ndarray) -> float:
            local = sum(each.apply(residual[c], out[c], room) for c, (each, room) in enumerate(channels))
            return local + add_low_rank(1, self._trend_modes, residual.ravel(), out.ravel())

        return precondition

    @cached_property
    def diagonal(self) -> np.ndarray:
        """diag(A)"""
        correction = np.einsum("ij,ij->j", self.trend.basis, self.trend.basis).reshape(self.precision.shape)
        return self.precision.diagonal - correction + self.data_precision

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        """out = A x; returns xᵀ A x."""
        return self._shifted(x, out) + add_low_rank(-1, self._bases[x.itemsize], x.ravel(), out.ravel())

    def solve(
        self, rhs: np.ndarray, start: np.ndarray, tolerance: float, max_iterations: int = MAX_ITERATIONS
    ) -> Solve[np.ndarray]:
        return conjugate_gradients(
            self.multiply, self._preconditioner(), rhs, start, tolerance, max_iterations
        )

    def draw(
        self,
        key: tuple[int, ...],
        tolerance: float,
        max_iterations: int = MAX_ITERATIONS,
        noise: Callable[[tuple[int, ...], tuple[int, ...]], np.ndarray] = white_noise,
    ) -> Draw:
        """Perturbation sampling (Papandreou and Yuille, 2010): the right-hand side has covariance A."""
        on_prior = noise(self.precision.innovations_shape, (*key, 0))
        on_data = noise(self.precision.shape, (*key, 1))
        on_trend = white_noise((1, 1, len(self.trend.ridge)), (*key, 2)).ravel()
        rhs = self.trend.project(self.precision.adjoint(on_prior), on_trend)
        rhs += np.sqrt(self.data_precision) * on_data
        start = rhs / (self.precision.diagonal + self.data_precision)
        return Draw(self.solve(rhs, start, tolerance, max_iterations), rhs)

    def unexplained(self, draw: Draw) -> np.ndarray:
        """A draw's conditional mean given all other cells. RBMC adds its mean square to 1 / diag(A)."""
        return draw.solve.x - draw.rhs / self.diagonal
