"""Pictures of the predictions and of the learned filters, for a folder and for the loggers."""

from collections.abc import Iterator
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger, TensorBoardLogger, WandbLogger
from pytorch_lightning.trainer.states import TrainerFn

from dgmrf.core.data import Points, Raster, in_any_cell
from dgmrf.errors import FitError
from dgmrf.kernels.stencil import Stencil
from dgmrf.methods.deep.parameters import DeepParameters
from dgmrf.pipeline.model import Model
from dgmrf.plots import checks_figure, errors_figure, fill_figure, filters_figure
from dgmrf.scores import reliability
from dgmrf.training.callbacks.evaluate import Evaluate
from dgmrf.training.data import data_of
from dgmrf.training.module import DgmrfModule
from dgmrf.training.predicting import FitPrediction, callbacks_of
from dgmrf.training.splits import Question, Stage
from dgmrf.uncertainty.hold_outs import distance_from_data

_MOST_MAPS = 16  # so that a long series does not spend its time drawing; set by judgement
_SUBFOLDER = "plots"  # of all but the test's maps


class _Answer(NamedTuple):
    question: Question
    prediction: FitPrediction
    first_slice: int  # its number among the slices of all grids


class Plot(Callback):
    """Draws what has been learned, into a folder and into wandb or TensorBoard.

    After a test it draws `fill.png` (the data, the mean, the sd and the error), `plots/reliability.png` and
    `plots/filters.png` (each layer's taps and spectrum). After a fit or `Trainer.validate` it draws the same
    for the validation cells, under `plots/`. With several processes it draws the grids of the first.

    Parameters
    ----------
    folder : path, optional
        By default, the trainer's `log_dir`.
    """

    def __init__(self, folder: str | PathLike[str] | None = None) -> None:
        self.folder = folder
        self._log_dir = Path()
        self._drawn_model: Model | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Settle the folder, which all processes must do together."""
        self._log_dir = Path(self.folder or trainer.log_dir or trainer.default_root_dir)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Draw the filters, and the last validation."""
        if not trainer.is_global_zero:
            return
        self._draw_predictions(pl_module, "val")
        if isinstance(pl_module, DgmrfModule):
            try:
                self._draw_filters(trainer, pl_module.to_model())
            except FitError:  # a picture is no reason to fail; whatever uses the model will say why
                return

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Draw the result of `Trainer.validate`."""
        if trainer.is_global_zero and trainer.state.fn == TrainerFn.VALIDATING:
            self._draw_predictions(pl_module, "val")

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Draw the result of the test."""
        if trainer.is_global_zero:
            self._draw_predictions(pl_module, "test")

    def _draw_predictions(self, module: LightningModule, stage: Stage) -> None:
        trainer = module.trainer
        answers = list(_answers(module, stage))
        if not answers:
            return
        key_prefix = "val/" if stage == "val" else ""
        file_prefix = f"{_SUBFOLDER}/val_" if stage == "val" else ""
        self._publish(trainer, f"{key_prefix}fill", self._save_maps(trainer, answers, file_prefix))

        if answers[0].prediction.sd is not None:
            name = "val_reliability" if stage == "val" else "reliability"
            path = self._save(_reliability_figure(answers), f"{_SUBFOLDER}/{name}")
            self._publish(trainer, f"{key_prefix}reliability", [path])
        self._draw_filters(trainer, answers[0].prediction.model)

    def _save_maps(self, trainer: Trainer, answers: list[_Answer], prefix: str) -> list[Path]:
        """One picture for each slice that has hidden cells."""
        has_one_slice = sum(len(split.truth) for split in data_of(trainer).splits) == 1
        slices = [
            (answer, band)
            for answer in answers
            for band in np.flatnonzero(in_any_cell(answer.question.cells)).tolist()
        ]
        paths = []
        for answer, band in slices[:_MOST_MAPS]:
            name = "fill" if has_one_slice else f"fill_{answer.first_slice + band + 1}"
            paths.append(self._save(_map_figure(answer, band), prefix + name))
        return paths

    def _draw_filters(self, trainer: Trainer, model: Model | None) -> None:
        if model is None or model == self._drawn_model:
            return
        self._drawn_model = model
        parameters = model.slices[0].parameters
        if isinstance(parameters, DeepParameters):
            stencils = [step for step in parameters.steps if isinstance(step, Stencil)]
            self._publish(trainer, "filters", [self._save(filters_figure(stencils), f"{_SUBFOLDER}/filters")])

    def _save(self, figure: Figure, name: str) -> Path:
        path = self._log_dir / f"{name}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
        return path

    def _publish(self, trainer: Trainer, key: str, paths: list[Path]) -> None:
        for logger in trainer.loggers:
            _log_images(logger, key, paths, trainer.global_step)


def _answers(module: LightningModule, stage: Stage) -> Iterator[_Answer]:
    """Give the predictions that `Evaluate` has scored."""
    splits = data_of(module.trainer).splits
    first_slices = np.cumsum([0, *(len(split.truth) for split in splits)]).tolist()
    for evaluate in callbacks_of(module):
        if isinstance(evaluate, Evaluate):
            for number, prediction in evaluate.predictions[stage].items():
                question = splits[number].question(stage)
                if prediction is not None and question.cells.any():
                    yield _Answer(question, prediction, first_slices[number])
            return


def _map_figure(answer: _Answer, band: int) -> Figure:
    """Draw a raster as maps, and points or nodes as their errors."""
    data, truth, cells = answer.question
    prediction = answer.prediction
    if isinstance(data, Raster):
        return fill_figure(
            data.known_values[band], prediction.mean[band], prediction.sd_or_nan[band], truth[band]
        )
    places = data.places[cells.ravel(), :2] if isinstance(data, Points) else None
    return errors_figure(truth[cells], {"Hidden values": prediction.mean[cells] - truth[cells]}, places)


def _reliability_figure(answers: list[_Answer]) -> Figure:
    questions = [answer.question for answer in answers]
    truth = np.concatenate([question.truth[question.cells] for question in questions])
    distance = np.concatenate([distance_from_data(question.data)[question.cells] for question in questions])
    return checks_figure(reliability(truth, partial(_quantile_of_all, answers), distance))


def _quantile_of_all(answers: list[_Answer], level: float) -> np.ndarray:
    return np.concatenate([each.prediction.quantile_at(level, each.question.cells) for each in answers])


def _log_images(logger: Logger, key: str, paths: list[Path], step: int) -> None:
    if isinstance(logger, WandbLogger):
        logger.log_image(key, [str(path) for path in paths], step=step)
    elif isinstance(logger, TensorBoardLogger):
        for number, path in enumerate(paths, start=1):
            tag = key if len(paths) == 1 else f"{key}/{number}"
            logger.experiment.add_image(tag, imread(path)[..., :3], step, dataformats="HWC")
