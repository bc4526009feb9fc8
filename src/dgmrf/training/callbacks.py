"""What is measured, drawn and saved as a run goes."""

import logging
import signal
import time
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import WandbLogger
from tqdm import tqdm

from dgmrf.core.data import Points, Raster
from dgmrf.datasets import Dataset
from dgmrf.errors import FitError
from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.plots import errors_figure, fill_figure
from dgmrf.scores import covered, score, score_quantiles, score_samples
from dgmrf.signals import exit_by, handling
from dgmrf.training.checkpoint import NAME, save_checkpoint
from dgmrf.training.module import DgmrfModule

log = logging.getLogger(__name__)

# Logging costs about as much as a small step, so long runs log only this many points.
CURVE_POINTS = 1000
SECONDS_BETWEEN_SAVES = 60
MOST_PICTURES = 16


class Curves(Callback):
    """Logs the loss, and shows a progress bar on a terminal."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar = tqdm(
            initial=pl_module.steps_done, total=pl_module.fit.steps, unit="step", disable=None, leave=False
        )

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any, **__: Any) -> None:
        self.bar.update()
        if pl_module.steps_done % max(1, pl_module.fit.steps // CURVE_POINTS) == 0:
            pl_module.record(outputs["curves"])
            self.bar.set_postfix(loss=outputs["curves"]["loss"], refresh=False)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar.close()


class Evaluate(Callback):
    """Predicts the test cells and logs the five scores: at the end, and `every` so many steps unless 0."""

    def __init__(self, dataset: Dataset, settings: PosteriorSettings, every: int = 0) -> None:
        self.dataset, self.settings, self.every = dataset, settings, every

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any, **__: Any) -> None:
        if self.every and pl_module.steps_done % self.every == 0 and pl_module.remaining():
            try:
                self._evaluate(pl_module)
            except FitError as error:  # a half-trained prior may be hard to solve; the final one must not be
                log.warning("No scores at step %d: %s", pl_module.steps_done, error)

    def on_test_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._evaluate(pl_module)

    def _evaluate(self, module: Any) -> None:
        result, hidden = module.fit.predict(self.settings), self.dataset.hidden
        truth, mean = self.dataset.truth[hidden], result.mean[hidden]
        if (everywhere := result.quantile) is None:
            scores = score(truth, mean, None if result.sd is None else result.sd[hidden])
        else:
            quantile = cache(lambda level: everywhere(level)[hidden])
            scores = score_quantiles(truth, mean, quantile) | {
                "cvg50": float(covered(truth, quantile, 0.5).mean())
            }
        if result.samples is not None and len(result.samples) > 3:
            scores |= score_samples(self.dataset.truth, hidden, result.samples)
        module.result, module.scores = result, scores
        module.record(scores)
        line = "  ".join(f"{name.upper()} {value:.4g}" for name, value in scores.items())
        log.info("Step %d: %s", module.steps_done, line)


class Picture(Callback):
    """Draws the data, mean, sd and error of the final prediction, for each band with test cells."""

    def __init__(self, dataset: Dataset, folder: Path) -> None:
        self.dataset, self.folder = dataset, folder

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        data, result = self.dataset, pl_module.result
        bands, paths = np.flatnonzero(data.hidden.any(axis=(1, 2)))[:MOST_PICTURES], []
        for band in bands:
            paths.append(self.folder / ("fill.png" if len(data.truth) == 1 else f"fill_{band + 1}.png"))
            sd = result.mean[band] * np.nan if result.sd is None else result.sd[band]
            if isinstance(data.data, Raster):
                figure = fill_figure(data.observed[band], result.mean[band], sd, data.truth[band])
            else:
                truth, places = (
                    data.truth[data.hidden],
                    data.data.places if isinstance(data.data, Points) else None,
                )
                errors = {"Test values": result.mean[data.hidden] - truth}
                figure = errors_figure(truth, errors, None if places is None else places[data.hidden.ravel()])
            figure.savefig(paths[-1])
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                logger.log_image("fill", [str(path) for path in paths], step=pl_module.steps_done)


class Checkpoint(Callback):
    """Saves every minute and at the end. On Ctrl-C or SIGTERM it ends the step, saves and exits non-zero."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.path, self.identity = folder / NAME, identity
        self.saved_at = time.monotonic()
        self.signal_number: int | None = None
        self.unsaved = True

    def catching_signals(self) -> AbstractContextManager[None]:
        return handling(self._on_signal, signal.SIGINT, signal.SIGTERM)

    def save(self, module: DgmrfModule) -> None:
        save_checkpoint(self.path, module.fit, module.steps_done, self.identity)
        self.saved_at, self.unsaved = time.monotonic(), False
        if self.signal_number is not None:
            self._exit(self.signal_number)

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self.unsaved = True

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any, **__: Any) -> None:
        if self.signal_number is not None or time.monotonic() - self.saved_at > SECONDS_BETWEEN_SAVES:
            self.save(pl_module)

    def _on_signal(self, number: int, frame: object) -> None:
        # A second Ctrl-C does not wait. A second SIGTERM does: schedulers often send it to a whole group too.
        if not self.unsaved or self.signal_number == number == signal.SIGINT:
            self._exit(number)
        self.signal_number = number

    def _exit(self, number: int) -> None:
        if self.path.is_file():
            log.warning("Stopped. To go on, repeat this run's options with resume=%s", self.path.parent)
        exit_by(number)
