"""The contract of a fit, as the LightningModule drives it: observed cells in, a fitted model out."""

from dataclasses import dataclass

import numpy as np
from torch import nn
from torch.optim import Optimizer

from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.pipeline.model import Model
from dgmrf.scores import Quantile


@dataclass(frozen=True)
class Result:
    """The predictive mean and sd, (bands, rows, columns), in the data's units."""

    mean: np.ndarray
    sd: np.ndarray | None
    model: Model | None = None  # for `fill`; a peer has none
    damped: int = 0  # unstable filters that were repaired on the way
    quantile: Quantile | None = None  # of a prediction that is not Gaussian
    samples: np.ndarray | None = None


class Fit(nn.Module):
    """Holds the model and any variational parameters. Its state dict and optimiser are all a resume needs."""

    optimizer: Optimizer | None = None
    steps = 0

    def step(self, index: int) -> dict[str, float]:
        """Improve the parameters once. Returns curves to plot, `loss` among them."""
        raise NotImplementedError

    def predict(self, settings: PosteriorSettings) -> Result:
        raise NotImplementedError
