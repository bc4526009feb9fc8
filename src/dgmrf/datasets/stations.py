"""The benchmark cases of stations over time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgmrf.core.data import PLAIN_COVARIATE, Covariate, Points, Records
from dgmrf.datasets.cases import data_path
from dgmrf.datasets.dataset import Dataset
from dgmrf.errors import InputError
from dgmrf.labels.places import WGS84_CODE, LocalPlane, parsed_crs

_SCORED_MONTHS = (3, 6, 9, 12)
_FOLDS = range(1, 11)


def beijing() -> Dataset:
    """Read a year of hourly PM2.5 at 36 stations (Yi et al., 2016).

    The test values are those of four months that only the fuller file has.
    """
    given, truth = (
        pd.read_csv(data_path(f"stations/pm25_{name}.txt"), index_col=0, parse_dates=True)
        for name in ("missing", "ground")
    )
    stations = pd.read_csv(data_path("stations/pm25_latlng.txt"))
    x, y = stations.longitude.to_numpy(), stations.latitude.to_numpy()
    is_scored = given.isna().to_numpy() & given.index.month.isin(_SCORED_MONTHS)[:, None]
    values = np.where(is_scored, truth, given)[None]
    places = LocalPlane.about(x, y, parsed_crs(WGS84_CODE)).places(x, y)
    records = Records(
        values=values, domain=np.ones(values.shape, bool), names=tuple(given), step=1 / 24, places=places
    )
    return Dataset.hiding(records, is_scored[None])


def croatia(fold: int = 1) -> Dataset:
    """Read a year of daily temperatures at 157 stations, and hide one of ten folds (Sekulić et al., 2020)."""
    stations = pd.read_csv(data_path("stations/croatia_stations.csv"))
    table = pd.read_csv(data_path("stations/croatia.csv")).dropna().merge(stations, on="station")
    return _without_a_fold(table, "temperature", ["elevation", "sea_km", "lst"], fold)


def germany(fold: int = 1) -> Dataset:
    """Read a year of daily PM10 at rural stations (AirBase), and hide every tenth station by name."""
    table = pd.read_csv(data_path("stations/germany.csv"))
    rank, _ = pd.factorize(table.station, sort=True)
    return _without_a_fold(table.assign(fold=rank % len(_FOLDS) + 1), "pm10", ["altitude"], fold)


def _without_a_fold(table: pd.DataFrame, name: str, covariates: list[str], fold: int) -> Dataset:
    if fold not in _FOLDS:
        raise InputError(f"data.fold must be from {_FOLDS[0]} to {_FOLDS[-1]}, not {fold}.")
    named = [Covariate(f"{PLAIN_COVARIATE} {each}", table[each].to_numpy(float)) for each in covariates]
    points = Points.of(table[name].to_numpy(float), table[["x", "y"]].to_numpy(float), named)
    days = table.date.to_numpy().astype("datetime64[D]").astype(float)
    return Dataset.hiding(replace(points, days=days), (table.fold == fold).to_numpy())
