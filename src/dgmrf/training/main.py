"""`dgmrf train`: Hydra's command line, with every run of a sweep checked before the first one starts."""

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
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
from dgmrf.training.checkpoint import CHECKPOINT_FILE
from dgmrf.training.composing import CONFIG_MODULE, HYDRA_VERSION, PRIMARY_CONFIG
from dgmrf.training.config import check_config
from dgmrf.training.overrides import check_command

log = logging.getLogger(__name__)


def main(argv: list[str]) -> int:
    """Carry out the words that follow `dgmrf train`. Return 0, or raise a DgmrfError."""
    try:
        _run_all(check_command(argv))
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_in_one_line(error)) from error
    except OSError as error:
        raise InputError(f"{error}. Set hydra.run.dir or hydra.sweep.dir to a writable folder.") from error
    return 0


def train(config: DictConfig) -> None:
    """Do one run. Hydra calls this with its config, in this process or in a worker."""
    from dgmrf.training.run import run  # Lightning is slow to import, and `--help` does without it

    check_config(config)
    context = HydraConfig.get()
    _warn_of_unread_keys(config, context.overrides.task)

    in_sweep = context.mode == RunMode.MULTIRUN
    if in_sweep and config.logger.group is None:
        config.logger.group = Path(context.sweep.dir).name

    folder = Path(context.runtime.output_dir)
    was_requeued = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    if was_requeued and (folder / CHECKPOINT_FILE).exists():
        config.resume = str(folder)  # Slurm runs a requeued job again from its start

    try:
        run(config, folder, name=context.job.override_dirname or None)
    except DgmrfError as error:
        if in_sweep:  # Hydra goes on in silence, and at the end reports the first failure alone
            log.error("Run %s failed: %s", context.job.num, error)
        raise


def _run_all(commands: list[list[str]]) -> None:
    """A command that fails stops no other. The first failure is raised at the end."""
    failures = []
    for command in commands:
        try:
            _run_hydra(command)
        except DgmrfError as error:
            failures.append(error)
    if failures:
        raise failures[0]


def _run_hydra(command: list[str]) -> None:
    with (
        patch.object(sys, "argv", ["dgmrf train", *command]),  # Hydra takes a command in no other way
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),  # or it would catch errors, and print a traceback
        handling(exit_by, signal.SIGTERM),  # joblib ends its workers only if the stack unwinds
        _closing_log_files(),
    ):
        under_hydra = hydra.main(f"pkg://{CONFIG_MODULE}", PRIMARY_CONFIG, version_base=HYDRA_VERSION)
        under_hydra(train)()


@contextmanager
def _closing_log_files() -> Iterator[None]:
    """Hydra leaves the last run's train.log open, and the rest of the process would go on logging into it."""
    earlier_handlers = list(logging.root.handlers)
    try:
        yield
    finally:
        for handler in list(logging.root.handlers):
            if isinstance(handler, logging.FileHandler) and handler not in earlier_handlers:
                logging.root.removeHandler(handler)
                handler.close()


def _in_one_line(error: Exception) -> str:
    """Return Hydra's message without the search path and the link that follow it."""
    message = str(error)
    for appendix in ("Config search path:", "See https"):
        message = message.partition(appendix)[0]
    return " ".join(message.split())


def _warn_of_unread_keys(config: DictConfig, overrides: list[str]) -> None:
    is_by_gradients = "steps" in config.fit
    for_gradients = [override for override in overrides if override.startswith(("model", "posterior"))]
    if for_gradients and not is_by_gradients:
        log.warning(
            "This fit has no use for %s, which are the gradient fits' keys.", ", ".join(for_gradients)
        )
