"""What the fits by gradients share: the data as tensors (`Problem`), and the parameters θ (`Dgmrf`)."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dgmrf.core.data import Data
from dgmrf.core.units import Units
from dgmrf.errors import InputError
from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.stencil import Stencil
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.methods.deep.steps import SQUEEZE, Step
from dgmrf.pipeline.model import Model
from dgmrf.pipeline.options import Options
from dgmrf.pipeline.plan import make_plan
from dgmrf.pipeline.run import run
from dgmrf.prior.layers import Prior
from dgmrf.training.fits.contract import Fit, FitPrediction

# The last key of a step's seeds, so that its draws of the field and of the trend are independent.
FIELD_STREAM = 1
TREND_STREAM = 2


class ExportedModel(NamedTuple):
    """θ in plain numbers, as the pipeline takes it."""

    model: Model
    damped: int = 0  # the number of its filters that were unstable, and had to be damped


class Problem(nn.Module, ABC):
    """The observed values as a prior sees them, in tensors. There is a subclass for each kind of data.

    It is a module so that the tensors move to the fit's device. They are not saved in checkpoints.
    """

    y: Tensor  # (channels, rows, columns): the scaled values, with zero in the gaps
    mask: Tensor  # of the same shape: which cells are observed
    regressors: Tensor  # F, with one more axis in front, for the terms of the trend

    def __init__(self, data: Data) -> None:
        super().__init__()
        if not all(Units.of(plane).spread for plane in data.known_values):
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

    @abstractmethod
    def export(self, model: "Dgmrf", settings: PosteriorSettings) -> ExportedModel:
        """Return the model as `fill` takes it, in the data's units."""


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

    def steps(self) -> list[Step | Activation]:
        """Return a copy of the layers of a prior on a grid, in plain arrays, as the solvers take them."""
        return [_without_tensors(step) for step in self.prior.steps()]

    def linear_part(self) -> "Dgmrf":
        """Return the model without its activations. The two share their parameters."""
        if self.prior.is_linear:
            return self
        part = Dgmrf(self.prior.linear_part(), self.sigma)
        part.log_sigma = self.log_sigma
        return part

    def predict(self, problem: Problem, settings: PosteriorSettings, seed: int) -> FitPrediction:
        """Predict through the pipeline, as `fill` would with the saved model. Observed cells are denoised."""
        exported = problem.export(self, settings)
        plan = make_plan(problem.data, Options(model=exported.model, seed=seed, denoise=True))
        forecast = run(problem.data, plan)
        return FitPrediction(forecast.mean, forecast.sd, exported.model, exported.damped)


class GradientFit(Fit):
    """A fit of a `Dgmrf` to a `Problem`. Its loss is minus a bound on log p(y | θ), for each cell."""

    def __init__(self, model: Dgmrf, problem: Problem, seed: int, steps: int) -> None:
        super().__init__()
        self.model = model
        self.problem = problem
        self.seed = seed
        self.steps = steps


def derive_seed(*keys: int) -> int:
    """Return a seed that depends on the keys alone, so that a resumed run draws as an unbroken one would."""
    return int(np.random.SeedSequence(keys).generate_state(1)[0])


def to_array(tensor: Tensor) -> np.ndarray:
    """Return a float64 copy on the CPU, which is where solves run, whatever the fit's device."""
    return tensor.detach().double().cpu().numpy().copy()


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    """Return a solver's array with the type and on the device of `like`."""
    return torch.from_numpy(array).to(like)


def _without_tensors(step: Step | Activation[Tensor]) -> Step | Activation:
    if step is SQUEEZE:
        return SQUEEZE
    if isinstance(step, Activation):
        return Activation(*(number.item() for number in step))
    bias = None if step.bias is None else to_array(step.bias)
    return Stencil(to_array(step.weights), step.offsets, bias)
