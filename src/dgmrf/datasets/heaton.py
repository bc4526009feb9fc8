"""The two data sets of the competition of Heaton et al. (2019).

"satellite" is a day of MODIS land surface temperatures, and "simulated" a Gaussian field on the same grid.
Both are hidden under the clouds of another day.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pooch
import rdata

from dgmrf.datasets.dataset import Dataset
from dgmrf.errors import InputError

# The competition's own repository, at a fixed commit so that the checksums hold.
COMMIT = "32a64d27fad5b3acf95c73b8ca9d9cc035219769"
BASE_URL = f"https://raw.githubusercontent.com/finnlindgren/heatoncomparison/{COMMIT}/Data/"
FILES = {"satellite": "AllSatelliteTemps.RData", "simulated": "AllSimulatedTemps.RData"}
SHA256 = {
    "satellite": "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5",
    "simulated": "990d79a0b2fff68dc303c624f4eb220839eccb3091e3b4d25bc2783134c8fc92",
}
SHAPE = (300, 500)  # rows and columns; the files list the cells row by row


class Temperatures(NamedTuple):
    """Two 300×500 grids with north up, and NaN where a value is unknown."""

    observed: np.ndarray
    truth: np.ndarray


def data_folder() -> Path | None:
    """Return the folder that `DGMRF_DATA` names, which is tried before any download."""
    folder = os.environ.get("DGMRF_DATA")
    return Path(folder).expanduser() if folder else None


def heaton(name: str) -> Dataset:
    """Return "satellite" or "simulated", with the competition's split into training and test cells."""
    temperatures = load_heaton(name)
    return Dataset(temperatures.observed, temperatures.truth)


def load_heaton(name: str) -> Temperatures:
    """Read "satellite" or "simulated" from the data folder, or else from a download that is then cached."""
    if name not in FILES:
        raise InputError(f"There is no Heaton data set {name!r}; choose from {', '.join(FILES)}.")
    path = _local_copy(name) or _download(name)
    if pooch.file_hash(str(path)) != SHA256[name]:
        raise InputError(f"{path} is not the competition's file; replace it with {BASE_URL}{FILES[name]}")
    return _read_temperatures(path)


def _local_copy(name: str) -> Path | None:
    folder = data_folder()
    if folder is None:
        return None
    path = folder / "heaton" / FILES[name]
    return path if path.is_file() else None


def _download(name: str) -> Path:
    file = FILES[name]
    url = BASE_URL + file
    try:
        return Path(pooch.retrieve(url, SHA256[name], fname=file, path=pooch.os_cache("dgmrf")))
    except (OSError, ValueError) as error:  # pooch reports a wrong checksum as a ValueError
        cause = "it failed its checksum" if "hash" in str(error) else type(error).__name__
        folder = data_folder()
        target = folder / "heaton" / file if folder else f"FOLDER/heaton/{file}, and set DGMRF_DATA=FOLDER"
        raise InputError(f"Could not download {url} ({cause}). Save it as {target}") from error


def _read_temperatures(path: Path) -> Temperatures:
    """Read the one table in an R data file."""
    # R's NA is a signalling NaN, which makes NumPy warn wherever it is touched, so it is made a quiet one.
    with np.errstate(invalid="ignore"):
        (table,) = rdata.read_rda(path).values()
        columns = table[["MaskTemp", "TrueTemp"]].to_numpy(dtype=float, na_value=np.nan)
        columns = np.where(np.isnan(columns), np.nan, columns)
    observed, truth = np.ascontiguousarray(columns.T).reshape(2, *SHAPE)
    return Temperatures(observed, truth)
