"""The benchmark cases on grids: real fields with known cells hidden.

Each case is a function, which the config `data=<its name>` calls. Its windows, shares and seeds were set by
judgement, but they define it: the tables in docs/benchmarks.md hold only for these.
"""

from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data

from dgmrf.core import gap_shapes
from dgmrf.datasets.dataset import Dataset
from dgmrf.datasets.heaton import data_folder, load_heaton
from dgmrf.errors import InputError
from dgmrf.io import read_field
from dgmrf.labels.axes import slice_times

# The files that several cases read, within the data folder.
_LANDSAT = "rasters/L7_ETMs.tif"
_AIR = "rasters/tmmx_20190121.nc"
_SEA = "rasters/alboranSST_small.nc"
_STORM = "series/test_stageiv_xyt.nc"

_CLOUD_SHARE = 0.3  # of a grid under generated clouds; the satellite data's real ones cover as much


def data_path(name: str) -> Path:
    """Return the path of a file in the data folder, or raise an InputError that says where to get it."""
    folder = data_folder()
    if folder is None or not (folder / name).exists():
        raise InputError(
            f"This data set needs {name} in the folder named by DGMRF_DATA; see docs/benchmarks.md."
        )
    return folder / name


# One grid


def terrain() -> Dataset:
    """The elevations in matplotlib's sample data, which need no download, under generated clouds."""
    return _under_generated_clouds(_elevations(), seed=0)


def landsat() -> Dataset:
    """The near infrared band of a Landsat 7 scene, under real clouds."""
    return _under_satellite_clouds(_read(_LANDSAT, band=4)[:300])


def aster() -> Dataset:
    """Elevations from ASTER, under real clouds."""
    return _under_satellite_clouds(_read("rasters/AST_L1A_00303182012144228_Z.tif")[:300, :500])


def air() -> Dataset:
    """A day's highest air temperatures, under real clouds."""
    return _under_satellite_clouds(_read(_AIR, "air_temperature")[60:360, 200:700])


def stripes() -> Dataset:
    """A Landsat band under slanted wedges, like those of Landsat 7's failed scan-line corrector."""
    side = 256
    rows, columns = np.indices((side, side))
    row_within_scan = (rows + 0.15 * columns) % 32  # a slanted scan starts every 32 rows
    wedge_height = 2 + 10 * columns / side  # from 2 cells on the left to 12 on the right
    return _hiding(_read(_LANDSAT, band=5)[:side, :side], row_within_scan < wedge_height)


def hole() -> Dataset:
    """A part of the terrain, with one wide disc hidden in its middle."""
    truth = _elevations()[40:296, 70:326]
    return _hiding(truth, gap_shapes.disc(truth.shape, centre=(128, 128), radius=55))


def sparse() -> Dataset:
    """Air temperatures, with nine cells in ten hidden at random."""
    truth = _read(_AIR, "air_temperature")[100:400, 700:1000]
    return _hiding(truth, gap_shapes.sparse(truth.shape, 0.9, np.random.default_rng(1)))


def noisy() -> Dataset:
    """A part of the terrain plus white noise of a fifth of its sd, under generated clouds."""
    clean = _elevations()[:256, :256]
    noise = np.random.default_rng(2).normal(0, 0.2 * clean.std(), clean.shape)
    return _under_generated_clouds(clean + noise, seed=3)


def chlorophyll() -> Dataset:
    """Chlorophyll in the sea, which has a long upper tail and a coast, under generated clouds."""
    truth = np.load(data_path("rasters/chlorophyll.npy")).astype(float)
    return _under_generated_clouds(truth, seed=1)


def rain() -> Dataset:
    """One hour of the storm, which has a long upper tail and a pile at zero, under generated clouds."""
    return _under_generated_clouds(_read(_STORM)[11], seed=1)


# Several bands or dates


def bands() -> Dataset:
    """Six Landsat bands, each under generated clouds of its own."""
    truth = _read(_LANDSAT)[:, :160, :160]
    return _hiding(truth, _clouds_for_each_slice(truth, share=0.25, seed=4))


def madrid(pattern: int = 0) -> Dataset:
    """Land surface temperatures on 28 dates. The first is under one of eight patterns of cloud.

    The patterns are numbered from the thinnest to the thickest.
    """
    folder = data_path("madrid")
    clouded_files = sorted(folder.glob("inputs/*.npy"), key=_percent_clouded)
    true_files = [*folder.glob("actual_matrix/*.npy"), *sorted(folder.glob("training_sample/*.npy"))]

    truth = np.array([_read_madrid(file) for file in true_files])
    observed = truth.copy()
    observed[0] = _read_madrid(clouded_files[pattern])
    days = [datetime.strptime(file.name[:8], "%Y%m%d").toordinal() for file in true_files]
    return Dataset(observed, truth).within(times=np.array(days, float))


def sea() -> Dataset:
    """Ten days of the Alboran Sea's temperature. Every third also gets the clouds of the day five away."""
    temperatures = read_field(data_path(_SEA), "SST")
    water = _read(_SEA, "mask") == 1
    truth = np.where(water, np.asarray(temperatures, float), np.nan)
    hidden = np.zeros(truth.shape, bool)
    hidden[::3] = np.roll(np.isnan(truth), 5, axis=0)[::3]
    domain = np.broadcast_to(water, truth.shape)
    return _hiding(truth, hidden).within(domain=domain, times=slice_times(temperatures))


def era5() -> Dataset:
    """Four days of an hourly field from ERA5, with half of each hour hidden."""
    return _half_hidden(read_field(data_path("series/era5_hourly.nc"))[:96])


def ndvi() -> Dataset:
    """Sentinel-2's vegetation index, without its real clouds, and with half of each date hidden."""
    path = data_path("series/sentinel2_ndvi.nc")
    clear = read_field(path, "cloud").values == 0
    index = read_field(path, "ndvi")
    dataset = _half_hidden(index.where(clear))
    dataset.clouds = np.where(clear, np.nan, index)
    return dataset


def storm() -> Dataset:
    """The hourly rain of a storm, with half of each hour hidden."""
    return _half_hidden(read_field(data_path(_STORM)))


# Reading the fields


def _read(name: str, var: str | None = None, band: int | None = None) -> np.ndarray:
    """Read a file in the data folder as plain floats, without any axis of length one."""
    return np.asarray(read_field(data_path(name), var, band), float).squeeze()


def _elevations() -> np.ndarray:
    with np.load(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as sample:
        return sample["elevation"].astype(float)


def _read_madrid(file: Path) -> np.ndarray:
    """Read one date, in which negative numbers mark the gaps."""
    values = np.load(file).astype(float)
    return np.where(values < 0, np.nan, values)


def _percent_clouded(file: Path) -> int:
    """Read the 17 in a name such as 20190903T000000_17_percent.npy."""
    return int(file.stem.split("_")[1])


# Hiding cells


def _hiding(truth: np.ndarray, hidden: np.ndarray) -> Dataset:
    return Dataset(np.where(hidden, np.nan, truth), truth)


def _under_satellite_clouds(truth: np.ndarray) -> Dataset:
    """Hide a grid of at most 300×500 under the real clouds of Heaton's satellite data."""
    clouds = np.isnan(load_heaton("satellite").observed)
    rows, columns = truth.shape
    return _hiding(truth, clouds[:rows, :columns])


def _under_generated_clouds(truth: np.ndarray, seed: int) -> Dataset:
    return _hiding(truth, gap_shapes.clouds(truth.shape, _CLOUD_SHARE, np.random.default_rng(seed)))


def _clouds_for_each_slice(truth: np.ndarray, share: float, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return np.stack([gap_shapes.clouds(plane.shape, share, rng) for plane in truth])


def _half_hidden(series: xr.DataArray) -> Dataset:
    """Hide half of each date of a series under generated clouds."""
    truth = np.asarray(series, float)
    hidden = _clouds_for_each_slice(truth, share=0.5, seed=0)
    return _hiding(truth, hidden).within(times=slice_times(series))
