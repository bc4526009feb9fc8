"""Where a run's curves, scores and figures are logged."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from omegaconf import DictConfig
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from dgmrf.errors import InputError
from dgmrf.training.config import as_dict

if TYPE_CHECKING:
    from wandb.sdk.wandb_run import Run


@contextmanager
def open_loggers(config: DictConfig, folder: Path, name: str | None) -> Iterator[list[Logger]]:
    """Open `metrics.csv` and, unless it is disabled, a wandb run of that name. Both are in `folder`."""
    csv_logger = CSVLogger(folder, name="", version="", flush_logs_every_n_steps=1)
    warnings.filterwarnings("ignore", "Experiment logs directory .* exists")  # Hydra has just made it
    if config.logger.mode == "disabled":
        yield [csv_logger]
        return

    wandb_run = _start_wandb(config, folder, name)
    exit_code = 1
    try:
        # Lightning sets this up only for runs that it starts itself.
        wandb_run.define_metric("*", step_metric="trainer/global_step")
        yield [csv_logger, WandbLogger(experiment=wandb_run)]
        exit_code = 0
    finally:  # or the next run of a sweep would be logged into this one
        wandb_run.finish(exit_code)


def _start_wandb(config: DictConfig, folder: Path, name: str | None) -> "Run":
    is_offline = config.logger.mode == "offline"
    if is_offline:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # offline must mean no traffic at all
    if not os.access(Path.home(), os.W_OK):  # with nowhere to cache, wandb would print its whole debug log
        os.environ.setdefault("WANDB_CACHE_DIR", str(folder.absolute()))
    import wandb  # only after those variables are set

    try:
        return wandb.init(
            dir=folder,
            config=as_dict(config),
            name=name,
            mode="offline" if is_offline else "online",
            project=config.logger.project,
            group=config.logger.group,
            settings=wandb.Settings(silent=is_offline, console="off"),
        )
    except wandb.Error as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"wandb did not start ({cause}); run `wandb login`, or change logger.mode."
        ) from error
