"""ESRI ASCII grids. GDAL reads any stray word in one as zero, so the text is read here."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from rasterio.crs import CRS
from rasterio.errors import RasterioIOError
from rasterio.transform import Affine

from dgmrf.errors import InputError
from dgmrf.io.field import Field, Request, check_size, in_memory, refuse_selection
from dgmrf.io.raster.reader import gdal
from dgmrf.io.text import is_gap, parse_numbers, read_text
from dgmrf.labels.transforms import coordinates

_ENTRY = re.compile(r"(?i)\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|dx|dy|nodata_value)\s+(\S+)")
_DEFAULT_NODATA = -9999.0  # the format's own


def read(path: Path, request: Request) -> Field:
    refuse_selection(path, request, "an ESRI ASCII grid")
    text = read_text(path)[0].lstrip("\ufeff")
    header, end = _header(path, text)
    height, width = int(header["nrows"]), int(header["ncols"])
    check_size(path, (height, width))
    values = _values(path, text[end:], height, width)

    dx, dy = (header.get(key, header.get("cellsize")) for key in ("dx", "dy"))
    assert dx is not None and dy is not None
    left = header["xllcorner"] if "xllcorner" in header else header["xllcenter"] - dx / 2
    bottom = header["yllcorner"] if "yllcorner" in header else header["yllcenter"] - dy / 2
    crs, packing = _from_sidecars(path)
    coords = coordinates(Affine(dx, 0, left, 0, -dy, bottom + height * dy), crs, height, width)
    stored = xr.DataArray(values, coords, ("y", "x"), "value")
    marks = (header.get("nodata_value", _DEFAULT_NODATA), *request.nodata)
    field = in_memory(path, "ESRI ASCII", stored, marks, packing)
    field.sidecars = (path.with_suffix(".prj"),)
    return field


def _values(path: Path, text: str, height: int, width: int) -> np.ndarray:
    with suppress(ValueError):  # a tidy file needs far less time and memory
        values = np.loadtxt(text.splitlines(), comments=None) if text.strip() else np.empty(0)
        if values.size == height * width:
            return values.reshape(height, width)
    words = text.split()
    if len(words) != height * width:
        raise InputError(
            f"{path} has {len(words):,} values, but its header says {height:,} × {width:,}. "
            "It is truncated or damaged; copy or export it again."
        )
    cells = np.array(words, object).reshape(height, width)
    return parse_numbers(cells, lambda i: f"{path}, row {i // width + 1}, column {i % width + 1}", " ").values


def _header(path: Path, text: str) -> tuple[dict[str, float], int]:
    """The entries, and where they end."""
    header, end = {}, 0
    while entry := _ENTRY.match(text, end):
        try:
            key = entry[1].lower()
            worded = key == "nodata_value" and is_gap(entry[2])  # such as GRASS's null
            header[key] = np.nan if worded else float(entry[2].replace(",", "."))
        except ValueError:
            raise InputError(f"{path} gives {entry[2]!r} for {entry[1]}, which is not a number.") from None
        end = entry.end()
    wanted = ["ncols", "nrows", "xllcorner xllcenter", "yllcorner yllcenter", "cellsize dx", "cellsize dy"]
    for choices in map(str.split, wanted):
        if not header.keys() & set(choices):
            raise InputError(
                f"{path} has no {choices[0]} in the header at its top. Add it, or export it again."
            )
    return header, end


def _from_sidecars(path: Path) -> tuple[CRS | None, tuple[float, float]]:
    """The CRS, even in ArcInfo's old form, and the scale and offset that GDAL keeps in an .aux.xml file."""
    projection = path.with_suffix(".prj")
    with gdal():
        with suppress(RasterioIOError), rasterio.open(path.resolve()) as source:
            return source.crs, (source.scales[0], source.offsets[0])
        return CRS.from_wkt(read_text(projection)[0]) if projection.exists() else None, (1, 0)
