"""`-m search=optuna`, and sweeps that a config defines."""

import json
import shlex
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import dgmrf
from dgmrf.errors import FitError, InputError
from dgmrf.training.main import main

ONLY_THESE = "hydra.sweeper.params=null"


def trials(folder="found"):
    """The overrides and the metrics of each finished trial."""
    return [
        (OmegaConf.load(path.parent / ".hydra/config.yaml"), json.loads(path.read_text()))
        for path in sorted(Path(folder).glob("*/metrics.json"))
    ]


@pytest.fixture
def search(small):
    return lambda *options: main(["-m", *small, "search=optuna", *options, "hydra.sweep.dir=found"])


def test_the_best_trial_by_validation_is_printed_as_a_command_that_repeats_it(search, capsys):
    search("search.trials=3", "fit.iterations=2")
    found = trials()
    assert len({(config.model.filter, config.model.depth, config.model.channels) for config, _ in found}) == 3
    best = min((metrics for _, metrics in found), key=lambda metrics: metrics["val/crps"])

    (command,) = (line for line in capsys.readouterr().out.splitlines() if "dgmrf train" in line)
    assert "search" not in command
    main([*shlex.split(command)[2:], "hydra.run.dir=again"])
    assert json.loads(Path("again/metrics.json").read_text())["val/crps"] == best["val/crps"]
    assert dgmrf.Model.load("found") == dgmrf.Model.load("again")
    with pytest.raises(InputError, match="already holds a sweep"):
        search("search.trials=1")


def test_intervals_are_searched_and_the_command_fixes_a_key_of_the_usual_space(search):
    fixed = ["model/filter=plus", "model.depth=1", "model.channels=1"]
    search(
        "search.trials=3", *fixed, "model.sigma=tag(log,interval(0.01,0.1))", "model.frame=int(interval(1,3))"
    )
    models = [config.model for config, _ in trials()]
    assert len({model.sigma for model in models}) == 3
    assert all(
        0.01 <= model.sigma <= 0.1 and model.frame in (1, 2, 3) and model.depth == 1 for model in models
    )


def test_a_failed_trial_is_passed_over_and_none_is_run_twice(search):
    search(ONLY_THESE, "posterior.max_iterations=1,2000", "search.trials=5")
    assert len(list(Path("found").glob("*/.hydra"))) == 2
    assert OmegaConf.load("found/optimization_results.yaml").best_params == {
        "posterior.max_iterations": "2000"
    }


def test_a_search_with_no_result_says_why(search):
    with pytest.raises(FitError, match="Every trial failed"):
        search(ONLY_THESE, "posterior.max_iterations=1,2")


def test_a_peer_is_searched_on_its_mae():
    options = [
        "-m",
        "search=optuna",
        "data.rows=20",
        "fit=linear,gdal",
        "logger=none",
        "callbacks.plot=false",
    ]
    with pytest.raises(InputError, match=r"search\.metric=val/mae"):
        main([*options, ONLY_THESE])
    main([*options, ONLY_THESE, "search.metric=val/mae", "hydra.sweep.dir=found"])
    best_value = OmegaConf.load("found/optimization_results.yaml").best_value
    assert best_value == min(metrics["val/mae"] for _, metrics in trials())


@pytest.mark.parametrize("searching", [[], ["search=optuna", "model/filter=plus", "model.channels=1"]])
def test_the_params_of_a_users_config_are_swept_and_checked(small, searching):
    def sweep(params):
        Path("mine/experiment").mkdir(parents=True, exist_ok=True)
        Path("mine/experiment/mine.yaml").write_text(
            f"# @package _global_\nhydra: {{sweeper: {{params: {params}}}}}"
        )
        main(["-m", "--config-dir", "mine", "experiment=mine", *small, *searching, "hydra.sweep.dir=found"])

    with pytest.raises(InputError, match=r"Did you mean model\.depth"):
        sweep('{model.dept: "1,2"}')
    assert not Path("found").exists()
    sweep('{model.depth: "choice(2,3)"}')
    assert sorted(config.model.depth for config, _ in trials()) == [2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("search=optuna", "add -m"),
        ("-m model.sigma=interval(0.1,1)", "add search=optuna"),
        ("-m search=optuna validation.share=0", "needs validation cells"),
        ("-m search=optuna search.metric=crps", "one of val/crps"),
        ("-m search=optuna search.trails=3", "Did you mean search.trials"),
        ("-m search=optuna model.depth=interval(1,4)", "whole number"),
        ("-m search=optuna data.seed=0,1", "scored on different cells"),
        ("-m search=optuna fit=stacked", "no use for model/filter"),
        (f"-m search=optuna {ONLY_THESE}", "nothing to search"),
    ],
)
def test_a_mistake_fails_before_the_first_trial(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        main(options.split())
    assert not list(tmp_path.rglob(".hydra"))
