import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft

from dgmrf.methods.matern.field import Matern


@pytest.mark.parametrize("smoothness", [0.2, 0.5, 2])
def test_the_spectrum_is_that_of_the_covariance(smoothness):
    field, lags = Matern(2, 30, smoothness, 0, 0.2, -0.1), np.array([[0, 0], [1, 0], [0, 1], [3, 5], [-3, 5]])
    found = fft.ifft2(field.spectrum((120, 150), 2.0)).real[lags[:, 1], lags[:, 0]]
    assert_allclose(found, field.covariance(np.linalg.norm(2.0 * lags @ field.metric, axis=1)), atol=0.02)
