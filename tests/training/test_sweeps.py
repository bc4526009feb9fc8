import json
import os
import signal
import struct
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from wandb.proto.wandb_internal_pb2 import Record

from dgmrf.errors import FitError, InputError
from dgmrf.training import gather, overrides
from dgmrf.training.main import main
from dgmrf.training.overrides import check_command

BLOCK, HEADER = 32 * 1024, 7


def wandb_records(path):
    """An offline run is a LevelDB log: chunks in 32 KiB blocks, where kinds 1 and 4 end a record."""
    content, position, pending = path.read_bytes(), HEADER, b""
    while position + HEADER <= len(content):
        if 0 < -position % BLOCK < HEADER:
            position += -position % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pending += content[position + HEADER : position + HEADER + length]
        position += HEADER + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_each_run_of_a_sweep_has_its_own_wandb_run_in_one_group(small):
    main(
        [
            "-m",
            *small,
            "logger.mode=offline",
            "callbacks.plot=true",
            "model.depth=1,2",
            "hydra.sweep.dir=mine",
        ]
    )
    ids = set()
    for depth, folder in enumerate([Path("mine/0"), Path("mine/1")], start=1):
        (path,) = folder.glob("wandb/offline-run-*/*.wandb")
        records = list(wandb_records(path))
        run = next(record.run for record in records if record.HasField("run"))
        history = pd.DataFrame(
            as_dict(record.history.item) for record in records if record.HasField("history")
        )
        ids.add(run.run_id)
        assert run.run_group == "mine"
        assert f"model.depth={depth}" in run.display_name
        assert as_dict(run.config.update)["model"]["depth"] == depth
        assert history.dropna(subset="loss")["trainer/global_step"].tolist() == [1, 2]
        assert history.crps.dropna().tolist() == [metrics(folder)["crps"]]
        assert list(path.parent.glob("files/media/images/fill*.png"))
    assert len(ids) == 2


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_give_the_result_of_a_plain_run(run_small, small, launcher):
    workers = ["hydra.launcher.n_jobs=2"] if launcher == "joblib" else []
    main(["-m", *small, "seed=1", f"hydra/launcher={launcher}", *workers, "hydra.sweep.dir=sweep"])
    assert metrics("sweep/0")["crps"] == pytest.approx(run_small("plain", "seed=1")["crps"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_sigterm_to_a_joblib_sweep_ends_its_workers(small):
    # One worker is busy and the other idle. A second run would only add the time to import torch.
    options = "-m fit=paper fit.steps=1000000 hydra/launcher=joblib hydra.launcher.n_jobs=2"
    command = [sys.executable, "-m", "dgmrf", "train", *small, *options.split(), "hydra.sweep.dir=sweep"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as parent:
        try:
            deadline = time.monotonic() + 120
            while not any(Path("sweep").glob("*/metrics.csv")):
                assert parent.poll() is None and time.monotonic() < deadline
                time.sleep(0.1)
            parent.terminate()
            parent.communicate(timeout=30)  # the workers share the pipe, which closes with the last of them
        finally:
            with suppress(ProcessLookupError):
                os.killpg(parent.pid, signal.SIGKILL)
    assert parent.returncode == 128 + signal.SIGTERM


def test_slurm_without_the_extra_or_a_cluster_is_explained(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match="srun is not on the PATH"):
        main(["-m", "hydra/launcher=submitit_slurm"])
    monkeypatch.delitem(ConfigStore.instance().repo["hydra"]["launcher"], "submitit_slurm.yaml")
    with pytest.raises(InputError, match="`cluster` extra"):
        main(["-m", "hydra/launcher=submitit_slurm"])


def test_a_requeued_job_goes_on_from_its_checkpoint(run_small, small, monkeypatch):
    unbroken = run_small("unbroken", "fit=paper", "fit.steps=5")
    options = ["-m", *small, "fit=paper", "hydra.sweep.dir=sweep"]
    main([*options, "fit.steps=3"])
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    monkeypatch.setattr(overrides, "_check_folder", lambda *_: None)  # only the submitting process checks
    main([*options, "fit.steps=5"])
    assert metrics("sweep/0")["crps"] == unbroken["crps"]
    assert pd.read_csv("sweep/0/metrics.csv").dropna(subset="loss").step.min() > 3


@pytest.mark.parametrize("switch", ["-m", "hydra.mode=MULTIRUN"])
def test_a_sweep_never_writes_over_another(small, switch):
    main([*small, switch, "seed=0,1", "hydra.sweep.dir=sweep"])
    first = metrics("sweep/0")
    with pytest.raises(InputError, match="already holds a sweep"):
        main([*small, switch, "seed=2,3", "hydra.sweep.dir=sweep"])
    assert metrics("sweep/0") == first


def test_a_sweep_goes_on_after_a_failure_and_logs_each_cause(small):
    with pytest.raises(FitError):
        main(["-m", *small, "posterior.max_iterations=1,2,2000", "hydra.sweep.dir=sweep"])
    for run in "01":
        assert f"Run {run} failed: " in Path(f"sweep/{run}/train.log").read_text()
    assert metrics("sweep/2")["steps"] == 2


def test_gather_counts_a_seed_once_and_names_damped_runs(train, capsys):
    train("all/first")
    train("all/again", "resume=all/first", "train=false")
    os.utime("all/first/metrics.json", (0, 0))
    train("all/other", "seed=1")
    Path("all/other/metrics.json").write_text(json.dumps(metrics("all/other") | {"damped": 1}))
    assert gather.read_runs(Path("all")).mae.tolist() == [
        metrics(f"all/{r}")["mae"] for r in ("again", "other")
    ]
    notes = capsys.readouterr().err
    assert "Leaving out all/first, which all/again repeats" in notes
    assert "all/other had an unstable filter" in notes


def test_the_wandb_sweep_file_holds_valid_options():
    sweep = OmegaConf.to_container(
        OmegaConf.load(Path(__file__).parents[2] / "experiments" / "wandb_sweep.yaml")
    )
    fixed = [word for word in sweep["command"] if "=" in word]
    swept = [f"{key}={','.join(map(str, entry['values']))}" for key, entry in sweep["parameters"].items()]
    check_command(["-m", *fixed, *(option for option in swept if not option.startswith("seed"))])


@pytest.mark.slow
def test_gather_averages_over_seeds_and_names_unfinished_runs(small, capsys):
    main(["-m", *small, "model/filter=plus,seq3", "seed=0,1", "hydra.sweep.dir=all/sweep"])
    main([*small, "model/filter=seq3", "model.depth=1", "seed=2", "hydra.run.dir=all/single"])
    Path("all/sweep/0/metrics.json").unlink()
    assert gather.main(["all"]) == 0
    table = pd.read_csv("all/table.csv", index_col="model/filter")
    values = [metrics(f"all/{run}")["mae"] for run in ("sweep/2", "sweep/3", "single")]
    mean, sd = np.mean(values), np.std(values, ddof=1)
    assert table.runs.to_dict() == {"plus": 1, "seq3": 3}
    assert table.loc["seq3", ["mae", "mae_sd"]].tolist() == pytest.approx([mean, sd])
    assert f"| seq3 | 3 | {mean:.3f} ± {sd:.3f} |" in Path("all/table.md").read_text(encoding="utf-8")
    assert Path("all/plot.png").read_bytes().startswith(b"\x89PNG")
    assert "sweep/0, which did not finish" in capsys.readouterr().err

    gather.main(["all/single", "--output", "one"])
    assert pd.read_csv("one/table.csv").mae.tolist() == pytest.approx(values[2:])
    Path("all/single/metrics.json").write_text("{")
    with pytest.raises(InputError, match="damaged"):
        gather.main(["all"])
    with pytest.raises(InputError, match="no finished run"):
        gather.main(["nowhere"])
