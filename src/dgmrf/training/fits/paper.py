"""The paper's recipe (Algorithm 1): Adam on the reparameterised ELBO, keeping the best parameters seen."""

import copy
import math

import torch
from torch import Tensor, nn

from dgmrf.errors import DgmrfError, FitError
from dgmrf.kernels.autograd import serial_torch
from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.training.fits.contract import CurveValues, FitPrediction
from dgmrf.training.fits.problem import FIELD_STREAM, Dgmrf, GradientFit, Problem, derive_seed, to_array
from dgmrf.training.fits.raster_problem import RasterProblem
from dgmrf.training.fits.variational import Variational

LIKELIHOODS = ("exact", "sampled")  # how the data's term of the ELBO is taken
KEEPS = ("best", "last")  # which step's parameters predict


class PaperFit(GradientFit):
    """Learns θ and the variational distribution q together.

    `q_samples` is the paper's Nq, the number of draws from q in each step. The arguments from `q_depth` to
    `beta_shift` shape and start q, as `Variational` explains. docs/config.md lists them all as `fit` keys.
    """

    optimizer: torch.optim.Adam
    best_loss: Tensor  # that of `best_model` and `best_q`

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
        self.q_samples = q_samples
        self.likelihood = likelihood
        self.keep = keep
        self.q = Variational(
            problem,
            sd=model.sigma if q_sd is None else q_sd,
            depth=q_depth,
            start=q_start,
            beta_sd=beta_sd,
            coordinates=coordinates,
            beta_shift=beta_shift,
        )
        self.best_model = copy.deepcopy(model)
        self.best_q = copy.deepcopy(self.q)
        self.register_buffer("best_loss", torch.tensor(math.inf, dtype=torch.float64))
        self.optimizer = torch.optim.Adam([*model.learned(), *self.q.parameters()], learning_rate, fused=True)

    def elbo(self, seed: int) -> Tensor:
        """Return an unbiased estimate of the ELBO, with its constants.

        It is E log p(y | x, β) + E log p(x) + H(q(x)) − KL(q(β) ‖ p(β)), where E is over q.
        """
        q = self.q
        if self.likelihood == "exact":
            squared_error = q.expected_squared_error()
        else:
            squared_error = q.sampled_squared_error(self.q_samples, seed)
        log_likelihood = self.model.log_likelihood(squared_error, q.mask.sum())
        log_prior = q.expected_log_prior(self.model.prior, self.q_samples, seed)
        return log_likelihood + log_prior + q.entropy() - q.trend_divergence()

    def step(self, index: int) -> CurveValues:
        """Take one step of Adam. The loss is that of the parameters before it."""
        if not self.q.is_fused(self.model.prior):
            return self._adam_step(index)
        with serial_torch():  # our kernel does the heavy work, and torch's threads would compete with it
            return self._adam_step(index)

    def predict(self, settings: PosteriorSettings) -> FitPrediction:
        """Predict with the kept parameters: from the exact posterior if the model is linear, else from q."""
        if self.best_model.prior.is_linear:
            return self.best_model.predict(self.problem, settings, self.seed)
        return self._predict_from_q(settings)

    def _adam_step(self, index: int) -> CurveValues:
        loss = -self.elbo(derive_seed(self.seed, index, FIELD_STREAM)) / self.q.y.numel()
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

    def _predict_from_q(self, settings: PosteriorSettings) -> FitPrediction:
        assert isinstance(self.problem, RasterProblem)  # a graph's layers are linear
        channels = self.problem.channels
        variance = self.best_q.predictive_variance(settings.draws, self.seed) + self.best_model.sigma**2
        mean = channels.restore(to_array(self.best_q.predictive_mean()))
        sd = channels.restore_errors(to_array(variance.sqrt()))
        try:
            model = self.problem.export(self.best_model, settings).model
        except DgmrfError:  # the solver cannot take these layers, but q's prediction still stands
            model = None
        return FitPrediction(mean, sd, model)


@torch.no_grad()
def _copy_parameters(source: nn.Module, target: nn.Module) -> None:
    for new, old in zip(source.parameters(), target.parameters(), strict=True):
        old.copy_(new)
