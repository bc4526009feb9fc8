"""Bring a domain, a covariate or a mask onto the data's own grid.

Throughout, `data` is the array whose grid is wanted, `array` is the one to be brought onto it, and `name` is
what messages call that one.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.axes import is_longitude, positions, space_last, spatial_dims, with_true_axes
from dgmrf.labels.crs import crs_of, factor_to_crs_units, grid_mapping
from dgmrf.labels.resampling import resampled

if TYPE_CHECKING:
    import pyproj

# These were set by judgement.
# Two positions are the same within this share of a cell. Single precision and text are off by less.
_CELL_TOLERANCE = 0.1
# An axis of one cell has no width to go by, so its position must agree to about single precision.
_LONE_CELL_TOLERANCE = 1e-6
# The terms of two transforms must agree to this share, which allows for their being printed as text.
_TRANSFORM_TOLERANCE = 1e-9
# Cells narrower than this share of the data's are a finer grid. It lies midway between the same and half.
_FINER_GRID_RATIO = 0.75

_RESAMPLE_FIRST = "Resample it to the data's grid first (gdalwarp, or rio.reproject_match)."


class _AnotherGrid(InputError):
    """The array's cells are not the data's, which resampling can mend."""


def aligned(other: object, grid: UserArray, name: str, resample: str | None = None) -> xr.DataArray:
    """Return `other` on some or all of the data's axes, with NaN in its gaps and no coordinates.

    Labelled axes may be in another order, run the other way or cover more ground. Unlabelled ones are
    matched by their lengths.

    Args:
        other: Any kind of array.
        grid: The data.
        name: What messages call `other`.
        resample: What to do if it lies on another grid: "average" for measurements, "nearest" for codes,
            or None to refuse it.
    """
    given = UserArray.of(other, name)
    data = with_true_axes(grid.data)
    array = with_true_axes(given.data)
    if resample == "average":  # a flag among measurements must not enter a mean
        array = array.copy(data=given.storage.without_flags(array.data))

    try:
        return _matched(_in_units_of(data, array), data, name, both_labelled=given.labelled and grid.labelled)
    except _AnotherGrid:
        on_grid = resampled(array, data, name, resample) if resample else None
        if on_grid is None:
            raise
        return _matched(on_grid, data, name, both_labelled=True)


def _in_units_of(data: xr.DataArray, array: xr.DataArray) -> xr.DataArray:
    """Convert the array's coordinates to the unit of the data's, such as from km to metres."""
    if _units_of_columns(array) == _units_of_columns(data):
        return array
    factor = factor_to_crs_units(array) / factor_to_crs_units(data)
    if factor == 1:
        return array
    converted = {dim: array[dim].variable * factor for dim in spatial_dims(array) if dim in array.coords}
    return array.assign_coords(converted)


def _units_of_columns(array: xr.DataArray) -> object:
    return array[spatial_dims(array).columns].attrs.get("units")


def _matched(array: xr.DataArray, data: xr.DataArray, name: str, both_labelled: bool) -> xr.DataArray:
    """Pick the array's cells that are the data's, without resampling."""
    _check_same_crs(array, data, name)
    _check_same_transform(array, data, name)
    both_located = _has_spatial_coords(array) and _has_spatial_coords(data)
    if both_labelled and (both_located or _have_same_spatial_dims(array, data)):
        return _by_labels(array, data, name)
    return _by_shape(array, data, name)


def _has_spatial_coords(array: xr.DataArray) -> bool:
    return any(dim in array.coords for dim in spatial_dims(array))


def _have_same_spatial_dims(array: xr.DataArray, data: xr.DataArray) -> bool:
    return set(spatial_dims(array)) == set(spatial_dims(data))


# Checks that the two lie in the same place


def _check_same_crs(array: xr.DataArray, data: xr.DataArray, name: str) -> None:
    array_crs = crs_of(array)
    data_crs = crs_of(data)
    if array_crs is None or data_crs is None or array_crs.equals(data_crs, ignore_axis_order=True):
        return
    if not _agree_on_a_corner(array_crs, data_crs, data):
        raise _AnotherGrid(
            f"{name} is in {array_crs.name}, but the data are in {data_crs.name}. {_RESAMPLE_FIRST}"
        )


def _agree_on_a_corner(array_crs: pyproj.CRS, data_crs: pyproj.CRS, data: xr.DataArray) -> bool:
    """Tell whether both give a corner of the data the same coordinates, since one CRS has many spellings."""
    import pyproj

    space = spatial_dims(data)
    x = positions(data, space.columns)
    y = positions(data, space.rows)
    if x is None or y is None:
        return False
    corner = (x[0], y[0])
    try:
        moved = pyproj.Transformer.from_crs(data_crs, array_crs, always_xy=True).transform(*corner)
    except pyproj.exceptions.ProjError:
        return False
    return bool(np.allclose(moved, corner, rtol=0, atol=_tolerance(x)))


def _check_same_transform(array: xr.DataArray, data: xr.DataArray, name: str) -> None:
    """A rotated grid has no coordinates to compare, so its transform must be the other's."""
    if spatial_dims(array).columns in array.coords and spatial_dims(data).columns in data.coords:
        return
    array_transform = _stated_transform(array)
    data_transform = _stated_transform(data)
    if array_transform is None or data_transform is None:
        return
    if not np.allclose(array_transform, data_transform, rtol=_TRANSFORM_TOLERANCE):
        raise InputError(f"{name} has another transform than the data. {_RESAMPLE_FIRST}")


def _stated_transform(array: xr.DataArray) -> np.ndarray | None:
    mapping = grid_mapping(array)
    if mapping is None or "GeoTransform" not in mapping.attrs:
        return None
    return np.array(mapping.attrs["GeoTransform"].split(), float)


def _check_same_swath(array: xr.DataArray, data: xr.DataArray, name: str) -> None:
    """Where both have a 2-D coordinate of one name, such as a swath's latitude, the two must agree."""
    for key, coord in array.coords.items():
        is_shared_field = coord.ndim == 2 and key in data.coords and data[key].ndim == 2
        if not is_shared_field or coord.dtype.kind != "f":
            continue
        found = space_last(coord).values
        wanted = space_last(data[key]).values
        if found.shape != wanted.shape or not np.allclose(found, wanted, equal_nan=True):
            raise InputError(
                f"{name} lies on another swath: its {key} differs from the data's. {_RESAMPLE_FIRST}"
            )


# Matching by shape


def _by_shape(array: xr.DataArray, data: xr.DataArray, name: str) -> xr.DataArray:
    """Name the array's axes after the data's: it is one grid for all slices, or broadcasts against them."""
    space = [dim for dim in data.dims if dim in spatial_dims(data)]
    trailing_dims = data.dims[-array.ndim :]
    for dims in (space, trailing_dims):
        if _fits(array.shape, dims, data):
            named = xr.DataArray(array.data, dims=dims)
            return named.squeeze([dim for dim in dims if dim not in space and named.sizes[dim] == 1])
    if array.ndim > 2 and array.shape[0] == 1:  # such as the one band of a raster
        return _by_shape(array[0], data, name)
    raise InputError(f"{name} has shape {array.shape}, but the data have {data.shape}. {_RESAMPLE_FIRST}")


def _fits(shape: tuple[int, ...], dims: Sequence[Hashable], data: xr.DataArray) -> bool:
    """Tell whether a shape is that of the data along `dims`. An axis that is not space may have length 1."""
    if len(shape) != len(dims):
        return False
    space = spatial_dims(data)
    return all(
        length == data.sizes[dim] or (length == 1 and dim not in space)
        for dim, length in zip(dims, shape, strict=True)
    )


# Matching by labels


def _by_labels(array: xr.DataArray, data: xr.DataArray, name: str) -> xr.DataArray:
    """Pair the array's axes with the data's, and pick along each the cells that the data have."""
    space = spatial_dims(array)
    single_dims = [dim for dim in array.dims if dim not in space and array.sizes[dim] == 1]
    data_dim_of = _paired_dims(array, data, single_dims, name)
    array = array.squeeze(single_dims, drop=True)
    picks = {dim: _picks(array, dim, data, data_dim_of[dim], name) for dim in array.dims}
    array = array.isel(picks)
    _check_same_swath(array, data, name)
    return xr.DataArray(array.data, dims=[data_dim_of[dim] for dim in array.dims])


def _paired_dims(
    array: xr.DataArray, data: xr.DataArray, ignored: list[Hashable], name: str
) -> dict[Hashable, Hashable]:
    """Map each axis of the array, but the `ignored`, to one of the data's.

    Axes pair by name. Failing that, rows pair with rows and columns with columns, and another axis pairs with
    the data's only remaining one, as a raster's bands may with dates.
    """
    array_space = spatial_dims(array)
    data_space = spatial_dims(data)
    partners = array_space if _have_same_spatial_dims(array, data) else data_space
    data_dim_of = dict(zip(array_space, partners, strict=True))

    other_dims = [dim for dim in array.dims if dim not in (*array_space, *ignored)]
    remaining = [dim for dim in data.dims if dim not in (*data_space, *other_dims) and data.sizes[dim] > 1]
    for dim in other_dims:
        if dim in data.dims:
            data_dim_of[dim] = dim
        elif len(remaining) == 1:
            data_dim_of[dim] = remaining.pop()
        else:
            raise InputError(f"{name} has an axis {dim!r} that the data lack. Select one slice of it.")
    return data_dim_of


def _picks(
    array: xr.DataArray, dim: Hashable, data: xr.DataArray, data_dim: Hashable, name: str
) -> slice | np.ndarray:
    """Return the index of the array's cell along `dim` for each of the data's cells along `data_dim`."""
    is_spatial = data_dim in spatial_dims(data)
    comparable = dim in array.coords and data_dim in data.coords and (is_spatial or dim == data_dim)
    if not comparable:
        if array.sizes[dim] != data.sizes[data_dim]:
            lengths = f"{array.sizes[dim]} cells along {dim}, but the data have {data.sizes[data_dim]}"
            raise InputError(f"{name} has {lengths}. {_RESAMPLE_FIRST}")
        return slice(None)
    if np.array_equal(array[dim].values, data[data_dim].values):
        return slice(None)

    available = positions(array, dim)
    wanted = positions(data, data_dim)
    if available is None or wanted is None:
        picks = _find_labels(array[dim].values, data[data_dim].values)
        is_finer = False
    else:
        picks = _find_positions(available, wanted, is_longitude(data, data_dim))
        is_finer = wanted.size > 1 and _tolerance(available) < _FINER_GRID_RATIO * _tolerance(wanted)

    if (picks < 0).any():
        absent = data[data_dim].values[np.argmax(picks < 0)]
        fault = f"{name} is on another grid: it has no cell at {data_dim} = {absent}."
        if is_spatial:
            raise _AnotherGrid(f"{fault} {_RESAMPLE_FIRST}")
        raise InputError(f"{fault} Give it one slice, or one for each of the data's.")
    if is_spatial and is_finer:  # picking would pass over the cells in between
        raise _AnotherGrid(f"{name} is on a finer grid than the data. {_RESAMPLE_FIRST}")
    return picks


def _find_labels(available: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the index in `available` of each wanted label, such as a date, or -1 if it is absent."""
    index_of = {label: index for index, label in enumerate(available.astype(wanted.dtype).tolist())}
    return np.array([index_of.get(label, -1) for label in wanted.tolist()])


def _find_positions(available: np.ndarray, wanted: np.ndarray, are_longitudes: bool) -> np.ndarray:
    """Return the index in `available` of each wanted position, or -1 if none is near enough."""
    tolerance = _tolerance(wanted)
    if are_longitudes:  # bring them into the full turn that starts just before the least available one
        wanted = (wanted - available.min() + tolerance) % 360 + available.min() - tolerance
    order = np.argsort(available)
    ranks = np.searchsorted(available[order], wanted - tolerance)
    candidates = order[ranks.clip(max=available.size - 1)]
    return np.where(np.abs(available[candidates] - wanted) <= tolerance, candidates, -1)


def _tolerance(centres: np.ndarray) -> float:
    """Return how far a position may lie from one of these cell centres, and still be the same."""
    if centres.size == 1:
        return _LONE_CELL_TOLERANCE * abs(centres[0])
    return _CELL_TOLERANCE * np.abs(np.diff(centres)).min()
