"""`--clouds`: finding the quality band, and matching it to the data's dates."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.cli.opening import names_files, open_any, open_named
from dgmrf.errors import InputError
from dgmrf.io.field import Field
from dgmrf.io.formats import open_field
from dgmrf.io.series import dated, open_series, series_paths
from dgmrf.labels.axes import time_dim
from dgmrf.labels.clouds import usual_source


def open_with_clouds(arguments: Namespace) -> tuple[Field, Field | None]:
    """The data, and any quality band."""

    def data(without: Any = (), skip: str | None = None) -> Field:
        return open_any(
            arguments.input,
            arguments.var,
            without,
            band=arguments.band,
            nodata=arguments.nodata or (),
            skip=skip,
        )

    source = arguments.clouds or usual_source(arguments.clouds_are, arguments.var)
    if not source:
        return data(), None
    if names_files(source):
        clouds = open_named(source)
    elif files := _files_named(source, arguments.input):
        clouds = open_series(Path(source), files, open_field)
    else:
        field = data(skip=source)
        names = f"{field.data.name} {np.ravel(field.data.coords.get('band_name', ()))}"
        if (
            source.startswith("QC_")
            and not arguments.clouds
            and all(w in names.lower() for w in ("day", "night"))
        ):
            raise InputError("Day and night each have a quality band. Choose one of them with --var.")
        return field, open_any(arguments.input, arguments.clouds or usual_source(arguments.clouds_are, names))
    return data(clouds.sidecars if clouds.format == "series" else ()), clouds


def _files_named(band: str, path: Path) -> list[Path]:
    """Beside the data, in a product with a file for each band: `..._QA_PIXEL.TIF`, `..._SCL_20m.jp2`."""
    own = series_paths(path) or [path]
    beside = {file for folder in {each.parent for each in own} for file in folder.glob(f"*{own[0].suffix}")}
    found = {file for file in beside if f"_{band}_".lower() in f"_{file.stem}_".lower()}
    return sorted(found) if set(own) - found and not band.isdigit() else []


def as_clouds(clouds: Field, quality: xr.DataArray, field: Field) -> xr.DataArray:
    """With its stored codes back, even that for nodata, and on the data's dates."""
    if clouds.storage.marks:
        quality = quality.fillna(clouds.storage.marks[0]).assign_attrs(quality.attrs)
    if clouds.format != "series":
        return quality
    own, wanted = quality.indexes["time"], dated(field).indexes["time"]
    keys, asked = (own.floor("D"), wanted.floor("D")) if own.floor("D").is_unique else (own, wanted)
    if (places := keys.get_indexer(asked)).min() < 0:
        raise InputError(
            f"{clouds.path} has no mask for {asked[places.argmin()]}. Add one, or leave that date out."
        )
    dim = time_dim(field.data)
    if dim is None or field.data.sizes[dim] == 1:
        return quality.isel(time=places[0], drop=True)
    return quality.isel(time=places).assign_coords(time=wanted.values)
