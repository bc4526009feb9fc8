"""`dgmrf train`, one run at a time."""

import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning.accelerators import MPSAccelerator

from dgmrf.datasets.toy import toy
from dgmrf.errors import FitError, InputError
from dgmrf.kernels.autograd import torch_backend
from dgmrf.scores import SCORE_NAMES
from dgmrf.training.config.rules import RULES
from dgmrf.training.main import main

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(
    "options",
    [
        "fit=em fit.steps=4 model/filter=seq3 model.channels=4 model.mixing=true model.intrinsic=true",
        "fit=paper model/filter=plus model.channels=4 model.learn_sigma=true",
        "fit=paper model.activation=prelu model.depth=2 fit.q_depth=2",
        "fit=em fit.linear_steps=1 model.activation=prelu model/filter=seq3 model.channels=4",
        "fit=paper_tuned fit.likelihood=sampled fit.keep=last fit.coordinates=[1,0,2,3]",
        "fit=paper fit.q_sd=0.01 fit.beta_sd=0.1",
        "model/filter=seq7 model.trend=ols model.orientations=[5] posterior.variance=mc",
        "model/filter=plus model.channels=16 model.bias=false fit.iterations=2",
        "model/filter=matern model.depth=2 model.filter.tau=0.5",
        "model/filter=thin_plate experiment=toy",
    ],
)
def test_the_choices_compose(run_small, tmp_path, options):
    metrics = run_small("run", *options.split())
    assert all(np.isfinite(metrics[name]) for name in SCORE_NAMES)
    mean, observed = np.load(tmp_path / "run" / "prediction.npz")["mean"], toy(rows=15, columns=19).observed
    assert mean.shape == observed.shape
    assert np.nanmax(np.abs(mean - observed)) < 0.1 * np.nanstd(observed)


@pytest.mark.parametrize("fit", ["em", "paper"])
def test_the_seed_decides_the_result(run_small, fit):
    first, again, other = (
        run_small(n, f"fit={fit}", "fit.steps=3", f"seed={s}") for n, s in ["a0", "b0", "c1"]
    )
    assert first == again != other


@pytest.mark.parametrize("fit", ["collapsed", "paper"])
def test_the_torch_path_agrees_with_numba(run_small, fit):
    options = [f"fit={fit}", "model/filter=plus", "model.trend=none"]
    with torch_backend():
        expected = run_small("torch", *options)
    assert run_small("numba", *options) == pytest.approx(expected, rel=1e-2)


def test_scores_are_logged_during_training_without_changing_it(run_small, tmp_path):
    options = ["fit=paper", "fit.steps=30"]
    assert run_small("often", *options, "callbacks.evaluate_every=10") == run_small("once", *options)
    curves = pd.read_csv(tmp_path / "often" / "metrics.csv")
    assert curves.dropna(subset="mae").step.tolist() == [10, 20, 30]
    assert curves.dropna(subset="loss").step.tolist() == list(range(1, 31))


def test_bands_of_a_file_inform_each_other(tmp_path):
    band = toy(rows=24, columns=24).truth[0]
    bands = np.stack([band, 100 - 2 * band + 0.05 * np.random.default_rng(0).standard_normal(band.shape)])
    bands[0, 6:18, 6:18] = np.nan
    np.save("bands.npy", bands)
    options = "data=file model/filter=seq3 model.frame=0 posterior.draws=2 logger.mode=disabled"
    main(
        [
            *options.split(),
            "data.path=${hydra:runtime.cwd}/bands.npy",
            "fit.iterations=30",
            "hydra.run.dir=run",
        ]
    )
    known = np.load("run/prediction.npz")["sd"][1, 6:18, 6:18] < 0.1
    error = (np.load("run/prediction.npz")["mean"][0] - band)[6:18, 6:18]
    assert known.any()
    assert np.abs(error[known]).mean() < 0.1 * band.std()
    assert {path.name for path in (tmp_path / "run").glob("*.png")} == {"fill_1.png", "fill_2.png"}


def test_a_finished_run_stops_writing_to_its_log(train):
    train("run")
    logging.getLogger("dgmrf").warning("Something later.")
    assert Path("run/train.log").read_text().splitlines()[-1].startswith("The results are in")


def test_a_solve_that_fails_leaves_a_checkpoint_and_no_scores(train, tmp_path):
    with pytest.raises(FitError):
        train("run", "posterior.max_iterations=1")
    assert (tmp_path / "run" / "checkpoint.pt").is_file()
    assert not (tmp_path / "run" / "metrics.json").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("model.dept=3", "no key model.dept; choose from .*model.depth"),
        ("+model.dept=3", "no key model.dept; choose from .*model.depth"),
        ("modle.depth=3", "choose from .*model"),
        ("fit.q_samples=3", "choose from fit.steps, fit.iterations"),
        ("+fit.q_samples=3", "choose from fit.steps, fit.iterations"),
        ("~model.depth", "model.depth"),
        ("fit=adam", "collapsed, dineof, em, gdal"),
        ("model/filter=seq4", "plus, seq3, seq5, seq7"),
        ("model.filter=plus", "model/filter=plus"),
        ("model.depth=0", "1 or more"),
        ("model.depth=deep", "whole number"),
        ("model.channels=3", "1, 4, 16"),
        ("model.trend=cubic", "linear, ols, none"),
        ("fit=stacked fit.method=magic", "one of series, stacked, dated, kriging"),
        ("model.depth=1,3", "add -m"),
        ("model.depth 3", "Cannot read `model.depth`; write key=value"),
        ("-m model.depth=1, 3", "Cannot read `model.depth=1,`.*without spaces"),
        ("-m seed=range(0)", "no value to sweep over"),
        ("--seed 1", "no flag --seed; write key=value"),
        ("--config-dir nowhere", "no folder nowhere"),
        ("-m --cfg job seed=0,1", "drop -m"),
        ("depth=3", "Did you mean model.depth"),
        ("filter=plus", "Did you mean model/filter"),
        ("trainer.max_step=3", "Did you mean trainer.max_steps"),
        ("trainer.gradient_clip_val=1", "with a plus, as [+]trainer.gradient_clip_val="),
        ("+trainer.gradient_clip=1", "Did you mean [+]trainer.gradient_clip_val"),
        ("-m +trainer.precision=32,7", "The trainer cannot be built"),
        ("+trainer.logger=false", "set logger instead"),
        ("+logger.entiti=us", "Did you mean logger.entity"),
        ("+optimizer.momentum=0.9", "no key optimizer.momentum"),
        ("optimizer=adam optimizer.lr=-1", "The optimizer cannot be built .*learning rate"),
        ("fit=stacked optimizer.lr=0.1", "no optimizer is chosen"),
        ("fit=stacked optimizer=adam", "takes no gradients"),
        ("fit=gdal trainer=ddp", "takes no gradients"),
        ("+callbacks.mine._target_=nowhere.Mine", "callbacks.mine cannot be imported"),
        ("+callbacks.mine._target_=pathlib.Path", "is no Callback"),
        ("callbacks=early_stopping validation.share=0", "needs validation cells"),
        ("callbacks=early_stopping callbacks.early_stopping.monitor=crps", "is a test score"),
        ("scheduler=cosine trainer.max_steps=-1", "scheduler.T_max=-1 cannot be used"),
        ("+depth=3", "Did you mean model.depth"),
        ("validation.share=1", "from 0 to under 1"),
        ("fit.learning_rate=0.1", "Other choices of fit"),
        ("-m hydra/launcher=joblib hydra.launcher.njobs=2", "Did you mean hydra.launcher.n_jobs"),
        ("-m hydra.launcher.n_jobs=2", "n_jobs. Other choices of hydra/launcher"),
        ("train=false", "resume="),
        ("data=file", "data.path has no default"),
        ("model.activation=prelu", "fit=em or model.activation=none"),
        ("-m fit=paper,collapsed model.activation=prelu", "fit=em or model.activation=none"),
    ],
)
def test_a_mistake_fails_in_one_line_before_training(tmp_path, options, message):
    with pytest.raises(InputError, match=message) as failure:
        main(options.split())
    assert "\n" not in str(failure.value)
    assert not list(tmp_path.rglob("checkpoint.pt"))


def test_a_run_folder_that_cannot_be_made_is_explained(train, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="writable folder"):
        train("file/run")


def test_the_examples_of_extending_run(tmp_path, monkeypatch):
    page = (DOCS / "extending.md").read_text(encoding="utf-8")
    for name, content in re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    (command,) = re.findall(r"PYTHONPATH=\. dgmrf train (.*)", page)
    main([*command.split(), "fit.steps=2", "posterior.draws=2", "logger.mode=disabled", "hydra.run.dir=run"])
    assert (tmp_path / "run" / "metrics.json").is_file()


def test_every_key_is_documented():
    page = (DOCS / "config.md").read_text(encoding="utf-8")
    assert [key for key in RULES if f"`{key}`" not in page] == []


def test_asking_for_a_missing_gpu_is_explained(train):
    if torch.accelerator.is_available():
        pytest.skip("this machine has a GPU")
    with pytest.raises(InputError, match=r"trainer\.accelerator=cpu"):
        train("run", "trainer.accelerator=gpu")


# Lightning notices the GPU that this test pretends to have.
@pytest.mark.filterwarnings("ignore:GPU available but not used")
def test_auto_passes_over_a_gpu_without_float64(run_small, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr("lightning_fabric.accelerators.MPSAccelerator.is_available", lambda: True)
    assert run_small("auto", "trainer.accelerator=auto") == run_small("cpu")
