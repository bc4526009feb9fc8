"""A method that writes only `fit` and `predict` gets all that the pipeline has."""

from dataclasses import dataclass

import numpy as np
import pytest

from dgmrf.core.data import Raster
from dgmrf.core.prediction import Estimate, Terms
from dgmrf.methods.contract import Learned, Method, Parameters
from dgmrf.methods.registry import METHODS
from dgmrf.pipeline.model import Model
from dgmrf.pipeline.options import check_options
from dgmrf.pipeline.validation import validate
from dgmrf.scores import score


@dataclass(frozen=True)
class Level(Parameters):
    mean: float


class MeanMethod(Method):
    name = "mean"
    description = "the mean of the observed values"
    takes = Raster
    parameters_type = Level

    def fit(self, data, settings, progress):
        return Learned(Level(float(np.nanmean(data.known_values))))

    def predict(self, parameters, data, settings, work):
        log_sd = np.zeros(data.gaps.sum())  # a guess, which calibration must put right
        return Estimate(np.full(data.shape, parameters.mean), data.gaps, Terms.of(log_sd))


@pytest.fixture(autouse=True)
def registered():
    METHODS.append(MeanMethod())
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
