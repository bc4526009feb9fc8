"""Converting a GeoTIFF to another of GDAL's formats, and proving that no value or place has changed."""

import re
import zlib
from pathlib import Path

import rasterio
import rasterio.shutil
from rasterio.io import DatasetReader, DatasetWriter
from rasterio.transform import Affine
from rasterio.windows import Window, subdivide

from dgmrf.io.windows import SLAB_CELLS, WINDOW_SIDE

NOT_READ_BACK = "it does not read back as it was written"

_CREATION_OPTIONS = {
    "AAIGrid": {"SIGNIFICANT_DIGITS": "17"},  # as many as a double needs
    "COG": {"COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER"},
}
_PLACE_TOLERANCE = 1e-3  # of a cell, for formats that round their transform in text; set by judgement
_MOST_WINDOW_CELLS = 2 * SLAB_CELLS  # in all bands together; with more, smaller windows keep memory flat
_TILE_SIDE = 256  # of the tiles that GDAL makes by default


def convert(draft: Path, path: Path, driver: str, interleave: str | None = None) -> None:
    """Copy the GeoTIFF `draft` to `path` with that driver. Raise `OSError` if the copy is not exact."""
    options = _CREATION_OPTIONS.get(driver, {})
    if interleave:
        options = options | {"INTERLEAVE": interleave}
    rasterio.shutil.copy(draft, path, driver=driver, **options)

    with rasterio.open(draft) as original, rasterio.open(path) as copy:
        # ESRI ASCII always starts in the north, so GDAL turns over a raster that starts in the south.
        flipped = driver == "AAIGrid" and original.transform.e > 0
        expected = _flipped_transform(original) if flipped else original.transform
        tolerance = _PLACE_TOLERANCE * min(original.res)
        moved = not expected.is_identity and not copy.transform.almost_equals(expected, tolerance)
        dtype = original.dtypes[0]
        if moved or checksum(copy, dtype, flipped) != checksum(original, dtype):
            raise OSError(NOT_READ_BACK)


def _flipped_transform(file: DatasetReader) -> Affine:
    a, b, c, d, e, f = file.transform[:6]  # x = a · column + b · row + c, and y = d · column + e · row + f
    return Affine(a, b, c, d, -e, f + e * file.height)


def windows_of(file: DatasetReader | DatasetWriter) -> list[Window]:
    """Return windows that cover a raster, each small enough to hold in all its bands at once."""
    side = WINDOW_SIDE if file.count * WINDOW_SIDE**2 <= _MOST_WINDOW_CELLS else _TILE_SIDE
    return subdivide(Window(0, 0, file.width, file.height), side, side)


def checksum(file: DatasetReader, dtype: str, flipped: bool = False) -> int:
    """Return the CRC-32 of a raster's values as `dtype`, window by window; upside down if `flipped`."""
    crc = 0
    for window in windows_of(file):
        if flipped:
            top = file.height - window.row_off - window.height
            block = file.read(window=Window(window.col_off, top, window.width, window.height))[:, ::-1]
        else:
            block = file.read(window=window)
        crc = zlib.crc32(block.astype(dtype).tobytes(), crc)
    return crc


def complete_envi_header(path: Path, source_entries: dict[str, str]) -> None:
    """Mend the header that GDAL wrote for the ENVI file at `path`, given the entries of the input's.

    GDAL describes the file by its path, which is in our hidden folder, and drops entries it has no use for.
    """
    header = path.with_suffix(".hdr")
    text = header.read_text("utf-8", "surrogateescape")
    text = re.sub(r"(?s)description = \{.*?\}\n", "", text, count=1)
    for key, value in source_entries.items():
        name = key.replace("_", " ")
        describes_storage = name.startswith(("data ", "file "))
        if not describes_storage and not re.search(rf"(?m)^{re.escape(name)} *=", text):
            text += f"{name} = {value}\n"
    header.write_text(text, "utf-8", "surrogateescape")

    sidecar = path.with_name(f"{path.name}.aux.xml")
    if sidecar.exists():  # GDAL keeps a copy of the header there, and would prefer it
        sidecar.write_bytes(re.sub(rb'(?s)<Metadata domain="ENVI">.*?</Metadata>', b"", sidecar.read_bytes()))
