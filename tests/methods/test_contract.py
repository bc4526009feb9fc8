"""The manual's example of a method, which writes only `fit` and `predict`, gets all that the pipeline has."""

import re
from pathlib import Path

import numpy as np
import pytest

from dgmrf.core.data import Raster
from dgmrf.methods.registry import METHODS
from dgmrf.pipeline.model import Model
from dgmrf.pipeline.options import check_options
from dgmrf.pipeline.validation import validate
from dgmrf.scores import score


@pytest.fixture(autouse=True)
def registered():
    page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text("utf-8")
    example = {}
    exec(re.search(r"## A method.*?```python\n(.*?)```", page, re.S)[1], example)
    METHODS.append(example["MeanMethod"]())
    yield
    METHODS.pop()


@pytest.fixture
def truth():
    return np.random.default_rng(0).normal(50, 7, (64, 128))


@pytest.mark.parametrize("tiled", [False, True])
def test_it_is_calibrated_sampled_and_saved(fill, cloudy, truth, tiled, request):
    if tiled:
        request.getfixturevalue("small_tiles")
    data = cloudy(truth, share=0.15)
    gaps = np.isnan(data)
    filled = fill(data, method="mean", samples=3)
    assert (filled.report["slices"][0]["method"], filled.report["tiles"]) == ("mean", 2 * tiled)
    assert score(truth[gaps], filled.mean[0][gaps], filled.sd[0][gaps])["cvg"] == pytest.approx(
        0.95, abs=0.03
    )
    assert filled.samples[:, 0, gaps].std() == pytest.approx(7, rel=0.1)
    again = fill(data, model=Model.from_json(filled.model.as_json(), "it"))
    np.testing.assert_array_equal([again.mean, again.sd], [filled.mean, filled.sd])


def test_it_is_warped(fill, cloudy, truth):
    skewed = np.exp(truth / 7)
    gaps = np.isnan(data := cloudy(skewed))
    filled = fill(data, method="mean", transform="log")
    assert filled.quantile(0.9)[0][gaps].mean() == pytest.approx(np.quantile(skewed, 0.9), rel=0.15)


def test_it_is_validated(cloudy, truth):
    trial = validate(Raster.of(cloudy(truth)[None]), check_options(method="mean")).main_trial
    assert trial.scores["dgmrf"]["rmse"] == pytest.approx(7, rel=0.1)


def test_observed_cells_get_the_stated_noise(fill, cloudy, truth):
    data = cloudy(truth)
    assert (fill(data, method="mean", noise=0.3).sd[0][~np.isnan(data)] == 0.3).all()


def test_it_fills_the_coarse_grid_of_a_large_raster_too(fill, small_tiles):
    slope = np.indices((64, 256))[1] / 10
    data = np.where(slope < 8, slope, np.nan)
    assert fill(data, method="mean").mean[0, :, 200:] == pytest.approx(4, abs=1)
