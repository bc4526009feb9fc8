"""Try out a command line before Hydra acts on it, so that a sweep fails before its first run.

A Hydra callback could not do this, since an error in one only becomes a warning.
"""

import argparse
import shutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hydra import initialize_config_module
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict, read_write

from dgmrf.errors import InputError
from dgmrf.training.build import check_buildable, load_dataset
from dgmrf.training.checkpoint import read_run_checkpoint, run_identity
from dgmrf.training.config import CONFIG_MODULE, HYDRA_VERSION
from dgmrf.training.config.checks import check_config
from dgmrf.training.config.composing import (
    compose_run,
    expand_sweep,
    parse,
    sample_search,
    values_by_key,
    with_sweeper_params,
)
from dgmrf.training.config.folders import check_run_folder, check_search_folder, check_sweep_folders
from dgmrf.training.config.tables import table_sweeps
from dgmrf.training.search import search_space

_GRID_SWEEPER = "hydra._internal.core_plugins.basic_sweeper.BasicSweeper"


@dataclass(frozen=True)
class _Flags:
    """Those of Hydra's flags that a checked command may have."""

    multirun: bool
    config_dir: Path | None  # a folder of the user's own configs

    def as_words(self) -> list[str]:
        words = ["--multirun"] if self.multirun else []
        if self.config_dir is not None:
            words.append(f"--config-dir={self.config_dir}")
        return words


class _Composer:
    """Composes the runs of one command. It remembers them, since each takes a tenth of a second."""

    def __init__(self, config_dir: Path | None) -> None:
        # Hydra's Python interface has no --config-dir, and this override does the same.
        self._search_path = (
            [] if config_dir is None else [f"hydra.searchpath=['file://{config_dir.resolve()}']"]
        )
        self.config_of = cache(self._compose)

    def first_config_of(self, overrides: list[str]) -> DictConfig:
        return self.config_of(sample_search(overrides)[0])

    def _compose(self, overrides: tuple[str, ...]) -> DictConfig:
        return compose_run([*self._search_path, *overrides])


def check_command(argv: list[str]) -> list[list[str]]:
    """Compose and check each run of a command. In a sweep, also load each run's data and build its fit.

    Return the commands for Hydra: one, or for a table, one for each of its sweeps. Their flags are in front,
    since Hydra takes none between overrides.
    """
    flags, overrides = _parse(argv)
    composer = _Composer(flags.config_dir)
    with initialize_config_module(CONFIG_MODULE, version_base=HYDRA_VERSION):
        if _resumes_untuned_paper_run(composer, overrides):
            overrides = [*overrides, "fit=paper"]
        first = composer.first_config_of(overrides)
        sweeps = table_sweeps(first, overrides) if flags.multirun and first.get("rows") else [overrides]
        configs = [config for sweep in sweeps for config in _runs_to_build(composer, sweep, flags.multirun)]
    _check_runs(configs, is_alone=len(configs) == 1 and not flags.multirun)
    return [[*flags.as_words(), *sweep] for sweep in sweeps]


def _parse(argv: list[str]) -> tuple[_Flags, list[str]]:
    """Part the flags from the overrides."""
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
    return _Flags(arguments.multirun, arguments.config_dir), arguments.overrides


def _resumes_untuned_paper_run(composer: _Composer, overrides: list[str]) -> bool:
    """Recognise a checkpoint for which `experiment=satellite_paper` stands for `fit=paper`.

    The experiment chooses `fit=paper_tuned`. But a checkpoint without the key `fit.beta_shift` is older than
    that choice, and the command that made it must still resume it.
    """
    given = values_by_key(overrides)
    if given.get("experiment") != "satellite_paper" or "fit" in given:
        return False
    resume = composer.first_config_of(overrides).get("resume")
    return isinstance(resume, str) and "fit.beta_shift" not in read_run_checkpoint(Path(resume))["identity"]


def _runs_to_build(composer: _Composer, overrides: list[str], multirun: bool) -> list[DictConfig]:
    """Check how one command's runs are started and where they write, and return their configs."""
    first = composer.first_config_of(overrides)
    is_search = first.hydra.sweeper._target_ != _GRID_SWEEPER
    if not (multirun or first.hydra.mode == RunMode.MULTIRUN):
        if is_search or any(override.is_sweep_override() for override in parse(overrides)):
            raise InputError("Several values make a sweep; add -m, as in `dgmrf train -m model.depth=1,3`.")
        check_run_folder(first)
        return [first]

    if first.hydra.runtime.choices["hydra/launcher"] == "submitit_slurm" and not shutil.which("srun"):
        raise InputError("Slurm's srun is not on the PATH; submit from the cluster, or use another launcher.")
    overrides = with_sweeper_params(first.hydra.sweeper.get("params"), overrides)
    if is_search:
        return _check_search(composer, overrides)
    for override in parse(overrides):
        if override.is_interval_sweep():
            raise InputError(
                f"{override.input_line} has no list of values to run through; add search=optuna."
            )
    configs = [composer.config_of(run) for run in expand_sweep(overrides)]
    check_sweep_folders(configs)
    return configs


def _check_search(composer: _Composer, overrides: list[str]) -> list[DictConfig]:
    """Check each key and value of a search.

    Only its first run is built, since others may fail and be passed over.
    """
    configs = [composer.config_of(run) for run in sample_search(overrides)]
    first = configs[0]
    check_search_folder(first)
    if "trials" in first.search:  # it is ours, and not a sweeper that the user has installed
        parsed = parse(overrides)
        search_space(parsed)
        swept_keys = [each.key_or_group for each in parsed if each.is_sweep_override()]
        unread = [key for key in swept_keys if key.startswith("model") and "steps" not in first.fit]
        if unread:
            raise InputError(
                f"This fit has no use for {', '.join(unread)}. "
                "Search its own keys, as in fit.effort=fast,best, "
                "and drop the usual ones with hydra.sweeper.params=null."
            )
    for config in configs[1:]:
        check_config(_as_a_job_sees_it(config))
    return [first]


def _check_runs(configs: list[DictConfig], is_alone: bool) -> None:
    """Check each run's keys, its checkpoint, and whether its parts suit each other and the data."""
    for job in map(_as_a_job_sees_it, configs):
        check_config(job)
        if job.resume is not None:
            read_run_checkpoint(Path(job.resume), run_identity(job))
    if not is_alone:  # a single run builds all of that at once anyway
        load_once = cache(load_dataset)
        for job in map(_as_a_job_sees_it, configs):
            check_buildable(job, load_once(job.data))


def _as_a_job_sees_it(config: DictConfig) -> DictConfig:
    """Return the config without Hydra's own node. Values such as ${hydra:runtime.cwd} can be read."""
    with read_write(config.hydra), open_dict(config.hydra):
        config.hydra.runtime.output_dir = "."  # Hydra sets it when the job starts
    HydraConfig.instance().set_config(config)
    return OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
