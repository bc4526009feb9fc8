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
from hydra.core.override_parser.types import IntervalSweep, Override
from hydra.errors import ConfigCompositionException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig

from dgmrf.errors import InputError, missing_extra
from dgmrf.training.config import PRIMARY_CONFIG
from dgmrf.training.config.checks import unknown_key

_MOST_VALUES_TRIED = 10  # of one key of a search, since each takes a tenth of a second to compose


def key_of(override: str) -> str:
    """Return the text before the equals sign."""
    return override.partition("=")[0]


def values_by_key(overrides: Sequence[str]) -> dict[str, str]:
    """Return the text after the equals sign of each override. The last one for a key wins."""
    return {key_of(override): override.partition("=")[2] for override in overrides}


def with_sweeper_params(params: DictConfig | None, overrides: list[str]) -> list[str]:
    """Put `hydra.sweeper.params` in front of a command's overrides, but for the keys that those set."""
    given = {key_of(override).lstrip("+~") for override in overrides}
    entries = [f"{key!s}={value}" for key, value in (params or {}).items() if value is not None]
    return [*(entry for entry in entries if key_of(entry).lstrip("+~") not in given), *overrides]


def parse(overrides: list[str]) -> list[Override]:
    """Read overrides by Hydra's grammar."""
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    try:
        return parser.parse_overrides(overrides)
    except OverrideParseException as error:
        raise InputError(
            f"Cannot read `{error.override}`; write key=value or key=one,two without spaces, "
            "and quote unusual text twice: key='\"a (1).tif\"'."
        ) from error


def expand_sweep(overrides: list[str]) -> list[tuple[str, ...]]:
    """Return the overrides of each run of a sweep over every combination."""
    return list(itertools.product(*_alternatives(overrides)))


def sample_search(overrides: list[str]) -> list[tuple[str, ...]]:
    """Return runs in which each value of a search comes up once, and both ends of each interval."""
    alternatives = _alternatives(overrides)
    first = [values[0] for values in alternatives]
    runs = [tuple(first)]
    for position, values in enumerate(alternatives):
        runs += [(*first[:position], value, *first[position + 1 :]) for value in _thinned(values[1:])]
    return runs


def _thinned(values: list[str]) -> list[str]:
    """Thin a long range out, but keep its end."""
    return values[:: -(len(values) // _MOST_VALUES_TRIED + 1)]


def _alternatives(overrides: list[str]) -> list[list[str]]:
    """Return, for each key, its overrides of one value.

    As in Hydra's sweeper, the last one for a key wins.
    """
    alternatives = {}
    for override, parsed in zip(overrides, parse(overrides), strict=True):
        key = parsed.get_key_element()
        sweep = parsed.value()
        if isinstance(sweep, IntervalSweep):
            alternatives[key] = [f"{key}={sweep.start}", f"{key}={sweep.end}"]
        elif parsed.is_sweep_override():
            alternatives[key] = [f"{key}={value}" for value in parsed.sweep_string_iterator()]
        else:
            alternatives[key] = [override]
        if not alternatives[key]:
            raise InputError(f"{override} gives no value to sweep over; widen it.")
    return list(alternatives.values())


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
