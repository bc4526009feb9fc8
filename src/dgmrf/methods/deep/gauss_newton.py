"""The posterior under a non-linear prior, by randomise-then-optimise (Bardsley et al., 2014).

The field is u = x + Fβ, and y observes it with noise σ wherever the mask m is one. A draw perturbs the
innovations by e₁ and the data by e₂, both white noise, and then minimises the cost

    ½‖g(u − Fβ) − e₁‖² + ½‖m (y + σe₂ − u)‖²/σ² − Σ w log ψ′.

The weight w says how much of the log-Jacobian must be added. An innovation that the data leave free follows
its perturbation, which accounts for its Jacobian, so w = 0. One that the data pin cannot, so w = 1. Thus w is
one less the leverage. Draws are exact under a linear g, and with no data; otherwise they are approximate.
"""

from typing import NamedTuple

import numpy as np

from dgmrf.core.observations import Mask
from dgmrf.inference.cg import MAX_ITERATIONS, Solve
from dgmrf.inference.posterior import Noise, Posterior
from dgmrf.kernels.noise import white_noise
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.deep.flow import Flow, Linearisation, Tangent

# These constants were set by judgement.
# A search that has not converged after this many steps stops, and says so.
_MOST_STEPS = 100
# CG shrinks a step's residual only by this factor, since the tangent is about to change.
_STEP_RESIDUAL_SHARE = 0.25
# The line search halves a step until the cost falls, and gives up after these sizes.
_STEP_SIZES = 0.5 ** np.arange(8)
# The solves without the activations give only a starting point and the weights w, so they can be rough.
_LINEAR_TOLERANCE = 1e-2
# The weights w are estimated from this many draws, each of which costs a solve.
_LEVERAGE_DRAWS = 6
# Where convergence is slow, the error that is left is taken to be at most this many times the last step.
_ERROR_OVER_LAST_STEP = 3


class Optimum(NamedTuple):
    """Where a search for the least cost ended."""

    solve: Solve  # of u, with the CG iterations of all steps
    x: np.ndarray  # u − Fβ


class _PerturbedTargets(NamedTuple):
    """What one draw pulls the innovations and the field towards."""

    z: np.ndarray  # e₁
    y: np.ndarray  # y + σe₂


class _Iterate(NamedTuple):
    """One field on the way to the optimum, with its cost."""

    u: np.ndarray
    x: np.ndarray  # u − Fβ
    point: Linearisation  # of g at x
    cost: float


class GaussNewton:
    """Draws from the posterior of u. Each step of a search is the mean of a `Posterior` under the tangent.

    `regressors` are the columns of F, as fields, and β ~ N(0, 1 / ridge²). To draw, pass a `perturbation` and
    a `start` to `optimum`. Threads may share one instance.
    """

    def __init__(self, flow: Flow, observations: Mask, regressors: np.ndarray, ridge: float) -> None:
        self.flow = flow
        self.observations = observations
        self.regressors = regressors
        self.ridge = ridge
        self.linear = Posterior(flow.linear, observations, regressors, ridge)
        self.slope_weights = self._estimate_slope_weights()

    def start(self) -> Optimum:
        """Return the posterior mean without the activations, as a point to search from."""
        solve = self.linear.mean(_LINEAR_TOLERANCE)
        return Optimum(solve, self.linear.detrend(solve.x))

    def perturbation(self, key: tuple[int, ...], noise: Noise = white_noise) -> np.ndarray:
        """Return e₁ and e₂ as one array (2, channels, rows, columns). The same key gives the same noise."""
        shape = self.observations.values.shape
        on_innovations = noise(shape, (*key, 0))
        on_data = noise(shape, (*key, 1))
        return np.array([on_innovations, on_data], float)

    def optimum(
        self, perturbation: np.ndarray, start: Optimum, tolerance: float, max_iterations: int = MAX_ITERATIONS
    ) -> Optimum:
        """Minimise the cost under that perturbation, by Gauss–Newton steps from `start`.

        `tolerance` bounds the gradient as CG measures it, which is about the error in posterior sds.
        `max_iterations` bounds CG in each step. The result's `solve` says whether the search converged.
        """
        targets = self._targets(perturbation)
        current = self._evaluate(start.solve.x, start.x, targets)
        no_step = np.zeros_like(current.u)
        iterations = 0
        for _ in range(_MOST_STEPS):
            tangent = self._tangent_posterior(current.point)
            prior_gradient = self.flow.gradient(current.point, current.point.z - targets.z)
            data_pull = self.observations.precision * (targets.y - current.u)
            downhill = data_pull - tangent.trend.project(prior_gradient)

            # A solve of no iterations only measures its right-hand side.
            residual = tangent.solve(downhill, no_step, tolerance, 0).residual
            if residual <= tolerance or np.isnan(residual):
                break

            step = tangent.solve(downhill, no_step, _STEP_RESIDUAL_SHARE * residual, max_iterations)
            iterations += step.iterations
            x_step = tangent.trend.detrend(step.x, prior_gradient)
            better = self._line_search(current, step.x, x_step, targets)
            if better is None:
                break

            # Where a corner is sharp the tangent overrates the error, which the fall in cost shows better.
            step_length = np.sqrt(2 * (current.cost - better.cost) / current.u.size)
            residual = min(residual, _ERROR_OVER_LAST_STEP * step_length)
            current = better
            if residual <= tolerance:
                break
        converged = bool(residual <= tolerance)
        return Optimum(Solve(current.u, converged, iterations, float(residual)), current.x)

    def _estimate_slope_weights(self) -> np.ndarray:
        """Return w for each innovation: the share of its perturbation that linear draws do not follow."""

        def squared_parts(index: int) -> np.ndarray:
            draw = self.linear.draw((index,), _LINEAR_TOLERANCE).solve.x
            perturbation = white_noise(draw.shape, (index, 0))  # the e₁ behind that draw
            followed = self.flow.linear.apply(self.linear.trend.detrend(draw))
            return np.square([perturbation - followed, followed])

        resisted, followed = np.sum(thread_map(squared_parts, range(_LEVERAGE_DRAWS)), axis=0)
        return resisted / (resisted + followed)

    def _targets(self, perturbation: np.ndarray) -> _PerturbedTargets:
        """Scale e₂ by the noise and add it to the data. The gaps, which have no precision, get none."""
        on_innovations, on_data = perturbation
        precision = self.observations.precision
        inverse_sd = np.sqrt(np.where(precision > 0, precision, np.inf))
        return _PerturbedTargets(z=on_innovations, y=self.observations.values + on_data / inverse_sd)

    def _evaluate(self, u: np.ndarray, x: np.ndarray, targets: _PerturbedTargets) -> _Iterate:
        """Return the field u with its cost, given its detrended part x."""
        point = self.flow.linearise(x, self.slope_weights)
        prior_misfit = np.square(point.z - targets.z).sum()
        data_misfit = (self.observations.precision * np.square(targets.y - u)).sum()
        cost = (prior_misfit + data_misfit) / 2 - point.log_slopes
        return _Iterate(u, x, point, float(cost))

    def _tangent_posterior(self, point: Linearisation) -> Posterior:
        """Return the Gaussian posterior under the prior's tangent at that point."""
        prior = Tangent(self.flow, point.jacobian)
        return Posterior(prior, self.observations, self.regressors, self.ridge, like=self.linear)

    def _line_search(
        self, current: _Iterate, u_step: np.ndarray, x_step: np.ndarray, targets: _PerturbedTargets
    ) -> _Iterate | None:
        """Take the longest part of the step that lowers the cost. Return None if no part does."""
        for size in _STEP_SIZES:
            trial = self._evaluate(current.u + size * u_step, current.x + size * x_step, targets)
            if trial.cost < current.cost:
                return trial
        return None
