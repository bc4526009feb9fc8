"""What the labels of an array say: which axes are space and time."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from dgmrf.labels.crs import crs_of

if TYPE_CHECKING:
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
    return "T" if holds_dates(data[dim].values) else role_of(dim, data[dim].attrs)


def holds_dates(values: np.ndarray) -> bool:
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


def with_true_axes(data: "xr.DataArray") -> "xr.DataArray":
    """Axes that only count give way to 1-D latitudes and longitudes, or go where those are fields."""
    places = [(name, coord) for name, coord in data.coords.items() if name not in data.dims and coord.ndim]
    places = [(name, coord) for name, coord in places if role_of(name, coord.attrs) in ("X", "Y")]
    for dim in data.dims:
        own, along = positions(data, dim), [(name, coord) for name, coord in places if coord.dims == (dim,)]
        counts = own is not None and own[0] in (0, 1) and (np.diff(own) == 1).all()
        if dim in data.coords and (not counts or str(data[dim].attrs.get("units", "1")) not in ("1", "")):
            continue
        if len(along) == 1:
            name, coord = along[0]
            data = data.assign_coords(
                {dim: (dim, coord.values, {"standard_name": _standard_name(name), **coord.attrs})}
            )
        elif counts and any(coord.ndim > 1 and dim in coord.dims[-2:] for _, coord in places):
            data = data.drop_vars([dim])
    return data


def _standard_name(name: Hashable) -> str:
    return {"lon": "longitude", "lat": "latitude"}.get(str(name).lower()[:3], str(name))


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


def time_dim(data: "xr.DataArray") -> Hashable | None:
    """The one axis of time, if there is one that is not taken for space."""
    found = [dim for dim in data.dims if dim not in spatial_dims(data) and _role(data, dim) == "T"]
    found = [dim for dim in found if data.sizes[dim] > 1] or found
    return found[0] if len(found) == 1 else None


def slice_kinds(data: "xr.DataArray") -> np.ndarray | None:
    """For each slice of a series (space is last), a number for its band or depth; None if it has one."""
    dim, shape = time_dim(data), data.shape[:-2]
    if dim is None or data.sizes[dim] == np.prod(shape):
        return None
    others = [1 if name == dim else size for name, size in zip(data.dims, shape, strict=False)]
    return np.broadcast_to(np.arange(np.prod(others)).reshape(others), shape).ravel()


def slice_times(data: "xr.DataArray") -> np.ndarray | None:
    """The time of each slice (space is last): in days, where the labels are dates."""
    dim = time_dim(data)
    if dim is None or data.sizes[dim] == 1:
        return None
    labels = data[dim].values
    if labels.dtype.kind in "Mm":
        times = (labels - labels[0]) / np.timedelta64(1, "D")
    elif holds_dates(labels):
        times = np.array([(label - labels[0]).total_seconds() / 86400 for label in labels])
    elif labels.dtype.kind in "iuf":
        times = labels.astype(float)
    else:
        return None
    along = times.reshape([-1 if name == dim else 1 for name in data.dims[:-2]])
    return np.broadcast_to(along, data.shape[:-2]).ravel() if np.isfinite(times).all() else None
