"""The benchmark cases: real fields with known cells hidden. docs/benchmarks.md lists them."""

from datetime import datetime
from pathlib import Path

import numpy as np
from matplotlib.cbook import get_sample_data

from dgmrf.core import gap_shapes as gaps
from dgmrf.datasets.dataset import Dataset
from dgmrf.datasets.heaton import data_folder, load_heaton
from dgmrf.errors import InputError
from dgmrf.io import read_field
from dgmrf.labels.axes import slice_times

LANDSAT, AIR, SEA = "L7_ETMs.tif", "tmmx_20190121.nc", "alboranSST_small.nc"
STORM = "test_stageiv_xyt.nc"


def data_path(name: str) -> Path:
    folder = data_folder()
    if folder is None or not (folder / name).exists():
        raise InputError(
            f"This data set needs {name} in the folder named by DGMRF_DATA; see docs/benchmarks.md."
        )
    return folder / name


def _read(name: str, var: str | None = None, band: int | None = None) -> np.ndarray:
    return np.asarray(read_field(data_path(f"rasters/{name}"), var, band), float).squeeze()


def _hiding(truth: np.ndarray, hidden: np.ndarray) -> Dataset:
    return Dataset(np.where(hidden, np.nan, truth), truth)


def _under_satellite_clouds(truth: np.ndarray) -> Dataset:
    return _hiding(truth, np.isnan(load_heaton("satellite")[0])[: truth.shape[0], : truth.shape[1]])


def terrain() -> Dataset:
    """The elevations in matplotlib's sample data, which need no download, under generated clouds."""
    with np.load(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as sample:
        truth = sample["elevation"].astype(float)
    return _hiding(truth, gaps.clouds(truth.shape, 0.3, np.random.default_rng(0)))


def landsat() -> Dataset:
    return _under_satellite_clouds(_read(LANDSAT, band=4)[:300])


def aster() -> Dataset:
    return _under_satellite_clouds(_read("AST_L1A_00303182012144228_Z.tif")[:300, :500])


def air() -> Dataset:
    return _under_satellite_clouds(_read(AIR, "air_temperature")[60:360, 200:700])


def stripes() -> Dataset:
    """Slanted wedges, like those of Landsat 7's failed scan-line corrector."""
    rows, columns = np.indices((256, 256))
    return _hiding(_read(LANDSAT, band=5)[:256, :256], (rows + 0.15 * columns) % 32 < 2 + 10 * columns / 256)


def hole() -> Dataset:
    return _hiding(terrain().truth[0, 40:296, 70:326], gaps.disc((256, 256), (128, 128), 55))


def sparse() -> Dataset:
    truth = _read(AIR, "air_temperature")[100:400, 700:1000]
    return _hiding(truth, gaps.sparse(truth.shape, 0.9, np.random.default_rng(1)))


def noisy() -> Dataset:
    clean = terrain().truth[0, :256, :256]
    truth = clean + np.random.default_rng(2).normal(0, 0.2 * clean.std(), clean.shape)
    return _hiding(truth, gaps.clouds(truth.shape, 0.3, np.random.default_rng(3)))


def madrid(pattern: int = 0) -> Dataset:
    """One date under one of eight patterns, from the thinnest to the thickest, and 27 other dates."""
    folder = data_path("madrid")
    patterns = sorted(folder.glob("inputs/*.npy"), key=lambda path: int(path.stem.split("_")[1]))
    files = [
        patterns[pattern],
        *folder.glob("actual_matrix/*.npy"),
        *sorted(folder.glob("training_sample/*.npy")),
    ]
    stack = np.array([np.load(file) for file in files], float)
    stack[stack < 0] = np.nan
    days = np.array([datetime.strptime(file.name[:8], "%Y%m%d").toordinal() for file in files[1:]], float)
    return Dataset(np.delete(stack, 1, axis=0), stack[1:]).within(times=days)


def sea() -> Dataset:
    """Ten days of the Alboran Sea. Every third day also gets the clouds of the day five away."""
    water = _read(SEA, "mask") == 1
    truth = np.where(water, _read(SEA, "SST"), np.nan)
    hidden = np.roll(np.isnan(truth), 5, axis=0) & (np.arange(len(truth)) % 3 == 0)[:, None, None]
    times = slice_times(read_field(data_path(f"rasters/{SEA}"), "SST"))
    return _hiding(truth, hidden).within(domain=np.broadcast_to(water, truth.shape), times=times)


def bands() -> Dataset:
    """Six Landsat bands, each under clouds of its own."""
    truth, rng = _read(LANDSAT)[:, :160, :160], np.random.default_rng(4)
    return _hiding(truth, np.stack([gaps.clouds(truth.shape[1:], 0.25, rng) for _ in truth]))


def chlorophyll() -> Dataset:
    """A long upper tail, and a coast."""
    truth = np.load(data_path("rasters/chlorophyll.npy")).astype(float)
    return _hiding(truth, gaps.clouds(truth.shape, 0.3, np.random.default_rng(1)))


def _series(name: str, var: str | None = None, dates: int | None = None) -> Dataset:
    """Half of each date is hidden."""
    data, rng = read_field(data_path(f"series/{name}"), var)[:dates], np.random.default_rng(0)
    truth = np.asarray(data, float)
    if var == "ndvi":
        truth[read_field(data_path(f"series/{name}"), "cloud").values != 0] = np.nan
    hidden = np.stack([gaps.clouds(truth.shape[1:], 0.5, rng) for _ in truth])
    return _hiding(truth, hidden).within(times=slice_times(data))


def era5() -> Dataset:
    return _series("era5_hourly.nc", dates=96)


def ndvi() -> Dataset:
    return _series("sentinel2_ndvi.nc", "ndvi")


def storm() -> Dataset:
    return _series(STORM)


def rain() -> Dataset:
    """One hour of the storm: a long upper tail, and a pile at zero."""
    truth = np.asarray(read_field(data_path(f"series/{STORM}")), float)[11]
    return _hiding(truth, gaps.clouds(truth.shape, 0.3, np.random.default_rng(1)))
