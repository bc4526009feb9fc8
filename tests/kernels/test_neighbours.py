import numpy as np

from dgmrf.kernels.neighbours import as_table, covariances, krige, tabulated_distances


def test_weights_and_variance_match_a_dense_solve():
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(5, 7, 3))
    noise = rng.uniform(0.01, 0.1, (5, 7))
    kriging = krige(offsets, noise, as_table(np.exp(-tabulated_distances())))

    for site, places in enumerate(offsets):
        among_neighbours = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1))
        with_site = np.exp(-np.linalg.norm(places, axis=-1))
        weights = np.linalg.solve(among_neighbours + np.diag(noise[site]), with_site)
        np.testing.assert_allclose(kriging.weights[site], weights, atol=1e-4)
        np.testing.assert_allclose(kriging.variance[site], 1 - weights @ with_site, atol=1e-4)


def test_the_table_gives_a_smooth_covariance_to_seven_digits():
    first, second = np.random.default_rng(0).normal(size=(2, 40, 4)) / 2
    found = covariances(first, second[:30], as_table(np.exp(-(tabulated_distances() ** 2))))
    np.testing.assert_allclose(found, np.exp(-np.square(first[:, None] - second[:30]).sum(-1)), atol=1e-7)
