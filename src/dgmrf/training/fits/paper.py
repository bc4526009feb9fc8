"""The paper's recipe (Algorithm 1): Adam on the reparameterised ELBO, keeping the best parameters seen."""

import copy
import math
from contextlib import nullcontext, suppress

import torch
from torch import Tensor, nn

from dgmrf.errors import DgmrfError, FitError
from dgmrf.kernels.autograd import serial_torch
from dgmrf.methods.deep.channels import Channels
from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.training.fits.contract import Result
from dgmrf.training.fits.problem import Dgmrf, GradientFit, Problem, array, derive_seed
from dgmrf.training.fits.variational import Variational


class PaperFit(GradientFit):
    optimizer: torch.optim.Adam
    best_loss: Tensor

    def __init__(
        self,
        model: Dgmrf,
        problem: Problem,
        seed: int,
        steps: int = 100_000,
        q_samples: int = 10,
        learning_rate: float = 0.01,
        q_depth: int = 0,
        q_start: str = "mean",
        q_sd: float | None = None,
        beta_sd: float | None = None,
        coordinates: list[float] | None = None,
        beta_shift: float = 0.0,
        likelihood: str = "exact",
        keep: str = "best",
    ) -> None:
        super().__init__(model, problem, seed, steps)
        self.q_samples, self.likelihood, self.keep = q_samples, likelihood, keep
        self.q = Variational(problem, q_sd or model.sigma, q_depth, q_start, beta_sd, coordinates, beta_shift)
        self.best_model, self.best_q = copy.deepcopy(model), copy.deepcopy(self.q)
        self.register_buffer("best_loss", torch.tensor(math.inf, dtype=torch.float64))
        self.optimizer = torch.optim.Adam([*model.learned(), *self.q.parameters()], learning_rate, fused=True)

    def elbo(self, seed: int) -> Tensor:
        """An unbiased estimate of the ELBO, constants included."""
        model, q = self.model, self.q
        exact = self.likelihood == "exact"
        squared_error = q.expected_squared_error() if exact else q.sampled_squared_error(self.q_samples, seed)
        log_likelihood = model.log_likelihood(squared_error, q.mask.sum())
        log_prior = q.expected_log_prior(model.prior, self.q_samples, seed)
        return log_likelihood + log_prior + q.entropy() - q.trend_divergence()

    def step(self, index: int) -> dict[str, float]:
        with serial_torch() if self.q.is_fused(self.model.prior) else nullcontext():
            return self._step(index)

    def _step(self, index: int) -> dict[str, float]:
        loss = -self.elbo(derive_seed(self.seed, index, 1)) / self.q.y.numel()
        if not loss.isfinite():
            raise FitError(f"The loss is not finite in step {index + 1}; lower fit.learning_rate.")
        if loss < self.best_loss or self.keep == "last":
            self.best_loss.copy_(loss.detach())
            _copy_parameters(self.model, self.best_model)
            _copy_parameters(self.q, self.best_q)
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        trend = {f"beta_{number}": value for number, value in enumerate(self.q.beta.tolist())}
        return {"loss": loss.item(), "sigma": self.model.sigma, **trend}

    def predict(self, settings: PosteriorSettings) -> Result:
        if self.best_model.prior.is_linear:
            return self.best_model.predict(self.problem, settings, self.seed)
        variance = self.best_q.predictive_variance(settings.draws, self.seed) + self.best_model.sigma**2
        fields, channels = (
            (array(self.best_q.predictive_mean()), array(variance.sqrt())),
            self.problem.channels,
        )
        assert isinstance(channels, Channels)
        mean, sd = channels.restore(fields[0]), channels.restore_errors(fields[1])
        with suppress(DgmrfError):  # q has predicted, even if the solver could not take these layers
            return Result(mean, sd, self.best_model.fitted(self.problem, settings)[0])
        return Result(mean, sd)


@torch.no_grad()
def _copy_parameters(source: nn.Module, target: nn.Module) -> None:
    for new, old in zip(source.parameters(), target.parameters(), strict=True):
        old.copy_(new)
