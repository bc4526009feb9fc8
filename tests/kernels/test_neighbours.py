import numpy as np

from dgmrf.kernels.neighbours import LOG_RANGE, TABLE_SIZE, krige


def test_weights_and_variance_match_a_dense_solve():
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(5, 7, 2))
    noise = rng.uniform(0.01, 0.1, (5, 7))
    distances = np.exp(np.linspace(*LOG_RANGE, TABLE_SIZE))
    kriging = krige(offsets, noise, table=np.exp(-distances))

    for site, places in enumerate(offsets):
        among_neighbours = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1))
        with_site = np.exp(-np.linalg.norm(places, axis=-1))
        weights = np.linalg.solve(among_neighbours + np.diag(noise[site]), with_site)
        np.testing.assert_allclose(kriging.weights[site], weights, atol=1e-4)
        np.testing.assert_allclose(kriging.variance[site], 1 - weights @ with_site, atol=1e-4)
