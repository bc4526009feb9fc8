"""A domain or covariate on the data's own grid, resampled with a warning if need be."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.axes import is_longitude, positions, space_last, spatial_dims, with_true_axes
from dgmrf.labels.crs import crs_of, grid_mapping, in_crs_units
from dgmrf.labels.resampling import resampled

TOLERANCE = 0.1  # of a cell: coordinates in single precision or in text are off by less
_CURE = "Resample it to the data's grid first (gdalwarp, or rio.reproject_match)."


class _AnotherGrid(InputError):
    pass


def aligned(other: Any, grid: UserArray, name: str, resample: str | None = None) -> xr.DataArray:
    """`other`, with NaN in its gaps, on some or all of the data's axes.

    Labelled axes may be in another order, run the other way or cover more ground.
    """
    given, data = UserArray.of(other, name), with_true_axes(grid.data)
    array = with_true_axes(given.data)
    if resample == "average":  # a measurement
        array = array.copy(data=given.storage.without_flags(array.data))
    if (ratio := in_crs_units(array) / in_crs_units(data) if _units(array) != _units(data) else 1) != 1:
        scaled = array.assign_coords(
            {dim: array[dim].variable * ratio for dim in spatial_dims(array) if dim in array.coords}
        )
    else:
        scaled = array
    try:
        return _matched(scaled, data, name, given.labelled and grid.labelled)
    except _AnotherGrid:
        moved = resampled(array, data, name, resample) if resample else None
        if moved is None:
            raise
        return _matched(moved, data, name, True)


def _units(data: xr.DataArray) -> Any:
    return data[spatial_dims(data)[1]].attrs.get("units")


def _matched(array: xr.DataArray, data: xr.DataArray, name: str, labelled: bool) -> xr.DataArray:
    space, own = spatial_dims(data), spatial_dims(array)
    located = any(dim in array.coords for dim in own) and any(dim in data.coords for dim in space)
    if not (labelled and (located or set(own) == set(space))):
        _check_place(array, data, name)
        return _by_position(array, data, name)
    _check_place(array, data, name)
    array = array.squeeze([dim for dim in array.dims if dim not in own and array.sizes[dim] == 1], drop=True)
    names = dict(zip(own, own if set(own) == set(space) else space, strict=True))
    leading = [dim for dim in array.dims if dim not in own]
    unmatched = [dim for dim in data.dims if dim not in (*space, *leading) and data.sizes[dim] > 1]
    for dim in leading:
        names[dim] = dim if dim in data.dims or len(unmatched) != 1 else unmatched.pop()
        if names[dim] not in data.dims:
            raise InputError(f"{name} has an axis {dim!r} that the data lack. Select one slice of it.")
    picks = {dim: _picks(array, dim, data, names[dim], name) for dim in array.dims}
    array = array.isel(picks)
    _check_swath(array, data, name)
    return xr.DataArray(array.data, dims=[names[dim] for dim in array.dims])


def _by_position(array: xr.DataArray, data: xr.DataArray, name: str) -> xr.DataArray:
    """One grid for all slices, or an array that broadcasts against the data."""
    space = [dim for dim in data.dims if dim in spatial_dims(data)]
    for dims in (space, data.dims[-array.ndim :]):
        sizes = [data.sizes[dim] for dim in dims]
        if len(sizes) == array.ndim and all(
            length == size or (length == 1 and dim not in space)
            for dim, length, size in zip(dims, array.shape, sizes, strict=True)
        ):
            placed = xr.DataArray(array.data, dims=dims)
            return placed.squeeze([dim for dim in dims if dim not in space and placed.sizes[dim] == 1])
    if array.ndim > 2 and array.shape[0] == 1:
        return _by_position(array[0], data, name)
    raise InputError(f"{name} has shape {array.shape}, but the data have {data.shape}. {_CURE}")


def _check_place(array: xr.DataArray, data: xr.DataArray, name: str) -> None:
    own, wanted = crs_of(array), crs_of(data)
    if own and wanted and not own.equals(wanted, ignore_axis_order=True) and not _agree(own, wanted, data):
        raise _AnotherGrid(f"{name} is in {own.name}, but the data are in {wanted.name}. {_CURE}")
    mappings = [mapping.attrs for mapping in map(grid_mapping, (array, data)) if mapping is not None]
    stated = [np.array(attrs["GeoTransform"].split(), float) for attrs in mappings if "GeoTransform" in attrs]
    rotated = any(spatial_dims(grid)[1] not in grid.coords for grid in (array, data))
    if rotated and len(stated) == 2 and not np.allclose(stated[0], stated[1], rtol=1e-9):
        raise InputError(f"{name} has another transform than the data. {_CURE}")


def _agree(own: Any, wanted: Any, data: xr.DataArray) -> bool:
    """One CRS has many spellings, so see whether both put a corner of the data in the same place."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    y, x = (positions(data, dim) for dim in spatial_dims(data))
    if x is None or y is None:
        return False
    try:
        corner = Transformer.from_crs(wanted, own, always_xy=True).transform(x[0], y[0])
    except ProjError:
        return False
    return bool(np.allclose(corner, (x[0], y[0]), rtol=0, atol=_slack(x)))


def _check_swath(array: xr.DataArray, data: xr.DataArray, name: str) -> None:
    for key, coord in array.coords.items():
        if coord.ndim == 2 and coord.dtype.kind == "f" and key in data.coords and data[key].ndim == 2:
            own, wanted = space_last(coord).values, space_last(data[key]).values
            if own.shape != wanted.shape or not np.allclose(own, wanted, equal_nan=True):
                raise InputError(f"{name} lies on another swath: its {key} differs from the data's. {_CURE}")


def _slack(centres: np.ndarray) -> float:
    return TOLERANCE * np.abs(np.diff(centres)).min() if centres.size > 1 else 1e-6 * abs(centres[0])


def _picks(array: xr.DataArray, dim: Hashable, data: xr.DataArray, target: Hashable, name: str) -> Any:
    """Which cells along `dim` lie where those of the data lie along `target`."""
    own, wanted = positions(array, dim), positions(data, target)
    spatial = target in spatial_dims(data)
    if dim not in array.coords or target not in data.coords or (dim != target and not spatial):
        if array.sizes[dim] != data.sizes[target]:
            lengths = f"{array.sizes[dim]} cells along {dim}, but the data have {data.sizes[target]}"
            raise InputError(f"{name} has {lengths}. {_CURE}")
        return slice(None)
    if np.array_equal(array[dim].values, data[target].values):
        return slice(None)
    if own is None or wanted is None:
        index = {
            label: number
            for number, label in enumerate(array[dim].values.astype(data[target].dtype).tolist())
        }
        picks = np.array([index.get(label, -1) for label in data[target].values.tolist()])
    else:
        picks = _nearest(own, wanted, is_longitude(data, target))
    if (picks < 0).any():
        absent = data[target].values[np.argmax(picks < 0)]
        cure = _CURE if spatial else "Give it one slice, or one for each of the data's."
        raise (_AnotherGrid if spatial else InputError)(
            f"{name} is on another grid: it has no cell at {target} = {absent}. {cure}"
        )
    if (
        spatial
        and own is not None
        and wanted is not None
        and picks.size > 1
        and _slack(own) < 0.75 * _slack(wanted)
    ):
        raise _AnotherGrid(f"{name} is on a finer grid than the data. {_CURE}")
    return picks


def _nearest(own: np.ndarray, wanted: np.ndarray, circular: bool) -> np.ndarray:
    """The index in `own` of each wanted position, or -1."""
    slack = _slack(wanted)
    if circular:
        wanted = (wanted - own.min() + slack) % 360 + own.min() - slack
    order = np.argsort(own)
    picks = order[np.searchsorted(own[order], wanted - slack).clip(max=own.size - 1)]
    return np.where(np.abs(own[picks] - wanted) <= slack, picks, -1)
