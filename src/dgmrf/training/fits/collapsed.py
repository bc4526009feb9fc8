"""The collapsed bound: the ELBO of a linear model at the best mean-field q, which has a closed form.

That q has the posterior mean ν of u = x + Fβ, and the variances 1 / Aᵢᵢ, where A is u's posterior precision.
Each step solves for ν by conjugate gradients (CG), and then improves the filters by L-BFGS.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgmrf.errors import FitError, InputError
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.deep.channels import TREND_PRECISION
from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.prior.layers.stability import stabilise
from dgmrf.training.fits.contract import CurveValues, FitPrediction
from dgmrf.training.fits.problem import Dgmrf, GradientFit, Problem, to_array, to_tensor

log = logging.getLogger(__name__)

# CG's tolerance for ν starts loose, while the filters are still far off, and shrinks with every step. A fixed
# loose one would stall, since the warm start would soon pass it without moving. They were set by judgement.
_FIRST_TOLERANCE = 3e-2
_TOLERANCE_DECAY = 0.7
_LAST_TOLERANCE = 1e-3

# Gives a number to maximise, at the present values of the model's parameters θ.
Objective = Callable[[], Tensor]


class CollapsedFit(GradientFit):
    """Maximises the collapsed bound, with up to `iterations` of L-BFGS in each step."""

    mean: Tensor  # ν, from which the next step's solve starts
    damped: Tensor  # the number of unstable filters that have been repaired so far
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

    def step(self, index: int) -> CurveValues:
        """Solve for ν, and then improve θ. The loss is that of θ before the improvement."""
        model = self.model.linear_part()
        posterior = self.problem.posterior(model)

        tolerance = max(_FIRST_TOLERANCE * _TOLERANCE_DECAY**index, _LAST_TOLERANCE)
        solve = posterior.mean(tolerance, start=to_array(self.mean))
        if not solve.converged:
            log.warning("CG did not converge in step %d; going on from its last iterate.", index + 1)
        self.mean.copy_(torch.from_numpy(solve.x))

        loss = -collapsed_bound(model, self.problem, posterior, self.mean) / self.mean.numel()
        if not math.isfinite(loss):
            raise FitError(f"The bound is not finite in step {index + 1}; try a larger model.sigma.")

        self.improve(model, self.objective(model, posterior, index), index)
        return {"loss": loss, "cg_iterations": solve.iterations, "sigma": self.model.sigma}

    def predict(self, settings: PosteriorSettings) -> FitPrediction:
        """Predict from the exact posterior, and count the repairs that the steps made too."""
        prediction = self.model.predict(self.problem, settings, self.seed)
        return replace(prediction, damped=prediction.damped + int(self.damped))

    def objective(self, model: Dgmrf, posterior: Posterior, index: int) -> Objective:
        """Return the bound as a function of θ, log p(y, x) − ½ Σ log Aᵢᵢ, at x = ν − Fβ.

        The trend's own terms, which are a few nats beside a term for every cell, are held still.
        """
        log_joint = self.log_joint(model, self.mean, detrended(posterior, self.mean))
        mask = self.problem.mask.to(self.mean.dtype)

        def bound() -> Tensor:
            noise_precision = torch.exp(-2 * model.log_sigma)
            diagonal = model.prior.precision_diagonal(mask.shape) + mask * noise_precision
            return log_joint() - diagonal.log().sum() / 2

        return bound

    def log_joint(self, model: Dgmrf, u: Tensor, x: Tensor) -> Objective:
        """Return log p(y, x) as a function of θ, where u = x + Fβ."""
        squared_error = self.problem.squared_error(u)
        observed_count = self.problem.mask.sum()
        return lambda: model.prior.log_density(x[None]) + model.log_likelihood(squared_error, observed_count)

    def improve(self, model: Dgmrf, objective: Objective, index: int) -> None:
        """Raise the objective by L-BFGS, and then damp any filter that this has made unstable."""
        optimizer = torch.optim.LBFGS(
            model.learned(), max_iter=self.iterations, line_search_fn="strong_wolfe"
        )

        def loss_with_gradients() -> Tensor:
            optimizer.zero_grad()
            loss = -objective() / self.mean.numel()
            loss.backward()
            return loss

        optimizer.step(loss_with_gradients)

        damped = stabilise(model.prior, self.mean.shape)
        if damped:
            log.warning("The prior became unstable in step %d; damped %d of its filters.", index + 1, damped)
            self.damped += damped


@torch.no_grad()
def collapsed_bound(model: Dgmrf, problem: Problem, posterior: Posterior, mean: Tensor) -> float:
    """Return a lower bound on log p(y | θ), for any `mean` ν of u = x + Fβ. β is integrated out exactly.

    With the prior precision v² of β, the bound is

        log |det G| − ½ ‖G (ν − Fβ) + b‖² + log p(y | ν) − ½ Σ log Aᵢᵢ
            − ½ log det(I + FᵀGᵀGF / v²) − ½ v² ‖β‖².
    """
    x = detrended(posterior, mean)
    bound = model.prior.log_det(mean.shape) - model.prior.energy(x[None]) / 2

    log_likelihood = model.log_likelihood(problem.squared_error(mean), problem.mask.sum())
    bound += log_likelihood - np.log(posterior.diagonal).sum() / 2

    if len(problem.regressors):
        eigenvalues = trend_precision(model, problem.regressors).eigenvalues
        beta = posterior.coefficients(to_array(mean))
        bound -= (eigenvalues / TREND_PRECISION**2).log().sum() / 2
        bound -= np.square(TREND_PRECISION * beta).sum() / 2
    return float(bound)


class TrendPrecision(NamedTuple):
    """The precision of β given u, FᵀGᵀGF + v² I, by its eigenvalues and eigenvectors."""

    eigenvalues: Tensor
    eigenvectors: Tensor  # as rows


@torch.no_grad()
def trend_precision(model: Dgmrf, regressors: Tensor) -> TrendPrecision:
    """Decompose the precision of β by an SVD of GF, which stays accurate if the regressors are collinear."""
    filtered = model.prior.linear(regressors).flatten(1).T  # GF, (cells, terms)
    triangle = torch.linalg.qr(filtered, mode="r").R  # it is small, and has the same singular values
    _, singular_values, eigenvectors = torch.linalg.svd(triangle)
    return TrendPrecision(singular_values.square() + TREND_PRECISION**2, eigenvectors)


def detrended(posterior: Posterior, u: Tensor) -> Tensor:
    """Return x = u − Fβ, with β at its mean given u."""
    return to_tensor(posterior.detrend(to_array(u)), like=u)
