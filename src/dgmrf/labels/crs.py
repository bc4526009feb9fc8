"""The coordinate reference system (CRS) of an array, however it is spelled, and the unit of its axes."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from dgmrf.labels.aliases import Attrs, AttrsDict
from dgmrf.labels.storage import first_number, numbers_in

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

# Attributes that spell a CRS out, as CF, GDAL, GeoZarr, Esri and others name them. The most trusted is first.
_STANDARD_TEXTS = ("crs_wkt", "spatial_ref")
CRS_TEXTS = (
    *_STANDARD_TEXTS,
    *("proj:wkt2", "proj:code", "proj:epsg", "proj:projjson", "esri_pe_string"),
    *("epsg_code", "EPSG_code", "epsg", "EPSG", "srid", "crs"),
    *("proj4", "proj4text", "proj4string", "proj4_string", "proj4_params", "proj_params", "Proj4String"),
)
# The other way to spell a CRS, which is CF's own: a `grid_mapping_name`, and an attribute for each number.
_CF_PARAMETERS = "CF parameters"
# A grid mapping with fewer attributes is unlikely to give all of those numbers. It was set by judgement.
_FEWEST_CF_ATTRS = 4

_METRES_IN_UNIT = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"(international[_ ])?(ft|foot|feet)": 0.3048,
    r"us[-_ ]?(survey[_ ])?(ft|foot|feet)|ftus": 1200 / 3937,
}
# Units that differ by a smaller share are the same. The two kinds of foot differ by 2e-6.
_SAME_UNIT_TOLERANCE = 1e-5

_WGS84_INVERSE_FLATTENING = 298.257223563
# CF's names for one parameter. Each has been renamed to another, for some projection.
_SYNONYMS = (
    (
        "longitude_of_projection_origin",
        "longitude_of_central_meridian",
        "straight_vertical_longitude_from_pole",
    ),
    ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian"),
)


def grid_mapping(data: xr.DataArray) -> xr.DataArray | None:
    """Return the scalar coordinate in which CF, GDAL and rioxarray keep the CRS and the transform."""
    telling_attrs = {"grid_mapping_name", "GeoTransform", *CRS_TEXTS}
    for coord in data.coords.values():
        if coord.ndim == 0 and not telling_attrs.isdisjoint(coord.attrs):
            return coord
    return None


def crs_of(data: xr.DataArray) -> pyproj.CRS | None:
    """Return the array's CRS by the most trusted of its spellings that can be read, or None."""
    mapping = grid_mapping(data)
    if mapping is None or set(mapping.attrs) == {"GeoTransform"}:
        return None
    import pyproj

    attrs = dict(mapping.attrs)
    metres = _metres_per_unit(data) or 1
    for key in ("false_easting", "false_northing"):
        if key in attrs:  # CF gives these in the unit of the coordinates, and pyproj reads them as metres
            attrs[key] = first_number(attrs, key, default=0) * metres

    for spelling in _spellings_by_trust(attrs):
        with suppress(pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
            if spelling == _CF_PARAMETERS:
                return pyproj.CRS.from_cf(_cf_parameters_for_pyproj(attrs))
            return pyproj.CRS.from_user_input(_text_for_pyproj(attrs[spelling]))
    return None


def factor_to_crs_units(data: xr.DataArray) -> float:
    """Return the factor that brings the coordinates to the CRS's unit, such as 1000 from km to metres.

    A plain "foot" is taken to be the CRS's own foot, of whichever kind.
    """
    metres = _metres_per_unit(data)
    if metres is None:
        return 1.0
    crs = crs_of(data)
    if crs is None or not crs.is_projected:
        return 1.0
    factor = metres / crs.axis_info[0].unit_conversion_factor
    return 1.0 if abs(factor - 1) < _SAME_UNIT_TOLERANCE else factor


def _metres_per_unit(data: xr.DataArray) -> float | None:
    """Return the length of one unit of the x axis, if that is a length or a satellite's scan angle."""
    mapping = grid_mapping(data)
    if mapping is None:
        return None
    units = _units_of_x(data)
    satellite_heights = numbers_in(mapping.attrs.get("perspective_point_height", ()))
    if satellite_heights and re.fullmatch(r"(micro)?rad(ians?)?", units):
        # The geostationary projection's coordinate is the scan angle times the satellite's height.
        radians = 1e-6 if units.startswith("micro") else 1
        return float(satellite_heights[0]) * radians
    for pattern, metres in _METRES_IN_UNIT.items():
        if re.fullmatch(pattern, units):
            return metres
    return None


def _units_of_x(data: xr.DataArray) -> str:
    """Return, in lower case, the units of the last axis whose labels speak of x or of east."""
    for dim in reversed(data.dims):
        attrs = data[dim].attrs
        labels = f"{dim}_{attrs.get('axis')}_{attrs.get('standard_name')}"
        if re.search(r"(^|_)x|east", labels, re.IGNORECASE):
            return str(attrs.get("units")).strip().lower()
    return ""


def _spellings_by_trust(attrs: Attrs) -> list[str]:
    """List the spellings to try: the standard texts, CF's parameters if they look whole, and the rest."""
    standard = [key for key in _STANDARD_TEXTS if key in attrs]
    others = [key for key in CRS_TEXTS if key in attrs and key not in standard]
    if len(attrs) >= _FEWEST_CF_ATTRS:
        return [*standard, _CF_PARAMETERS, *others]
    return [*standard, *others, _CF_PARAMETERS]


def _text_for_pyproj(text: object) -> object:
    """Make a bare EPSG code an integer, and take the outdated "+init=" off a code such as +init=epsg:4326."""
    if isinstance(text, np.number):
        return int(text)
    if str(text).isdigit():
        return int(str(text))
    if isinstance(text, str) and " " not in text:
        return text.removeprefix("+init=")
    return text


def _cf_parameters_for_pyproj(attrs: Attrs) -> AttrsDict:
    """Restate those of CF's parameters that pyproj misreads, or does not know."""
    parameters = {key: value for key, value in attrs.items() if key not in CRS_TEXTS}
    projection = parameters.get("grid_mapping_name")
    parallels = numbers_in(parameters.get("standard_parallel", ()))

    if projection in ("lambert_conformal_conic", "albers_conical_equal_area") and len(parallels) == 1:
        # Given one parallel, pyproj drops Lambert's origin, and gives Albers a second one at the equator.
        parallel = float(parallels[0])
        parameters["standard_parallel"] = [parallel, parallel]
        parameters.setdefault("latitude_of_projection_origin", parallel)

    has_only_a_scale = not parallels and "scale_factor_at_projection_origin" in parameters
    if projection == "lambert_cylindrical_equal_area" and has_only_a_scale:
        scale = parameters.pop("scale_factor_at_projection_origin")
        parameters["standard_parallel"] = _parallel_of_true_scale(scale, _eccentricity_squared(parameters))

    # pyproj knows one of the synonyms for each projection, and reads zero if that one is missing.
    for synonyms in _SYNONYMS:
        given = [parameters[name] for name in synonyms if name in parameters]
        if given:
            parameters = dict.fromkeys(synonyms, given[0]) | parameters
    return parameters


def _eccentricity_squared(parameters: Attrs) -> float:
    """Return e² = 2f - f² of the ellipsoid with flattening f: WGS 84 unless stated, and zero for a sphere."""
    inverse_flattening = float(parameters.get("inverse_flattening", _WGS84_INVERSE_FLATTENING))
    if "earth_radius" in parameters or inverse_flattening == 0:
        return 0.0
    return 2 / inverse_flattening - inverse_flattening**-2


def _parallel_of_true_scale(scale: float, eccentricity_squared: float) -> float:
    """Return the standard parallel φ, in degrees, of a cylindrical projection with scale k at the equator.

    It solves k = cos φ / √(1 - e² sin² φ).
    """
    sine_squared = (1 - scale**2) / (1 - scale**2 * eccentricity_squared)
    return float(np.degrees(np.arcsin(np.sqrt(sine_squared))))
