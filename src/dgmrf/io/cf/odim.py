"""Weather radar in ODIM's HDF5, which keeps its packing in groups named `what`, and its place in `where`."""

import posixpath
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from dgmrf.io.cf.variables import FileVariable, Groups
from dgmrf.io.decoding import decoded_field
from dgmrf.io.field import Attrs, Field, Request
from dgmrf.labels.dates import date_in
from dgmrf.labels.storage import Storage

# The units of the quantities that are zero where there is no echo: rain rate, rain sum and liquid water.
_AMOUNT_UNITS = {"RATE": "mm h-1", "ACRR": "mm", "VIL": "kg m-2"}
_REFLECTIVITIES = ("DBZ", "TH", "TV")  # how the names of these quantities start
# In dBZ, where the usual packing in bytes starts. The mark for no echo may unpack to far less.
_LOWEST_REFLECTIVITY = -32.0
_CORNER_DECIMALS = 6  # of a metre; rounding there takes the projection's noise off a round corner


def is_odim(groups: Groups) -> bool:
    """Return whether a file follows ODIM, and not CF."""
    return str(groups["/"].attrs.get("Conventions")).startswith("ODIM_H5")


def odim_field(path: Path, chosen: FileVariable, request: Request) -> Field:
    """Read a radar image. Cells with no echo count as observed, where the quantity allows that."""
    what = _inherited_attrs(chosen, "what")
    quantity = str(what.get("quantity", "value"))
    numbers = chosen.variable.values
    stored = xr.DataArray(
        numbers,
        coords=_coordinates(_inherited_attrs(chosen, "where"), numbers.shape),
        dims=("y", "x"),
        name=quantity,
        attrs={"units": _AMOUNT_UNITS[quantity]} if quantity in _AMOUNT_UNITS else {},
    )
    date = date_in(f"{what.get('date')}T{what.get('time')}")
    if date is not None:
        stored.coords["time"] = date

    storage = _storage(numbers.dtype.newbyteorder("="), what, quantity, request.nodata)
    field = decoded_field(path, "ODIM", stored, storage, attrs={})
    if storage.dry:
        no_echo_mark, no_echo_value = storage.dry
        count = int((numbers == no_echo_mark).sum())
        field.warnings.append(
            f"{count:,} cells of {path} had no echo, and count as observed, at {no_echo_value:g}."
        )
    return field


def _storage(dtype: np.dtype, what: Attrs, quantity: str, further_marks: tuple[float, ...]) -> Storage:
    """Return the packing and the marks: `nodata` is for cells not scanned, and `undetect` for no echo."""
    gain = float(what.get("gain", 1))
    offset = float(what.get("offset", 0))
    marks = further_marks
    if "nodata" in what:
        marks = (float(what["nodata"]), *further_marks)
    if "undetect" not in what or float(what["undetect"]) in marks:
        return Storage(dtype, gain, offset, marks)

    no_echo = float(what["undetect"])
    if quantity in _AMOUNT_UNITS:
        return Storage(dtype, gain, offset, marks, dry=(no_echo, 0.0))
    if quantity.startswith(_REFLECTIVITIES):
        faintest = max(no_echo * gain + offset, _LOWEST_REFLECTIVITY)
        return Storage(dtype, gain, offset, marks, dry=(no_echo, faintest))
    return Storage(dtype, gain, offset, (*marks, no_echo))  # there is no velocity or phase without an echo


def _inherited_attrs(chosen: FileVariable, group_name: str) -> Attrs:
    """Merge the attributes of the groups of that name beside the variable and above it. The nearest win."""
    parts = chosen.group.strip("/").split("/")
    attrs: Attrs = {}
    for depth in range(len(parts) + 1):
        group = posixpath.join("/", *parts[:depth], group_name)
        if group in chosen.groups:
            attrs |= chosen.groups[group].attrs
    return attrs


def _coordinates(where: Attrs, shape: tuple[int, ...]) -> Mapping[str, object]:
    """Return the coordinates of a projected image. A polar scan gets none."""
    if not {"projdef", "UL_lon", "UL_lat", "xscale", "yscale"} <= where.keys():
        return {}
    # These are slow to import, and this module is loaded for every NetCDF file.
    import pyproj
    from rasterio.crs import CRS
    from rasterio.transform import Affine

    from dgmrf.labels.transforms import coords_from_transform

    projection = pyproj.Proj(str(where["projdef"]))
    upper_left = projection(float(where["UL_lon"]), float(where["UL_lat"]))
    left, top = np.round(upper_left, _CORNER_DECIMALS).tolist()
    transform = Affine(float(where["xscale"]), 0, left, 0, -float(where["yscale"]), top)
    return coords_from_transform(transform, CRS.from_wkt(projection.crs.to_wkt()), *shape)
