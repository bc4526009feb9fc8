"""One training run, from a composed config to a folder of results."""

import json
import logging
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from omegaconf import DictConfig
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from dgmrf.datasets import Dataset
from dgmrf.errors import InputError
from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.pipeline.model import IN_A_RUN
from dgmrf.training.build import build_fit, load_dataset
from dgmrf.training.callbacks import Checkpoint, Curves, Evaluate, Picture
from dgmrf.training.checkpoint import load_checkpoint, run_identity
from dgmrf.training.module import DgmrfModule
from dgmrf.training.tracking import open_loggers

log = logging.getLogger(__name__)

_METRICS_FILE = "metrics.json"  # it is written last, so `dgmrf gather` knows a finished run by it


def run(config: DictConfig, folder: Path, name: str | None = None) -> None:
    """Train, evaluate, and write the results into the folder. `name` is what wandb calls the run."""
    started = time.perf_counter()
    identity = run_identity(config)
    dataset = load_dataset(config.data).with_gaps(**config.gaps)
    module = DgmrfModule(build_fit(config, dataset))
    if config.resume is not None:
        module.steps_done = load_checkpoint(Path(config.resume), module.fit, identity)
    _mark_as_unfinished(folder)

    checkpoint = Checkpoint(folder, identity)
    callbacks = [Curves(), checkpoint, *_scoring_callbacks(config, dataset, folder)]
    with checkpoint.catching_signals(), open_loggers(config, folder, name) as loggers:
        trainer = _make_trainer(config.trainer, callbacks, loggers)
        _train_and_test(trainer, module, checkpoint, should_train=config.train)

    _write_results(module, folder, started)
    log.info("The results are in %s", folder)


def _mark_as_unfinished(folder: Path) -> None:
    """A run that is resumed in its own folder must not leave its old results there if it fails."""
    (folder / _METRICS_FILE).unlink(missing_ok=True)
    (folder / IN_A_RUN).unlink(missing_ok=True)


def _scoring_callbacks(config: DictConfig, dataset: Dataset, folder: Path) -> list[Callback]:
    """Return the only objects that see the truth."""
    settings = PosteriorSettings(**config.posterior)
    callbacks: list[Callback] = [Evaluate(dataset, settings, config.callbacks.evaluate_every)]
    if config.callbacks.plot:
        callbacks.append(Picture(dataset, folder))
    return callbacks


def _make_trainer(trainer_config: DictConfig, callbacks: list[Callback], loggers: list[Logger]) -> Trainer:
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    try:
        return Trainer(
            accelerator=_accelerator(trainer_config.accelerator),
            devices=trainer_config.devices,
            callbacks=callbacks,
            logger=loggers,
            max_epochs=1,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            inference_mode=False,
            # Under Slurm, Lightning would otherwise take over the signals and requeue the job.
            plugins=[LightningEnvironment()],
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"The trainer cannot start: {cause} Try trainer.accelerator=cpu.") from error


def _accelerator(asked_for: str) -> str:
    """Return "cpu" or "cuda". Left to choose, Lightning would take Apple's MPS, which has no float64."""
    if asked_for == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    return "cuda" if asked_for == "gpu" else asked_for


def _train_and_test(
    trainer: Trainer, module: DgmrfModule, checkpoint: Checkpoint, should_train: bool
) -> None:
    with warnings.catch_warnings():
        # Lightning's advice is about data loaders and optimisers, which the fits do without.
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        if should_train and module.remaining():
            # Lightning would exit with 0 on a SIGTERM that it sees first; `save` exits properly.
            with suppress(SIGTERMException):
                trainer.fit(module, module.remaining())
        checkpoint.save(module)
        trainer.test(module, range(1), verbose=False)  # of one empty batch, around which the callbacks run


def _write_results(module: DgmrfModule, folder: Path, started: float) -> None:
    prediction = module.prediction
    assert prediction is not None  # the test has run
    np.savez(folder / "prediction.npz", mean=prediction.mean, sd=prediction.sd_or_nan)
    if prediction.model is not None:
        prediction.model.save(folder / IN_A_RUN)
    metrics = {
        **module.scores,
        "seconds": time.perf_counter() - started,
        "steps": module.steps_done,
        "damped": prediction.damped,
    }
    (folder / _METRICS_FILE).write_text(json.dumps(metrics, indent=2) + "\n")
