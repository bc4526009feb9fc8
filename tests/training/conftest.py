import json
import logging
from pathlib import Path

import pytest
from hydra import initialize_config_module
from omegaconf import OmegaConf

from dgmrf.training.composing import CONFIG_MODULE, HYDRA_VERSION, compose_run
from dgmrf.training.config import check_config
from dgmrf.training.main import main
from dgmrf.training.run import run

SMALL = ["data.rows=15", "data.columns=19", "model.frame=2", "posterior.draws=2", "callbacks.plot=false"]


@pytest.fixture(autouse=True)
def _contained(tmp_path, monkeypatch):
    """Hydra replaces the root logger's handlers, and wandb keeps files in the home folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))
    for name in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / "wandb-home"))


@pytest.fixture
def small():
    """Options for a run that takes a fraction of a second."""
    return [*SMALL, "logger.mode=disabled", "fit.steps=2"]


@pytest.fixture
def train(small):
    """Run `dgmrf train` in this process, into a named folder; gives its metrics without the time."""

    def through_the_command(folder, *options):
        assert main([*small, *options, f"hydra.run.dir={folder}"]) == 0
        return _metrics_without_time(folder)

    return through_the_command


@pytest.fixture
def run_config():
    """Like `train`, but with no options of its own, and in half the time, without Hydra's command line."""

    def composed_once(folder, *options):
        with initialize_config_module(CONFIG_MODULE, version_base=HYDRA_VERSION):
            config = compose_run(["logger.mode=disabled", "callbacks.plot=false", *options])
        job = OmegaConf.masked_copy(config, [key for key in config if key != "hydra"])
        check_config(job)
        Path(folder).mkdir()
        run(job, Path(folder))
        return _metrics_without_time(folder)

    return composed_once


@pytest.fixture
def run_small(run_config, small):
    return lambda folder, *options: run_config(folder, *small, *options)


def _metrics_without_time(folder):
    metrics = json.loads(Path(folder, "metrics.json").read_text())
    assert metrics.pop("seconds") > 0
    return metrics
