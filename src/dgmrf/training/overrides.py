"""Trying out a command line before Hydra acts on it."""

import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from hydra import compose, initialize_config_module
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.utils import get_args_parser
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException, MissingConfigException
from omegaconf import DictConfig

from dgmrf.errors import InputError
from dgmrf.training.config import check_config, unknown_key

CONFIG_MODULE = "dgmrf.conf"


def check_command(argv: list[str]) -> None:
    """Compose and check each run. In a sweep, also load its data and build its model."""
    arguments = get_args_parser().parse_args(argv)
    informs = (
        arguments.help
        or arguments.hydra_help
        or arguments.cfg
        or arguments.info
        or arguments.shell_completion
    )
    if informs or arguments.config_name or arguments.config_path:
        return
    extra = (
        [f"hydra.searchpath=['file://{Path(arguments.config_dir).resolve()}']"]
        if arguments.config_dir
        else []
    )
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        (runs,) = BasicSweeper.split_arguments(parser.parse_overrides(arguments.overrides), None)
        if len(runs) > 1 and not arguments.multirun:
            raise InputError("Several values make a sweep; add -m, as in `dgmrf train -m model.depth=1,3`.")
        configs = [_compose([*extra, *overrides]) for overrides in runs]
    for config in configs:
        check_config(config)
    if len(configs) > 1:
        from dgmrf.training.build import bind, build_module

        load = cache(lambda data: bind(data)())
        for config in configs:
            build_module(config, load(config.data))


def one_line(error: Exception) -> str:
    """Hydra's message without its search path and links."""
    text = re.split(r"Config search path:|See https", str(error))[0]
    return " ".join(re.sub(r"\n\t(.*)(?=\n\t)", r" \1,", text).split())


def _compose(overrides: list[str]) -> DictConfig:
    try:
        return compose("config", overrides)
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and name.startswith("submitit") and not find_spec("submitit"):
            raise InputError(f"{name} needs the `cluster` extra: pip install '.[cluster]'") from error
        choices = ", ".join(error.options or ())
        raise InputError(f"There is no {group}={name}; choose from {choices}.") from error
    except ConfigCompositionException as error:
        mistyped = re.match(r"Could not override '([^']+)'", str(error))
        if mistyped is None:
            raise
        others = [override for override in overrides if override.partition("=")[0] != mistyped[1]]
        if len(others) == len(overrides):
            raise
        raise unknown_key(_compose(others), mistyped[1]) from error
