from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine
from scipy import ndimage

from dgmrf.cli import main


@pytest.fixture
def dgmrf(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder, at the lowest effort."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        effort = ["--effort", "fast"] if words[0] in ("fill", "validate") else []
        try:
            status = main([words[0], *effort, *map(str, words[1:])])
        except SystemExit as exit:
            status = exit.code
        return SimpleNamespace(status=status, **capsys.readouterr()._asdict())

    return run


@pytest.fixture
def truth():
    return 280 + 20 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 192)), 2)


@pytest.fixture
def save(tmp_path):
    def save(name, values, west=500_000, **profile):
        bands = values.reshape(-1, *values.shape[-2:])
        count, height, width = bands.shape
        profile |= {
            "crs": "EPSG:32633",
            "transform": Affine(30, 0, west, 0, -30, 4_000_000),
            "dtype": bands.dtype,
        }
        with rasterio.open(tmp_path / name, "w", count=count, height=height, width=width, **profile) as file:
            file.write(bands)
        return values

    return save


@pytest.fixture
def load():
    def load(path):
        with rasterio.open(path) as file:
            return file.read(masked=True).astype(float).filled(np.nan).squeeze()

    return load


@pytest.fixture
def scene(truth, save):
    """A small in.tif with one hole."""
    values = truth[:24, :30].astype("f4")
    values[8:13, 10:17] = np.nan
    save("in.tif", np.nan_to_num(values, nan=-9999), nodata=-9999)
    return values
