import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from dgmrf.uncertainty.tails import latent_quantile
from dgmrf.uncertainty.warp import Warp

WARPS = st.builds(
    Warp, st.floats(-0.5, 1), st.sampled_from([-0.5, 12.0]), st.floats(1, 9), st.just(0.0), st.just(10.0)
)


@given(WARPS)
def test_a_warp_is_monotone_and_invertible_and_has_its_slope(warp):
    y = np.linspace(-20, 30, 101) + 0.01
    assert (np.diff(warp.bend(y)) > 0).all()
    assert_allclose(warp.inverse(warp.bend(y)), y, atol=1e-7)
    assert_allclose((warp.bend(y + 1e-6) - warp.bend(y - 1e-6)) / 2e-6, warp.slope(y), rtol=1e-4)


def test_the_log_warp_has_the_lognormal_moments_and_quantiles():
    warp, law = Warp(0, 0, 1, 1e-9, 1e9), stats.lognorm(0.5, scale=np.exp(0.3))
    mean, sd = np.array([1.3]), np.array([0.5])  # h(y) = 1 + log y
    assert_allclose(np.ravel(warp.moments(mean, sd)), [law.mean(), law.std()], rtol=2e-3)
    assert_allclose(warp.inverse(latent_quantile(mean, sd, 0.9, tails=0)), law.ppf(0.9))


def test_censored_moments_match_monte_carlo():
    warp = Warp(0.5, -0.1, 2, 0, 8, floor=0)
    values = warp.inverse(np.random.default_rng(0).normal(-1, 3, 400_000))
    assert_allclose(
        np.ravel(warp.moments(np.array([-1.0]), np.array([3.0]))), [values.mean(), values.std()], 0.02
    )
