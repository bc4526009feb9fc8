"""The grid that a map is wanted on."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.labels.axes import positions, space_last, with_true_axes
from dgmrf.labels.crs import in_crs_units
from dgmrf.labels.resampling import crs_or_degrees

MOST_CELLS = 25_000_000
METRES_A_DEGREE = 111_195


def grid_like(like: Any) -> xr.DataArray:
    """One slice, with NaN in every cell."""
    if not isinstance(like, xr.DataArray) or like.ndim < 2:
        raise InputError("like must be a DataArray with coordinates, such as dgmrf.io.read_field gives.")
    like = with_true_axes(space_last(like))
    like = like.isel(dict.fromkeys(like.dims[:-2], 0), drop=True)
    if any(positions(like, dim) is None for dim in like.dims):
        raise InputError("The grid to be like has no coordinates along its axes. Give a north-up raster.")
    _check_size(like.shape, "Give a smaller grid to be like.")
    return xr.DataArray(np.broadcast_to(np.nan, like.shape), like.coords, like.dims)


def grid_around(
    x: np.ndarray,
    y: np.ndarray,
    crs: Any,
    resolution: Any,
    usual: float,
    notes: list[str],
    origin: Any = (0, 0),
) -> xr.DataArray:
    """Cells that cover the places, with a corner at `origin`. The `usual` size is in the plane's unit."""
    from rasterio.crs import CRS
    from rasterio.transform import Affine

    from dgmrf.labels.transforms import coordinates

    degrees = crs is not None and crs.is_geographic
    if resolution is None:
        wanted = usual / (METRES_A_DEGREE if degrees else 1)
        unit = 10 ** np.floor(np.log10(wanted))
        resolution = unit * min((1, 2, 2.5, 5, 10), key=lambda round: abs(np.log(round * unit / wanted)))
    elif not isinstance(resolution, Real) or not 0 < float(resolution) < np.inf:
        raise InputError(f"The resolution must be the side of a cell, above 0, not {resolution!r}.")
    elif degrees and float(resolution) >= max(10, np.ptp(x), np.ptp(y)):
        notes.append(f"The resolution, {resolution:g}, was taken for metres, as it is too large for degrees.")
        resolution = float(resolution) / METRES_A_DEGREE
    elif float(resolution) > max(np.ptp(x), np.ptp(y)) > 0:
        raise InputError(
            f"One cell of {resolution:g} would hold all the data, which span {np.ptp(x):g} by {np.ptp(y):g}. "
            "Give a resolution in that unit" + ("." if crs else "; if it is degrees, give the CRS 4326.")
        )
    (left, bottom), (right, top) = (
        np.floor(np.subtract([end(x), end(y)], origin) / resolution) for end in (np.min, np.max)
    )
    shape = top - bottom + 1, right - left + 1
    _check_size(
        shape, f"The points span {np.ptp(x):g} by {np.ptp(y):g}; give a coarser resolution in that unit."
    )
    transform = Affine(
        resolution, 0, origin[0] + left * resolution, 0, -resolution, origin[1] + (top + 1) * resolution
    )
    rows, columns = map(int, shape)
    coords = coordinates(
        Affine(*map(float, transform[:6])), crs and CRS.from_wkt(crs.to_wkt()), rows, columns
    )
    return xr.DataArray(np.broadcast_to(np.nan, (rows, columns)), coords, ("y", "x"))


def _check_size(shape: tuple[float, ...], cure: str) -> None:
    if shape[0] * shape[1] > MOST_CELLS:
        raise InputError(
            f"A grid of {shape[0]:,.0f} × {shape[1]:,.0f} cells is over the limit of {MOST_CELLS:,}. {cure}"
        )


def centres(grid: xr.DataArray) -> tuple[np.ndarray, np.ndarray, Any]:
    """Each cell's x and y, in the units of the CRS, and that."""
    x, y = np.meshgrid(*(grid[dim].values * in_crs_units(grid) for dim in grid.dims[::-1]))
    return x.ravel(), y.ravel(), crs_or_degrees(grid)
