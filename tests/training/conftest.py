import json
import logging

import pytest

from dgmrf.training.main import main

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
def train(tmp_path, small):
    """Run `dgmrf train` in this process, into a named folder; gives its metrics without the time."""

    def run(folder, *options):
        assert main([*small, *options, f"hydra.run.dir={folder}"]) == 0
        metrics = json.loads((tmp_path / folder / "metrics.json").read_text())
        assert metrics.pop("seconds") > 0
        return metrics

    return run
