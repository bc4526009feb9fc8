"""A field from another grid or CRS, at given places."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from dgmrf.errors import DgmrfWarning, InputError
from dgmrf.labels.axes import is_longitude, positions, space_last, spatial_dims
from dgmrf.labels.crs import crs_of, grid_mapping, in_crs_units

_ROWS_AT_ONCE = 512


def crs_or_degrees(data: xr.DataArray) -> Any:
    import pyproj

    return crs_of(data) or (pyproj.CRS(4326) if is_longitude(data, spatial_dims(data)[1]) else None)


def indices_at(array: xr.DataArray, x: np.ndarray, y: np.ndarray, crs: Any) -> np.ndarray:
    """The rows and columns, as fractions, of places in the units of `crs`; NaN beyond the array."""
    own, found = crs_or_degrees(array), []
    if own and crs and not own.equals(crs, ignore_axis_order=True):
        import pyproj

        x, y = pyproj.Transformer.from_crs(crs, own, always_xy=True).transform(x, y)
    for dim, wanted in zip(spatial_dims(array), (y, x), strict=True):
        along = array[dim].values * float(in_crs_units(array))
        if is_longitude(array, dim):
            along = np.unwrap(along, period=360)
            wanted = (wanted - along.mean() + 180) % 360 + along.mean() - 180
        order = np.argsort(along)
        ends = along[order[[0, -1]]] + np.array([-0.5, 0.5]) * np.ptp(along) / max(len(along) - 1, 1) * 1.0001
        numbers = order[[0, *range(len(order)), -1]]
        found.append(np.interp(wanted, [ends[0], *along[order], ends[1]], numbers, np.nan, np.nan))
    return np.array(found)


def values_at(plane: np.ndarray, indices: np.ndarray, order: int = 1) -> np.ndarray:
    """Interpolated among the cells that are known; NaN where most of those around are not."""
    known, at = np.isfinite(plane), np.nan_to_num(indices)
    total, count = (
        ndimage.map_coordinates(each, at, order=order, mode="nearest")
        for each in (np.where(known, plane, 0), known.astype("f4"))
    )
    return np.where(np.isfinite(indices).all(0) & (count >= 0.5), total / count.clip(0.5), np.nan)


def resampled(array: xr.DataArray, data: xr.DataArray, name: str, how: str) -> xr.DataArray | None:
    """On the data's grid: the "nearest" cell, or bilinear after an "average" over each cell's width.

    None if either lacks coordinates.
    """
    space, array = spatial_dims(data), space_last(array)
    y, x = (positions(data, dim) for dim in space)
    if x is None or y is None or any(positions(array, dim) is None for dim in array.dims[-2:]):
        return None
    unit, crs = in_crs_units(data), crs_or_degrees(data)
    blocks = (
        np.meshgrid(x * unit, y[top : top + _ROWS_AT_ONCE] * unit) for top in range(0, len(y), _ROWS_AT_ONCE)
    )
    indices = np.concatenate([indices_at(array, xs, ys, crs).astype("f4") for xs, ys in blocks], axis=1)
    inside = np.isfinite(indices).all(0)
    if not inside.any():
        raise InputError(
            f"{name} is on another grid, which does not overlap the data's. Check its place and CRS."
        )
    low, high = (bound(indices[:, inside], axis=1).astype(int) for bound in (np.min, np.max))
    size = (
        np.maximum(np.rint(np.sqrt((high - low + 1).prod() / inside.sum())), 1).astype(int)
        if how == "average"
        else 1
    )
    low = np.maximum(low - size, 0)
    part = array[..., low[0] : high[0] + size + 2, low[1] : high[1] + size + 2].values
    indices -= low[:, None, None] - (size + 1) % 2 / 2  # an even window lies half a cell off centre

    def moved(plane: np.ndarray) -> np.ndarray:
        total, count = (
            ndimage.uniform_filter(each, size) for each in (np.nan_to_num(plane), 1.0 * np.isfinite(plane))
        )
        return values_at(
            np.where(count > 0.3, total / count.clip(0.3), np.nan), indices, int(how == "average")
        )

    values = np.array([moved(plane) for plane in part.reshape(-1, *part.shape[-2:])], part.dtype)
    lacking = f"; it does not reach {(~inside).sum():,} cells" * (not inside.all())
    warnings.warn(f"{name} was resampled to the data's grid{lacking}.", DgmrfWarning, stacklevel=6)
    mapping = grid_mapping(data)
    coords = {dim: array[dim].variable for dim in array.dims[:-2] if dim in array.coords}
    coords |= {dim: data[dim].variable for dim in space} | (
        {} if mapping is None else {mapping.name: mapping.variable}
    )
    return xr.DataArray(values.reshape(*part.shape[:-2], len(y), len(x)), coords, (*array.dims[:-2], *space))
