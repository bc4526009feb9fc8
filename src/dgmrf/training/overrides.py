"""Trying out a command line before Hydra acts on it.

A Hydra callback could not do this: an error in one only becomes a warning.
"""

import argparse
import itertools
import re
import shutil
from functools import cache
from pathlib import Path

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from dgmrf.errors import InputError, missing_extra
from dgmrf.training.checkpoint import NAME, identity, read_checkpoint
from dgmrf.training.config import check_config, unknown_key

CONFIG_MODULE = "dgmrf.conf"
# With one of these flags Hydra runs nothing, or reads another primary config.
SHOWING = {"--cfg", "-c", "--info", "-i", "--shell-completion", "-sc"}
UNCHECKED = SHOWING | {"--help", "-h", "--hydra-help", "--version", "--experimental-rerun"}
UNCHECKED |= {"--config-name", "-cn", "--config-path", "-cp"}


def check_command(argv: list[str]) -> list[list[str]]:
    """Compose and check each run; in a sweep, also load its data and build its model.

    Returns a command for Hydra, or for a table several, with flags in front: it takes none between overrides.
    """
    words = {word.partition("=")[0] for word in argv}
    if words & SHOWING and words & {"--multirun", "-m"}:
        raise InputError("Hydra shows the config of one run; drop -m, and give each key one value.")
    if words & UNCHECKED:
        return [argv]
    arguments = _parse_flags(argv)
    flags, search = ["--multirun"] if arguments.multirun else [], []
    if arguments.config_dir:
        flags.append(f"--config-dir={arguments.config_dir}")
        search.append(f"hydra.searchpath=['file://{arguments.config_dir.resolve()}']")
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        arguments.overrides += _migration(search, arguments.overrides)
        sweeps = _table_sweeps(search, arguments.overrides) if arguments.multirun else [arguments.overrides]
        configs = [_compose([*search, *overrides]) for sweep in sweeps for overrides in _expand(sweep)]
    hydra = configs[0].hydra
    sweep = arguments.multirun or hydra.mode == RunMode.MULTIRUN
    if len(configs) > 1 and not sweep:
        raise InputError("Several values make a sweep; add -m, as in `dgmrf train -m model.depth=1,3`.")
    if sweep and hydra.runtime.choices["hydra/launcher"] == "submitit_slurm" and not shutil.which("srun"):
        raise InputError("Slurm's srun is not on the PATH; submit from the cluster, or use another launcher.")
    if configs[0].get("resume") is None:
        for config in configs:
            _check_folder(config.hydra, sweep)
    _check_runs(configs)
    return [[*flags, *overrides] for overrides in sweeps]


def _migration(search: list[str], words: list[str]) -> list[str]:
    """In a checkpoint with no `fit.beta_shift`, `experiment=satellite_paper` stood for `fit=paper`."""
    given = dict(word.partition("=")[::2] for word in words)
    if given.get("experiment") != "satellite_paper" or "fit" in given:
        return []
    resume = _compose([*search, *_expand(words)[0]]).get("resume")
    older = isinstance(resume, str) and "fit.beta_shift" not in read_checkpoint(Path(resume))["identity"]
    return ["fit=paper"] * older


def _table_sweeps(search: list[str], words: list[str]) -> list[list[str]]:
    """An experiment's `rows` each list sweeps, which get a subfolder each. `row=` picks among the rows."""
    config = _compose([*search, *_expand(words)[0]])
    if not config.get("rows"):
        return [words]
    given = dict(word.partition("=")[::2] for word in words)
    names, folder, sweeps = (
        given["row"].split(",") if "row" in given else config.rows,
        config.hydra.sweep.dir,
        [],
    )
    for name in names:
        if name not in config.rows:
            raise InputError(f"There is no row={name}; choose from {', '.join(config.rows)}.")
        listed = [config.rows[name]] if isinstance(config.rows[name], str) else config.rows[name]
        # Whatever the command sets, a whole group too, replaces what the row says of it.
        own = (
            tuple(
                w
                for w in f"{config.get('each_row', '')} {line}".split()
                if not given.keys() & {w.split("=")[0], w.split(".")[0]}
            )
            for line in listed
        )
        for number, options in enumerate(dict.fromkeys(own)):
            place = f"hydra.sweep.dir='{folder}/{name}{f'_{number + 1}' * bool(number)}'"
            group = f"logger.group='{config.logger.group or Path(folder).name}'"
            sweeps.append(
                [
                    *options,
                    *words,
                    "~rows",
                    *["~each_row"] * ("each_row" in config),
                    f"row={name}",
                    place,
                    group,
                ]
            )
    return sweeps


def _parse_flags(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("dgmrf train", add_help=False, allow_abbrev=False)
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--run", "-r", dest="multirun", action="store_false")
    parser.add_argument("--config-dir", "-cd", type=Path)
    parser.add_argument("overrides", nargs="*")
    arguments, unknown = parser.parse_known_intermixed_args(argv)
    if unknown:
        raise InputError(f"There is no flag {unknown[0]}; write key=value, with a key from --help.")
    if arguments.config_dir and not arguments.config_dir.is_dir():
        raise InputError(f"There is no folder {arguments.config_dir}; correct --config-dir.")
    return arguments


def _expand(words: list[str]) -> list[tuple[str, ...]]:
    """The overrides of each run. As in Hydra's sweeper, the last word for a key wins."""
    try:
        overrides = OverridesParser.create(GlobalHydra.instance().config_loader()).parse_overrides(words)
    except OverrideParseException as error:
        raise InputError(
            f"Cannot read `{error.override}`; write key=value or key=one,two without spaces, "
            "and quote unusual text twice: key='\"a (1).tif\"'."
        ) from error
    choices = {}
    for word, override in zip(words, overrides, strict=True):
        key = override.get_key_element()
        swept = override.is_sweep_override()
        choices[key] = [f"{key}={value}" for value in override.sweep_string_iterator()] if swept else [word]
        if not choices[key]:
            raise InputError(f"{word} gives no value to sweep over; widen it.")
    return list(itertools.product(*choices.values()))


def _compose(overrides: list[str]) -> DictConfig:
    try:
        return compose("config", overrides, return_hydra_config=True)
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and name in ("submitit_slurm", "submitit_local"):
            raise missing_extra(name, "cluster") from error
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


def _check_folder(hydra: DictConfig, sweep: bool) -> None:
    """Hydra numbers the runs of every sweep from 0, and writes over whatever is there."""
    kind, pattern = ("sweep", f"[0-9]*/{NAME}") if sweep else ("run", NAME)
    folder = Path(hydra[kind].dir)
    if any(folder.glob(pattern)):
        raise InputError(f"{folder} already holds a {kind}; delete it, or choose another hydra.{kind}.dir.")


def _check_runs(configs: list[DictConfig]) -> None:
    configs = [_as_a_job_sees_it(config) for config in configs]
    for config in configs:
        check_config(config)
        if config.resume is not None:
            read_checkpoint(Path(config.resume), identity(config))
    if len(configs) > 1:
        from dgmrf.training.build import bind, build_fit

        load = cache(lambda data: bind(data)())
        for config in configs:
            build_fit(config, load(config.data).with_gaps(**config.gaps))


def _as_a_job_sees_it(config: DictConfig) -> DictConfig:
    """Without Hydra's own node, and with values such as ${hydra:runtime.cwd} filled in."""
    HydraConfig.instance().set_config(config)
    job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    OmegaConf.resolve(job)
    return job
