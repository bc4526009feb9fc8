"""Turn GDAL's transform and CRS into the coordinates of an array."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dgmrf.labels.aliases import Coords

if TYPE_CHECKING:
    from rasterio.crs import CRS
    from rasterio.transform import Affine

_CF_UNIT_OF_GDAL_UNIT = {"metre": "m", "foot": "ft", "US survey foot": "US_survey_foot"}


def coords_from_transform(transform: Affine, crs: CRS | None, height: int, width: int) -> Coords:
    """Return the `coords` of a DataArray with the axes "y" and "x", or none if it has no place on Earth.

    They are the cell centres, and the grid mapping as rioxarray and GDAL's NetCDF driver expect it.
    A rotated grid gets the mapping alone, since neither of its coordinates runs along one axis.
    """
    if transform.is_identity and not crs:
        return {}
    mapping = {"GeoTransform": " ".join(map(repr, transform.to_gdal()))}
    if crs:
        mapping |= {"crs_wkt": crs.to_wkt(), "spatial_ref": crs.to_wkt()}
    coords: Coords = {"spatial_ref": ((), 0, mapping)}

    # x = a · column + b · row + c, and y = d · column + e · row + f, from the corner of the first cell.
    is_rotated = transform.b != 0 or transform.d != 0
    if not is_rotated:
        x = transform.c + transform.a * (np.arange(width) + 0.5)
        y = transform.f + transform.e * (np.arange(height) + 0.5)
        coords["x"] = ("x", x, _axis_attrs("x", crs))
        coords["y"] = ("y", y, _axis_attrs("y", crs))
    return coords


def _axis_attrs(axis: str, crs: CRS | None) -> dict[str, str]:
    """Return the CF attributes of the axis "x" or "y"."""
    attrs = {"axis": axis.upper()}
    if not crs:
        return attrs
    if crs.is_geographic:
        attrs["standard_name"] = "longitude" if axis == "x" else "latitude"
        attrs["units"] = "degrees_east" if axis == "x" else "degrees_north"
        return attrs
    attrs["standard_name"] = f"projection_{axis}_coordinate"
    if crs.linear_units in _CF_UNIT_OF_GDAL_UNIT:
        attrs["units"] = _CF_UNIT_OF_GDAL_UNIT[crs.linear_units]
    return attrs
