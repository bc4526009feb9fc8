import numpy as np
from numpy.testing import assert_allclose

from dgmrf import peers


def test_whittaker_on_even_dates_is_eilers_smoother():
    series = np.random.default_rng(0).normal(size=12)
    series[[3, 4, 9]] = np.nan
    seen = np.isfinite(series)
    differences = np.diff(np.eye(12), 2, axis=0)
    smooth = np.linalg.solve(np.diag(seen) + 5 * differences.T @ differences, np.nan_to_num(series))

    filled = peers.whittaker(series[:, None, None], 8.0 * np.arange(12), stiffness=5)
    np.testing.assert_allclose(filled.ravel(), np.where(seen, series, smooth), atol=1e-6)


def test_the_peers_in_time_are_exact_where_they_should_be():
    rng, times = np.random.default_rng(0), np.array([0.0, 1, 3, 4, 9, 10, 11, 15, 16, 20, 21, 22])
    truth = times[:, None, None] * rng.normal(size=(8, 9)) + rng.normal(size=(8, 9))
    data = np.where(rng.random(truth.shape) < 0.15, np.nan, truth)
    data[[0, -1]] = truth[[0, -1]]
    assert_allclose(peers.linear_in_time(data, times), truth, atol=1e-9)
    assert_allclose(peers.whittaker(data, times), truth, atol=1e-3)
    assert np.abs(peers.dineof(data, times, 3) - truth).mean() < 0.05
