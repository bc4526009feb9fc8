"""`dgmrf train`: Hydra's command line, with every run of a sweep checked before the first one starts."""

import logging
import os
import signal
import sys
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from dgmrf.errors import DgmrfError, InputError
from dgmrf.signals import exit_by, handling
from dgmrf.training.checkpoint import NAME
from dgmrf.training.config import check_config
from dgmrf.training.overrides import CONFIG_MODULE, check_command

log = logging.getLogger(__name__)


def main(argv: list[str]) -> int:
    try:
        # Hydra reads sys.argv, and prints a traceback of its own unless told to let errors through.
        # joblib ends its workers only if the stack unwinds, which a bare SIGTERM would skip.
        failures = []
        for command in check_command(argv):
            with (
                patch.object(sys, "argv", ["dgmrf train", *command]),
                patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
                handling(exit_by, signal.SIGTERM),
            ):
                try:
                    hydra.main(f"pkg://{CONFIG_MODULE}", "config", version_base="1.3")(train)()
                except DgmrfError as error:  # a run that fails stops no other
                    failures.append(error)
        if failures:
            raise failures[0]
    except (HydraException, OmegaConfBaseException) as error:
        cause = str(error).partition("Config search path:")[0].partition("See https")[0]
        raise InputError(" ".join(cause.split())) from error
    except OSError as error:
        raise InputError(f"{error}. Set hydra.run.dir or hydra.sweep.dir to a writable folder.") from error
    return 0


def train(config: DictConfig) -> None:
    from dgmrf.training.run import run  # Lightning is slow to import, and `--help` does without it

    check_config(config)
    context = HydraConfig.get()
    unread = [word for word in context.overrides.task if word.startswith(("model", "posterior"))]
    if unread and "steps" not in config.fit:
        log.warning("This fit has no use for %s, which are the gradient fits' keys.", ", ".join(unread))
    in_sweep = context.mode == RunMode.MULTIRUN
    if config.logger.group is None and in_sweep:
        config.logger.group = Path(context.sweep.dir).name
    folder = Path(context.runtime.output_dir)
    if os.environ.get("SLURM_RESTART_COUNT", "0") != "0" and (folder / NAME).exists():
        config.resume = str(folder)  # Slurm runs a requeued job again from its start
    try:
        run(config, folder, context.job.override_dirname or None)
    except DgmrfError as error:
        if in_sweep:  # Hydra goes on in silence, and at the end reports the first failure alone
            log.error("Run %s failed: %s", context.job.num, error)
        raise
