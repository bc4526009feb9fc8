"""The collapsed bound: the ELBO of a linear model at the best mean-field q, which has a closed form.

Each step solves for the posterior mean by CG, then improves the filters by L-BFGS.
"""

import dataclasses
import logging
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dgmrf.errors import FitError, InputError
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.deep.channels import TREND_PRECISION
from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.prior.layers.stability import stabilise
from dgmrf.training.fits.contract import Result
from dgmrf.training.fits.problem import Dgmrf, GradientFit, Problem, array

log = logging.getLogger(__name__)


class CollapsedFit(GradientFit):
    mean: Tensor
    damped: Tensor
    takes_activations = False

    def __init__(
        self, model: Dgmrf, problem: Problem, seed: int, steps: int = 12, iterations: int = 15
    ) -> None:
        super().__init__(model, problem, seed, steps if model.learned() else 0)
        if not (model.prior.is_linear or self.takes_activations):
            raise InputError(
                "The collapsed bound needs a linear model; choose fit=em or model.activation=none."
            )
        self.iterations = iterations
        self.register_buffer("mean", problem.y.clone())
        self.register_buffer("damped", torch.tensor(0))

    def step(self, index: int) -> dict[str, float]:
        model = self.model.linear_part()
        posterior = model.posterior(self.problem)
        # A fixed loose tolerance would stall: the warm start would soon pass it without moving.
        solve = posterior.mean(max(3e-2 * 0.7**index, 1e-3), start=array(self.mean))
        if not solve.converged:
            log.warning("CG did not converge in step %d; going on from its last iterate.", index + 1)
        self.mean.copy_(torch.from_numpy(solve.x))
        loss = -collapsed_bound(model, self.problem, posterior, self.mean) / self.mean.numel()
        if not math.isfinite(loss):
            raise FitError(f"The bound is not finite in step {index + 1}; try a larger model.sigma.")
        self.improve(model, self.objective(model, posterior, index), index)
        return {"loss": loss, "cg_iterations": solve.iterations, "sigma": self.model.sigma}

    def predict(self, settings: PosteriorSettings) -> Result:
        prediction = self.model.predict(self.problem, settings, self.seed)
        return dataclasses.replace(prediction, damped=prediction.damped + int(self.damped))

    def objective(self, model: Dgmrf, posterior: Posterior, index: int) -> Callable[[], Tensor]:
        """The bound as a function of θ. The trend's own terms, a few nats among N, are held still."""
        joint = self.log_joint(model, self.mean, detrended(posterior, self.mean))
        mask = self.problem.mask.to(self.mean.dtype)

        def bound() -> Tensor:
            noise_precision = torch.exp(-2 * model.log_sigma)
            diagonal = model.prior.precision_diagonal(mask.shape) + mask * noise_precision
            return joint() - diagonal.log().sum() / 2

        return bound

    def log_joint(self, model: Dgmrf, u: Tensor, x: Tensor) -> Callable[[], Tensor]:
        """log p(y, x) as a function of θ, where u = x + Fβ."""
        squared_error, observed = _misfit(self.problem, u)
        return lambda: model.prior.log_density(x[None]) + model.log_likelihood(squared_error, observed)

    def improve(self, model: Dgmrf, objective: Callable[[], Tensor], index: int) -> None:
        optimizer = torch.optim.LBFGS(
            model.learned(), max_iter=self.iterations, line_search_fn="strong_wolfe"
        )

        def closure() -> Tensor:
            optimizer.zero_grad()
            loss = -objective() / self.mean.numel()
            loss.backward()
            return loss

        optimizer.step(closure)
        if damped := stabilise(model.prior, self.mean.shape):
            log.warning("The prior became unstable in step %d; damped %d of its filters.", index + 1, damped)
            self.damped += damped


@torch.no_grad()
def collapsed_bound(model: Dgmrf, problem: Problem, posterior: Posterior, mean: Tensor) -> float:
    """A lower bound on log p(y | θ), for any `mean` of u = x + Fβ; β is integrated out exactly."""
    bound = model.prior.log_det(mean.shape) - model.prior.energy(detrended(posterior, mean)[None]) / 2
    bound += model.log_likelihood(*_misfit(problem, mean)) - np.log(posterior.diagonal).sum() / 2
    if len(problem.regressors):
        precisions, _ = trend_precisions(model, problem.regressors)
        bound -= (precisions / TREND_PRECISION**2).log().sum() / 2
        bound -= np.square(TREND_PRECISION * posterior.coefficients(array(mean))).sum() / 2
    return float(bound)


@torch.no_grad()
def trend_precisions(model: Dgmrf, covariates: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors (as rows) of FᵀGᵀGF + v²I, by SVD since covariates may be collinear."""
    triangle = torch.linalg.qr(model.prior.linear(covariates).flatten(1).T, mode="r").R
    _, singular, directions = torch.linalg.svd(triangle)
    return singular.square() + TREND_PRECISION**2, directions


def detrended(posterior: Posterior, u: Tensor) -> Tensor:
    return torch.from_numpy(posterior.detrend(array(u))).to(u)


def _misfit(problem: Problem, u: Tensor) -> tuple[Tensor, Tensor]:
    return ((problem.y - u) * problem.mask).square().sum(), problem.mask.sum()
