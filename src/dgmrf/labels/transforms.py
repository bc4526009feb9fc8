"""GDAL's transform and CRS as the coordinates of an array."""

from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.transform import Affine

_UNITS = {"metre": "m", "foot": "ft", "US survey foot": "US_survey_foot"}


def coordinates(transform: Affine, crs: CRS | None, height: int, width: int) -> dict[str, Any]:
    """Cell centres, and the grid mapping as rioxarray and GDAL's NetCDF driver expect it."""
    if transform.is_identity and not crs:
        return {}
    mapping = {"GeoTransform": " ".join(map(repr, transform.to_gdal()))}
    x_attrs, y_attrs = {"axis": "X"}, {"axis": "Y"}
    if crs:
        mapping |= {"crs_wkt": crs.to_wkt(), "spatial_ref": crs.to_wkt()}
        if crs.is_geographic:
            x_attrs |= {"standard_name": "longitude", "units": "degrees_east"}
            y_attrs |= {"standard_name": "latitude", "units": "degrees_north"}
        else:
            units = {"units": _UNITS[crs.linear_units]} if crs.linear_units in _UNITS else {}
            x_attrs |= {"standard_name": "projection_x_coordinate", **units}
            y_attrs |= {"standard_name": "projection_y_coordinate", **units}
    coords: dict[str, Any] = {"spatial_ref": ((), 0, mapping)}
    if transform.b == transform.d == 0:  # a rotated grid has no coordinate along one axis alone
        coords["x"] = ("x", transform.c + transform.a * (np.arange(width) + 0.5), x_attrs)
        coords["y"] = ("y", transform.f + transform.e * (np.arange(height) + 0.5), y_attrs)
    return coords
