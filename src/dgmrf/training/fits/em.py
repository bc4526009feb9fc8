"""Stochastic EM: one exact posterior draw stands in for q, so that the likelihood itself is what rises."""

import logging
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.autograd import to_tensor
from dgmrf.methods.deep.gauss_newton import Optimum
from dgmrf.methods.deep.posterior import NONLINEAR_TOLERANCE
from dgmrf.training.batches import TrainingBatch
from dgmrf.training.fits.collapsed import (
    CollapsedFit,
    Surrogate,
    detrended,
    log_joint,
    mean_of,
    trend_precision,
)
from dgmrf.training.fits.objective import FIELD_STREAM, TREND_STREAM, Bound, GridInTraining
from dgmrf.training.fits.problem import Dgmrf
from dgmrf.training.fits.setting_up import RasterProblem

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
    `GaussNewton`, and its loss is −log p(y, x) at the draw, with no entropy and no term for the trend.
    """

    name = "em"
    takes_activations = True

    def __init__(self, model: Dgmrf, seed: int, iterations: int = 15, linear_steps: int = 8) -> None:
        super().__init__(model, seed, iterations)
        self.linear_steps = linear_steps

    def attach(self, model: Dgmrf, grids: Sequence[GridInTraining], steps: int) -> None:
        """Warn of a fit that ends before its activations' turn."""
        if not model.prior.is_linear and 0 <= steps <= self.linear_steps:
            log.warning("The activations will not be fitted: fit.steps must exceed fit.linear_steps.")

    def bound(self, model: Dgmrf, grid: GridInTraining, batch: TrainingBatch) -> Callable[[], Bound]:
        """Draw from the posterior."""
        if model.prior.is_linear or batch.number < self.linear_steps:
            return super().bound(model, grid, batch)  # which calls this class's `surrogate`
        return self._nonlinear_bound(model, grid, batch)

    def surrogate(
        self, model: Dgmrf, grid: GridInTraining, batch: TrainingBatch, posterior: Posterior
    ) -> Surrogate:
        """Return log p(y, x) as a function of θ, at a draw from the posterior of a linear model."""
        if batch.number < _WARM_UP_STEPS:
            return super().surrogate(model, grid, batch, posterior)
        deviation = posterior.draw(self._draw_key(grid, batch), _LINEAR_DRAW_TOLERANCE).solve
        if not deviation.converged:
            _warn_of_a_failed_draw(batch)
        mean = mean_of(grid)
        u = mean + to_tensor(deviation.x, like=mean)
        x = detrended(posterior, u)
        if len(grid.problem.regressors):
            x = x - _trend_deviation(model, grid.problem.regressors, self.seed_for(grid, batch, TREND_STREAM))
        return log_joint(model, grid.problem, u, x)

    def _nonlinear_bound(
        self, model: Dgmrf, grid: GridInTraining, batch: TrainingBatch
    ) -> Callable[[], Bound]:
        problem = grid.problem
        draw = self._nonlinear_draw(model, grid, batch)
        u = to_tensor(draw.solve.x, like=problem.y)
        x = to_tensor(draw.x, like=problem.y)
        if batch.number == self.linear_steps and grid.number == batch.of_all_processes[0]:
            model.prior.suit_activations(x[None])
        squared_error = problem.squared_error(u)

        def bound() -> Bound:
            log_prior = model.prior.log_density(x[None])
            log_likelihood = model.log_likelihood(squared_error, problem.mask.sum())
            zero = torch.zeros_like(log_prior)
            terms = {"likelihood": log_likelihood, "prior": log_prior, "entropy": zero, "trend": zero}
            return Bound(log_prior + log_likelihood, terms, {"cg_iterations": draw.solve.iterations})

        return bound

    def _nonlinear_draw(self, model: Dgmrf, grid: GridInTraining, batch: TrainingBatch) -> Optimum:
        """Draw from the posterior approximately, as the optimum of a randomly perturbed problem."""
        assert isinstance(grid.problem, RasterProblem)  # a graph's layers are linear
        posterior = grid.problem.channels.gauss_newton(model.prior.plain_steps(), model.sigma)
        perturbation = posterior.perturbation(self._draw_key(grid, batch))
        draw = posterior.optimum(perturbation, posterior.start(), _NONLINEAR_DRAW_TOLERANCE)
        if not draw.solve.converged:
            _warn_of_a_failed_draw(batch)
        return draw

    def _draw_key(self, grid: GridInTraining, batch: TrainingBatch) -> tuple[int, int]:
        """Return the key of a step's only draw: a seed, and the draw's number."""
        return self.seed_for(grid, batch, FIELD_STREAM), 0


def _trend_deviation(model: Dgmrf, regressors: Tensor, seed: int) -> Tensor:
    """Draw F (β − E β) given u. It is the spread that `detrended` leaves out."""
    precision = trend_precision(model, regressors)
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(len(regressors), dtype=regressors.dtype, generator=generator).to(regressors.device)
    beta_deviation = (noise / precision.eigenvalues.sqrt()) @ precision.eigenvectors
    return torch.tensordot(beta_deviation, regressors, dims=1)


def _warn_of_a_failed_draw(batch: TrainingBatch) -> None:
    log.warning("The draw of step %d did not converge; using its last iterate.", batch.number + 1)
