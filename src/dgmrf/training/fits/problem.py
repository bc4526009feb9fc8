"""What the gradient fits share: the data as tensors, the parameters θ, and the way from θ to a `Model`."""

import copy
import logging
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dgmrf.errors import InputError
from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.stencil import Stencil
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.graph.prior import Graph, GraphStep
from dgmrf.model import deep, nodes
from dgmrf.model.file import Model
from dgmrf.model.grid import Slice, neighbour_step
from dgmrf.model.nodes import Nodes
from dgmrf.model.parameters import Band, DeepPrior, GraphModel, PosteriorSettings, Preparation
from dgmrf.observations.scene import Scene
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
        self, scene: Scene, preparation: Preparation, period: int = 1, graph: Graph | None = None
    ) -> None:
        super().__init__()
        self.preparation, self.parts = preparation, [Slice(scene, band) for band in range(len(scene.values))]
        self.covariates = [[stack[part.index] for stack in scene.covariates] for part in self.parts]
        if not all(part.spread for part in self.parts):
            raise InputError(
                "A band has no observed cell, or one value in all, so there is no prior to learn."
            )
        self.channels: Any = (
            self._channels(period)
            if graph is None
            else Nodes(graph, self.parts[0].values.ravel(), self.covariates[0])
        )
        for name in ("y", "mask", "regressors"):
            self.register_buffer(name, torch.from_numpy(getattr(self.channels, name)), persistent=False)

    def _channels(self, period: int) -> deep.Channels:
        preparation = self.preparation
        scales = [{"sd": p.spread, "max": np.nanmax(np.abs(p.values)), "none": 1.0} for p in self.parts]
        slices = dict(enumerate(zip(self.parts, self.covariates, strict=True)))
        return deep.Channels(slices, np.array([s[preparation.scale] for s in scales]), preparation, period)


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
        """As `fill` would."""
        if isinstance(self.prior, GraphPrior):
            model = GraphModel(
                [list(step) for step in self.steps()], self.sigma, noise=self.sigma * problem.channels.scale
            )
            fill = nodes.predict(problem.parts[0], self.prior.graph, model, 0, seed)
            return Result(fill.mean[None], fill.sd[None], Model((model,)))
        fitted, damped = self.fitted(problem, settings)
        assert fitted.deep is not None
        bands: Any = list(fitted.slices)
        fills = deep.predict(fitted.deep, bands, problem.parts, problem.covariates, seed=seed)
        mean, sd = np.stack([(each.mean, each.sd) for each in fills], axis=1)
        return Result(mean, sd, fitted, damped)

    def fitted(self, problem: Problem, settings: PosteriorSettings) -> tuple[Model, int]:
        """And how many filters were unstable. They are damped in a copy, so training goes on unchanged."""
        stable = copy.deepcopy(self)
        if damped := stabilise(stable.prior, problem.y.shape):
            log.warning("The learned prior is unstable; predicting with %d of its filters damped.", damped)
        layers = [
            step and {k: np.asarray(v).tolist() for k, v in step._asdict().items()} for step in stable.steps()
        ]
        prior = DeepPrior(len(problem.parts), layers, problem.preparation, settings)
        pairs = zip(problem.parts, problem.channels.scales.tolist(), strict=True)
        bands = [
            Band(part.index, unit, neighbour_step(part.values), unit * self.sigma) for part, unit in pairs
        ]
        return Model(tuple(bands), prior), damped


class GradientFit(Fit):
    """Its `loss` is a negative bound for each cell."""

    def __init__(self, model: Dgmrf, problem: Problem, seed: int, steps: int) -> None:
        super().__init__()
        self.model, self.problem, self.seed, self.steps = model, problem, seed, steps


def derive_seed(*keys: int) -> int:
    """A seed that depends on the keys alone, so that a resumed run draws what an unbroken one would."""
    return int(np.random.SeedSequence(keys).generate_state(1)[0])
