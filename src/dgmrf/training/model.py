"""The model's parameters θ, and exact prediction from them (Section 4.2)."""

import copy
import logging
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from dgmrf.inference.posterior import Posterior
from dgmrf.prior import Prior
from dgmrf.prior.stability import stabilise
from dgmrf.training.problem import TREND_PRECISION, Problem

log = logging.getLogger(__name__)

# Draws are made this many at a time, so that memory does not grow with their number.
DRAWS_AT_ONCE = 8


@dataclass(frozen=True)
class PosteriorSettings:
    draws: int = 32
    variance: str = "rbmc"
    tolerance: float = 1e-4
    max_iterations: int = 2000


@dataclass(frozen=True)
class Prediction:
    """Predictive mean and sd in the data's units, and how many unstable filters were damped on the way."""

    mean: np.ndarray
    sd: np.ndarray
    damped: int = 0


class Dgmrf(nn.Module):
    """y = x + Fβ + σε at the observed cells, with a deep GMRF prior on x."""

    def __init__(self, prior: Prior, sigma: float, learn_sigma: bool = False) -> None:
        super().__init__()
        self.prior = prior
        self.log_sigma = nn.Parameter(torch.tensor(math.log(sigma), dtype=torch.float64), learn_sigma)

    @property
    def sigma(self) -> float:
        return math.exp(self.log_sigma.item())

    def learned(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def log_likelihood(self, squared_error: Tensor, observed: Tensor) -> Tensor:
        """log p(y | x) from the summed squared error over that many observed cells."""
        normaliser = observed * (self.log_sigma + math.log(2 * math.pi) / 2)
        return -squared_error * torch.exp(-2 * self.log_sigma) / 2 - normaliser

    def posterior(self, problem: Problem) -> Posterior:
        return Posterior(self.prior, problem.y, problem.mask, self.sigma, problem.covariates, TREND_PRECISION)

    @torch.no_grad()
    def predict(self, problem: Problem, settings: PosteriorSettings, seed: int) -> Prediction:
        """From the exact posterior. An unstable prior is damped in a copy, so training goes on unchanged."""
        model = copy.deepcopy(self)
        damped = stabilise(model.prior, problem.y.shape)
        if damped:
            log.warning("The learned prior is unstable; predicting with %d of its filters damped.", damped)
        posterior = model.posterior(problem)
        mean = posterior.mean(tolerance=settings.tolerance, max_iterations=settings.max_iterations)
        mean.require()
        variance = torch.zeros_like(mean.x)
        for done in range(0, settings.draws, DRAWS_AT_ONCE):
            count = min(DRAWS_AT_ONCE, settings.draws - done)
            draws = posterior.draws(count, derive_seed(seed, done), max_iterations=settings.max_iterations)
            draws.require()
            variance += posterior.variance(draws, settings.variance) * count / settings.draws
        return Prediction(*problem.restore(mean.x, variance + self.sigma**2), damped)


def derive_seed(*keys: int) -> int:
    """A seed that depends on the keys alone, so that a resumed run draws what an unbroken one would."""
    return int(np.random.SeedSequence(keys).generate_state(1)[0])
