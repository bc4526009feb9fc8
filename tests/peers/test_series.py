import numpy as np

from dgmrf.peers import whittaker


def test_whittaker_on_even_dates_is_eilers_smoother():
    series = np.random.default_rng(0).normal(size=12)
    series[[3, 4, 9]] = np.nan
    seen = np.isfinite(series)
    differences = np.diff(np.eye(12), 2, axis=0)
    smooth = np.linalg.solve(np.diag(seen) + 5 * differences.T @ differences, np.nan_to_num(series))

    filled = whittaker(series[:, None, None], 8.0 * np.arange(12), stiffness=5)
    np.testing.assert_allclose(filled.ravel(), np.where(seen, series, smooth), atol=1e-6)
