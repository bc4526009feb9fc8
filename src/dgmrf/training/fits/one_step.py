"""A thin LightningModule for the fits that take no gradients, so that they are swept like the rest."""

import numpy as np
from torch import nn

from dgmrf.core.data import Data
from dgmrf.training.batches import TrainingBatch
from dgmrf.training.data import data_of
from dgmrf.training.predicting import FitPrediction, PredictingModule, write_to_loggers


class FitWithoutGradients(nn.Module):
    """It learns in one step, or in none. Its state dict is all that a resumed run needs."""

    steps = 0

    def learn(self, data: Data) -> dict[str, float]:
        """Learn from the training cells, and return numbers to log, `loss` among them."""
        raise NotImplementedError

    def predict(self, data: Data, wanted: np.ndarray) -> FitPrediction:
        """Predict the `wanted` slices of the data, at the least."""
        raise NotImplementedError


class OneStepModule(PredictingModule):
    """Runs such a fit under a `Trainer`."""

    def __init__(self, fit: FitWithoutGradients) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.fit = fit

    def configure_optimizers(self) -> None:
        """Return none. Lightning then supplies a stand-in, which only counts steps."""

    def training_step(self, batch: TrainingBatch) -> None:
        """Learn all that there is to learn."""
        (data,) = data_of(self.trainer).training_grids
        write_to_loggers(self.trainer, self.fit.learn(data), self.global_step + 1)
        stand_in = self.optimizers()
        assert not isinstance(stand_in, list)
        stand_in.step()

    def predict_grid(self, data: Data, wanted: np.ndarray) -> FitPrediction:
        """Leave it to the fit."""
        return self.fit.predict(data, wanted)
