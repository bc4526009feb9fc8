"""What the fits by gradients share: the data as tensors (`Problem`), and the parameters θ (`Dgmrf`)."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor, nn

from dgmrf.core.data import Data
from dgmrf.core.units import Units
from dgmrf.errors import InputError
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.graph.prior import GraphStep
from dgmrf.prior.layers import Prior
from dgmrf.prior.layers.graph import GraphPrior
from dgmrf.training.fits.summary import GridSummary


class Problem(nn.Module, ABC):
    """The observed values as a prior sees them, in tensors. There is a subclass for each kind of data.

    It is a module so that its tensors can move to a device. It is no part of any state dict.
    """

    y: Tensor  # (channels, rows, columns): the scaled values, with zero in the gaps
    mask: Tensor  # of the same shape: which cells are observed
    regressors: Tensor  # F, with one more axis in front, for the terms of the trend
    scales: np.ndarray  # what each band is divided by
    steps: np.ndarray  # each band's rms difference of neighbours

    def __init__(self, data: Data) -> None:
        super().__init__()
        if data.has_a_blank_slice:
            raise InputError(
                "A band has no observed cell, or one value in all, so there is no prior to learn."
            )
        self.data = data

    def _register(self, y: np.ndarray, mask: np.ndarray, regressors: np.ndarray) -> None:
        self.register_buffer("y", torch.from_numpy(y), persistent=False)
        self.register_buffer("mask", torch.from_numpy(mask), persistent=False)
        self.register_buffer("regressors", torch.from_numpy(regressors), persistent=False)

    def squared_error(self, u: Tensor) -> Tensor:
        """Return ‖y − u‖² over the observed cells."""
        return ((self.y - u) * self.mask).square().sum()

    @abstractmethod
    def posterior(self, model: "Dgmrf") -> Posterior:
        """Return the posterior of u = x + Fβ under a linear model."""

    def summary(self) -> GridSummary:
        """Return what a module remembers of these data."""
        return GridSummary(
            shape=self.y.shape,
            trend_terms=len(self.regressors),
            observed=int(self.mask.sum()),
            centres=[Units.of(plane).centre for plane in self.data.known_values],
            scales=self.scales.tolist(),
            steps=self.steps.tolist(),
        )


class Dgmrf(nn.Module):
    """The paper's model: y = x + Fβ + σε at the observed cells, with a deep GMRF prior on x.

    Its parameters θ are those of the prior, and log σ. The trend's coefficients β are not among them, since
    each fit integrates them out or gives them a distribution.
    """

    def __init__(self, prior: Prior, sigma: float, learn_sigma: bool = False) -> None:
        super().__init__()
        self.prior = prior
        log_sigma = torch.tensor(math.log(sigma), dtype=torch.float64)
        self.log_sigma = nn.Parameter(log_sigma, requires_grad=learn_sigma)

    @property
    def sigma(self) -> float:
        """The sd of the noise, in the units of `Problem.y`."""
        return math.exp(self.log_sigma.item())

    def learned(self) -> list[nn.Parameter]:
        """Return the parameters that are not fixed."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def log_likelihood(self, squared_error: Tensor, observed_count: Tensor) -> Tensor:
        """Return log p(y | x, β), from the summed squared error over that many observed cells."""
        normaliser = observed_count * (self.log_sigma + math.log(2 * math.pi) / 2)
        return -squared_error * torch.exp(-2 * self.log_sigma) / 2 - normaliser

    def graph_steps(self) -> list[GraphStep]:
        """Return the layers of a prior on a graph in plain numbers, as the solver takes them."""
        assert isinstance(self.prior, GraphPrior)
        return [GraphStep(*(number.item() for number in step)) for step in self.prior.steps()]

    def linear_part(self) -> "Dgmrf":
        """Return the model without its activations. The two share their parameters."""
        if self.prior.is_linear:
            return self
        part = Dgmrf(self.prior.linear_part(), self.sigma)
        part.log_sigma = self.log_sigma
        return part
