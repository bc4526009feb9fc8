import numpy as np
from numpy.testing import assert_allclose

from dgmrf.methods.series.cube import Layers
from dgmrf.methods.series.lag_model import LagModel
from dgmrf.methods.series.lags import correlation_shapes

DAYS = np.arange(20.0)
SHAPES = correlation_shapes(DAYS, DAYS)
ONE_BAND = 0.1 * SHAPES[0] + SHAPES[5]


def fitted(scatter, frequencies):
    bands = len(scatter) // len(DAYS)
    model = LagModel(
        Layers(np.repeat(range(bands), len(DAYS)), np.tile(DAYS, bands), np.arange(len(scatter)))
    )
    for _ in range(20):
        model.improve(0, scatter, frequencies)
    return model.covariance(0)


def test_it_reaches_the_true_covariance_of_one_band_and_of_two():
    for truth in (ONE_BAND, np.kron([[1, -1.6], [-1.6, 4]], ONE_BAND)):
        ratios = np.linalg.eigvals(np.linalg.solve(fitted(truth, frequencies=1000), truth)).real
        assert_allclose(ratios, 1, atol=0.15)


def test_a_relation_that_chance_would_explain_is_dropped():
    faint = np.kron([[1, 0.05], [0.05, 1]], ONE_BAND)
    assert (fitted(faint, frequencies=20)[:20, 20:] == 0).all()
    assert fitted(faint, frequencies=20_000)[0, 20] > 0.9 * faint[0, 20]
