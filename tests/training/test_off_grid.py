"""`dgmrf train` on points and graphs, from generated files in the benchmarks' layout."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dgmrf
from dgmrf.datasets.off_grid import points, wikipedia
from dgmrf.errors import InputError
from dgmrf.scores import SCORE_NAMES, score
from dgmrf.training.main import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setenv("DGMRF_DATA", str(tmp_path))
    Path("graphs").mkdir()
    Path("points").mkdir()
    ring = np.arange(90)
    x, y = np.random.default_rng(0).uniform(0, 9, (2, 90))
    pd.DataFrame({"id": ring, "target": np.exp(np.sin(ring / 7))}).to_csv(
        "graphs/chameleon_target.csv", index=False
    )
    pd.DataFrame({"a": np.tile(ring[2:], 2), "b": np.r_[ring[1:-1], ring[:-2]]}).to_csv(
        "graphs/chameleon_edges.csv", index=False
    )
    pd.DataFrame({"x": x, "y": y, "v": np.sin(x / 2) + y / 4, "test": ring % 3 // 2}).to_csv(
        "points/meuse.csv", index=False
    )

    def run(options):
        assert main([*options.split(), "logger.mode=disabled", "hydra.run.dir=run"]) == 0
        return json.loads(Path("run/metrics.json").read_text())

    return run


@pytest.mark.parametrize(
    "fit",
    ["collapsed fit.steps=3", "em fit.steps=4", "paper fit.steps=150 fit.q_samples=1 fit.learning_rate=0.05"],
)
def test_every_gradient_fit_learns_a_graph_and_fill_uses_it(run, fit):
    metrics = run(f"data=chameleon model/filter=graph model.depth=2 posterior.draws=4 fit={fit}")
    case = wikipedia("chameleon")
    assert metrics["rmse"] < 0.6 * case.truth.std()
    mean = dgmrf.fill(case.observed.ravel(), graph=case.data.weights, model="run").mean
    assert score(case.truth[case.hidden], mean[case.hidden.ravel()])["rmse"] == pytest.approx(metrics["rmse"])


def test_the_stacked_fit_of_points_is_grid(run):
    metrics, case = run("data=meuse fit=stacked"), points("meuse")
    hidden, places = case.hidden.ravel(), case.data.places
    mean, _ = dgmrf.grid(*places[~hidden].T, case.truth.ravel()[~hidden]).at(*places[hidden].T)
    assert score(case.truth[case.hidden], mean)["rmse"] == pytest.approx(metrics["rmse"], rel=0.05)
    assert Path("run/fill.png").exists()


def test_grid_uses_the_model_in_the_folder_of_a_run_on_points(run):
    run("data=meuse fit=stacked fit.neighbours=9 callbacks.plot=false")
    case = points("meuse")
    hidden = case.hidden.ravel()
    places = case.data.places
    result = dgmrf.grid(*places[~hidden].T, case.truth.ravel()[~hidden], model="run")
    assert result.model == dgmrf.Model.load("run")
    assert result.model.slices[0].parameters.neighbours == 9  # which `grid` would not have chosen
    mean, sd = result.at(*places[hidden].T)
    with np.load("run/prediction.npz") as prediction:
        # They differ a little, since a map solves on a lattice that suits its own cells.
        np.testing.assert_allclose(mean, prediction["mean"][case.hidden], atol=0.01 * case.truth.std())
        np.testing.assert_allclose(sd, prediction["sd"][case.hidden], rtol=0.05)


@pytest.mark.parametrize("data", ["meuse", "chameleon"])
def test_samples_off_a_grid_get_no_scores_of_texture_or_blocks(run, data):
    metrics = run(f"data={data} fit=stacked fit.effort=fast fit.samples=4 callbacks.plot=false")
    assert metrics.keys() == {*SCORE_NAMES, "cvg50", "seconds", "steps", "damped"}
    assert np.isfinite(list(metrics.values())).all()


def test_a_key_that_kriging_does_not_read_is_warned_of_in_the_log(run):
    run("data=meuse fit=stacked fit.members=[intrinsic3] fit.neighbours=10 callbacks.plot=false")
    warnings = [line for line in Path("run/train.log").read_text().splitlines() if "no use" in line]
    assert warnings == ["The kriging method has no use for fit.members."]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("data=chameleon", "model/filter=graph"),
        ("data=meuse", "fit=stacked"),
        ("data=meuse fit=igmrf", "needs a graph"),
        ("data=meuse fit=gdal", "needs a grid"),
        ("data=meuse fit=stacked fit.method=graph", "is for graphs, not scattered points"),
    ],
)
def test_a_fit_that_does_not_suit_the_data_is_refused(run, options, message):
    with pytest.raises(InputError, match=message):
        run(options)
