import json
import os
import signal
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

from dgmrf.errors import FitError, InputError
from dgmrf.training import gather
from dgmrf.training.config import overrides
from dgmrf.training.config.overrides import check_command
from dgmrf.training.fits.paper import PaperFit
from dgmrf.training.main import main


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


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
    options = "-m fit=paper trainer.log_every_n_steps=1 fit.steps=1000000"
    options += " hydra/launcher=joblib hydra.launcher.n_jobs=2"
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
    monkeypatch.setattr(PaperFit, "start", lambda *_: None)  # so that only the checkpoint can give the result
    monkeypatch.setattr(
        overrides, "check_sweep_folders", lambda *_: None
    )  # only the submitting process checks
    main([*options, "fit.steps=5"])
    assert metrics("sweep/0")["crps"] == unbroken["crps"]
    assert pd.read_csv("sweep/0/metrics.csv").dropna(subset="loss").step.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("switch", ["-m", "hydra.mode=MULTIRUN"])
def test_a_sweep_never_writes_over_another(small, switch):
    main([*small, switch, "seed=0,1", "hydra.sweep.dir=sweep"])
    first = metrics("sweep/0")
    with pytest.raises(InputError, match="already holds a sweep"):
        main([*small, switch, "seed=2,3", "hydra.sweep.dir=sweep"])
    assert metrics("sweep/0") == first


def test_nor_does_one_whose_folders_are_named(small):
    options = ["-m", *small, "hydra.sweep.dir=sweep", "hydra.sweep.subdir=seed_${seed}"]
    main([*options, "seed=0"])
    first = metrics("sweep/seed_0")
    with pytest.raises(InputError, match="already holds a sweep"):
        main([*options, "seed=1,0", "model.depth=2"])
    with pytest.raises(InputError, match="Several runs would share sweep/seed_1"):
        main([*options, "seed=1", "model.depth=1,2"])
    main([*options, "seed=1"])
    assert metrics("sweep/seed_0") == first != metrics("sweep/seed_1")


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_submitit_requeues_a_preempted_job_which_goes_on_from_its_sigterm(small, run_small, tmp_path):
    """Slurm sends SIGTERM, which submitit ignores, and later SIGUSR2, on which it requeues."""
    Path("preempt.py").write_text(
        "import os, signal, pytorch_lightning\n"
        "class Preempt(pytorch_lightning.Callback):\n"
        "    def on_train_batch_start(self, trainer, *_):\n"
        "        if trainer.ckpt_path is None and trainer.global_step in (1, 3):\n"
        "            os.kill(os.getpid(), signal.SIGTERM if trainer.global_step == 1 else signal.SIGUSR2)\n"
    )
    options = ["fit=paper", "fit.steps=5"]
    launch = ["-m", "hydra/launcher=submitit_local", "+callbacks.preempt._target_=preempt.Preempt"]
    command = [sys.executable, "-m", "dgmrf", "train", *small, *options, *launch, "hydra.sweep.dir=sweep"]
    subprocess.run(command, check=True, timeout=200)
    assert metrics("sweep/0")["crps"] == pytest.approx(run_small("unbroken", *options)["crps"], rel=1e-4)
    assert pd.read_csv("sweep/0/metrics.csv").dropna(subset="loss").step.tolist() == [1, 2, 3, 4, 5]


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
    assert sweep["metric"]["name"] == "val/crps" and "validation.share=0.1" in fixed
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
