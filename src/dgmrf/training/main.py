"""`dgmrf train`: Hydra's command line, with every run of a sweep checked before the first one starts."""

import os
import sys
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from dgmrf.errors import InputError
from dgmrf.training.config import check_config
from dgmrf.training.overrides import CONFIG_MODULE, check_command, one_line


def main(argv: list[str]) -> int:
    # Hydra reads sys.argv, and prints a traceback of its own unless told to let errors through.
    with patch.object(sys, "argv", ["dgmrf train", *argv]), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            check_command(argv)
            hydra.main(f"pkg://{CONFIG_MODULE}", "config", version_base="1.3")(train)()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(one_line(error)) from error
        except OSError as error:
            raise InputError(
                f"{error}. Set hydra.run.dir or hydra.sweep.dir to a writable folder."
            ) from error
    return 0


def train(config: DictConfig) -> None:
    from dgmrf.training.run import run  # Lightning is slow to import, and `--help` does without it

    check_config(config)
    context = HydraConfig.get()
    if config.logger.group is None and context.mode == RunMode.MULTIRUN:
        config.logger.group = Path(context.sweep.dir).name
    run(config, Path(context.runtime.output_dir), context.job.override_dirname or None)
