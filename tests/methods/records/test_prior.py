import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft

from dgmrf.methods.records.bands import band_starts, bins_of_bands, line_frequencies, padded_length
from dgmrf.methods.records.covariances import band_covariances
from dgmrf.methods.records.prior import Filter, GapPosterior, Spectrum

CHANNELS, LENGTH = 3, 20


@pytest.fixture
def G():
    real, imaginary = np.random.default_rng(0).normal(size=(2, 3, CHANNELS, 8))
    roots = (real + 1j * imaginary) * np.array([3, 1, 0.3])[:, None, None]
    covariances = roots @ roots.conj().transpose(0, 2, 1) / 16
    return Filter(
        Spectrum(np.array([0, 0.12, 0.25]), covariances, np.array([0, 0.2]), np.array([1, 0.1])), LENGTH
    )


def dense(G):
    units = np.eye(CHANNELS * LENGTH).reshape(-1, CHANNELS, LENGTH)
    return np.array([G.apply(unit).ravel() for unit in units]).T


def test_the_adjoint_and_the_inverse_match_the_matrix(G):
    z = np.random.default_rng(1).normal(size=(2, CHANNELS, LENGTH))
    assert_allclose(G.adjoint(z).ravel(), z.ravel() @ dense(G), atol=1e-10)
    x = z[0]
    assert_allclose(G.coloured(G.apply(x))[:, 1:-1], fft.rfft(x)[:, 1:-1], atol=1e-9)


@pytest.mark.parametrize("noise", [None, 0.4])
def test_the_posterior_matches_dense_algebra(G, noise):
    rng = np.random.default_rng(2)
    weights = rng.uniform(0.3, 3, (2, CHANNELS, LENGTH)).astype("f4")
    gaps = rng.random((CHANNELS, LENGTH)) < 0.4
    x = (rng.normal(size=gaps.shape) * ~gaps).astype("f4")
    precision = dense(G).T * weights.ravel() @ dense(G) + np.diag(~gaps.ravel() / (noise or 1e-5) ** 2)
    covariance = np.linalg.inv(precision)

    posterior = GapPosterior(G, weights, x, gaps, noise and np.full(x.shape, noise, "f4"))
    mean = posterior.solve(x, 1e-4, 500).require().x
    assert_allclose(mean.ravel(), covariance @ x.ravel() / (noise or 1e-5) ** 2, atol=2e-3)
    draws = np.array([posterior.solve(x, 1e-2, 500, (index,)).x for index in range(150)])
    ratios = (draws - mean).std(axis=0)[gaps] / np.sqrt(covariance.diagonal())[gaps.ravel()]
    assert_allclose(ratios, 1, atol=0.2)


def test_few_frequencies_lean_on_the_patterns_and_many_do_not():
    rng = np.random.default_rng(0)
    common = 0.2 * np.eye(20) + 0.8
    free = np.cov(rng.normal(size=(20, 30)))
    bands = [
        np.linalg.cholesky(common) @ rng.normal(size=(20, 12)),
        np.linalg.cholesky(free) @ rng.normal(size=(20, 20_000)),
    ]
    of_few, of_many = band_covariances(bands, np.ones((1, 20, 20)))
    assert np.abs(of_many - free).max() < 0.05
    assert np.linalg.cond(np.linalg.solve(common, of_few)) < 5  # the sample's own is singular


@given(st.integers(8, 40_000), st.sampled_from([None, 1 / 288, 1 / 24, 0.3, 1.0, 7.0, 30.436875]))
def test_the_bands_cover_every_frequency_once_beyond_a_gap(steps, step):
    length = padded_length(steps, step)
    bands = bins_of_bands(band_starts(steps, step), length)
    assert steps < length < 2 * steps + 16
    assert [bin for band in bands for bin in range(band.start, band.stop)] == list(range(length // 2 + 1))
    assert line_frequencies(steps, step).max() <= 0.5
