"""What is logged, scored, drawn and saved as a run goes. In Lightning's terms, a batch is one step."""

import logging
import signal
import time
from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.utilities.types import STEP_OUTPUT
from tqdm import tqdm

from dgmrf.core.data import Points, Raster, in_any_cell
from dgmrf.datasets import Dataset
from dgmrf.errors import FitError
from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.plots import errors_figure, fill_figure
from dgmrf.scores import LEAST_SAMPLES, covered, score, score_quantiles, score_samples
from dgmrf.signals import exit_by, handling
from dgmrf.training.checkpoint import CHECKPOINT_FILE, save_checkpoint
from dgmrf.training.config import FlatConfig
from dgmrf.training.fits.contract import FitPrediction
from dgmrf.training.module import DgmrfModule

log = logging.getLogger(__name__)

# These were set by judgement.
_CURVE_POINTS = 1000  # logging costs about as much as a small step, so a long run logs only about so many
_SECONDS_BETWEEN_SAVES = 60  # the most work that a crash loses
_MOST_PICTURES = 16  # so that a long series does not spend its time drawing


class Curves(Callback):
    """Logs the loss, and shows a progress bar on a terminal."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Open the bar. `disable=None` hides it unless the output is a terminal."""
        module = _our_module(pl_module)
        self.bar = tqdm(
            initial=module.steps_done, total=module.fit.steps, unit="step", disable=None, leave=False
        )

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: STEP_OUTPUT,
        batch: object,
        batch_idx: int,
    ) -> None:
        """Move the bar on, and log the step's curves if they are due."""
        module = _our_module(pl_module)
        self.bar.update()
        steps_between_points = max(1, module.fit.steps // _CURVE_POINTS)
        if module.steps_done % steps_between_points == 0:
            assert isinstance(outputs, Mapping)
            curves = outputs["curves"]
            module.record(curves)
            self.bar.set_postfix(loss=curves["loss"], refresh=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Close the bar."""
        self.bar.close()


class Evaluate(Callback):
    """Predicts the test cells and logs the scores: at the end, and `every` so many steps unless that is 0."""

    def __init__(self, dataset: Dataset, settings: PosteriorSettings, every: int = 0) -> None:
        self.dataset = dataset
        self.settings = settings
        self.every = every

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: STEP_OUTPUT,
        batch: object,
        batch_idx: int,
    ) -> None:
        """Evaluate if it is due. The last step is left to the test."""
        module = _our_module(pl_module)
        is_due = self.every > 0 and module.steps_done % self.every == 0
        if is_due and module.remaining():
            try:
                self._evaluate(module)
            except FitError as error:  # a half-trained prior may be hard to solve; the final one must not be
                log.warning("No scores at step %d: %s", module.steps_done, error)

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Evaluate the finished fit."""
        self._evaluate(_our_module(pl_module))

    def _evaluate(self, module: DgmrfModule) -> None:
        prediction = module.fit.predict(self.settings)
        module.prediction = prediction
        module.scores = self._cell_scores(prediction) | self._sample_scores(prediction)
        module.record(module.scores)
        line = "  ".join(f"{name.upper()} {value:.4g}" for name, value in module.scores.items())
        log.info("Step %d: %s", module.steps_done, line)

    def _cell_scores(self, prediction: FitPrediction) -> dict[str, float]:
        """Score the test cells one by one: by the prediction's quantiles if it has any, or as a Gaussian."""
        hidden = self.dataset.hidden
        truth = self.dataset.truth[hidden]
        mean = prediction.mean[hidden]
        quantile_everywhere = prediction.quantile
        if quantile_everywhere is None:
            sd = None if prediction.sd is None else prediction.sd[hidden]
            return score(truth, mean, sd)

        @cache
        def quantile(level: float) -> np.ndarray:
            return quantile_everywhere(level)[hidden]

        scores = score_quantiles(truth, mean, quantile)
        scores["cvg50"] = float(covered(truth, quantile, 0.5).mean())
        return scores

    def _sample_scores(self, prediction: FitPrediction) -> dict[str, float]:
        """Score how the samples vary together. Only in a raster are the array's neighbours real ones."""
        samples = prediction.samples
        if samples is None or len(samples) < LEAST_SAMPLES or not isinstance(self.dataset.data, Raster):
            return {}
        return score_samples(self.dataset.truth, self.dataset.hidden, samples)


class Picture(Callback):
    """Draws the final prediction and its errors, for each band that has test cells."""

    def __init__(self, dataset: Dataset, folder: Path) -> None:
        self.dataset = dataset
        self.folder = folder

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Write the pictures into the run's folder, and log them to wandb."""
        module = _our_module(pl_module)
        assert module.prediction is not None  # `Evaluate` has run
        tested_bands = np.flatnonzero(in_any_cell(self.dataset.hidden)).tolist()
        has_one_band = len(self.dataset.truth) == 1
        paths = []
        for band in tested_bands[:_MOST_PICTURES]:
            path = self.folder / ("fill.png" if has_one_band else f"fill_{band + 1}.png")
            self._figure(module.prediction, band).savefig(path)
            paths.append(str(path))
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                logger.log_image("fill", paths, step=module.steps_done)

    def _figure(self, prediction: FitPrediction, band: int) -> Figure:
        """Draw a raster as maps, and points or nodes as their errors."""
        dataset = self.dataset
        if isinstance(dataset.data, Raster):
            sd = prediction.sd_or_nan[band]
            return fill_figure(dataset.observed[band], prediction.mean[band], sd, dataset.truth[band])
        hidden = dataset.hidden
        truth = dataset.truth[hidden]
        places = dataset.data.places[hidden.ravel()] if isinstance(dataset.data, Points) else None
        return errors_figure(truth, {"Test values": prediction.mean[hidden] - truth}, places)


class Checkpoint(Callback):
    """Saves every minute. On Ctrl-C or SIGTERM it lets the step end, saves, and exits with a failure."""

    def __init__(self, folder: Path, identity: FlatConfig) -> None:
        self.path = folder / CHECKPOINT_FILE
        self.identity = identity
        self.saved_at = time.monotonic()
        self.has_unsaved_work = True
        self.pending_signal: int | None = None  # it is acted on after the next save

    def catching_signals(self) -> AbstractContextManager[None]:
        """Return a context in which Ctrl-C and SIGTERM wait for a save."""
        return handling(self._on_signal, signal.SIGINT, signal.SIGTERM)

    def save(self, module: DgmrfModule) -> None:
        """Write the checkpoint, and then exit if a signal was waiting for it."""
        save_checkpoint(self.path, module.fit, module.steps_done, self.identity)
        self.saved_at = time.monotonic()
        self.has_unsaved_work = False
        if self.pending_signal is not None:
            self._exit(self.pending_signal)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int
    ) -> None:
        """Note that the file is about to fall behind the fit."""
        self.has_unsaved_work = True

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: STEP_OUTPUT,
        batch: object,
        batch_idx: int,
    ) -> None:
        """Save if it is due, or if a signal is waiting."""
        is_due = time.monotonic() - self.saved_at > _SECONDS_BETWEEN_SAVES
        if is_due or self.pending_signal is not None:
            self.save(_our_module(pl_module))

    def _on_signal(self, number: int, frame: object) -> None:
        # A second Ctrl-C does not wait. A second SIGTERM does: schedulers often send it to a whole group too.
        is_second_interrupt = number == signal.SIGINT and self.pending_signal == signal.SIGINT
        if is_second_interrupt or not self.has_unsaved_work:
            self._exit(number)
        self.pending_signal = number

    def _exit(self, number: int) -> None:
        if self.path.is_file():
            log.warning("Stopped. To go on, repeat this run's options with resume=%s", self.path.parent)
        exit_by(number)


def _our_module(module: LightningModule) -> DgmrfModule:
    """Narrow the type, since Lightning's hooks are declared for any module."""
    assert isinstance(module, DgmrfModule)
    return module
