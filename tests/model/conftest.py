from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft

from dgmrf.core.gap_shapes import clouds
from dgmrf.filling.options import check_options
from dgmrf.filling.reports import report_of
from dgmrf.filling.routes import fill_any
from dgmrf.filling.tiling.runner import Runner
from dgmrf.observations.scene import Scene


@pytest.fixture
def field():
    """A periodic Gaussian field with the spectrum of an exponential covariance, and unit variance."""

    def make(shape=(64, 80), seed=0):
        frequency = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
        noise = fft.rfft2(np.random.default_rng(seed).standard_normal(shape))
        values = fft.irfft2(noise * (frequency**2 + 1e-4) ** -0.75, shape)
        return (values - values.mean()) / values.std()

    return make


@pytest.fixture
def cloudy():
    return lambda truth, seed=0, share=0.3: np.where(
        clouds(truth.shape, share, np.random.default_rng(100 + seed)), np.nan, truth
    )


@pytest.fixture
def fill():
    """Fill one grid or a stack. Keywords go to the scene or to the options, whichever has them."""

    def run(values, domain=True, progress=None, **keywords):
        values = values.reshape(-1, *values.shape[-2:])
        scene = {
            name: keywords.pop(name) for name in Scene.__annotations__ if name in keywords and name != "noise"
        }
        options = check_options(**{"effort": "fast", **keywords})
        runner = Runner(progress or (lambda share: None))
        forecast = fill_any(Scene(values, np.broadcast_to(domain, values.shape), **scene), options, runner)
        layers, (model, accounts, _) = forecast.layers(), forecast.summary
        return SimpleNamespace(
            mean=layers[0], sd=layers[1], samples=layers[2:], model=model, report=report_of(accounts)
        )

    return run
