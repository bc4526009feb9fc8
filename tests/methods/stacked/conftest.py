"""Fields for the stacked method's tests."""

import numpy as np
import pytest
from scipy import fft


@pytest.fixture
def field():
    """A periodic Gaussian field with the spectrum of an exponential covariance, and unit variance."""

    def make(shape=(64, 80), seed=0):
        frequency = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
        noise = fft.rfft2(np.random.default_rng(seed).standard_normal(shape))
        values = fft.irfft2(noise * (frequency**2 + 1e-4) ** -0.75, shape)
        return (values - values.mean()) / values.std()

    return make
