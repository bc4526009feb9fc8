"""GeoTIFF and whatever else GDAL reads, by window."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NodataShadowWarning, NotGeoreferencedWarning
from rasterio.windows import Window

from dgmrf.errors import InputError
from dgmrf.io.field import Field, Request, check_size, dividing_scale
from dgmrf.io.windows import lazy_array
from dgmrf.labels.dates import date_in
from dgmrf.labels.storage import Storage, numbers_in
from dgmrf.labels.transforms import coordinates

_SETTINGS = {
    "GDAL_VRT_ENABLE_PYTHON": "NO",  # opening a file must never run code
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # or a truncated JPEG reads as grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # or a truncated PNG reads as noise
    "GRIB_NORMALIZE_UNITS": "NO",  # or kelvin become Celsius
    "GDAL_TIFF_INTERNAL_MASK": "YES",
    "AAIGRID_DATATYPE": "Float64",  # or text is rounded to single precision
    "GDAL_CACHEMAX": 128 * 2**20,  # the default is a share of the machine's memory
}
_DECODED_WHOLE = ("GRIB", "PNG", "JPEG", "GIF", "WEBP", "XYZ")
_DECODED: dict[Any, np.ndarray] = {}
_DECODING, _MOST_DECODED = Lock(), 64


@dataclass(frozen=True)
class Bands:
    """The bands of a raster, counted from 1."""

    chosen: tuple[int, ...]
    storages: dict[int, Storage]  # of every band but the alpha band
    alpha: int | None
    masked: bool  # whether a mask band marks gaps
    by_points: bool = False  # whether control points or RPCs alone give the place
    whole: bool = False  # whether the format decodes a whole band for any window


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
        notes = list[str]()
        bands = _bands(path, source, request, notes)
        first = bands.chosen[0]
        dtype = np.result_type(*(bands.storages[band].float_dtype for band in bands.chosen))
        values = lazy_array(
            _read_window, (path.resolve(), bands, dtype), (len(bands.chosen), *source.shape), dtype
        )
        coords = coordinates(source.transform, source.crs, *source.shape)
        data = xr.DataArray(values, {"band": list(bands.chosen), **coords}, ("band", "y", "x"), "value")
        storage, tags = bands.storages[first], source.tags(first)
        data = _labelled(data, source, bands.chosen)
        flags = {key: tags[key] for key in ("flag_values", "flag_masks", "flag_meanings") if key in tags}
        data.attrs |= storage.physical(flags)
        attrs = source.tags(ns="IMAGERY") | source.tags()
        field = Field(path, "raster", data, storage, attrs, bands, warnings=notes, stored_attrs=flags)
        if storage.flags:
            field.census = replace(storage.as_float(), marks=()).census(values)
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


def _labelled(data: xr.DataArray, source: Any, chosen: tuple[int, ...]) -> xr.DataArray:
    """With the bands' names, units and wavelengths; and along time, if each is a date of its own."""
    tags = [source.tags(band) for band in chosen]
    names = [
        own.get("GRIB_COMMENT") or source.descriptions[b - 1] or ""
        for b, own in zip(chosen, tags, strict=True)
    ]
    units = [
        source.units[b - 1] or own.get("GRIB_UNIT", "").strip("[]") or own.get("units", "")
        for b, own in zip(chosen, tags, strict=True)
    ]
    dates = [
        np.datetime64(int(own["GRIB_VALID_TIME"].split()[0]), "s")
        if "GRIB_VALID_TIME" in own
        else date_in(name)
        for name, own in zip(names, tags, strict=True)
    ]
    for key, texts in {
        "long_name": names,
        "units": units,
        "standard_name": [own.get("standard_name", "") for own in tags],
    }.items():
        if len(set(texts)) > 1:
            data.coords[f"band_{key.removeprefix('long_')}"] = "band", texts
        elif texts[0]:
            data.attrs[key] = texts[0]
    if all(numbers_in(own.get("wavelength", "")) for own in tags) and len(chosen) > 1:
        lengths = [float(numbers_in(own["wavelength"])[0]) for own in tags]
        data.coords["wavelength"] = "band", lengths, {"units": tags[0].get("wavelength_units", "unknown")}
    if len(chosen) == 1:
        data = data.squeeze("band", drop=True)
        return data.assign_coords(time=dates[0]) if "GRIB_VALID_TIME" in tags[0] else data
    if None not in dates and len(set(dates)) == len(dates) and len(set(units)) == 1:
        return (
            data.assign_coords(time=("band", dates))
            .swap_dims(band="time")
            .drop_vars("band_name", errors="ignore")
        )
    return data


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


def _bands(path: Path, source: Any, request: Request, notes: list[str]) -> Bands:
    alpha = source.count if _has_alpha(source) else None
    flags = set(source.mask_flag_enums[0])
    jointly = flags == {MaskFlags.per_dataset, MaskFlags.nodata}  # a gap is where all bands hold their mark
    storages = {}
    for band, dtype, scale, offset, mark in zip(
        source.indexes, source.dtypes, source.scales, source.offsets, source.nodatavals, strict=True
    ):
        if band != alpha:
            marks = request.nodata if mark is None or jointly else (float(mark), *request.nodata)
            scale = dividing_scale(path, source.tags().get("SHORTNAME", path.name[:7]), scale, notes)
            storage = Storage(np.dtype(dtype.replace("complex_int16", "complex64")), scale, offset, marks)
            coded = {key: text for key, text in source.tags(band).items() if key.startswith("flag_")}
            storages[band] = replace(storage, flags=Storage.from_attrs(storage.dtype, coded, marks).flags)

    def named(name: str | None) -> tuple[int, ...]:
        labels = {
            b: (str(b), source.descriptions[b - 1], source.tags(b).get("GRIB_ELEMENT")) for b in storages
        }
        return tuple(band for band in storages if name and name in labels[band])

    chosen = request.bands or tuple(sorted(storages.keys() - {*named(request.skip)}))
    if not chosen:
        raise InputError(f"{path} has no band but that of the clouds. Name other files as --clouds.")
    if request.var is not None:
        chosen = named(request.var)
        if not chosen:
            raise InputError(
                f"{path} has no band named {request.var!r}. Give a number, 1 to {len(storages)}."
            )
    for band in chosen:
        if band not in storages:
            raise InputError(f"{path} has no band {band}: its bands are 1 to {len(storages)}.")
    masked = not flags & {MaskFlags.all_valid, MaskFlags.alpha} and flags != {MaskFlags.nodata}
    by_points = source.transform.is_identity and bool(source.gcps[0] or source.rpcs)
    return Bands(chosen, storages, alpha, masked, by_points, source.driver in _DECODED_WHOLE)


def read_band(source: Any, bands: Bands, band: int, window: Window) -> np.ndarray:
    """Physical values. GDAL's own mask heeds only one of nodata, mask and alpha; here all count."""
    values = bands.storages[band].decode(source.read(band, window=window))
    if bands.masked:
        values[source.read_masks(band, window=window) == 0] = np.nan
    if bands.alpha:
        values[source.read(bands.alpha, window=window) == 0] = np.nan
    return values


def _decoded_once(path: Path, bands: Bands, band: int) -> np.ndarray:
    """Kept in a temporary file, so that memory stays flat."""
    key = path, path.stat().st_mtime_ns, band, str(bands)
    with _DECODING:
        if key not in _DECODED:
            with gdal(), rasterio.open(path) as source, tempfile.TemporaryFile() as file:
                values = read_band(source, bands, band, Window(0, 0, source.width, source.height))
                values.tofile(file)
                _DECODED[key] = np.memmap(file, values.dtype, "r", shape=values.shape)
            if len(_DECODED) > _MOST_DECODED:
                del _DECODED[next(iter(_DECODED))]
        return _DECODED[key]


def _read_window(path: Path, bands: Bands, dtype: np.dtype, index: tuple[slice, ...]) -> np.ndarray:
    if bands.whole:
        return np.stack(
            [_decoded_once(path, bands, band)[index[1:]] for band in bands.chosen[index[0]]], dtype=dtype
        )
    with gdal(), rasterio.open(path) as source:
        window = Window.from_slices(*index[1:], height=source.height, width=source.width)
        return np.stack(
            [read_band(source, bands, band, window) for band in bands.chosen[index[0]]], dtype=dtype
        )
