import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from dgmrf.scores import score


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
