"""Reading ESRI ASCII grids. GDAL takes any stray word in one for zero, so the text is read here."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import xarray as xr
from rasterio.crs import CRS
from rasterio.errors import RasterioIOError
from rasterio.transform import Affine

from dgmrf.errors import InputError
from dgmrf.io.decoding import text_field
from dgmrf.io.field import Field, Request, check_size, refuse_selection
from dgmrf.io.raster.settings import gdal_settings
from dgmrf.io.text import ParsedNumbers, is_gap, parse_numbers, read_text
from dgmrf.labels.transforms import coords_from_transform

DEFAULT_NODATA = -9999.0  # the format's own default
_ENTRY = re.compile(
    r"(?i)\s*(?P<key>ncols|nrows|[xy]ll(?:corner|center)|cellsize|dx|dy|nodata_value)\s+(?P<value>\S+)"
)
# A header needs one entry from each of these groups.
_REQUIRED_ENTRIES = (
    ("ncols",),
    ("nrows",),
    ("xllcorner", "xllcenter"),
    ("yllcorner", "yllcenter"),
    ("cellsize", "dx"),
    ("cellsize", "dy"),
)


@dataclass(frozen=True)
class _AsciiHeader:
    entries: dict[str, float]  # by their names in lower case
    length: int  # in characters

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.entries["nrows"]), int(self.entries["ncols"])

    def transform(self) -> Affine:
        dx = self._cell_size("x")
        dy = self._cell_size("y")
        height, _ = self.shape
        return Affine(dx, 0, self._lower_edge("x"), 0, -dy, self._lower_edge("y") + height * dy)

    def _cell_size(self, axis: str) -> float:
        return self.entries[f"d{axis}" if f"d{axis}" in self.entries else "cellsize"]

    def _lower_edge(self, axis: str) -> float:
        if f"{axis}llcorner" in self.entries:
            return self.entries[f"{axis}llcorner"]
        return self.entries[f"{axis}llcenter"] - self._cell_size(axis) / 2


class _SidecarFacts(NamedTuple):
    """The CRS from a .prj file, and the packing that GDAL keeps in an .aux.xml file."""

    crs: CRS | None
    scale: float = 1
    offset: float = 0


def read(path: Path, request: Request) -> Field:
    """Read a grid into memory."""
    refuse_selection(path, request, "an ESRI ASCII grid")
    text = read_text(path).text.lstrip("\ufeff")
    header = _read_header(path, text)
    check_size(path, header.shape)
    parsed = _read_values(path, text[header.length :], *header.shape)

    facts = _read_sidecars(path)
    coords = coords_from_transform(header.transform(), facts.crs, *header.shape)
    stored = xr.DataArray(parsed.values, coords, dims=("y", "x"), name="value")
    marks = (header.entries.get("nodata_value", DEFAULT_NODATA), *request.nodata)
    field = text_field(path, "ESRI ASCII", stored, marks, facts.scale, facts.offset)
    field.warnings += parsed.warnings
    field.sidecars = (path.with_suffix(".prj"),)
    return field


def _read_header(path: Path, text: str) -> _AsciiHeader:
    entries = {}
    length = 0
    while entry := _ENTRY.match(text, length):
        entries[entry["key"].lower()] = _entry_number(path, entry["key"], entry["value"])
        length = entry.end()
    for choices in _REQUIRED_ENTRIES:
        if entries.keys().isdisjoint(choices):
            raise InputError(
                f"{path} has no {choices[0]} in the header at its top. Add it, or export it again."
            )
    return _AsciiHeader(entries, length)


def _entry_number(path: Path, key: str, value: str) -> float:
    if key.lower() == "nodata_value" and is_gap(value):  # such as the "null" of GRASS
        return np.nan
    try:
        return float(value.replace(",", "."))
    except ValueError:
        raise InputError(f"{path} gives {value!r} for {key}, which is not a number.") from None


def _read_values(path: Path, text: str, height: int, width: int) -> ParsedNumbers:
    if text.strip():
        with suppress(ValueError):  # NumPy reads a tidy file in far less time and memory
            values = np.loadtxt(text.splitlines(), comments=None).reshape(height, width)
            return ParsedNumbers(values, decimal=".", warnings=[])

    words = text.split()
    if len(words) != height * width:
        raise InputError(
            f"{path} has {len(words):,} values, but its header says {height:,} × {width:,}. "
            "It is truncated or damaged; copy or export it again."
        )

    def where(index: int) -> str:
        row, column = divmod(index, width)
        return f"{path}, row {row + 1}, column {column + 1}"

    cells = np.array(words, object).reshape(height, width)
    return parse_numbers(cells, where, delimiter=" ")


def _read_sidecars(path: Path) -> _SidecarFacts:
    with gdal_settings():
        # GDAL knows even ArcInfo's old form of a CRS, but cannot open a grid in every encoding.
        with suppress(RasterioIOError), rasterio.open(path.resolve()) as source:
            return _SidecarFacts(source.crs, source.scales[0], source.offsets[0])
        projection = path.with_suffix(".prj")
        if projection.exists():
            return _SidecarFacts(CRS.from_wkt(read_text(projection).text))
    return _SidecarFacts(crs=None)
