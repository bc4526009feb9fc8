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
from omegaconf import DictConfig, OmegaConf

from dgmrf.errors import InputError
from dgmrf.training.checkpoint import CHECKPOINT_FILE, read_checkpoint, run_identity
from dgmrf.training.composing import (
    CONFIG_MODULE,
    HYDRA_VERSION,
    compose_run,
    expand_sweep,
    key_of,
    values_by_key,
)
from dgmrf.training.config import check_config
from dgmrf.training.tables import table_sweeps

_SWEEP_FLAGS = {"--multirun", "-m"}
# With one of these flags, Hydra shows something about one run's config instead of running it.
_SHOWING_FLAGS = {"--cfg", "-c", "--info", "-i", "--shell-completion", "-sc"}
_HELP_FLAGS = {"--help", "-h", "--hydra-help", "--version"}
_OTHER_CONFIG_FLAGS = {"--config-name", "-cn", "--config-path", "-cp", "--experimental-rerun"}
_UNCHECKED_FLAGS = _SHOWING_FLAGS | _HELP_FLAGS | _OTHER_CONFIG_FLAGS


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

    def configs_of(self, overrides: list[str]) -> list[DictConfig]:
        """Return the config of each run of a sweep."""
        return [self._compose(run) for run in expand_sweep(overrides)]

    def first_config_of(self, overrides: list[str]) -> DictConfig:
        return self._compose(expand_sweep(overrides)[0])

    def _compose(self, overrides: tuple[str, ...]) -> DictConfig:
        if self.config_dir is None:
            return compose_run(list(overrides))
        # Hydra's Python interface has no --config-dir, and this override does the same.
        return compose_run([f"hydra.searchpath=['file://{self.config_dir.resolve()}']", *overrides])


def check_command(argv: list[str]) -> list[list[str]]:
    """Compose and check each run of a command. In a sweep, also load each run's data and build its fit.

    Return the commands for Hydra: one, or for a table, one for each of its sweeps. Their flags are in front,
    since Hydra takes none between overrides.
    """
    keys = {key_of(word) for word in argv}
    if keys & _SHOWING_FLAGS and keys & _SWEEP_FLAGS:
        raise InputError("Hydra shows the config of one run; drop -m, and give each key one value.")
    if keys & _UNCHECKED_FLAGS:
        return [argv]

    flags, overrides = _parse(argv)
    with initialize_config_module(CONFIG_MODULE, version_base=HYDRA_VERSION):
        if _resumes_untuned_paper_run(flags, overrides):
            overrides = [*overrides, "fit=paper"]
        sweeps = _sweeps(flags, overrides)
        configs = [config for sweep in sweeps for config in flags.configs_of(sweep)]
    _check_launch(flags, configs)
    _check_runs(configs)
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


def _resumes_untuned_paper_run(flags: _Flags, overrides: list[str]) -> bool:
    """Recognise a checkpoint for which `experiment=satellite_paper` stands for `fit=paper`.

    The experiment chooses `fit=paper_tuned`. But a checkpoint without the key `fit.beta_shift` is older than
    that choice, and the command that made it must still resume it.
    """
    given = values_by_key(overrides)
    if given.get("experiment") != "satellite_paper" or "fit" in given:
        return False
    resume = flags.first_config_of(overrides).get("resume")
    return isinstance(resume, str) and "fit.beta_shift" not in read_checkpoint(Path(resume))["identity"]


def _sweeps(flags: _Flags, overrides: list[str]) -> list[list[str]]:
    """Return the overrides of each command for Hydra. Only a table has more than one."""
    if flags.multirun:
        config = flags.first_config_of(overrides)
        if config.get("rows"):
            return table_sweeps(config, overrides)
    return [overrides]


def _check_launch(flags: _Flags, configs: list[DictConfig]) -> None:
    """Check Hydra's own settings: how the runs are started, and where they write."""
    first = configs[0]
    is_sweep = flags.multirun or first.hydra.mode == RunMode.MULTIRUN
    if len(configs) > 1 and not is_sweep:
        raise InputError("Several values make a sweep; add -m, as in `dgmrf train -m model.depth=1,3`.")
    launcher = first.hydra.runtime.choices["hydra/launcher"]
    if is_sweep and launcher == "submitit_slurm" and not shutil.which("srun"):
        raise InputError("Slurm's srun is not on the PATH; submit from the cluster, or use another launcher.")
    if first.get("resume") is None:
        for config in configs:
            _check_folder(config.hydra, is_sweep)


def _check_folder(hydra_config: DictConfig, is_sweep: bool) -> None:
    """Refuse a folder with runs in it. Hydra numbers every sweep's runs from 0, and would write over them."""
    kind = "sweep" if is_sweep else "run"
    checkpoints = f"[0-9]*/{CHECKPOINT_FILE}" if is_sweep else CHECKPOINT_FILE
    folder = Path(hydra_config[kind].dir)
    if any(folder.glob(checkpoints)):
        raise InputError(f"{folder} already holds a {kind}; delete it, or choose another hydra.{kind}.dir.")


def _check_runs(configs: list[DictConfig]) -> None:
    """Check each run's keys, its checkpoint, and whether its fit suits its data."""
    jobs = [_as_a_job_sees_it(config) for config in configs]
    for job in jobs:
        check_config(job)
        if job.resume is not None:
            read_checkpoint(Path(job.resume), run_identity(job))
    if len(jobs) > 1:  # a single run builds its fit at once anyway
        from dgmrf.training.build import (
            build_fit,
            load_dataset,
        )  # the data sets' libraries are slow to import

        load_once = cache(load_dataset)
        for job in jobs:
            build_fit(job, load_once(job.data).with_gaps(**job.gaps))


def _as_a_job_sees_it(config: DictConfig) -> DictConfig:
    """Return the config without Hydra's own node, and with values such as ${hydra:runtime.cwd} filled in."""
    HydraConfig.instance().set_config(config)
    job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    OmegaConf.resolve(job)
    return job
