"""One training run, from a composed config to a folder of results."""

import json
import logging
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from dgmrf.datasets import Dataset
from dgmrf.errors import InputError
from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.pipeline.model import IN_A_RUN
from dgmrf.training.build import bind, build_fit
from dgmrf.training.callbacks import Checkpoint, Curves, Evaluate, Picture
from dgmrf.training.checkpoint import identity, load_checkpoint
from dgmrf.training.module import DgmrfModule
from dgmrf.training.tracking import open_loggers

log = logging.getLogger(__name__)


def run(config: DictConfig, folder: Path, name: str | None = None) -> dict[str, float]:
    """Train, evaluate, and return what `metrics.json` holds."""
    started = time.perf_counter()
    dataset: Dataset = bind(config.data)().with_gaps(**config.gaps)
    module = DgmrfModule(build_fit(config, dataset))
    if config.resume is not None:
        module.steps_done = load_checkpoint(Path(config.resume), module.fit, identity(config))
    for mark in ("metrics.json", IN_A_RUN):  # they mark a finished run, which this is not yet
        (folder / mark).unlink(missing_ok=True)
    checkpoint = Checkpoint(folder, identity(config))
    evaluate = Evaluate(dataset, PosteriorSettings(**config.posterior), config.callbacks.evaluate_every)
    callbacks = [Curves(), checkpoint, evaluate]
    if config.callbacks.plot:
        callbacks.append(Picture(dataset, folder))
    plain: Any = OmegaConf.to_container(config, resolve=True)

    with checkpoint.catching_signals(), open_loggers(folder, plain, name, **config.logger) as loggers:
        _train_and_test(make_trainer(config, callbacks, loggers), module, checkpoint, config.train)

    result = module.result
    assert result is not None
    np.savez(
        folder / "prediction.npz",
        mean=result.mean,
        sd=result.mean * np.nan if result.sd is None else result.sd,
    )
    if result.model is not None:
        result.model.save(folder / IN_A_RUN)
    extras = {"steps": module.steps_done, "damped": result.damped}
    metrics = {**module.scores, "seconds": time.perf_counter() - started, **extras}
    (folder / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n")
    log.info("The results are in %s", folder)
    return metrics


def make_trainer(config: DictConfig, callbacks: list[Callback], loggers: list[Logger]) -> Trainer:
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    # Left to choose, Lightning takes Apple's MPS, which has no float64.
    found = "cuda" if torch.cuda.is_available() else "cpu"
    accelerator = {"gpu": "cuda", "auto": found}.get(config.trainer.accelerator, config.trainer.accelerator)
    try:
        return Trainer(
            accelerator=accelerator,
            devices=config.trainer.devices,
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


def _train_and_test(trainer: Trainer, module: DgmrfModule, checkpoint: Checkpoint, train: bool) -> None:
    with warnings.catch_warnings():
        # Lightning's advice is about data loaders and optimisers, which the fits do without.
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        if train and module.remaining():
            # Lightning would exit with 0 on a SIGTERM that it sees first; `save` exits properly.
            with suppress(SIGTERMException):
                trainer.fit(module, module.remaining())
        checkpoint.save(module)
        trainer.test(module, range(1), verbose=False)
