"""The CRS of an array, however it is spelled, and the unit of its coordinates."""

import re
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dgmrf.labels.storage import numbers_in

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

# Attributes that spell a CRS out, as CF, GDAL, GeoZarr, Esri and various producers name them.
CRS_TEXTS = (
    *("crs_wkt", "spatial_ref", "proj:wkt2", "proj:code", "proj:epsg", "proj:projjson", "esri_pe_string"),
    *("epsg_code", "EPSG_code", "epsg", "EPSG", "srid", "crs"),
    *("proj4", "proj4text", "proj4string", "proj4_string", "proj4_params", "proj_params", "Proj4String"),
)
_LENGTHS = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"(international[_ ])?(ft|foot|feet)": 0.3048,
    r"us[-_ ]?(survey[_ ])?(ft|foot|feet)|ftus": 1200 / 3937,
}


def grid_mapping(data: "xr.DataArray") -> "xr.DataArray | None":
    """The scalar coordinate in which CF, GDAL and rioxarray keep the CRS and the transform."""
    keys = {"grid_mapping_name", "GeoTransform", *CRS_TEXTS}
    return next((coord for coord in data.coords.values() if not coord.ndim and keys & set(coord.attrs)), None)


def metres_per_unit(data: "xr.DataArray") -> float | None:
    """For projected coordinates that state a length, or the scan angles of a geostationary satellite."""
    mapping = grid_mapping(data)
    if mapping is None:
        return None
    height = numbers_in(mapping.attrs.get("perspective_point_height", ()))
    across = (
        data[dim]
        for dim in data.dims[::-1]
        if re.search(
            r"(?i)(^|_)x|east", f"{dim}_{data[dim].attrs.get('axis')}_{data[dim].attrs.get('standard_name')}"
        )
    )
    units = next((str(axis.attrs.get("units")).strip().lower() for axis in across), "")
    if height and re.fullmatch(r"(micro)?rad(ians?)?", units):
        return float(height[0]) * (1e-6 if units.startswith("micro") else 1)
    return next((metres for pattern, metres in _LENGTHS.items() if re.fullmatch(pattern, units)), None)


def in_crs_units(data: "xr.DataArray") -> float:
    """What to multiply the coordinates by. A plain "foot" is the CRS's own, of whichever kind."""
    metres = metres_per_unit(data)
    if metres is None or (crs := crs_of(data)) is None or not crs.is_projected:
        return 1.0
    ratio = metres / crs.axis_info[0].unit_conversion_factor
    return 1.0 if abs(ratio - 1) < 1e-5 else ratio


def crs_of(data: "xr.DataArray") -> "pyproj.CRS | None":
    mapping = grid_mapping(data)
    if mapping is None or not set(mapping.attrs) - {"GeoTransform"}:
        return None
    import pyproj

    attrs, metres = dict(mapping.attrs), metres_per_unit(data) or 1
    for key in {"false_easting", "false_northing"} & attrs.keys():  # CF has them in the coordinates' unit
        attrs[key] = (*numbers_in(attrs[key]), 0)[0] * metres
    readings: list[Any] = [
        partial(pyproj.CRS.from_user_input, _plain(attrs[key])) for key in CRS_TEXTS if key in attrs
    ]
    stated = sum(key in attrs for key in CRS_TEXTS[:2])
    readings.insert(
        stated if len(attrs) > 3 else len(readings), lambda: pyproj.CRS.from_cf(_for_pyproj(attrs))
    )
    for reading in readings:
        with suppress(pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
            return reading()
    return None


def _plain(value: Any) -> Any:
    if isinstance(value, np.number) or str(value).isdigit():
        return int(value)
    return re.sub(r"^\+init=", "", value) if isinstance(value, str) and " " not in value else value


def _for_pyproj(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """Without the spellings of CF that pyproj misreads, or does not know."""
    attrs = {key: value for key, value in attrs.items() if key not in CRS_TEXTS}
    name, parallels = attrs.get("grid_mapping_name"), numbers_in(attrs.get("standard_parallel", ()))
    if name in ("lambert_conformal_conic", "albers_conical_equal_area") and len(parallels) == 1:
        # It would drop the origin of the one, and give the other a second parallel at the equator.
        attrs["standard_parallel"] = [float(parallels[0])] * 2
        attrs.setdefault("latitude_of_projection_origin", float(parallels[0]))
    if (
        name == "lambert_cylindrical_equal_area"
        and not parallels
        and "scale_factor_at_projection_origin" in attrs
    ):
        squared = 2 / (rf := float(attrs.get("inverse_flattening", 298.257223563)) or np.inf) - rf**-2
        squared, scale = (
            squared * ("earth_radius" not in attrs),
            attrs.pop("scale_factor_at_projection_origin"),
        )
        attrs["standard_parallel"] = float(
            np.degrees(np.arcsin(np.sqrt((1 - scale**2) / (1 - scale**2 * squared))))
        )
    # Each of these has been renamed to another, for some projection, and any missing one is read as zero.
    for names in (
        (
            "longitude_of_projection_origin",
            "longitude_of_central_meridian",
            "straight_vertical_longitude_from_pole",
        ),
        ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian"),
    ):
        attrs = (
            dict.fromkeys(names, given[0]) | attrs
            if (given := [attrs[n] for n in names if n in attrs])
            else attrs
        )
    return attrs
