"""What the labels of an array say: which axes are space and time, and where on Earth they lie."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from dgmrf.labels.storage import numbers_in

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

_LONGITUDE = {"lon", "long", "longitude", "nlon"}
_NAMES = {
    "X": _LONGITUDE
    | {"x", "xc", "nx", "rlon", "easting", "east", "west_east", "col", "column", "xdim"}
    | {"grid_longitude", "projection_x_coordinate", "projection_x_angular_coordinate"},
    "Y": {"lat", "latitude", "nlat", "y", "yc", "ny", "rlat", "northing", "north", "south_north", "row"}
    | {"ydim", "grid_latitude", "projection_y_coordinate", "projection_y_angular_coordinate"},
    "T": {"time", "t", "date", "datetime", "day", "valid_time"},
    "other": {"band", "bands", "channel", "level", "depth", "sample", "member", "wavelength"},
}
_UNITS = {"X": r"degrees?[_ ]?e(ast)?", "Y": r"degrees?[_ ]?n(orth)?", "T": r"\w+ since .+"}


def role_of_name(name: Hashable) -> str | None:
    """For a usual name of an axis: X, Y, T, or "other" where it is known not to be space."""
    return next((role for role, names in _NAMES.items() if str(name).lower() in names), None)


def role_of(name: Hashable, attrs: dict[Any, Any]) -> str | None:
    """As `role_of_name`, but the CF attributes speak first."""
    axis = str(attrs.get("axis", "")).upper()
    if axis in ("X", "Y", "T"):
        return axis
    if axis == "Z" or str(attrs.get("positive")).lower() in ("up", "down"):
        return "other"
    for role, pattern in _UNITS.items():
        if re.fullmatch(pattern, str(attrs.get("units", "")).strip().lower()):
            return role
    return role_of_name(attrs.get("standard_name", "")) or role_of_name(name)


def _role(data: "xr.DataArray", dim: Hashable) -> str | None:
    if dim not in data.coords:
        return role_of_name(dim)
    return "T" if _holds_dates(data[dim].values) else role_of(dim, data[dim].attrs)


def _holds_dates(values: np.ndarray) -> bool:
    return values.dtype.kind == "M" or (values.size > 0 and hasattr(values.flat[0], "timetuple"))


def spatial_dims(data: "xr.DataArray") -> tuple[Hashable, Hashable]:
    """The axes of the rows and of the columns: the last two, unless labels say otherwise."""
    roles = {dim: _role(data, dim) for dim in data.dims}
    named = {role: dim for dim, role in roles.items()}
    if "X" in named and "Y" in named:
        return named["Y"], named["X"]
    for name, coord in data.coords.items():  # a swath: latitude and longitude are fields themselves
        if coord.ndim == 2 and role_of(name, coord.attrs) in ("X", "Y"):
            rows, columns = (dim for dim in data.dims if dim in coord.dims)
            return rows, columns
    unclaimed = [dim for dim in data.dims if roles[dim] not in ("T", "other")]
    rows, columns = (unclaimed if len(unclaimed) >= 2 else data.dims)[-2:]
    return rows, columns


def space_last(data: "xr.DataArray") -> "xr.DataArray":
    return data.transpose(..., *spatial_dims(data))


def positions(data: "xr.DataArray", dim: Hashable) -> np.ndarray | None:
    """The numeric coordinate along an axis, if it has one."""
    if dim in data.coords and data[dim].dtype.kind in "iuf":
        return data[dim].values.astype(float)
    return None


def is_longitude(data: "xr.DataArray", dim: Hashable) -> bool:
    if dim not in data.coords:
        return False
    attrs = data[dim].attrs
    if {str(dim).lower(), str(attrs.get("standard_name"))} & _LONGITUDE:
        return True
    if re.fullmatch(_UNITS["X"], str(attrs.get("units", "")).lower()):
        return True
    if attrs.get("standard_name") == "projection_x_coordinate":  # known without importing pyproj
        return False
    return _role(data, dim) == "X" and (crs := crs_of(data)) is not None and crs.is_geographic


def wraps(data: "xr.DataArray", dim: Hashable) -> bool:
    """Whether one more step along the axis leads back to its first cell, round the globe."""
    degrees = positions(data, dim)
    if degrees is None or degrees.size < 4 or not is_longitude(data, dim):
        return False
    step = abs(np.diff(np.unwrap(degrees, period=360)).mean())
    return bool(abs(step * degrees.size - 360) < step / 2)


def slice_times(data: "xr.DataArray") -> np.ndarray | None:
    """The time of each slice (space is last), where time is all that tells the slices apart."""
    varying = [dim for dim in data.dims[:-2] if data.sizes[dim] > 1]
    if len(varying) != 1 or _role(data, varying[0]) != "T":
        return None
    labels = data[varying[0]].values
    if labels.dtype.kind in "Mm":
        times = (labels - labels[0]) / np.timedelta64(1, "D")
    elif _holds_dates(labels):
        times = np.array([(label - labels[0]).total_seconds() / 86400 for label in labels])
    elif labels.dtype.kind in "iuf":
        times = labels.astype(float)
    else:
        return None
    return times if np.isfinite(times).all() else None


def grid_mapping(data: "xr.DataArray") -> "xr.DataArray | None":
    """The scalar coordinate in which CF, GDAL and rioxarray keep the CRS and the transform."""
    keys = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
    return next((coord for coord in data.coords.values() if keys & set(coord.attrs)), None)


def metres_per_unit(data: "xr.DataArray") -> float | None:
    """For projected coordinates in kilometres, or in the scan angles of a geostationary satellite."""
    mapping = grid_mapping(data)
    if mapping is None:
        return None
    height = numbers_in(mapping.attrs.get("perspective_point_height", ()))
    across = (data[dim] for dim in data.dims if _role(data, dim) == "X")
    units = next((str(axis.attrs.get("units")).strip().lower() for axis in across), "")
    if height and re.fullmatch(r"(micro)?rad(ians?)?", units):
        return float(height[0]) * (1e-6 if units.startswith("micro") else 1)
    return 1000.0 if re.fullmatch(r"km|kilomet(er|re)s?", units) else None


def crs_of(data: "xr.DataArray") -> "pyproj.CRS | None":
    mapping = grid_mapping(data)
    if mapping is None:
        return None
    import pyproj

    attrs, metres = dict(mapping.attrs), metres_per_unit(data) or 1
    for key in {"false_easting", "false_northing"} & attrs.keys():  # CF has them in the coordinates' unit
        attrs[key] = (*numbers_in(attrs[key]), 0)[0] * metres
    try:
        return pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError):
        return None
