"""`--clouds`: finding the quality band, and matching it to the data's dates."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dgmrf.cli.flags import Flags
from dgmrf.cli.sources.opening import names_files, open_any, open_named
from dgmrf.errors import InputError
from dgmrf.io.field import Field, slabs
from dgmrf.io.formats import open_field
from dgmrf.io.series import dated, open_series, series_paths
from dgmrf.labels.axes import days_since, time_dim
from dgmrf.labels.clouds import quality_band_of
from dgmrf.labels.storage import Storage


class DataAndClouds(NamedTuple):
    """The opened data, and their quality band if they have one."""

    data: Field
    clouds: Field | None


def open_with_clouds(flags: Flags) -> DataAndClouds:
    """Open the data, and look for the quality band in files of its own, and then in the data's file."""

    def open_data(without: Iterable[Path] = (), skip: str | None = None) -> Field:
        return open_any(
            flags.input, flags.variable, without, band=flags.band, nodata=flags.nodata or (), skip=skip
        )

    source = flags.clouds or quality_band_of(flags.clouds_are, flags.variable)
    if not source:
        return DataAndClouds(open_data(), None)
    clouds = _in_files_of_its_own(source, flags.input)
    if clouds is not None:
        return DataAndClouds(open_data(without=clouds.sidecars if clouds.format == "series" else ()), clouds)

    # Only the opened data can tell which of a product's quality bands is theirs.
    field = open_data(skip=source)
    names = f"{field.data.name} {np.ravel(field.data.coords.get('band_name', ()))}"
    return DataAndClouds(
        field, open_any(flags.input, flags.clouds or quality_band_of(flags.clouds_are, names))
    )


def _in_files_of_its_own(source: str, data_path: Path) -> Field | None:
    """As FILES[:VAR], or beside the data if each band has a file, such as `..._QA_PIXEL.TIF`."""
    if names_files(source):
        return open_named(source)
    if source.isdigit():
        return None
    data_files = series_paths(data_path) or [data_path]
    folders = {file.parent for file in data_files}
    beside = {file for folder in folders for file in folder.glob(f"*{data_files[0].suffix}")}
    found = {file for file in beside if f"_{source}_".lower() in f"_{file.stem}_".lower()}
    if not found or found.issuperset(data_files):
        return None
    return open_series(Path(source), sorted(found), open_field)


def as_mask_of(field: Field, clouds: Field, quality: xr.DataArray) -> xr.DataArray:
    """Return a quality band on the data's dates, with its stored codes back, even that for nodata."""
    if clouds.storage.marks:
        quality = quality.fillna(clouds.storage.marks[0]).assign_attrs(quality.attrs)
    if clouds.format != "series":
        return quality
    try:
        data_times = dated(field).indexes["time"]
    except InputError:
        if quality.sizes["time"] > 1:
            raise
        return quality.isel(time=0, drop=True)  # one mask, for data with no date to match it by

    masks = [_mask_for(time, quality.indexes["time"], data_times, clouds.path) for time in data_times]
    dim = time_dim(field.data)
    if dim is None or field.data.sizes[dim] == 1:
        return quality.isel(time=masks[0], drop=True)
    return quality.isel(time=masks).assign_coords(time=data_times.values)


def _mask_for(time: pd.Timestamp, mask_times: pd.Index, data_times: pd.Index, path: Path) -> int:
    """The one mask of that day. Of several, the nearest in time, unless that lies nearer to another scene."""
    of_that_day = np.flatnonzero(mask_times.floor("D") == pd.Index([time]).floor("D")[0])
    if len(of_that_day) == 1:
        return int(of_that_day[0])
    if len(of_that_day) > 1:
        lags = np.abs(days_since(mask_times.values[of_that_day], data_times.values[data_times == time][0]))
        nearest = int(of_that_day[lags.argmin()])
        if lags.min() <= np.abs(days_since(data_times.values, mask_times.values[nearest])).min():
            return nearest
    raise InputError(f"{path} has no mask for {time}. Add one, or leave that date out.")


def mask_warnings(given: xr.DataArray, masked: xr.DataArray, storage: Storage) -> list[str]:
    """Warn if the mask marks none of the cells that have a value, or all of them.

    The data are read only until a cell of each sort has been found.
    """
    marks_some = False
    leaves_some = False
    for slab in slabs(given.shape):
        before = np.isfinite(storage.without_flags(given.variable[slab].values)).sum()
        after = np.isfinite(storage.without_flags(masked.variable[slab].values)).sum()
        marks_some |= bool(after < before)
        leaves_some |= bool(after > 0)
        if marks_some and leaves_some:
            return []
    if not marks_some and not leaves_some:  # no cell has a value, which is refused later
        return []
    return [f"The mask marks {'every' if marks_some else 'no'} cell that has a value. Check --clouds-are."]
