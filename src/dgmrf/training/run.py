"""One training run, from a composed config to a folder of results."""

import json
import logging
import signal
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from omegaconf import DictConfig
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from dgmrf.core.prediction import Json
from dgmrf.errors import FitError, InputError
from dgmrf.pipeline.model import IN_A_RUN
from dgmrf.training.build import build_callbacks, build_data, build_module, build_trainer, load_dataset
from dgmrf.training.callbacks.evaluate import Evaluate, in_one_line, show_scores
from dgmrf.training.callbacks.saving import RunCheckpoint
from dgmrf.training.checkpoint import checkpoint_file, read_run_checkpoint, run_identity
from dgmrf.training.data import GridDataModule
from dgmrf.training.gather.runs import METRICS_FILE
from dgmrf.training.predicting import PredictingModule, write_to_loggers
from dgmrf.training.tracking import CURVES_FILE, CurvesFile, RunLabels, log_model, open_loggers, wandb_id_of

log = logging.getLogger(__name__)

# What Lightning says of things that are as we mean them to be.
_EXPECTED_WARNINGS = (
    "`LightningModule.configure_optimizers` returned `None`",  # a fit without gradients
    "Checkpoint directory .* exists and is not empty",  # a resumed run
    "The dirpath has changed from",  # `RunCheckpoint` has said so more plainly
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",  # torch says this to Lightning
)


@dataclass(frozen=True)
class _Run:
    """The parts that a config has been built into."""

    config: DictConfig
    folder: Path
    module: PredictingModule
    data: GridDataModule
    callbacks: list[Callback]
    loggers: list[Logger]

    @property
    def evaluate(self) -> Evaluate:
        return next(callback for callback in self.callbacks if isinstance(callback, Evaluate))

    def trainer(self, **changes: object) -> Trainer:
        return build_trainer(self.config, self.module, self.callbacks, self.loggers, self.folder, **changes)


def run(config: DictConfig, folder: Path, labels: RunLabels | None = None) -> Json:
    """Train, evaluate, and write the results into the folder. Return what metrics.json holds."""
    started = time.perf_counter()
    identity = run_identity(config)
    data = build_data(config, load_dataset(config.data))
    module = build_module(config, data)
    resumed = None if config.resume is None else checkpoint_file(Path(config.resume))
    earlier = {} if resumed is None else read_run_checkpoint(resumed, identity)
    saving = RunCheckpoint(folder, {"identity": identity})
    callbacks = build_callbacks(config, folder)
    if config.trainer.get("enable_checkpointing", True):
        callbacks.append(saving)

    with (
        saving.catching_signals(),
        _without_lightnings_advice(),
        open_loggers(config, folder, labels or RunLabels(), earlier.get("wandb_id")) as loggers,
    ):
        saving.entries["wandb_id"] = wandb_id_of(loggers)
        parts = _Run(config, folder, module, data, callbacks, loggers)
        trainer = parts.trainer()
        _mark_as_unfinished(folder)
        if resumed is not None:
            _take_over_curves(loggers, resumed, earlier)
        trainer = _train(parts, trainer, resumed, saving.path)
        _score(parts, trainer)
        metrics = _write_results(parts, trainer, started)
    log.info("The results are in %s", folder)
    return metrics


@contextmanager
def _without_lightnings_advice() -> Iterator[None]:
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        for message in _EXPECTED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        yield


def _mark_as_unfinished(folder: Path) -> None:
    """A run that is resumed in its own folder must not leave its old results there if it fails."""
    (folder / METRICS_FILE).unlink(missing_ok=True)
    (folder / IN_A_RUN).unlink(missing_ok=True)


def _take_over_curves(loggers: list[Logger], checkpoint: Path, content: Json) -> None:
    step = content["step"] if content["format"] == 1 else content["global_step"]
    run_folder = next((folder for folder in checkpoint.parents[:2] if (folder / CURVES_FILE).is_file()), None)
    for logger in loggers:
        if run_folder is not None and isinstance(logger, CurvesFile):
            logger.go_on_from(run_folder / CURVES_FILE, step)


def _train(parts: _Run, trainer: Trainer, resumed: Path | None, last: Path) -> Trainer:
    """Fit, and return a trainer of one process that stands at the last step."""
    try:
        trainer.fit(parts.module, parts.data, ckpt_path=resumed)
    except MisconfigurationException as error:
        raise InputError(" ".join(str(error).split())) from error
    except (ProcessRaisedException, ProcessExitedException) as error:
        raise FitError(f"A training process failed: {str(error).strip().splitlines()[-1]}") from error
    finally:
        # A run that was stopped would otherwise leave its processes behind.
        if trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(getattr(signal, "SIGKILL", signal.SIGTERM))
    if trainer.world_size == 1:
        return trainer
    # The scores and the pictures are wanted here, and the other processes took their state with them.
    alone = parts.trainer(
        devices=trainer.device_ids[:1] if trainer.accelerator.name() != "cpu" else 1,
        strategy="auto",
        max_steps=0,
    )
    alone.fit(parts.module, parts.data, ckpt_path=last if last.is_file() else None)
    return alone


def _score(parts: _Run, trainer: Trainer) -> None:
    """Validate and test the best checkpoint, if a callback has chosen one, or else the last state."""
    choosers = [each for each in parts.callbacks if isinstance(each, ModelCheckpoint) and each.monitor]
    best = next((each.best_model_path for each in choosers if Path(each.best_model_path).is_file()), None)
    if best:
        log.info("Scoring the best checkpoint, %s", best)

    evaluate = parts.evaluate
    if parts.data.has_cells_for("val"):
        if best or evaluate.validated_at != trainer.global_step or np.isnan(evaluate.scores["val/mae"]):
            trainer.validate(parts.module, parts.data, ckpt_path=best, verbose=False)
        log.info("Validation: %s", in_one_line(evaluate.scores_of("val")))
    trainer.test(parts.module, parts.data, ckpt_path=best, verbose=False)
    show_scores(trainer, trainer.global_step, evaluate.scores_of("test"))


def _write_results(parts: _Run, trainer: Trainer, started: float) -> Json:
    evaluate = parts.evaluate
    predictions = [each for each in evaluate.predictions["test"].values() if each is not None]
    if not predictions:
        raise InputError(
            "The trainer ran no test, so there are no results; leave trainer.limit_test_batches out."
        )
    mean = np.concatenate([prediction.mean for prediction in predictions])
    sd = np.concatenate([prediction.sd_or_nan for prediction in predictions])
    np.savez(parts.folder / "prediction.npz", mean=mean, sd=sd)
    model = predictions[0].model
    if model is not None:
        model.save(parts.folder / IN_A_RUN)
        log_model(parts.loggers, parts.folder / IN_A_RUN)

    costs = {"seconds": time.perf_counter() - started, "damped": predictions[0].damped}
    write_to_loggers(trainer, costs, trainer.global_step)
    for logger in parts.loggers:
        logger.finalize("success")
    of_validation = {f"val/{name}": value for name, value in evaluate.scores_of("val").items()}
    metrics = evaluate.scores_of("test") | of_validation | costs | {"steps": trainer.global_step}
    # It is written last, so `dgmrf gather` knows a finished run by it.
    (parts.folder / METRICS_FILE).write_text(json.dumps(metrics, indent=2) + "\n")
    return metrics
