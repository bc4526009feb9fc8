"""What is measured and drawn as a run goes."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import WandbLogger
from tqdm import tqdm

from dgmrf.datasets.dataset import Dataset
from dgmrf.errors import FitError
from dgmrf.plots import fill_figure
from dgmrf.scores import score
from dgmrf.training.model import PosteriorSettings

log = logging.getLogger(__name__)

# Logging costs about as much as a small step, so long runs log only this many points.
CURVE_POINTS = 1000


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
        prediction, hidden = module.fit.predict(self.settings), self.dataset.hidden
        scores = score(self.dataset.truth[hidden], prediction.mean[hidden], prediction.sd[hidden])
        module.prediction, module.scores = prediction, scores
        module.record(scores)
        line = "  ".join(f"{name.upper()} {value:.4g}" for name, value in scores.items())
        log.info("Step %d: %s", module.steps_done, line)


class Picture(Callback):
    """Draws the data, mean, sd and error of the final prediction, one figure for each band."""

    def __init__(self, dataset: Dataset, folder: Path) -> None:
        self.dataset, self.folder = dataset, folder

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        grids = np.stack(
            [self.dataset.observed, pl_module.prediction.mean, pl_module.prediction.sd, self.dataset.truth]
        )
        bands = grids.shape[1]
        paths = [
            self.folder / ("fill.png" if bands == 1 else f"fill_{band + 1}.png") for band in range(bands)
        ]
        for band, path in enumerate(paths):
            fill_figure(*grids[:, band]).savefig(path)
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                logger.log_image("fill", [str(path) for path in paths], step=pl_module.steps_done)
