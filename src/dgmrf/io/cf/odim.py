"""Weather radar in ODIM's HDF5, with its packing and marks in `what` groups, and its place in `where`."""

import posixpath
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.io.cf.coordinates import Place
from dgmrf.io.field import Field, Request, decoded_field
from dgmrf.labels.dates import date_in
from dgmrf.labels.storage import Storage

_AMOUNTS = {"RATE": "mm h-1", "ACRR": "mm", "VIL": "kg m-2"}  # of which no echo means none


def odim_field(path: Path, place: Place, request: Request) -> Field | None:
    """None for any other file."""
    if not str(place.groups["/"].attrs.get("Conventions")).startswith("ODIM_H5"):
        return None
    what, variable = _inherited(place, "what"), place.variable
    gain, offset, quantity = (
        float(what.get("gain", 1)),
        float(what.get("offset", 0)),
        str(what.get("quantity", "value")),
    )
    marks, dry = (*(float(what[key]) for key in {"nodata"} & what.keys()), *request.nodata), None
    if "undetect" in what and (undetect := float(what["undetect"])) not in marks:
        if quantity in _AMOUNTS or quantity.startswith(("DBZ", "TH", "TV")):
            dry = undetect, 0.0 if quantity in _AMOUNTS else max(undetect * gain + offset, -32.0)
        else:  # there is no velocity or phase without an echo
            marks = (*marks, undetect)
    attrs = {"units": _AMOUNTS[quantity]} if quantity in _AMOUNTS else {}
    stored = xr.DataArray(
        xr.Variable(("y", "x"), variable.data, attrs),
        _coordinates(_inherited(place, "where"), variable.shape),
        name=quantity,
    )
    if (date := date_in(f"{what.get('date')}T{what.get('time')}")) is not None:
        stored.coords["time"] = date
    field = decoded_field(
        path, "ODIM", stored, Storage(variable.dtype.newbyteorder("="), gain, offset, marks, dry=dry), {}
    )
    if dry:
        count = int((stored.values == dry[0]).sum())
        field.warnings.append(f"{count:,} cells of {path} had no echo, and count as observed, at {dry[1]:g}.")
    return field


def _inherited(place: Place, name: str) -> dict[str, Any]:
    """The attributes of the groups of that name beside the variable and above it. The nearest count."""
    parts = place.group.strip("/").split("/")
    groups = (posixpath.join("/", *parts[:depth], name) for depth in range(len(parts) + 1))
    return {
        key: value
        for group in groups
        if group in place.groups
        for key, value in place.groups[group].attrs.items()
    }


def _coordinates(where: dict[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """None for a polar scan."""
    if not {"projdef", "UL_lon", "UL_lat", "xscale", "yscale"} <= where.keys():
        return {}
    import pyproj
    from rasterio.crs import CRS
    from rasterio.transform import Affine

    from dgmrf.labels.transforms import coordinates

    projection = pyproj.Proj(str(where["projdef"]))
    left, top = np.round(projection(float(where["UL_lon"]), float(where["UL_lat"])), 6).tolist()
    transform = Affine(float(where["xscale"]), 0, left, 0, -float(where["yscale"]), top)
    return coordinates(transform, CRS.from_wkt(projection.crs.to_wkt()), *shape)
