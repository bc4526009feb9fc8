"""The posterior under a non-linear prior, by randomise-then-optimise (Bardsley et al., 2014).

A draw minimises ½‖g(u − Fβ) − e₁‖² + ½‖m (y + σe₂ − u)‖²/σ² − Σ w log ψ′. An innovation that the data leave
free follows its perturbation, which accounts for its Jacobian, so w = 0. One that they pin cannot, so w = 1.
Thus w is one less the leverage. Draws are exact under a linear g, and with no data; otherwise approximate.
"""

from typing import NamedTuple

import numpy as np

from dgmrf.core.observations import Mask
from dgmrf.inference.cg import MAX_ITERATIONS, Solve
from dgmrf.inference.posterior import Noise, Posterior
from dgmrf.kernels.noise import white_noise
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.deep.flow import Flow, Point, Tangent

_MOST_STEPS = 100
_FORCING = 0.25  # CG shrinks a step's residual only this far, since the tangent is about to change
_STEP_SIZES = 0.5 ** np.arange(8)
_START_TOLERANCE = 1e-2
_LEVERAGE_DRAWS = 6
_SLOWEST = 3  # the error that is left, over the last step's size, where convergence is slow


class Optimum(NamedTuple):
    solve: Solve  # of u, with the CG iterations of all steps
    x: np.ndarray  # u − Fβ


class GaussNewton:
    """Each step is the mean of a `Posterior` under the tangent. Threads may share this."""

    def __init__(self, flow: Flow, seen: Mask, regressors: np.ndarray, ridge: float) -> None:
        self.flow, self.seen, self.regressors, self.ridge = flow, seen, regressors, ridge
        self.linear = Posterior(flow.linear, seen, regressors, ridge)
        self.pinned = self._pinned()

    def _pinned(self) -> np.ndarray:
        """One less each innovation's leverage, from how little of its perturbation a linear draw follows."""

        def squares(index: int) -> np.ndarray:
            draw = self.linear.draw((index,), _START_TOLERANCE).solve.x
            followed = self.flow.linear.apply(self.linear.trend.detrend(draw))
            return np.square([white_noise(draw.shape, (index, 0)) - followed, followed])

        left, followed = np.sum(thread_map(squares, range(_LEVERAGE_DRAWS)), axis=0)
        return left / (left + followed)

    def start(self) -> Optimum:
        """The mean without the activations."""
        solve = self.linear.mean(_START_TOLERANCE)
        return Optimum(solve, self.linear.detrend(solve.x))

    def perturbation(self, key: tuple[int, ...], noise: Noise = white_noise) -> np.ndarray:
        """e₁ and e₂"""
        return np.array([noise(self.seen.values.shape, (*key, part)) for part in (0, 1)], float)

    def optimum(
        self, perturbation: np.ndarray, start: Optimum, tolerance: float, max_iterations: int = MAX_ITERATIONS
    ) -> Optimum:
        """`tolerance` is CG's, on the gradient. `max_iterations` is for each step."""
        precision, (u, x) = self.seen.precision, (start.solve.x, start.x)
        y = self.seen.values + perturbation[1] / np.sqrt(np.where(precision > 0, precision, np.inf))

        def state(u: np.ndarray, x: np.ndarray) -> tuple[float, Point]:
            point = self.flow(x, self.pinned)
            squares = np.square(point.z - perturbation[0]).sum() + (precision * np.square(y - u)).sum()
            return float(squares / 2 - point.log_slopes), point

        (cost, point), iterations, still = state(u, x), 0, np.zeros_like(u)
        for _ in range(_MOST_STEPS):
            local = Posterior(
                Tangent(self.flow, point.jacobian), self.seen, self.regressors, self.ridge, self.linear
            )
            force = self.flow.gradient(point, point.z - perturbation[0])
            rhs = precision * (y - u) - local.trend.project(force)
            residual = local.solve(rhs, still, tolerance, 0).residual
            if not residual > tolerance:
                break
            step = local.solve(rhs, still, _FORCING * residual, max_iterations)
            iterations, detrended = iterations + step.iterations, local.trend.detrend(step.x, force)
            for size in _STEP_SIZES:
                if (trial := state(u + size * step.x, x + size * detrended))[0] < cost:
                    break
            else:
                break
            # Where a corner is sharp the tangent overrates the error, which the fall in cost shows better.
            residual = min(residual, _SLOWEST * np.sqrt(2 * (cost - trial[0]) / u.size))
            u, x, (cost, point) = u + size * step.x, x + size * detrended, trial
            if residual <= tolerance:
                break
        return Optimum(Solve(u, bool(residual <= tolerance), iterations, float(residual)), x)
