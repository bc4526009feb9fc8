"""GeoTIFF and whatever else GDAL reads, by window."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NodataShadowWarning, NotGeoreferencedWarning
from rasterio.windows import Window

from dgmrf.errors import InputError
from dgmrf.io.field import Field, Request, check_size
from dgmrf.io.raster.georeference import coordinates
from dgmrf.io.windows import lazy_array
from dgmrf.labels.storage import Storage

_SETTINGS = {
    "GDAL_VRT_ENABLE_PYTHON": "NO",  # opening a file must never run code
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # or a truncated JPEG reads as grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # or a truncated PNG reads as noise
    "GDAL_TIFF_INTERNAL_MASK": "YES",
    "AAIGRID_DATATYPE": "Float64",  # or text is rounded to single precision
    "GDAL_CACHEMAX": 128 * 2**20,  # the default is a share of the machine's memory
}


@dataclass(frozen=True)
class Bands:
    """The bands of a raster, counted from 1."""

    chosen: tuple[int, ...]
    storages: dict[int, Storage]  # of every band but the alpha band
    alpha: int | None
    masked: bool  # whether a mask band marks gaps


@contextmanager
def gdal() -> Iterator[None]:
    """Our settings, and no warnings over a plain grid with no place on Earth."""
    # Not `catch_warnings`: windows are read from several threads, and it is not thread-safe.
    for category in (NotGeoreferencedWarning, NodataShadowWarning):
        warnings.filterwarnings("ignore", category=category)
    with rasterio.Env(**_SETTINGS):
        yield


def read(path: Path, request: Request) -> Field:
    with gdal(), rasterio.open(path.resolve()) as source:
        if source.count == 0:
            raise InputError(f"{path} holds several data sets. Take one out with gdal_translate.")
        check_size(path, (source.count, *source.shape))
        _check_length(path, source)
        bands = _bands(path, source, request)
        first = bands.chosen[0]
        dtype = np.result_type(*(bands.storages[band].float_dtype for band in bands.chosen))
        values = lazy_array(
            _read_window, (path.resolve(), bands, dtype), (len(bands.chosen), *source.shape), dtype
        )
        coords = coordinates(source.transform, source.crs, *source.shape)
        data = xr.DataArray(values, {"band": list(bands.chosen), **coords}, ("band", "y", "x"), "value")
        if len(bands.chosen) == 1:
            data = data.squeeze("band", drop=True)
            labels = {"long_name": source.descriptions[first - 1], "units": source.units[first - 1]}
            data.attrs = {key: text for key, text in labels.items() if text}
        field = Field(path, "raster", data, bands.storages[first], source.tags(), bands)
        field.mixed_storage = len({str(bands.storages[band]) for band in bands.chosen}) > 1
        field.sidecars = tuple(map(Path, source.files))
        if source.colorinterp[first - 1] == ColorInterp.palette:
            field.warnings.append(
                f"{path} has a colour table. If its values are classes, a fill is meaningless."
            )
        if source.colorinterp[-1] == ColorInterp.alpha and bands.alpha is None:
            field.warnings.append(
                f"The last band of {path} is labelled alpha, but was read as the data it holds."
            )
        return field


def _check_length(path: Path, source: Any) -> None:
    """GDAL reads zeros past the end of an ENVI file, without complaint."""
    header = source.tags(ns="ENVI")
    if source.driver != "ENVI" or header.get("file_compression", "0") != "0":
        return
    cells = source.count * source.height * source.width
    needed = int(header.get("header_offset", 0)) + cells * np.dtype(source.dtypes[0]).itemsize
    if path.stat().st_size < needed:
        raise InputError(f"{path} is truncated: its header needs {needed:,} bytes. Copy it again.")


def _has_alpha(source: Any) -> bool:
    """GDAL calls the last of four bytes alpha unless told otherwise, so infrared often bears that label."""
    if source.count == 1 or source.colorinterp[-1] != ColorInterp.alpha:
        return False
    opacity = source.read(source.count, out_shape=(min(source.height, 256), min(source.width, 256)))
    return bool(np.isin(opacity, (0, 255, opacity.max())).mean() > 0.5)


def _bands(path: Path, source: Any, request: Request) -> Bands:
    alpha = source.count if _has_alpha(source) else None
    flags = set(source.mask_flag_enums[0])
    jointly = flags == {MaskFlags.per_dataset, MaskFlags.nodata}  # a gap is where all bands hold their mark
    storages = {}
    for band, dtype, scale, offset, mark in zip(
        source.indexes, source.dtypes, source.scales, source.offsets, source.nodatavals, strict=True
    ):
        if band != alpha:
            marks = request.nodata if mark is None or jointly else (float(mark), *request.nodata)
            storages[band] = Storage(
                np.dtype(dtype.replace("complex_int16", "complex64")), scale, offset, marks
            )
    chosen = request.bands or tuple(storages)
    if request.var is not None:
        chosen = tuple(b for b in storages if request.var in (str(b), source.descriptions[b - 1]))
        if not chosen:
            raise InputError(
                f"{path} has no band named {request.var!r}. Give a number, 1 to {len(storages)}."
            )
    for band in chosen:
        if band not in storages:
            raise InputError(f"{path} has no band {band}: its bands are 1 to {len(storages)}.")
    masked = not flags & {MaskFlags.all_valid, MaskFlags.alpha} and flags != {MaskFlags.nodata}
    return Bands(chosen, storages, alpha, masked)


def read_band(source: Any, bands: Bands, band: int, window: Window) -> np.ndarray:
    """Physical values. GDAL's own mask heeds only one of nodata, mask and alpha; here all count."""
    values = bands.storages[band].decode(source.read(band, window=window))
    if bands.masked:
        values[source.read_masks(band, window=window) == 0] = np.nan
    if bands.alpha:
        values[source.read(bands.alpha, window=window) == 0] = np.nan
    return values


def _read_window(path: Path, bands: Bands, dtype: np.dtype, index: tuple[slice, ...]) -> np.ndarray:
    with gdal(), rasterio.open(path) as source:
        window = Window.from_slices(*index[1:], height=source.height, width=source.width)
        return np.stack(
            [read_band(source, bands, band, window) for band in bands.chosen[index[0]]], dtype=dtype
        )
