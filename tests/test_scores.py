import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

from dgmrf.scores import gaussian_crps, quantile_crps, reliability, score, score_quantiles, score_samples


@given(st.integers(0, 10**6), st.floats(1e-3, 1e3))
def test_scores_agree_with_scoringrules(seed, unit):
    rng = np.random.default_rng(seed)
    truth, mean = unit * rng.standard_normal((2, 200))
    sd = unit * rng.uniform(0.1, 2, 200)
    lower, upper = norm.interval(0.95, mean, sd)
    assert score(truth, mean, sd) == pytest.approx(
        {
            "mae": np.abs(truth - mean).mean(),
            "rmse": np.linalg.norm(truth - mean) / np.sqrt(200),
            "crps": scoringrules.crps_normal(truth, mean, sd, backend="numpy").mean(),
            "int": scoringrules.interval_score(truth, lower, upper, 0.05, backend="numpy").mean(),
            "cvg": ((lower <= truth) & (truth <= upper)).mean(),
        }
    )


def test_a_point_prediction_scores_its_absolute_error():
    scores = score([1.0, -2.0], [0.0, 0.0], 0.0)
    assert (scores["crps"], scores["int"], scores["cvg"]) == pytest.approx((1.5, 60, 0))


def test_without_an_sd_there_are_two_scores():
    assert score([3.0], [1.0]) == {"mae": 2, "rmse": 2}


def test_the_quantiles_of_a_gaussian_score_as_its_sd_does():
    truth = np.random.default_rng(0).standard_normal(5000)
    mean = np.zeros(5000)
    by_quantiles = score_quantiles(truth, mean, lambda level: norm.ppf(level, mean))
    assert by_quantiles == pytest.approx(score(truth, mean, 1.0), rel=0.005)


def test_coverage_is_counted_by_level_and_by_doublings_of_the_distance():
    truth = np.array([0.0, 0.0, 3.0, 1.0])
    checks = reliability(truth, norm.ppf, distance=np.array([0.5, 2, 3.9, 8]))
    assert checks["coverage_by_distance"] == [[1, 1, 1], [2, 0.5, 2], [8, 1, 1]]
    coverage_at = dict(checks["reliability"])
    assert (coverage_at[0.5], coverage_at[0.95]) == (0.5, 0.75)


@pytest.mark.parametrize("sd", [1, 2])
def test_samples_score_one_only_if_they_vary_as_the_truth_does(sd):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((4, 256, 256))
    samples = sd * rng.standard_normal((8, *truth.shape))
    scores = score_samples(truth, rng.random(truth.shape) < 0.5, samples)
    z_score = np.sqrt((1 / sd**2 + 1 / 8) / (1 + 1 / 8))  # the mean of 8 samples has an error of its own
    assert scores == pytest.approx({"texture": sd, "blocks": z_score, "pixels": z_score}, rel=0.08)


def test_the_crps_from_quantiles_is_the_gaussian_one():
    error = np.random.default_rng(0).normal(size=1000)
    exact = gaussian_crps(error, np.ones(1000)).mean()
    assert quantile_crps(error, norm.ppf) == pytest.approx(exact, rel=0.01)


def test_sample_scores_are_one_for_true_draws_and_see_narrow_ones():
    fields, hidden = np.random.default_rng(0).normal(size=(13, 2, 256, 256)), np.ones((2, 256, 256), bool)
    assert_allclose(list(score_samples(fields[0], hidden, fields[1:]).values()), 1, atol=0.1)
    assert_allclose(list(score_samples(fields[0], hidden, fields[1:] / 2).values()), [0.5, 2, 2], rtol=0.1)


def test_texture_is_left_out_if_no_two_hidden_cells_touch():
    truth, *samples = np.random.default_rng(0).normal(size=(5, 1, 32, 32))
    chessboard = np.indices(truth.shape).sum(axis=0) % 2 == 0
    assert score_samples(truth, chessboard, np.array(samples)).keys() == {"blocks"}
