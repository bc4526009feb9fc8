"""What the loggers are given, read back from their files."""

import hashlib
import json
from base64 import b64encode
from pathlib import Path

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dgmrf.training.main import main

OFFLINE = "logger.mode=offline"


@pytest.fixture
def unset(small):
    """The small options, with the logger left as it is."""
    return [option for option in small if not option.startswith("logger")]


def test_the_dashboard_has_the_terms_the_pictures_the_choices_and_the_model(train, wandb_log):
    labels = ["logger.entity=us", "logger.tags=[a,b]", "logger.name=mine", "+logger.notes=hello"]
    metrics = train(
        "run", OFFLINE, *labels, "callbacks.plot=true", "validation.share=0.1", "model/filter=plus"
    )
    (log,) = wandb_log("run")
    assert (log.run.entity, list(log.run.tags), log.run.display_name) == ("us", ["a", "b"], "mine")
    assert log.run.notes == "hello"
    assert (
        log.config["choices"].items() >= {"model/filter": "plus", "fit": "collapsed", "data": "toy"}.items()
    )

    steps = log.history.dropna(subset="loss")
    assert steps["trainer/global_step"].tolist() == [1, 2]
    terms = steps[["elbo/likelihood", "elbo/prior", "elbo/entropy", "elbo/trend"]]
    assert terms.sum(axis=1).tolist() == pytest.approx((-steps.loss).tolist(), abs=1e-5)
    assert (steps.lr == 1).all()
    assert steps.cg_iterations.max() > 0
    last = log.history.ffill().iloc[-1]
    assert (last["val/crps"], last["test/crps"]) == pytest.approx((metrics["val/crps"], metrics["crps"]))
    assert last["seconds"] == json.loads(Path("run/metrics.json").read_text())["seconds"]

    for key in ("fill", "filters", "reliability", "val/fill"):
        (name,) = log.history[f"{key}.filenames"].dropna().item()
        assert (log.folder / "files" / name).read_bytes().startswith(b"\x89PNG")
    (artifact,) = log.artifacts
    (entry,) = artifact.manifest.contents
    digest = b64encode(hashlib.md5(Path("run/model.json").read_bytes()).digest()).decode()
    assert (artifact.type, entry.path, entry.digest) == ("model", "model.json", digest)


def test_each_run_of_a_sweep_has_its_own_wandb_run_in_one_group(small, wandb_log):
    main(["-m", *small, OFFLINE, "model.depth=1,2", "hydra.sweep.dir=mine"])
    logs = [log for number in "01" for log in wandb_log(f"mine/{number}")]
    assert len({log.run.run_id for log in logs}) == 2
    for depth, log in enumerate(logs, start=1):
        assert log.run.run_group == "mine"
        assert f"model.depth={depth}" in log.run.display_name
        assert log.config["model"]["depth"] == depth
        assert (
            log.history.crps.dropna().item()
            == json.loads(Path(f"mine/{depth - 1}/metrics.json").read_text())["crps"]
        )


def test_wandbs_variables_count_unless_the_command_says_otherwise(unset, wandb_log, monkeypatch):
    monkeypatch.setenv("WANDB_PROJECT", "theirs")
    monkeypatch.setenv("WANDB_NAME", "2024")
    monkeypatch.setenv("WANDB_MODE", "disabled")
    main([*unset, "hydra.run.dir=silent"])
    assert not wandb_log("silent")
    main([*unset, OFFLINE, "hydra.run.dir=run"])
    (log,) = wandb_log("run")
    assert (log.run.project, log.run.display_name) == ("theirs", "2024")


@pytest.mark.parametrize("folder", ["first", "second"])
def test_a_resumed_run_goes_on_in_the_same_curves_and_the_same_wandb_run(train, wandb_log, folder):
    train("first", OFFLINE)
    with Path("first/metrics.csv").open("a") as file:
        file.write("3,99\n")  # as after a crash, when the logs are ahead of the checkpoint
    train(folder, OFFLINE, "resume=first", "fit.steps=4")
    assert pd.read_csv(f"{folder}/metrics.csv").dropna(subset="loss").step.tolist() == [1, 2, 3, 4]
    assert len({log.run.run_id for run in ("first", folder) for log in wandb_log(run)}) == 1
    assert wandb_log(folder)[-1].history.dropna(subset="loss")["trainer/global_step"].tolist()[-2:] == [3, 4]


@pytest.mark.parametrize(("logger", "logs"), [("csv", {"metrics.csv"}), ("none", set())])
def test_the_plain_loggers_write_no_more_than_they_say(unset, logger, logs):
    main([*unset, f"logger={logger}", "hydra.run.dir=run"])
    always = {".hydra", "train.log", "checkpoint.pt", "metrics.json", "model.json", "prediction.npz"}
    assert {path.name for path in Path("run").iterdir()} == always | logs


def test_tensorboard_gets_the_curves_and_the_pictures(unset):
    main([*unset, "logger=tensorboard", "callbacks.plot=true", "hydra.run.dir=run"])
    events = EventAccumulator("run/tensorboard").Reload()
    losses = [event.value for event in events.Scalars("loss")]
    assert losses == pytest.approx(pd.read_csv("run/metrics.csv").loss.dropna().tolist())
    assert set(events.Tags()["images"]) == {"fill", "filters", "reliability"}
