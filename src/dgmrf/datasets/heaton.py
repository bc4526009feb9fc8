"""The two data sets of the competition of Heaton et al. (2019)."""

import os
import warnings
from pathlib import Path

import numpy as np
import pooch
import rdata

from dgmrf.datasets.dataset import Dataset
from dgmrf.errors import InputError

COMMIT = "32a64d27fad5b3acf95c73b8ca9d9cc035219769"
BASE_URL = f"https://raw.githubusercontent.com/finnlindgren/heatoncomparison/{COMMIT}/Data/"
FILES = {"satellite": "AllSatelliteTemps.RData", "simulated": "AllSimulatedTemps.RData"}
SHA256 = {
    "satellite": "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5",
    "simulated": "990d79a0b2fff68dc303c624f4eb220839eccb3091e3b4d25bc2783134c8fc92",
}
SHAPE = (300, 500)


def data_folder() -> Path | None:
    """The folder that `DGMRF_DATA` names, which is tried before any download."""
    folder = os.environ.get("DGMRF_DATA")
    return Path(folder).expanduser() if folder else None


def load_heaton(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The observed and the true temperatures of "satellite" or "simulated": 300×500, north up, NaN gaps."""
    if name not in FILES:
        raise InputError(f"There is no Heaton data set {name!r}; choose from {', '.join(FILES)}.")
    path = _find(name)
    if pooch.file_hash(str(path)) != SHA256[name]:
        raise InputError(f"{path} is not the competition's file; replace it with {BASE_URL}{FILES[name]}")
    # R's NA is a signalling NaN, which makes NumPy warn wherever it is touched.
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore")
        (table,) = rdata.read_rda(path).values()
        columns = table[["MaskTemp", "TrueTemp"]].to_numpy(dtype=float, na_value=np.nan)
        observed, truth = np.where(np.isnan(columns), np.nan, columns).T.reshape(2, *SHAPE)
    return np.ascontiguousarray(observed), np.ascontiguousarray(truth)


def heaton(name: str) -> Dataset:
    """The competition's split into training and test cells."""
    return Dataset(*load_heaton(name))


def _find(name: str) -> Path:
    file, folder = FILES[name], data_folder()
    if folder is not None and (folder / "heaton" / file).is_file():
        return folder / "heaton" / file
    try:
        return Path(pooch.retrieve(BASE_URL + file, SHA256[name], fname=file, path=pooch.os_cache("dgmrf")))
    except (OSError, ValueError) as error:  # pooch reports a wrong checksum as a ValueError
        cause = "it failed its checksum" if "hash" in str(error) else type(error).__name__
        target = folder / "heaton" / file if folder else f"FOLDER/heaton/{file}, and set DGMRF_DATA=FOLDER"
        raise InputError(f"Could not download {BASE_URL}{file} ({cause}). Save it as {target}") from error
