"""From the coordinates of an array to GDAL's transform and CRS."""

from typing import Any

import numpy as np
import xarray as xr
from rasterio.crs import CRS
from rasterio.transform import Affine

from dgmrf.errors import InputError
from dgmrf.labels.axes import is_longitude, positions, space_last
from dgmrf.labels.crs import crs_of, grid_mapping, in_crs_units


def north_up(data: xr.DataArray) -> xr.DataArray:
    """Space last, y falling and x rising: how rasters and pictures are laid out."""
    data = space_last(data)
    for dim, sign in zip(data.dims[-2:], (-1, 1), strict=True):
        along = _unwrapped(data, dim)
        if along is not None and sign * (along[-1] - along[0]) < 0:
            data = data.isel({dim: slice(None, None, -1)})
    return data


def _unwrapped(data: xr.DataArray, dim: Any) -> np.ndarray | None:
    """Positions, with no jump where a longitude crosses the date line or Greenwich."""
    along = positions(data, dim)
    return np.unwrap(along, period=360) if along is not None and is_longitude(data, dim) else along


def georeference(data: xr.DataArray) -> dict[str, Any]:
    """The `transform` and `crs` of an array with space last; a grid that has none is refused."""
    rows, columns = data.dims[-2:]
    mapping, known = grid_mapping(data), crs_of(data)
    crs = CRS.from_wkt(known.to_wkt()) if known else None
    words = str(mapping.attrs.get("GeoTransform", "")).split() if mapping is not None else []
    stated = Affine.from_gdal(*map(float, words)) if len(words) == 6 else None
    y, x = _unwrapped(data, rows), _unwrapped(data, columns)
    if x is None or y is None:
        if stated is None and any(coord.ndim >= 2 for coord in data.coords.values()):
            raise InputError("A swath or curvilinear grid does not fit a raster format. Write .nc or .zarr.")
        return {"transform": stated, "crs": crs}
    if is_longitude(data, columns):
        crs = crs or CRS.from_epsg(4326)
    else:
        x, y = (along * in_crs_units(data) for along in (x, y))
    dx, dy = _step(x, columns, stated.a if stated else 1.0), _step(y, rows, stated.e if stated else -1.0)
    derived = Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2)
    # The stated transform is exact, but goes stale when an array is cut or flipped.
    exact = stated is not None and stated.almost_equals(derived, 1e-6 * min(abs(dx), abs(dy)))
    return {"transform": stated if exact else derived, "crs": crs}


def _step(centres: np.ndarray, dim: Any, default: float) -> float:
    if centres.size == 1:
        return default
    even = np.linspace(centres[0], centres[-1], centres.size)
    step = float(even[1] - even[0])
    if not np.abs(centres - even).max() < 0.05 * abs(step):
        raise InputError(f"The steps along {dim} are uneven, which a raster cannot hold. Write .nc or .zarr.")
    return step
