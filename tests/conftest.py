import gc
import os
from dataclasses import replace
from pathlib import Path

# The suite runs one process a core, so each keeps to one thread; tests of threading ask for more.
os.environ.setdefault("OMP_NUM_THREADS", "1")
if os.environ.get("DGMRF_DATA"):  # many tests change folder
    os.environ["DGMRF_DATA"] = str(Path(os.environ["DGMRF_DATA"]).expanduser().resolve())

import numpy as np
import pytest
from hypothesis import settings
from scipy import fft, ndimage

from dgmrf.core.data import Noise, Raster
from dgmrf.core.gap_shapes import clouds
from dgmrf.core.settings import no_progress
from dgmrf.pipeline.options import check_options
from dgmrf.pipeline.plan import make_plan
from dgmrf.pipeline.run import run
from dgmrf.pipeline.tiling import partition
from dgmrf.pipeline.tiling.runner import Runner

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector from walking through all of the imported libraries again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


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
def terrain():
    """A seeded field that is rough at every scale."""

    def terrain(rows=24, columns=30, seed=0):
        noise = np.random.default_rng(seed).normal(size=(4, rows, columns))
        octaves = [
            ndimage.gaussian_filter(plane, s, mode="wrap") * s**1.7
            for plane, s in zip(noise, (1, 3, 9, 27), strict=True)
        ]
        return 10 + sum(octaves)

    return terrain


@pytest.fixture
def holed(terrain):
    data = terrain()
    data[8:13, 10:17] = np.nan
    return data


@pytest.fixture
def small_tiles(monkeypatch):
    """Every length shrunk, so that a grid of a hundred cells a side is a large raster."""
    sizes = {"TILE": 64, "HALO": 40, "FEATHER": 8, "WINDOW": 64, "NEAR": 12, "FAR": 32, "WHOLE_GRID": 5000}
    for name, size in sizes.items():
        monkeypatch.setattr(partition, name, size)


@pytest.fixture
def fill():
    """Run the pipeline on one plain grid or a stack, at the lowest effort, and return its `Forecast`."""

    def fill(values, domain=True, *, covariates=(), noise=None, progress=no_progress, **keywords):
        values = values.reshape(-1, *values.shape[-2:])
        layout = {name: keywords.pop(name) for name in ("times", "bands", "wrap") if name in keywords}
        raster = replace(
            Raster.of(values, covariates),
            domain=np.broadcast_to(domain, values.shape),
            noise=None if noise is None else Noise(noise),
            **layout,
        )
        options = check_options(**{"effort": "fast", **keywords})
        return run(raster, make_plan(raster, options), Runner(progress))

    return fill


@pytest.fixture(scope="module")
def cluster():
    """A Dask scheduler and one worker, in this process."""
    import distributed

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **loopback) as cluster:
        yield cluster
