"""Stochastic EM: one exact posterior draw stands in for q, so the true likelihood is what rises."""

import logging
import math
from collections.abc import Callable

import torch
from torch import Tensor

from dgmrf.errors import FitError
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.deep.posterior import NONLINEAR_TOLERANCE
from dgmrf.training.fits.collapsed import CollapsedFit, detrended, trend_precisions
from dgmrf.training.fits.problem import Dgmrf, Problem, derive_seed

log = logging.getLogger(__name__)

# EM forgets a poor start slowly where many cells are missing, so the first steps use the bound.
WARM_UP = 2


class EmFit(CollapsedFit):
    """Reports the collapsed bound as its loss, since the likelihood itself is out of reach.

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

    def step(self, index: int) -> dict[str, float]:
        if self.model.prior.is_linear or index < self.linear_steps:
            return super().step(index)
        posterior = self.problem.channels.gauss_newton(self.model.steps(), self.model.sigma)
        perturbation = posterior.perturbation((derive_seed(self.seed, index, 1), 0))
        draw = posterior.optimum(perturbation, posterior.start(), 2 * NONLINEAR_TOLERANCE)
        if not draw.solve.converged:
            log.warning("The draw of step %d did not converge; using its last iterate.", index + 1)
        u, x = (torch.from_numpy(each).to(self.mean) for each in (draw.solve.x, draw.x))
        if index == self.linear_steps:
            self.model.prior.suit_activations(x[None])
        joint = self.log_joint(self.model, u, x)
        with torch.no_grad():
            loss = -joint().item() / u.numel()
        if not math.isfinite(loss):
            raise FitError(f"The loss is not finite in step {index + 1}; try a larger model.sigma.")
        self.improve(self.model, joint, index)
        return {"loss": loss, "cg_iterations": draw.solve.iterations, "sigma": self.model.sigma}

    def objective(self, model: Dgmrf, posterior: Posterior, index: int) -> Callable[[], Tensor]:
        if index < WARM_UP:
            return super().objective(model, posterior, index)
        draw = posterior.draw((derive_seed(self.seed, index, 1), 0), tolerance=1e-2).solve
        if not draw.converged:
            log.warning("CG did not converge for the draw of step %d; using its last iterate.", index + 1)
        u = self.mean + torch.from_numpy(draw.x).to(self.mean)
        x = detrended(posterior, u)
        if len(covariates := self.problem.regressors):
            # `detrend` takes β at its mean given u; this adds its spread.
            precisions, directions = trend_precisions(model, covariates)
            generator = torch.Generator().manual_seed(derive_seed(self.seed, index, 2))
            noise = torch.randn(len(covariates), dtype=u.dtype, generator=generator).to(u.device)
            x = x - torch.tensordot((noise / precisions.sqrt()) @ directions, covariates, dims=1)
        return self.log_joint(model, u, x)
