"""What the gradient fits share: the data as tensors, the parameters θ, and the way from θ to a `Model`."""

import copy
import logging
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dgmrf.core.data import Data, Nodes, Raster
from dgmrf.core.units import Units, neighbour_step
from dgmrf.errors import InputError
from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.stencil import Stencil
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.channels import Channels
from dgmrf.methods.deep.method import DeepMethod
from dgmrf.methods.deep.parameters import Band, DeepParameters, PosteriorSettings, Preparation
from dgmrf.methods.graph.em import GraphParameters
from dgmrf.methods.graph.method import GraphMethod
from dgmrf.methods.graph.node_values import NodeValues
from dgmrf.methods.graph.prior import Graph, GraphStep
from dgmrf.pipeline.model import Fitted, Model
from dgmrf.pipeline.options import Options
from dgmrf.pipeline.plan import make_plan
from dgmrf.pipeline.run import run
from dgmrf.prior.layers import Prior
from dgmrf.prior.layers.graph import GraphPrior
from dgmrf.prior.layers.stability import stabilise
from dgmrf.training.fits.contract import Fit, Result

log = logging.getLogger(__name__)


def array(tensor: Tensor) -> np.ndarray:
    """Solves run on the CPU, whatever the device."""
    return tensor.detach().double().cpu().numpy().copy()


def _in_arrays(step: Stencil | Activation) -> Stencil | Activation:
    if isinstance(step, Activation):
        return Activation(*(each.item() for each in step))
    return Stencil(array(step.weights), step.offsets, None if step.bias is None else array(step.bias))


class Problem(nn.Module):
    """The `y`, `mask` and `regressors` of `deep.Channels`, or of a graph's `Nodes`, in tensors."""

    y: Tensor
    mask: Tensor
    regressors: Tensor

    def __init__(
        self, data: Data, preparation: Preparation, period: int = 1, graph: Graph | None = None
    ) -> None:
        super().__init__()
        self.data = data
        self.preparation = preparation
        if not all(Units.of(plane).spread for plane in data.known_values):
            raise InputError(
                "A band has no observed cell, or one value in all, so there is no prior to learn."
            )
        self.channels: Any
        if isinstance(data, Nodes):
            self.channels = NodeValues(data, graph or Graph(data.weights))
        else:
            assert isinstance(data, Raster)
            scales = np.array([_scale(plane, preparation.scale) for plane in data.known_values])
            self.channels = Channels(data, range(len(scales)), scales, preparation, period)
        for name in ("y", "mask", "regressors"):
            self.register_buffer(name, torch.from_numpy(getattr(self.channels, name)), persistent=False)


def _scale(plane: np.ndarray, kind: str) -> float:
    if kind == "sd":
        return Units.of(plane).spread
    return float(np.nanmax(np.abs(plane))) if kind == "max" else 1.0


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

    def steps(self) -> list[Any]:
        if isinstance(self.prior, GraphPrior):
            return [GraphStep(*(each.item() for each in step)) for step in self.prior.steps()]
        return [step and _in_arrays(step) for step in self.prior.steps()]

    def linear_part(self) -> "Dgmrf":
        """Without its activations. The two share their parameters."""
        if self.prior.is_linear:
            return self
        part = Dgmrf(self.prior.linear_part(), self.sigma)
        part.log_sigma = self.log_sigma
        return part

    def posterior(self, problem: Problem) -> Posterior:
        return problem.channels.posterior(self.steps(), self.sigma)

    def predict(self, problem: Problem, settings: PosteriorSettings, seed: int) -> Result:
        """Predict through the pipeline, as `fill` would with the saved model."""
        model, damped = self.fitted(problem, settings)
        forecast = run(problem.data, make_plan(problem.data, Options(model=model, seed=seed)))
        return Result(forecast.mean, forecast.sd, model, damped)

    def fitted(self, problem: Problem, settings: PosteriorSettings) -> tuple[Model, int]:
        """And how many filters were unstable. They are damped in a copy, so training goes on unchanged."""
        if isinstance(self.prior, GraphPrior):
            of_graph = GraphParameters([list(step) for step in self.steps()], self.sigma)
            return Model((Fitted(GraphMethod.name, of_graph, noise=self.sigma * problem.channels.scale),)), 0
        stable = copy.deepcopy(self)
        if damped := stabilise(stable.prior, problem.y.shape):
            log.warning("The learned prior is unstable; predicting with %d of its filters damped.", damped)
        layers = [
            step and {k: np.asarray(v).tolist() for k, v in step._asdict().items()} for step in stable.steps()
        ]
        planes = zip(problem.data.known_values, problem.channels.scales.tolist(), strict=True)
        bands = [
            Band(channel, scale, neighbour_step(plane), scale * self.sigma)
            for channel, (plane, scale) in enumerate(planes)
        ]
        parameters = DeepParameters(len(bands), layers, bands, problem.preparation, settings)
        return Model(tuple(Fitted(DeepMethod.name, parameters, noise=band.noise) for band in bands)), damped


class GradientFit(Fit):
    """Its `loss` is a negative bound for each cell."""

    def __init__(self, model: Dgmrf, problem: Problem, seed: int, steps: int) -> None:
        super().__init__()
        self.model, self.problem, self.seed, self.steps = model, problem, seed, steps


def derive_seed(*keys: int) -> int:
    """A seed that depends on the keys alone, so that a resumed run draws what an unbroken one would."""
    return int(np.random.SeedSequence(keys).generate_state(1)[0])
