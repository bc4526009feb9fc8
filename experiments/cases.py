"""The benchmark cases: real fields, with cells hidden whose values are known.

All but the terrain cases read the folder named by DGMRF_DATA; docs/benchmarks.md lists its files.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import rasterio

from dgmrf.datasets.demo import cloudy_terrain
from dgmrf.datasets.heaton import load_heaton
from dgmrf.datasets.location import data_folder
from dgmrf.errors import InputError
from dgmrf.masks import clouds


@dataclass(frozen=True)
class Problem:
    """One grid or stack to fill. It is scored where `data` is missing and `truth` is known."""

    data: np.ndarray
    truth: np.ndarray
    domain: np.ndarray | None = None
    smoothness: float = 0.5  # of the Matérn covariance that GPBoost is given

    @property
    def scored(self) -> np.ndarray:
        return np.isnan(self.data) & np.isfinite(self.truth)


def _path(name: str) -> Path:
    folder = data_folder()
    if folder is None or not (folder / name).exists():
        raise InputError(f"This case needs {name} in the folder named by DGMRF_DATA.")
    return folder / name


def _raster(name: str, band: int | None = 1) -> np.ndarray:
    with rasterio.open(_path(f"rasters/{name}")) as source:
        return source.read(band, masked=True).astype(float).filled(np.nan)


def _variable(name: str, variable: str) -> np.ndarray:
    with netCDF4.Dataset(_path(f"rasters/{name}")) as source:
        return np.ma.filled(source[variable][:].astype(float), np.nan).squeeze()


def _terrain() -> np.ndarray:
    return cloudy_terrain()[1]


def _air() -> np.ndarray:
    return _variable("tmmx_20190121.nc", "air_temperature")


def _hiding(truth: np.ndarray, hidden: np.ndarray, smoothness: float = 0.5) -> list[Problem]:
    return [Problem(np.where(hidden, np.nan, truth), truth, smoothness=smoothness)]


def _under_satellite_clouds(truth: np.ndarray, smoothness: float = 0.5) -> list[Problem]:
    cloud = np.isnan(load_heaton("satellite")[0])
    return _hiding(truth, cloud[: truth.shape[0], : truth.shape[1]], smoothness)


def _under_clouds(truth: np.ndarray, seed: int, smoothness: float = 0.5) -> list[Problem]:
    return _hiding(truth, clouds(truth.shape[-2:], 0.3, np.random.default_rng(seed)), smoothness)


def _stripes() -> list[Problem]:
    """Slanted wedges, like those of Landsat 7's failed scan-line corrector."""
    truth = _raster("L7_ETMs.tif", 5)[:256, :256]
    rows, columns = np.indices(truth.shape)
    return _hiding(truth, (rows + 0.15 * columns) % 32 < 2 + 10 * columns / truth.shape[1])


def _hole() -> list[Problem]:
    truth = _terrain()[40:296, 70:326]
    rows, columns = np.indices(truth.shape)
    return _hiding(truth, np.hypot(rows - 128, columns - 128) < 55, 1.5)


def _sparse() -> list[Problem]:
    truth = _air()[100:400, 700:1000]
    return _hiding(truth, np.random.default_rng(1).random(truth.shape) < 0.9)


def _noisy() -> list[Problem]:
    clean = _terrain()[:256, :256]
    return _under_clouds(clean + np.random.default_rng(2).normal(0, 0.2 * clean.std(), clean.shape), 3, 1.5)


def _madrid() -> list[Problem]:
    def load(path: Path) -> np.ndarray:
        values = np.load(path).astype(float)
        return np.where(values < 0, np.nan, values)

    folder = _path("madrid")
    others = np.stack([load(path) for path in sorted(folder.glob("training_sample/*.npy"))])
    truth = np.concatenate([load(next(folder.glob("actual_matrix/*.npy")))[None], others])
    patterns = sorted(folder.glob("inputs/*.npy"), key=lambda path: int(path.stem.split("_")[1]))
    return [Problem(np.concatenate([load(path)[None], others]), truth) for path in patterns]


def _sea() -> list[Problem]:
    """Ten days of the Alboran Sea. Every third day also gets the clouds of the day five away."""
    truth, sea = (_variable("alboranSST_small.nc", name) for name in ("SST", "mask"))
    truth = np.where(sea == 1, truth, np.nan)
    hidden = np.roll(np.isnan(truth), 5, axis=0) & (np.arange(len(truth)) % 3 == 0)[:, None, None]
    return [Problem(np.where(hidden, np.nan, truth), truth, domain=sea == 1)]


def _bands() -> list[Problem]:
    """Six Landsat bands, each under clouds of its own."""
    truth = _raster("L7_ETMs.tif", None)[:, :160, :160]
    rng = np.random.default_rng(4)
    return _hiding(truth, np.stack([clouds(truth.shape[1:], 0.25, rng) for _ in truth]))


CASES: dict[str, Callable[[], list[Problem]]] = {
    "satellite": lambda: [Problem(*load_heaton("satellite"))],
    "simulated": lambda: [Problem(*load_heaton("simulated"))],
    "landsat": lambda: _under_satellite_clouds(_raster("L7_ETMs.tif", 4)[:300]),
    "aster": lambda: _under_satellite_clouds(_raster("AST_L1A_00303182012144228_Z.tif")[:300, :500], 1.5),
    "air": lambda: _under_satellite_clouds(_air()[60:360, 200:700]),
    "stripes": _stripes,
    "hole": _hole,
    "sparse": _sparse,
    "noisy": _noisy,
    "madrid": _madrid,
    "sea": _sea,
    "bands": _bands,
}
