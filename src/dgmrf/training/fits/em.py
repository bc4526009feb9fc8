"""Stochastic EM: one exact posterior draw stands in for q, so that the likelihood itself is what rises."""

import logging
import math

import torch
from torch import Tensor

from dgmrf.errors import FitError
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.deep.gauss_newton import Optimum
from dgmrf.methods.deep.posterior import NONLINEAR_TOLERANCE
from dgmrf.training.fits.collapsed import CollapsedFit, Objective, detrended, trend_precision
from dgmrf.training.fits.contract import CurveValues
from dgmrf.training.fits.problem import FIELD_STREAM, TREND_STREAM, Dgmrf, Problem, derive_seed, to_tensor
from dgmrf.training.fits.raster_problem import RasterProblem

log = logging.getLogger(__name__)

# EM forgets a poor start slowly where many cells are missing, so the first steps use the collapsed bound.
_WARM_UP_STEPS = 2
# A draw here only steers one step, so it is solved more loosely than one for a prediction. Set by judgement.
_LINEAR_DRAW_TOLERANCE = 1e-2
_NONLINEAR_DRAW_TOLERANCE = 2 * NONLINEAR_TOLERANCE


class EmFit(CollapsedFit):
    """Maximises log p(y, x) at a fresh posterior draw of x in each step.

    For a linear model it reports the collapsed bound as its loss, since the likelihood is out of reach.

    A non-linear model is fitted without its activations for `linear_steps`. From then on its draws come from
    `GaussNewton`, and its loss is −log p(y, x) at the draw.
    """

    takes_activations = True

    def __init__(
        self,
        model: Dgmrf,
        problem: Problem,
        seed: int,
        steps: int = 12,
        iterations: int = 15,
        linear_steps: int = 8,
    ) -> None:
        super().__init__(model, problem, seed, steps, iterations)
        self.linear_steps = linear_steps
        if not model.prior.is_linear and steps <= linear_steps:
            log.warning("The activations will not be fitted: fit.steps must exceed fit.linear_steps.")

    def step(self, index: int) -> CurveValues:
        """Draw from the posterior, and then improve θ."""
        if self.model.prior.is_linear or index < self.linear_steps:
            return super().step(index)  # which calls this class's `objective`
        return self._nonlinear_step(index)

    def objective(self, model: Dgmrf, posterior: Posterior, index: int) -> Objective:
        """Return log p(y, x) as a function of θ, at a draw from the posterior of a linear model."""
        if index < _WARM_UP_STEPS:
            return super().objective(model, posterior, index)
        deviation = posterior.draw(self._draw_key(index), _LINEAR_DRAW_TOLERANCE).solve
        if not deviation.converged:
            log.warning("CG did not converge for the draw of step %d; using its last iterate.", index + 1)
        u = self.mean + to_tensor(deviation.x, like=self.mean)
        x = detrended(posterior, u)
        if len(self.problem.regressors):
            x = x - self._trend_deviation(model, index)
        return self.log_joint(model, u, x)

    def _trend_deviation(self, model: Dgmrf, index: int) -> Tensor:
        """Draw F (β − E β) given u. It is the spread that `detrended` leaves out."""
        regressors = self.problem.regressors
        precision = trend_precision(model, regressors)
        generator = torch.Generator().manual_seed(derive_seed(self.seed, index, TREND_STREAM))
        noise = torch.randn(len(regressors), dtype=self.mean.dtype, generator=generator).to(self.mean.device)
        beta_deviation = (noise / precision.eigenvalues.sqrt()) @ precision.eigenvectors
        return torch.tensordot(beta_deviation, regressors, dims=1)

    def _nonlinear_step(self, index: int) -> CurveValues:
        draw = self._nonlinear_draw(index)
        u = to_tensor(draw.solve.x, like=self.mean)
        x = to_tensor(draw.x, like=self.mean)
        if index == self.linear_steps:
            self.model.prior.suit_activations(x[None])

        log_joint = self.log_joint(self.model, u, x)
        with torch.no_grad():
            loss = -log_joint().item() / u.numel()
        if not math.isfinite(loss):
            raise FitError(f"The loss is not finite in step {index + 1}; try a larger model.sigma.")

        self.improve(self.model, log_joint, index)
        return {"loss": loss, "cg_iterations": draw.solve.iterations, "sigma": self.model.sigma}

    def _nonlinear_draw(self, index: int) -> Optimum:
        """Draw from the posterior approximately, as the optimum of a randomly perturbed problem."""
        assert isinstance(self.problem, RasterProblem)  # a graph's layers are linear
        posterior = self.problem.channels.gauss_newton(self.model.steps(), self.model.sigma)
        perturbation = posterior.perturbation(self._draw_key(index))
        draw = posterior.optimum(perturbation, posterior.start(), _NONLINEAR_DRAW_TOLERANCE)
        if not draw.solve.converged:
            log.warning("The draw of step %d did not converge; using its last iterate.", index + 1)
        return draw

    def _draw_key(self, index: int) -> tuple[int, int]:
        """Return the key of a step's only draw: a seed, and the draw's number."""
        return derive_seed(self.seed, index, FIELD_STREAM), 0
