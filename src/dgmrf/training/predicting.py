"""What our LightningModules share: they predict a grid in the same way for every stage."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.trainer.states import TrainerFn
from scipy.special import ndtri
from torch import Tensor

from dgmrf.core.data import Data
from dgmrf.core.prediction import Json
from dgmrf.errors import FitError
from dgmrf.pipeline.model import Model
from dgmrf.scores import Quantile
from dgmrf.training.batches import GridToPredict
from dgmrf.training.checkpoint import FORMAT, check_format, close_a_finished_epoch
from dgmrf.training.config.flat import ConfigValue

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FitPrediction:
    """What a fit predicts for every cell. The arrays are (bands, rows, columns), in the data's units."""

    mean: np.ndarray
    sd: np.ndarray | None = None  # most peers give none
    model: Model | None = None  # for `fill` and `grid` to use; a peer has none
    damped: int = 0  # the number of unstable filters that were repaired on the way
    quantile: Quantile | None = None  # of a prediction that need not be Gaussian
    samples: np.ndarray | None = None  # with one more axis in front
    solves: list[Json] = field(default_factory=list)  # the `members` of a report

    @property
    def sd_or_nan(self) -> np.ndarray:
        """The sd, or NaN everywhere if there is none."""
        return np.full_like(self.mean, np.nan) if self.sd is None else self.sd

    def quantile_at(self, level: float, cells: np.ndarray) -> np.ndarray:
        """Return a quantile at some cells. A prediction that has none of its own is Gaussian."""
        if self.quantile is not None:
            return self.quantile(level)[cells]
        return self.mean[cells] + ndtri(level) * self.sd_or_nan[cells]


class FilledGrid(NamedTuple):
    """What `Trainer.predict` gives for each grid. Both are (bands, rows, columns), in the data's units."""

    mean: Tensor
    sd: Tensor


class PredictingModule(LightningModule):
    """A module that fills grids.

    Its steps give predictions, and `Evaluate`, which has the truth, scores them.
    """

    def meet(self, grids: list[Data], is_fitting: bool) -> None:
        """Prepare for these training grids. By default, do nothing."""

    def log(self, *args: ConfigValue, **kwargs: ConfigValue) -> None:
        """Log as usual.

        Every batch counts once in an average, since Lightning cannot tell the size of ours.
        """
        if kwargs.get("batch_size") is None:
            kwargs["batch_size"] = 1
        super().log(*args, **kwargs)

    def predict_grid(self, data: Data, wanted: np.ndarray) -> FitPrediction:
        """Predict from what has been learned so far, without changing what further steps do.

        `wanted` has a flag for each slice. The others may be left as they are.
        """
        raise NotImplementedError

    def validation_step(self, batch: GridToPredict, batch_idx: int = 0) -> dict[str, FitPrediction | None]:
        """Predict a grid from its training cells. A half-trained prior may fail, and then gives None."""
        try:
            return {"prediction": self._predict_batch(batch)}
        except FitError as error:
            if self.trainer.state.fn != TrainerFn.FITTING:
                raise
            log.warning("No validation scores at step %d: %s", self.global_step, error)
            return {"prediction": None}

    def test_step(self, batch: GridToPredict, batch_idx: int = 0) -> dict[str, FitPrediction | None]:
        """Predict a grid from its training and its validation cells."""
        return {"prediction": self._predict_batch(batch)}

    def predict_step(self, batch: GridToPredict, batch_idx: int = 0) -> FilledGrid | None:
        """Do the same, and give tensors."""
        prediction = self._predict_batch(batch)
        if prediction is None:
            return None
        return FilledGrid(torch.from_numpy(prediction.mean), torch.from_numpy(prediction.sd_or_nan))

    def configure_callbacks(self) -> list[Callback]:
        """Bring an `Evaluate`, unless the trainer has one."""
        from dgmrf.training.callbacks.evaluate import Evaluate  # which imports this module

        has_one = any(isinstance(callback, Evaluate) for callback in callbacks_of(self))
        return [] if has_one else [Evaluate()]

    def on_save_checkpoint(self, checkpoint: Json) -> None:
        """Add our format's version."""
        checkpoint["format"] = FORMAT

    def on_load_checkpoint(self, checkpoint: Json) -> None:
        """Refuse a checkpoint of a later format."""
        check_format(checkpoint, "The checkpoint")
        close_a_finished_epoch(checkpoint)

    def _predict_batch(self, batch: GridToPredict) -> FitPrediction | None:
        return None if batch.data is None else self.predict_grid(batch.data, batch.wanted)


def callbacks_of(module: LightningModule) -> list[Callback]:
    """Return the callbacks of the module's trainer. Lightning sets them in a way that types do not show."""
    return module.trainer.callbacks  # type: ignore[attr-defined]


def write_to_loggers(trainer: Trainer, values: Mapping[str, float], step: int) -> None:
    """Log some values against the number of steps taken.

    `self.log` would count the first step as 0, and for a dozen values takes longer than a small step does.
    """
    if trainer.is_global_zero:
        for logger in trainer.loggers:
            logger.log_metrics(dict(values), step)
