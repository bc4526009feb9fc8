import signal
from pathlib import Path

import pytest
import torch

from dgmrf.errors import FitError, InputError
from dgmrf.training.fits.problem import Dgmrf
from dgmrf.training.module import DgmrfModule

FIXTURE = Path(__file__).parent / "fixtures" / "format_1.pt"


@pytest.mark.parametrize(
    ("fit", "number"), [("paper", signal.SIGTERM), ("em", signal.SIGINT), ("collapsed", signal.SIGTERM)]
)
def test_a_killed_run_resumes_to_where_an_unbroken_one_ends(train, monkeypatch, fit, number):
    options, step = [f"fit={fit}", "fit.steps=5"], DgmrfModule.training_step
    handler = signal.getsignal(number)

    def killed_in_step_3(module, index):
        if index == 2:
            signal.raise_signal(number)
        return step(module, index)

    with monkeypatch.context() as patch:
        patch.setattr(DgmrfModule, "training_step", killed_in_step_3)
        with pytest.raises(SystemExit) as stop:
            train("killed", *options)
    assert stop.value.code == 128 + number
    assert signal.getsignal(number) == handler
    assert torch.load("killed/checkpoint.pt", weights_only=True)["step"] == 3
    assert not Path("killed/metrics.json").exists()
    assert train("resumed", *options, "resume=killed") == train("unbroken", *options)
    resumed, unbroken = (torch.load(f"{run}/checkpoint.pt")["state"] for run in ("resumed", "unbroken"))
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)


def test_sigterm_during_a_periodic_evaluation_also_saves_and_exits_non_zero(run_small, monkeypatch):
    predict = Dgmrf.predict

    def killed(*arguments):
        signal.raise_signal(signal.SIGTERM)
        return predict(*arguments)

    monkeypatch.setattr(Dgmrf, "predict", killed)
    with pytest.raises(SystemExit) as stop:
        run_small("killed", "fit=paper", "fit.steps=9", "callbacks.evaluate_every=4")
    assert stop.value.code == 128 + signal.SIGTERM
    assert torch.load("killed/checkpoint.pt")["step"] == 4


def test_a_checkpoint_is_evaluated_again_without_training(train):
    first = train("first")
    assert train("again", "resume=first/checkpoint.pt", "train=false", "fit.steps=9") == first
    assert train("finer", "resume=first", "train=false", "posterior.draws=9")["crps"] != first["crps"]


def test_a_checkpoint_of_format_1_still_loads(run_small):
    options = ["fit=paper", "model/filter=seq3", "fit.steps=20", "model.scale=sd"]
    stored = run_small("stored", *options, f"resume='{FIXTURE}'", "train=false")
    assert stored["steps"] == 20
    assert stored["mae"] == pytest.approx(run_small("fresh", *options)["mae"], rel=0.02)


def test_a_checkpoint_of_another_run_is_refused_with_its_options(train):
    train("first", "model.depth=2", "seed=3")
    with pytest.raises(InputError, match=r"trained with seed=3, model\.depth=2"):
        train("second", "resume=first")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize(
    ("content", "message"),
    [(Trap(), "damaged"), ([1], "not a dgmrf checkpoint"), ({"format": 2, "identity": {}}, "format 2")],
)
def test_other_files_are_refused_and_never_run(train, content, message):
    torch.save(content, "other.pt")
    with pytest.raises(InputError, match=message):
        train("run", "resume=other.pt")
    assert not Path("sprung").exists()


def test_a_missing_checkpoint_is_explained(train):
    with pytest.raises(InputError, match="no checkpoint at nowhere"):
        train("run", "resume=nowhere")
    assert not Path("run").exists()


def test_a_run_folder_is_reused_only_to_resume_and_then_loses_its_old_scores(train):
    train("run")
    with pytest.raises(InputError, match="run already holds a run"):
        train("run", "seed=1")
    with pytest.raises(FitError):
        train("run", "resume=run", "fit.steps=3", "posterior.max_iterations=1")
    assert not Path("run/metrics.json").exists()


def test_an_older_checkpoint_of_the_papers_experiment_resumes_with_the_same_command(train):
    options = [
        "experiment=satellite_paper",
        "data=toy",
        "model.depth=1",
        "model/filter=seq3",
        "model.scale=sd",
    ]
    stored = train("stored", *options, "fit.steps=20", f"resume='{FIXTURE}'", "train=false")
    assert stored == train(
        "plain", *options, "fit=paper", "fit.steps=20", f"resume='{FIXTURE}'", "train=false"
    )
