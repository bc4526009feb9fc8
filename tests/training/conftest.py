import json
import logging
import struct
import time
from pathlib import Path

import pandas as pd
import pytest
from hydra import initialize_config_module
from omegaconf import OmegaConf
from pytorch_lightning import Trainer

from dgmrf.training.config import CONFIG_MODULE, HYDRA_VERSION
from dgmrf.training.config.checks import check_config
from dgmrf.training.config.composing import compose_run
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
    for name in ("MODE", "PROJECT", "NAME", "RUN_GROUP"):
        monkeypatch.delenv(f"WANDB_{name}", raising=False)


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


@pytest.fixture
def trainer():
    """Makes a plain `Trainer` that prints and writes nothing unless it is asked to."""

    def quiet(**arguments):
        usual = {
            "accelerator": "cpu",
            "logger": False,
            "enable_checkpointing": "callbacks" in arguments,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
            "log_every_n_steps": 1,
        }
        return Trainer(**usual | arguments)

    return quiet


@pytest.fixture
def wandb_log():
    """Reads an offline run back from a folder. A resumed run has several parts, which come in order."""

    def read(folder):
        paths = sorted(Path(folder).glob("wandb/offline-run-*/*.wandb"))
        return [WandbLog(path) for path in paths]

    return read


class WandbLog:
    def __init__(self, path):
        self.folder = path.parent
        self.records = _finished_wandb_records(path)
        self.run = next(record.run for record in self.records if record.HasField("run"))
        self.config = _as_dict(self.run.config.update)
        rows = [_as_dict(record.history.item) for record in self.records if record.HasField("history")]
        self.history = pd.DataFrame(rows)
        self.artifacts = [record.artifact for record in self.records if record.HasField("artifact")]


def _finished_wandb_records(path):
    """wandb's own process may still be writing the file when `finish` returns, so wait for the run's end."""
    for _ in range(300):
        records = list(_wandb_records(path))
        if any(record.HasField("exit") for record in records):
            return records
        time.sleep(0.1)
    raise AssertionError(f"The run in {path} never ended.")


def _wandb_records(path):
    """An offline run is a LevelDB log: chunks in 32 KiB blocks, where kinds 1 and 4 end a record."""
    from wandb.proto.wandb_internal_pb2 import Record

    block, header = 32 * 1024, 7
    content, position, pending = path.read_bytes(), header, b""
    while position + header <= len(content):
        if 0 < -position % block < header:
            position += -position % block
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        if position + header + length > len(content):  # not yet written whole
            return
        pending += content[position + header : position + header + length]
        position += header + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def _as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}
