"""What NetCDF and Zarr share: groups of variables, described by the CF conventions."""

import math
import posixpath
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.axes import role_of, spatial_dims
from dgmrf.errors import InputError
from dgmrf.io.field import CHUNK, Field, Request, check_size
from dgmrf.storage import STORAGE_ATTRS, Storage

# xarray's own decoding ignores valid ranges, and its indexes read coordinates before we know their size.
_DECODERS = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters")
UNDECODED: dict[str, Any] = dict.fromkeys((*_DECODERS, "create_default_indexes", "cache"), False)
# Marks the variables that dgmrf adds, which are no candidates for filling and may be replaced.
ADDED = "dgmrf_layer"


@dataclass(frozen=True)
class Place:
    """Where the field lies among the undecoded groups of its file."""

    groups: dict[str, xr.Dataset]
    group: str
    name: str

    @property
    def variable(self) -> xr.Variable:
        return self.groups[self.group].variables[self.name]


def field_from_groups(path: Path, format: str, groups: dict[str, xr.Dataset], request: Request) -> Field:
    if request.bands:
        raise InputError(f"{path} has variables, not bands. Use --var in place of --band.")
    place = _choose(path, groups, request.var)
    variable = place.variable
    check_size(path, variable.shape)
    if variable.ndim < 2 or len(set(variable.dims)) < variable.ndim:
        raise InputError(f"{place.name} in {path} has the axes {variable.dims}, which make no grid.")
    storage = Storage.from_attrs(variable.dtype, variable.attrs, request.nodata)
    if "_FillValue" not in variable.attrs and (unwritten := _unwritten(format, variable)):
        mark = np.array(unwritten, variable.dtype).astype(storage.dtype)
        storage = replace(storage, marks=(*storage.marks, np.nan, float(mark)))
    data = _decoded(xr.DataArray(variable, _coordinates(place), name=place.name), storage)
    data.attrs = {key: value for key, value in variable.attrs.items() if key not in STORAGE_ATTRS}
    data.encoding = {}
    return Field(path, format, data, storage, dict(groups["/"].attrs), place)


def _unwritten(format: str, variable: xr.Variable) -> Any:
    """What cells that were never written hold. Zarr's default of 0, like any byte, may as well be data."""
    if variable.dtype == bool:
        return None
    if format == "Zarr":
        fill = variable.encoding.get("fill_value")
        return fill if fill and np.isfinite(fill) else None
    from netCDF4 import default_fillvals

    return default_fillvals[variable.dtype.str[1:]] if variable.dtype.itemsize > 1 else None


def window_chunks(data: xr.DataArray) -> dict[Any, int]:
    """Chunks of about one window's cells: part of a large slice, or several small ones."""
    space = spatial_dims(data)
    depth = CHUNK**2 // math.prod(min(data.sizes[dim], CHUNK) for dim in space)
    chunks = {dim: CHUNK if dim in space else 1 for dim in data.dims}
    return chunks | {dim: depth for dim in data.dims[:1] if dim not in space}


def _decoded(stored: xr.DataArray, storage: Storage) -> xr.DataArray:
    blocks = stored.variable.chunk(window_chunks(stored)).data
    meta = np.empty((0,) * stored.ndim, storage.float_dtype)
    return stored.copy(data=blocks.map_blocks(storage.decode, meta=meta))


def _choose(path: Path, groups: dict[str, xr.Dataset], wanted: str | None) -> Place:
    places = {
        posixpath.join(group, str(name)).lstrip("/"): Place(groups, group, str(name))
        for group, dataset in groups.items()
        for name in dataset.variables
    }
    grids = [key for key, place in places.items() if _is_grid(place)]
    if wanted is None:
        matches = [key for key in grids if places[key].variable.dtype != bool] or grids
    elif wanted.lstrip("/") in places:
        matches = [wanted.lstrip("/")]
    else:
        matches = [key for key, place in places.items() if place.name == wanted]
    if len(matches) == 1:
        return places[matches[0]]
    if matches:
        raise InputError(
            f"{path} holds several variables: {', '.join(matches)}. Choose one with --var NAME "
            "(FILE:NAME for a domain or covariate)."
        )
    if not grids:
        raise InputError(f"{path} holds no numeric variable with two or more axes, so there is no grid.")
    raise InputError(f"{path} has no variable {wanted!r}. It holds: {', '.join(grids)}.")


def _is_grid(place: Place) -> bool:
    variable = place.variable
    if variable.ndim < 2 or variable.dtype.kind not in "biuf" or ADDED in variable.attrs:
        return False
    helpers = {
        word
        for other in place.groups[place.group].variables.values()
        for key in ("coordinates", "bounds", "climatology")
        for word in str(other.attrs.get(key, "")).split()
    }
    return place.name not in helpers and not _is_position(place.name, variable)


def _is_position(name: str, variable: xr.Variable) -> bool:
    return variable.ndim == 2 and role_of(name, variable.attrs) in ("X", "Y")


def _visible(place: Place) -> Iterator[tuple[str, xr.Variable]]:
    """The variables of the root, then of each group on the way down, so that the nearest wins."""
    for group in sorted(place.groups, key=len):
        if f"{place.group}/".startswith(f"{group.rstrip('/')}/"):
            yield from ((str(name), variable) for name, variable in place.groups[group].variables.items())


def _coordinates(place: Place) -> dict[str, xr.Variable]:
    field = place.variable
    listed = str(field.attrs.get("coordinates", "")).split()
    mappings = str(field.attrs.get("grid_mapping", "")).replace(":", " ").split()[:1]
    coords = {}
    if not mappings and isinstance(crs := field.attrs.get("_CRS"), dict) and "wkt" in crs:  # GDAL's Zarr
        coords["spatial_ref"] = xr.Variable((), 0, {"crs_wkt": crs["wkt"]})
    for name, variable in _visible(place):
        fits = all(field.sizes.get(dim) == length for dim, length in variable.sizes.items())
        if name in mappings or (name in listed and "crs_wkt" in variable.attrs):
            attrs = {key: value for key, value in variable.attrs.items() if key not in STORAGE_ATTRS}
            coords[name] = xr.Variable((), 0, attrs)
        elif fits and name != place.name and (name in (*field.dims, *listed) or _is_position(name, variable)):
            coords[name] = _decode_coordinate(variable)
    return coords


def _decode_coordinate(variable: xr.Variable) -> xr.Variable:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # remarks on calendars and fill values, which do not concern a fill
        try:
            return xr.conventions.decode_cf_variable(
                "", variable, concat_characters=False, decode_timedelta=False
            )
        except (ValueError, OverflowError):  # such as "months since": the plain numbers still give the order
            return xr.conventions.decode_cf_variable(
                "", variable, concat_characters=False, decode_times=False, decode_timedelta=False
            )
