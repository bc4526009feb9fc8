"""The contract of a way to fit the model."""

from torch import nn
from torch.optim import Optimizer

from dgmrf.training.model import Dgmrf, PosteriorSettings, Prediction
from dgmrf.training.problem import Problem


class Fit(nn.Module):
    """Holds the model and the variational parameters. Its state dict and optimiser are all a resume needs."""

    optimizer: Optimizer | None = None

    def __init__(self, model: Dgmrf, problem: Problem, seed: int, steps: int) -> None:
        super().__init__()
        self.model, self.problem, self.seed, self.steps = model, problem, seed, steps

    def step(self, index: int) -> dict[str, float]:
        """Improve the parameters once. Returns curves to plot; `loss` is a negative bound per cell."""
        raise NotImplementedError

    def predict(self, settings: PosteriorSettings) -> Prediction:
        raise NotImplementedError
