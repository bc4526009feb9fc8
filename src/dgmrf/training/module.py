"""The LightningModule: it counts steps and leaves the maths to the fit."""

from typing import Any

from pytorch_lightning import LightningModule
from torch.optim import Optimizer

from dgmrf.training.fits.contract import Fit, Result


class DgmrfModule(LightningModule):
    """Trains on one long epoch whose batches are step numbers: `trainer.fit(module, module.remaining())`."""

    def __init__(self, fit: Fit) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.fit = fit
        self.steps_done = 0
        # The latest evaluation, for other callbacks to use.
        self.result: Result | None = None
        self.scores: dict[str, float] = {}

    def remaining(self) -> range:
        return range(self.steps_done, self.fit.steps)

    def configure_optimizers(self) -> Optimizer | None:
        return self.fit.optimizer

    def training_step(self, step: int) -> dict[str, Any]:
        curves = self.fit.step(step)
        self.steps_done = step + 1
        return {"curves": curves}

    def test_step(self, batch: int) -> None:
        """Callbacks do the evaluation: the truth never enters this module."""

    def record(self, values: dict[str, float]) -> None:
        """Log against `steps_done`, which unlike Lightning's own counter carries on after a resume."""
        for logger in self.loggers:
            logger.log_metrics(values, step=self.steps_done)
