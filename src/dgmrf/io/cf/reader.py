"""What NetCDF and Zarr share: groups of variables, described by the CF conventions."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.io.cf.coordinates import Place, coordinates_of, with_grid_mappings
from dgmrf.io.cf.odim import odim_field
from dgmrf.io.field import Field, Request, check_size, decoded_field
from dgmrf.labels.axes import role_of, spatial_dims, with_true_axes
from dgmrf.labels.storage import Storage

# xarray's own decoding ignores valid ranges, and its indexes read coordinates before we know their size.
_DECODERS = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters")
UNDECODED: dict[str, Any] = dict.fromkeys((*_DECODERS, "create_default_indexes", "cache"), False)
# Marks the variables that dgmrf adds, which are no candidates for filling and may be replaced.
ADDED = "dgmrf_layer"
# Attributes that list variables which only describe another.
_DESCRIBING = ("coordinates", "bounds", "climatology", "cell_measures")


def field_from_groups(path: Path, format: str, groups: dict[str, xr.Dataset], request: Request) -> Field:
    if request.bands:
        raise InputError(f"{path} has variables, not bands. Use --var in place of --band.")
    place = _choose(path, groups, request.var, request.skip)
    variable = place.variable
    check_size(path, variable.shape)
    if variable.ndim < 2 or len(set(variable.dims)) < variable.ndim:
        raise InputError(f"{place.name} in {path} has the axes {variable.dims}, which make no grid.")
    if radar := odim_field(path, place, request):
        return radar
    storage = Storage.from_attrs(variable.dtype, variable.attrs, request.nodata)
    if storage.other_valid:
        every = [slice(None, None, -(-length // 300)) for length in variable.shape]
        storage = storage.decided(variable[tuple(every)].values.astype(storage.dtype))
    if "_FillValue" not in variable.attrs and (unwritten := _unwritten(format, variable)):
        mark = np.array(unwritten, variable.dtype).astype(storage.dtype)
        storage = replace(storage, marks=(*storage.marks, np.nan, float(mark)))
    mapped = with_grid_mappings(place)
    stored = xr.DataArray(variable, coordinates_of(mapped), name=place.name).assign_attrs(
        mapped.variable.attrs
    )
    _refuse_lists(path, stored)
    return decoded_field(path, format, with_true_axes(stored), storage, dict(groups["/"].attrs), place)


def _refuse_lists(path: Path, data: xr.DataArray) -> None:
    """CF also has ways to store places that lie side by side in the file, but not on the ground."""
    for dim in data.dims:
        roles = {role_of(name, coord.attrs) for name, coord in data.coords.items() if coord.dims == (dim,)}
        if "compress" in data[dim].attrs:
            raise InputError(
                f"{data.name} in {path} is compressed by gathering, so {dim} is a list of cells and no axis. "
                "Expand it first, with cf_xarray.decode_compress_to_multi_index and unstack."
            )
        if roles >= {"X", "Y"} and data.sizes[dim] > 1 and dim in spatial_dims(data):
            raise InputError(
                f"{data.name} in {path} lists stations or points along {dim}, and is no map. "
                "Save one date's longitudes, latitudes and values as CSV, and use `dgmrf grid`."
            )


def _unwritten(format: str, variable: xr.Variable) -> Any:
    """What cells that were never written hold. Zarr's default of 0, like any byte, may as well be data."""
    if variable.dtype == bool:
        return None
    if format == "Zarr":
        fill = variable.encoding.get("fill_value")
        return fill if fill and np.isfinite(fill) else None
    from netCDF4 import default_fillvals

    return default_fillvals[variable.dtype.str[1:]] if variable.dtype.itemsize > 1 else None


def _choose(path: Path, groups: dict[str, xr.Dataset], wanted: str | None, skip: str | None) -> Place:
    every = [Place(groups, group, str(name)) for group in groups for name in groups[group].variables]
    places = {place.path.lstrip("/"): place for place in every}
    helpers = {
        helper.path
        for place in every
        for key in _DESCRIBING
        for helper in place.named(place.variable.attrs.get(key, ""))
    }
    grids = [key for key, place in places.items() if _is_grid(place) and place.path not in helpers]
    if wanted is None:
        grids = [key for key in grids if skip not in (key, places[key].name)]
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
    numeric = variable.dtype.kind in "biuf"
    return numeric and variable.ndim >= 2 and ADDED not in variable.attrs and not place.is_position
