"""What a fit must do for the LightningModule that drives it: take steps, and predict."""

from dataclasses import dataclass

import numpy as np
from torch import nn
from torch.optim import Optimizer

from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.pipeline.model import Model
from dgmrf.scores import Quantile

# Numbers to plot against the step, by name.
CurveValues = dict[str, float]


@dataclass(frozen=True)
class FitPrediction:
    """What a fit predicts for every cell. The arrays are (bands, rows, columns), in the data's units."""

    mean: np.ndarray
    sd: np.ndarray | None = None  # most peers give none
    model: Model | None = None  # for `fill` and `grid` to use; a peer has none
    damped: int = 0  # the number of unstable filters that were repaired on the way
    quantile: Quantile | None = None  # of a prediction that need not be Gaussian
    samples: np.ndarray | None = None  # with one more axis in front

    @property
    def sd_or_nan(self) -> np.ndarray:
        """The sd, or NaN everywhere if there is none."""
        return np.full_like(self.mean, np.nan) if self.sd is None else self.sd


class Fit(nn.Module):
    """A way to learn from the observed cells, which it is given when it is made.

    It holds the model and any variational parameters. Its state dict and that of its optimiser are all that
    a resumed run needs.
    """

    optimizer: Optimizer | None = None
    steps = 0  # how many times a whole run calls `step`

    def step(self, index: int) -> CurveValues:
        """Improve the parameters once, and return numbers to plot, `loss` among them. `index` starts at 0."""
        raise NotImplementedError

    def predict(self, settings: PosteriorSettings) -> FitPrediction:
        """Predict every cell from what has been learned so far, without changing what further steps do."""
        raise NotImplementedError
