import numpy as np
import pytest
from scipy import ndimage

from dgmrf.filling.tiling import partition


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
