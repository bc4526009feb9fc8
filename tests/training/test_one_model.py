"""What `fill` does, `train` can sweep; and what `train` fits, `fill` can use."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dgmrf
from dgmrf.cli import main
from dgmrf.datasets.file import from_file
from dgmrf.datasets.toy import toy
from dgmrf.errors import InputError
from dgmrf.peers import gdal_fillnodata
from dgmrf.pipeline.tiling import partition
from dgmrf.scores import score, score_quantiles

TOY = ["data.rows=48", "data.columns=64"]
CASE = toy(rows=48, columns=64)


@pytest.fixture
def run(run_config):
    """Gives a run's metrics and its prediction."""

    def with_prediction(folder, *options):
        metrics = run_config(folder, *options)
        with np.load(f"{folder}/prediction.npz") as prediction:
            return metrics, dict(prediction)

    return with_prediction


def test_the_stacked_fit_gives_the_scores_and_the_model_of_fill(run):
    metrics, _ = run("run", "fit=stacked", "seed=3", *TOY)
    result, hidden = dgmrf.fill(CASE.observed, seed=3), CASE.hidden
    own = score_quantiles(
        CASE.truth[hidden], result.mean[hidden], lambda level: result.quantile(level)[hidden]
    )
    assert own.items() <= metrics.items()
    assert dgmrf.Model.load("run") == result.model
    assert (
        run("again", "fit=stacked", "seed=3", *TOY, "resume=run", "train=false")[0]["crps"] == metrics["crps"]
    )


@pytest.mark.parametrize(
    "part",
    [
        "members=[]",
        "pilot_size=3",
        "hold_outs=0",
        "hold_outs=1",
        "local_scale=false",
        "calibration=false",
        "noise=1",
    ],
)
def test_each_part_changes_the_fit_and_fill_repeats_it(run, part):
    _, prediction = run("run", "fit=stacked", f"fit.{part}", *TOY)
    assert not np.allclose(prediction["sd"], dgmrf.fill(CASE.observed).sd)
    again = dgmrf.fill(CASE.observed, model="run")
    np.testing.assert_array_equal([again.mean, again.sd], [prediction["mean"], prediction["sd"]])


@pytest.mark.parametrize(
    "options",
    [
        "model.depth=3 model.intrinsic=true",
        "model/filter=plus model.channels=4 model.mixing=true model.trend=ols model.frame=3",
        "fit=paper model.trend=none posterior.variance=rbmc",
        "model/filter=matern model.frame=0",
        "fit=em fit.linear_steps=1 model.depth=2 model.activation=smooth",
    ],
)
def test_fill_gives_the_prediction_of_any_run(run, options):
    _, prediction = run("run", *TOY, "fit.steps=2", "posterior.draws=4", *options.split())
    np.save("in.npy", CASE.observed[0])
    assert main(["fill", "in.npy", "out.npy", "--model", "run"]) == 0
    for name, file in (("mean", "out.npy"), ("sd", "out_sd.npy")):
        np.testing.assert_allclose(np.load(file)[CASE.hidden[0]], prediction[name][CASE.hidden], rtol=1e-9)
    np.testing.assert_array_equal(np.load("out.npy")[~CASE.hidden[0]], CASE.truth[~CASE.hidden])


def test_a_deep_model_fills_another_scene_in_other_units_whole_or_in_tiles_and_without_torch(
    run, monkeypatch
):
    run("run", *TOY, "model.depth=2", "fit=em", "fit.steps=6")
    other = toy(seed=1, rows=90, columns=100)
    data, truth, hidden = 1e4 + 50 * other.observed[0], 1e4 + 50 * other.truth[0], other.hidden[0]
    whole = dgmrf.fill(data, model="run", samples=40)
    scores = score(truth[hidden], whole.mean[hidden], whole.sd[hidden])
    assert scores["mae"] < score(truth[hidden], gdal_fillnodata(data)[hidden])["mae"]
    in_own_units = dgmrf.fill(other.observed[0], model="run")
    np.testing.assert_allclose(
        [(whole.mean - 1e4) / 50, whole.sd / 50], [in_own_units.mean, in_own_units.sd], atol=0.01
    )
    assert scores["cvg"] > 0.85
    assert ((whole.samples - whole.mean) / whole.sd)[:, hidden].std() == pytest.approx(1, abs=0.15)
    for name, size in {"TILE": 48, "HALO": 40, "FEATHER": 8, "WHOLE_GRID": 5000}.items():
        monkeypatch.setattr(partition, name, size)
    tiled = dgmrf.fill(data, model="run")
    assert (tiled.report["tiles"], tiled.model) == (4, whole.model)
    assert score(truth[hidden], tiled.mean[hidden])["mae"] < 1.1 * scores["mae"]
    script = "import sys, numpy, dgmrf; dgmrf.fill(numpy.where(numpy.eye(9), numpy.nan, 1), model='run')"
    subprocess.run([sys.executable, "-c", f"{script}; sys.exit('torch' in sys.modules)"], check=True)


def test_the_bands_of_a_deep_model_inform_each_other_in_fill_too(run):
    band = toy(rows=24, columns=24).truth[0]
    bands = np.stack([band, 100 - 2 * band + 0.05 * np.random.default_rng(0).standard_normal(band.shape)])
    np.save("bands.npy", bands)
    run(
        "run",
        "data=file",
        "data.path=bands.npy",
        "model/filter=seq3",
        "model.frame=0",
        "fit.iterations=30",
        "posterior.draws=2",
    )
    bands[0, 6:18, 6:18] = np.nan
    together, alone = (dgmrf.fill(bands, model="run", independent=each).mean[0] for each in (False, True))
    assert np.abs(together - band).mean() < np.abs(alone - band).mean() / 2
    with pytest.raises(InputError, match="2 slices, but the data have 1"):
        dgmrf.fill(bands[0], model="run")


def test_a_files_domain_reaches_the_fit(run):
    values = CASE.truth[0].copy()
    values[20:30, 30:40] = np.nan
    values[:, :10] = np.nan
    np.save("in.npy", values)
    _, prediction = run(
        "run", "fit=stacked", "fit.effort=fast", "data=file", "data.path=in.npy", "data.domain=interior"
    )
    assert np.isnan(prediction["mean"][0]).sum() == 48 * 10
    assert not from_file("in.npy", domain="interior").data.domain[..., :10].any()


def test_a_run_with_no_model_says_so(run):
    run("run", *TOY, "fit=linear")
    with pytest.raises(InputError, match=r"no model.json.*fitted a DGMRF"):
        dgmrf.fill(CASE.observed, model="run")


def test_a_peer_is_scored_and_drawn_without_an_sd(run):
    metrics, _ = run("run", "fit=gdal", "gaps=edge", *TOY, "callbacks.plot=true")
    case = CASE.with_gaps("edge")
    assert metrics["mae"] == np.abs(gdal_fillnodata(case.observed[0]) - case.truth)[case.hidden].mean()
    assert "crps" not in metrics
    assert Path("run/fill.png").is_file()


def test_a_missing_peer_names_the_extra(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "gpboost", None)
    assert main(["train", "-m", "fit=linear,gpboost", *TOY]) == 1
    assert 'pip install "deep-gmrf[peers]"' in capsys.readouterr().err
    assert not list(Path().rglob("metrics.json"))


def test_a_checkpoint_is_not_resumed_under_other_gaps(train):
    train("first")
    with pytest.raises(InputError, match=r"gaps.shape=own"):
        train("second", "resume=first", "gaps=hole")
