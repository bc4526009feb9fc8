"""What the gradient fits share: the data as tensors, the parameters θ, and the way from θ to a `Model`."""

import copy
import logging
import math

import numpy as np
import torch
from torch import Tensor, nn

from dgmrf.errors import InputError
from dgmrf.fits.contract import Fit, Result
from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.stencil import Stencil
from dgmrf.model import deep
from dgmrf.model.file import Model
from dgmrf.model.grid import Slice, neighbour_step
from dgmrf.model.parameters import Band, DeepPrior, PosteriorSettings, Preparation
from dgmrf.observations.scene import Scene
from dgmrf.prior.chain import Step
from dgmrf.prior.layers import Prior
from dgmrf.prior.layers.stability import stabilise

log = logging.getLogger(__name__)


def array(tensor: Tensor) -> np.ndarray:
    """Solves run on the CPU, whatever the device."""
    return tensor.detach().double().cpu().numpy().copy()


class Problem(nn.Module):
    """The `y`, `mask` and `regressors` of `deep.Channels`, in tensors."""

    y: Tensor
    mask: Tensor
    regressors: Tensor

    def __init__(self, scene: Scene, preparation: Preparation, period: int = 1) -> None:
        super().__init__()
        self.preparation, self.parts = preparation, [Slice(scene, band) for band in range(len(scene.values))]
        self.covariates = [[stack[part.index] for stack in scene.covariates] for part in self.parts]
        if not all(part.spread for part in self.parts):
            raise InputError(
                "A band has no observed cell, or one value in all, so there is no prior to learn."
            )
        scales = [{"sd": p.spread, "max": np.nanmax(np.abs(p.values)), "none": 1.0} for p in self.parts]
        slices = dict(enumerate(zip(self.parts, self.covariates, strict=True)))
        self.channels = deep.Channels(
            slices, np.array([s[preparation.scale] for s in scales]), preparation, period
        )
        for name in ("y", "mask", "regressors"):
            self.register_buffer(name, torch.from_numpy(getattr(self.channels, name)), persistent=False)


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

    def steps(self) -> list[Step]:
        return [
            step
            and Stencil(array(step.weights), step.offsets, None if step.bias is None else array(step.bias))
            for step in self.prior.steps()
        ]

    def posterior(self, problem: Problem) -> Posterior:
        return problem.channels.posterior(self.steps(), self.sigma)

    def predict(self, problem: Problem, settings: PosteriorSettings, seed: int) -> Result:
        """As `fill` would. An unstable prior is damped in a copy, so training goes on unchanged."""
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
        fills = deep.predict(prior, bands, problem.parts, problem.covariates, seed=seed)
        mean, sd = np.stack([(each.mean, each.sd) for each in fills], axis=1)
        return Result(mean, sd, Model(tuple(bands), prior), damped)


class GradientFit(Fit):
    """Its `loss` is a negative bound for each cell."""

    def __init__(self, model: Dgmrf, problem: Problem, seed: int, steps: int) -> None:
        super().__init__()
        self.model, self.problem, self.seed, self.steps = model, problem, seed, steps


def derive_seed(*keys: int) -> int:
    """A seed that depends on the keys alone, so that a resumed run draws what an unbroken one would."""
    return int(np.random.SeedSequence(keys).generate_state(1)[0])
