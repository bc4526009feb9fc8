"""Compose configs from overrides, as Hydra would, but with errors in plain words.

An override is one word of a command, such as `model.depth=3`, or `model.depth=1,3` in a sweep. The functions
that call Hydra need it to have been initialised.
"""

import itertools
import re
from collections.abc import Sequence

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig

from dgmrf.errors import InputError, missing_extra
from dgmrf.training.config import unknown_key

CONFIG_MODULE = "dgmrf.conf"
PRIMARY_CONFIG = "config"
HYDRA_VERSION = "1.3"  # whose defaults the configs are written for


def key_of(override: str) -> str:
    """Return the text before the equals sign."""
    return override.partition("=")[0]


def values_by_key(overrides: Sequence[str]) -> dict[str, str]:
    """Return the text after the equals sign of each override. The last one for a key wins."""
    return {key_of(override): override.partition("=")[2] for override in overrides}


def expand_sweep(overrides: list[str]) -> list[tuple[str, ...]]:
    """Return the overrides of each run of a sweep. As in Hydra's sweeper, the last one for a key wins."""
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    try:
        parsed_overrides = parser.parse_overrides(overrides)
    except OverrideParseException as error:
        raise InputError(
            f"Cannot read `{error.override}`; write key=value or key=one,two without spaces, "
            "and quote unusual text twice: key='\"a (1).tif\"'."
        ) from error

    alternatives = {}
    for override, parsed in zip(overrides, parsed_overrides, strict=True):
        key = parsed.get_key_element()
        if parsed.is_sweep_override():
            alternatives[key] = [f"{key}={value}" for value in parsed.sweep_string_iterator()]
        else:
            alternatives[key] = [override]
        if not alternatives[key]:
            raise InputError(f"{override} gives no value to sweep over; widen it.")
    return list(itertools.product(*alternatives.values()))


def compose_run(overrides: list[str]) -> DictConfig:
    """Return the config of one run, with Hydra's own settings under the key `hydra`."""
    try:
        return compose(PRIMARY_CONFIG, overrides, return_hydra_config=True)
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and name in ("submitit_slurm", "submitit_local"):
            raise missing_extra(name, "cluster") from error
        choices = ", ".join(error.options or ())
        raise InputError(f"There is no {group}={name}; choose from {choices}.") from error
    except ConfigCompositionException as error:
        match = re.match(r"Could not override '([^']+)'", str(error))
        if match is None or match[1] not in values_by_key(overrides):
            raise
        # The config without the mistyped key shows which keys there are.
        mistyped = match[1]
        others = [override for override in overrides if key_of(override) != mistyped]
        raise unknown_key(compose_run(others), mistyped) from error
