"""The collapsed bound: the ELBO of a linear model at the best mean-field q, which has a closed form.

That q has the posterior mean ν of u = x + Fβ, and the variances 1 / Aᵢᵢ, where A is u's posterior precision.
Each step solves for ν by conjugate gradients (CG), and the optimiser then improves the filters.
"""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import LBFGS

from dgmrf.errors import InputError
from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.autograd import to_array, to_tensor
from dgmrf.methods.deep.channels import TREND_PRECISION
from dgmrf.prior.layers.stability import stabilise
from dgmrf.training.batches import TrainingBatch
from dgmrf.training.fits.objective import Bound, GradientFit, GridInTraining
from dgmrf.training.fits.problem import Dgmrf, Problem
from dgmrf.training.fits.summary import GridSummary, largest_shape

log = logging.getLogger(__name__)

# CG's tolerance for ν starts loose, while the filters are still far off, and shrinks with every step. A fixed
# loose one would stall, since the warm start would soon pass it without moving. They were set by judgement.
_FIRST_TOLERANCE = 3e-2
_TOLERANCE_DECAY = 0.7
_LAST_TOLERANCE = 1e-3

# What the optimiser raises while q is held still, at the present values of the model's parameters θ.
Surrogate = Callable[[], Tensor]


class SolvedQ(nn.Module):
    """A q that is solved for. Only its mean ν is kept, from which the next step's solve starts."""

    mean: Tensor

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(shape, dtype=torch.float64))


class CollapsedFit(GradientFit):
    """The collapsed bound. Its usual optimiser takes up to `iterations` of L-BFGS in each step."""

    name = "collapsed"
    solves_for_q = True
    cure_for_divergence = "try a larger sigma, or a lower learning rate"
    takes_activations = False
    damped: Tensor  # the number of unstable filters that have been repaired so far

    def __init__(self, model: Dgmrf, seed: int, iterations: int = 15) -> None:
        super().__init__(model, seed)
        if not (model.prior.is_linear or self.takes_activations):
            raise InputError(
                "The collapsed bound needs a linear model; choose fit=em or model.activation=none."
            )
        self.iterations = iterations
        self.register_buffer("damped", torch.tensor(0))

    def make_q(self, grids: Sequence[GridSummary]) -> nn.ModuleList:
        """Return room for each grid's ν."""
        return nn.ModuleList(SolvedQ(grid.field_shape) for grid in grids)

    def start(self, model: Dgmrf, grids: Sequence[GridInTraining]) -> None:
        """Start ν at the data."""
        for grid in grids:
            mean_of(grid).copy_(grid.problem.y)

    def usual_optimizer(self, parameters: Iterable[nn.Parameter]) -> LBFGS:
        """Return L-BFGS with a line search."""
        return LBFGS(parameters, max_iter=self.iterations, line_search_fn="strong_wolfe")

    def bound(self, model: Dgmrf, grid: GridInTraining, batch: TrainingBatch) -> Callable[[], Bound]:
        """Solve for ν. The terms are those of the bound at that solve, whatever θ becomes."""
        model = model.linear_part()
        posterior = grid.problem.posterior(model)
        mean = mean_of(grid)

        tolerance = max(_FIRST_TOLERANCE * _TOLERANCE_DECAY**batch.number, _LAST_TOLERANCE)
        solve = posterior.mean(tolerance, start=to_array(mean))
        if not solve.converged:
            log.warning("CG did not converge in step %d; going on from its last iterate.", batch.number + 1)
        mean.copy_(torch.from_numpy(solve.x))

        terms = collapsed_terms(model, grid.problem, posterior, mean)
        surrogate = self.surrogate(model, grid, batch, posterior)
        return lambda: Bound(surrogate(), terms, {"cg_iterations": solve.iterations})

    def surrogate(
        self, model: Dgmrf, grid: GridInTraining, batch: TrainingBatch, posterior: Posterior
    ) -> Surrogate:
        """Return the bound as a function of θ, log p(y, x) − ½ Σ log Aᵢᵢ, at x = ν − Fβ.

        The trend's own terms, which are a few nats beside a term for every cell, are held still.
        """
        mean = mean_of(grid)
        at_the_mean = log_joint(model, grid.problem, mean, detrended(posterior, mean))
        mask = grid.problem.mask.to(mean.dtype)

        def bound() -> Tensor:
            noise_precision = torch.exp(-2 * model.log_sigma)
            diagonal = model.prior.precision_diagonal(mask.shape) + mask * noise_precision
            return at_the_mean() - diagonal.log().sum() / 2

        return bound

    def after_step(self, model: Dgmrf, grids: Sequence[GridSummary], step: int) -> None:
        """Damp any filter that the step has made unstable, since the next one must solve with it."""
        damped = stabilise(model.prior, largest_shape(grids))
        if damped:
            log.warning("The prior became unstable in step %d; damped %d of its filters.", step + 1, damped)
            self.damped += damped

    @property
    def repairs(self) -> int:
        """How many unstable filters the steps have had to damp."""
        return int(self.damped)


def mean_of(grid: GridInTraining) -> Tensor:
    """Return the grid's ν, which may be changed in place."""
    assert isinstance(grid.q, SolvedQ)
    return grid.q.mean


def log_joint(model: Dgmrf, problem: Problem, u: Tensor, x: Tensor) -> Surrogate:
    """Return log p(y, x) as a function of θ, where u = x + Fβ."""
    squared_error = problem.squared_error(u)
    observed_count = problem.mask.sum()
    return lambda: model.prior.log_density(x[None]) + model.log_likelihood(squared_error, observed_count)


@torch.no_grad()
def collapsed_terms(model: Dgmrf, problem: Problem, posterior: Posterior, mean: Tensor) -> dict[str, float]:
    """Return the terms of the ELBO, for any `mean` ν of u = x + Fβ. β is integrated out exactly.

    With the prior precision v² of β, their sum is

        log |det G| − ½ ‖G (ν − Fβ) + b‖² + log p(y | ν) − ½ Σ log Aᵢᵢ
            − ½ log det(I + FᵀGᵀGF / v²) − ½ v² ‖β‖².
    """
    cells = mean.numel()
    # q's variance costs each cell half a nat, which the data and the prior share as they do its precision.
    share_of_data = float(np.sum(posterior.observations.diagonal / posterior.diagonal, dtype=float))
    log_likelihood = model.log_likelihood(problem.squared_error(mean), problem.mask.sum())
    log_prior = model.prior.log_density(detrended(posterior, mean)[None])
    log_precision = float(np.log(posterior.diagonal).sum(dtype=float))

    of_trend = 0.0
    if len(problem.regressors):
        eigenvalues = trend_precision(model, problem.regressors).eigenvalues
        beta = posterior.coefficients(to_array(mean))
        of_trend -= float((eigenvalues / TREND_PRECISION**2).log().sum()) / 2
        of_trend -= float(np.square(TREND_PRECISION * beta).sum()) / 2
    return {
        "likelihood": float(log_likelihood) - share_of_data / 2,
        "prior": float(log_prior) - (cells - share_of_data) / 2,
        "entropy": (cells * math.log(2 * math.pi * math.e) - log_precision) / 2,
        "trend": of_trend,
    }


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
