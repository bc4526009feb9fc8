"""The LightningModule. It counts steps, and leaves the maths to the fit."""

from pytorch_lightning import LightningModule
from torch.optim import Optimizer

from dgmrf.training.fits.contract import CurveValues, Fit, FitPrediction


class DgmrfModule(LightningModule):
    """Trains on one long epoch whose batches are step numbers: `trainer.fit(module, module.remaining())`."""

    def __init__(self, fit: Fit) -> None:
        super().__init__()
        self.automatic_optimization = False  # each fit steps its own optimiser
        self.fit = fit
        self.steps_done = 0
        # The `Evaluate` callback leaves its latest results here, for the other callbacks and the run's files.
        self.prediction: FitPrediction | None = None
        self.scores: dict[str, float] = {}

    def remaining(self) -> range:
        """Return the indices of the steps that are still to be taken."""
        return range(self.steps_done, self.fit.steps)

    def configure_optimizers(self) -> Optimizer | None:
        """Show Lightning the fit's optimiser, if it has one, so that its state moves to the device."""
        return self.fit.optimizer

    def training_step(self, index: int) -> dict[str, CurveValues]:
        """Take one step. Lightning hands what this returns to the callbacks."""
        curves = self.fit.step(index)
        self.steps_done = index + 1
        return {"curves": curves}

    def test_step(self, batch: int) -> None:
        """Do nothing. Callbacks do the evaluation, so that the truth never enters this module."""

    def record(self, values: dict[str, float]) -> None:
        """Log against `steps_done`, which unlike Lightning's own counter carries on after a resume."""
        for logger in self.loggers:
            logger.log_metrics(values, step=self.steps_done)
