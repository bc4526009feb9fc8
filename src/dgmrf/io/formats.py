"""Which module reads a file, and which writes one."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType

import dask
import xarray as xr

from dgmrf.errors import DgmrfError, InputError
from dgmrf.io.field import Field, Product, Request, Target
from dgmrf.labels.axes import is_longitude, space_last, spatial_dims
from dgmrf.labels.crs import crs_of, grid_mapping

# A reader has `read(path, request) -> Field`. A writer has `check(field, target)`, which refuses what
# the format cannot hold and returns the files it would write, and `write(field, target, product)`.
_MODULES = {
    "raster": ("raster.reader", "raster.writer"),
    "ESRI ASCII": ("raster.esri_ascii", "raster.writer"),
    "NetCDF": ("cf.netcdf", "cf.netcdf"),
    "Zarr": ("cf.zarr_store", "cf.zarr_store"),
    "NumPy": ("npy", "npy"),
    "CSV": ("table.reader", "table.writer"),
    "HDF4": ("hdf4", None),
}
READ_ONLY = ("HDF4", "ODIM", "series", "map")
_EXTENSIONS = {
    **dict.fromkeys([".nc", ".nc4", ".cdf", ".netcdf"], "NetCDF"),
    **dict.fromkeys([".csv", ".tsv", ".txt", ".xyz"], "CSV"),
    ".asc": "ESRI ASCII",
    ".zarr": "Zarr",
    ".npy": "NumPy",
}
_SIGNATURES = {
    "NetCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "NumPy": (b"\x93NUMPY",),
    "HDF4": (b"\x0e\x03\x13\x01",),
    "raster": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}
_POINTS = "If it holds points, use `dgmrf grid`."
# Sound files of kinds that hold no grid we can read, by how they start.
_FOREIGN = {
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x1f\x9d", b"\x28\xb5\x2f\xfd"): (
        "a compressed file",
        "Unpack it first.",
    ),
    (b"PK\x03\x04",): ("a zip archive or a workbook", "Either unpack it, or save it as CSV."),
    (b"\xd0\xcf\x11\xe0",): ("an Office file", "Save the sheet as CSV."),
    (b"PAR1", b"ARROW1"): ("a Parquet or Arrow table", _POINTS),
    (b"\0\0\x27\x0a", b"fgb\x03"): ("a vector layer", _POINTS),
    (b"SQLite format 3",): ("a database with no raster", _POINTS),
    (b"LASF",): ("a lidar point cloud", "Save the points as CSV or Parquet, and use `dgmrf grid`."),
    (b"BUFR",): ("a BUFR message", "Convert it with ecCodes."),
    (b"MATLAB",): ("a MATLAB file", "Save the grid as NetCDF or .npy."),
    (b"RDX", b"RDA", b"X\n\0\0"): ("an R data file", "Save the grid as GeoTIFF or NetCDF."),
    (b"AR2V", b"ARCHIVE2"): ("a NEXRAD radar volume", "Grid it first, with Py-ART or wradlib."),
    (b"%PDF",): ("a PDF document", "Give the data behind it."),
    (b"<!DOCTYPE html", b"<!doctype html", b"<html"): ("a web page", "Its download may have needed a login."),
    (b"version https://git-lfs",): ("a Git LFS pointer", "Run `git lfs pull`."),
}
_CURES = {
    **dict.fromkeys([".gz", ".bz2", ".xz", ".zip", ".tar", ".npz"], "If it is an archive, unpack it first."),
    **dict.fromkeys([".xls", ".xlsx", ".ods"], "Save the sheet as CSV."),
    **dict.fromkeys([".dat", ".tab"], "If it is a table of text, end its name in .txt."),
}


def _module(format: str, writing: bool) -> ModuleType:
    return import_module(f"dgmrf.io.{_MODULES[format][writing]}")


def check_target(field: Field, target: Target, leaves_gaps: bool = False) -> list[Path]:
    """The files that `write_field` would write. What it could not write is refused now."""
    format = output_format(target.path, field)
    if target.keep_dtype and format != field.format:
        if field.storage.dtype == "float16" and format in ("raster", "ESRI ASCII", "NetCDF"):
            raise InputError(f"{target.path.suffix} cannot hold float16. Leave out --keep-dtype.")
        if field.mixed_storage:
            raise InputError(f"{format} cannot pack each band in its own way. Leave out --keep-dtype.")
        if leaves_gaps and field.storage.mark is None:
            raise InputError(f"No {field.storage.dtype} value is set aside for gaps. Give --nodata V.")
    field.warnings += _place_warnings(field, format)
    return list(_module(format, writing=True).check(field, target))


def _place_warnings(field: Field, format: str) -> list[str]:
    """Where the output will say less, or more, about its place on Earth than the input does."""
    if format == field.format:
        return []
    data, rasters = field.data, ("raster", "ESRI ASCII")
    if getattr(field.layout, "by_points", False):
        return [f"{format} cannot hold the control points or RPCs of {field.path}. Write .tif to keep them."]
    mapping, crs = grid_mapping(data), crs_of(data)
    if format in ("CSV", "NumPy"):
        return [f"{format} has no place for the CRS, {crs.name}."] if crs else []
    if format not in rasters or crs is not None:
        return []
    if is_longitude(data, spatial_dims(data)[1]):
        return [f"{field.path} gives no CRS that can be read, so its degrees are written as WGS 84."]
    if mapping is not None and set(mapping.attrs) - {"GeoTransform"}:
        return [f"The grid mapping {mapping.name} of {field.path} cannot be read, so the output has no CRS."]
    return []


def write_field(field: Field, target: Target, product: Product) -> None:
    _module(output_format(target.path, field), writing=True).write(field, target, product)


def output_format(path: Path, source: Field) -> str:
    """By extension; the input's own extension means the input's format, whatever it is."""
    if path.suffix.lower() == source.path.suffix.lower() and source.format not in READ_ONLY:
        return source.format
    if path.suffix.lower() in (".hdf", ".h5") and source.format == "ODIM":
        return "NetCDF"
    return _EXTENSIONS.get(path.suffix.lower(), "raster")


def is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))


def _input_format(path: Path) -> str:
    """By content, and by extension where the content does not tell."""
    if path.is_dir():
        if is_zarr(path):
            return "Zarr"
        if (path / "hdr.adf").exists():
            return "raster"
        raise InputError(f"{path} is a folder, and no Zarr store. Name one file.")
    if not path.is_file():
        raise InputError(f"{path} is no ordinary file. Save the data to a file first.")
    with path.open("rb") as file:
        start = file.read(1024)
    if not start:
        raise InputError(f"{path} is empty. Copy or export it again.")
    for format, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return format
    if re.search(rb"(?i)\bncols\s+\d", start.replace(b"\0", b"")) and path.suffix.lower() != ".hdr":
        return "ESRI ASCII"
    if path.suffix.lower() in _EXTENSIONS:  # GDAL reads some of these kinds, but not under such a name
        _refuse_foreign(path, start)
    return _EXTENSIONS.get(path.suffix.lower(), "raster")


def _refuse_foreign(path: Path, start: bytes) -> None:
    for signatures, (kind, cure) in _FOREIGN.items():
        if start.startswith(signatures):
            raise InputError(f"{path} is {kind}, not a grid that dgmrf reads. {cure}")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises over a bad file into one line."""
    try:
        yield
    except (DgmrfError, MemoryError, ImportError):
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: permission denied.") from error
    except Exception as error:
        with suppress(OSError), path.open("rb") as file:
            _refuse_foreign(path, file.read(32))
        cause: BaseException = error
        while cause.__cause__ is not None:  # rasterio puts GDAL's own words last
            cause = cause.__cause__
        detail = " ".join(str(cause).split())[:200].rstrip(".") or type(cause).__name__
        cure = _CURES.get(path.suffix.lower(), "Copy or export it again.")
        raise InputError(
            f"Cannot read {path}: it is truncated, corrupt or no grid ({detail}). {cure}"
        ) from error


def open_field(
    path: str | os.PathLike[str],
    var: str | None = None,
    band: int | Iterable[int] | None = None,
    nodata: Iterable[float] = (),
    skip: str | None = None,
) -> Field:
    """Open one variable of a file, without reading its values where the format allows that."""
    path = Path(path)
    bands = () if band is None else (band,) if isinstance(band, int) else tuple(dict.fromkeys(band))
    with reading(path):
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path; only local files are read.")
        return _module(_input_format(path), writing=False).read(
            path, Request(var, bands, tuple(map(float, nodata)), skip)
        )


def read_field(
    path: str | os.PathLike[str],
    var: str | None = None,
    band: int | Iterable[int] | None = None,
    nodata: Iterable[float] = (),
) -> xr.DataArray:
    """Read one variable of a file into memory.

    Parameters
    ----------
    path
        A raster that GDAL reads, or an ESRI ASCII, NetCDF, Zarr, HDF4, ``.npy`` or CSV file.
    var
        The variable (``group/name`` inside a group) or CSV column, where there are several.
    band
        The band or bands of a raster, counted from 1. By default, all.
    nodata
        Stored values that mark gaps, besides those that the file declares.

    Returns
    -------
    xarray.DataArray
        Floats in physical units, with NaN in the gaps and space on the last two axes.
    """
    field = open_field(path, var, band, nodata)
    with reading(field.path):
        # The function, since a scheduler's name makes Dask import `distributed`.
        return space_last(field.data.compute(scheduler=dask.get))
