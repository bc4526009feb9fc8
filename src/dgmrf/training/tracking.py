"""Where a run's curves, scores and figures are logged."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from dgmrf.errors import InputError


@contextmanager
def open_loggers(
    folder: Path, config: dict[str, Any], name: str | None, *, mode: str, project: str, group: str | None
) -> Iterator[list[Logger]]:
    """`metrics.csv` and a wandb run, both inside the run's folder."""
    csv = CSVLogger(folder, name="", version="", flush_logs_every_n_steps=1)
    warnings.filterwarnings("ignore", "Experiment logs directory .* exists")  # Hydra has just made it
    if mode == "disabled":
        yield [csv]
        return
    if mode == "offline":
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # offline must mean no traffic at all
    if not os.access(Path.home(), os.W_OK):  # wandb would print its whole debug log
        os.environ.setdefault("WANDB_CACHE_DIR", str(folder.absolute()))
    import wandb

    settings = wandb.Settings(silent=mode == "offline", console="off")
    try:
        run = wandb.init(
            dir=folder,
            config=config,
            name=name,
            mode="online" if mode == "online" else "offline",
            project=project,
            group=group,
            settings=settings,
        )
    except wandb.Error as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"wandb did not start ({cause}); run `wandb login`, or change logger.mode."
        ) from error
    exit_code = 1
    try:
        # Lightning sets this up only for runs that it starts itself.
        run.define_metric("*", step_metric="trainer/global_step")
        yield [csv, WandbLogger(experiment=run)]
        exit_code = 0
    finally:  # or the next run of a sweep would be logged into this one
        run.finish(exit_code)
