"""The coordinates and the grid mapping that the CF conventions give a variable."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from dgmrf.io.cf.variables import FileVariable
from dgmrf.io.field import Attrs
from dgmrf.labels.crs import CRS_TEXTS
from dgmrf.labels.storage import numbers_in, physical_attrs

# CDO's absolute time axes write a date as its digits, and a share of the last unit: 20200217.5.
_ABSOLUTE_TIME_UNITS = re.compile(r"(?P<unit>day|month|year) as %Y(%m)?(%d)?\.%f")
_ABSOLUTE_TIME_DIGITS = {"day": 8, "month": 6, "year": 4}


def coordinates_of(field: FileVariable) -> dict[str, xr.Variable]:
    """Return the decoded coordinates of a variable, with its grid mapping as one that has no axes."""
    listed = list(field.resolve(field.variable.attrs.get("coordinates", "")))
    coords = {
        other.name: _decoded(other.variable)
        for other in (*_implied_coordinates(field), *listed)
        if other.name != field.name and _lies_along(other.variable, field.variable)
    }

    mappings = [*_named_mappings(field), *(other for other in listed if "crs_wkt" in other.variable.attrs)]
    if mappings:
        mapping = mappings[0]
        coords.pop(mapping.name, None)
        # It goes in front, since of several grid mappings among the coordinates the first counts.
        return {mapping.name: xr.Variable((), 0, _mapping_attrs(mapping.variable)), **coords}
    inline_attrs = _inline_mapping_attrs(field)
    if inline_attrs:
        coords["spatial_ref"] = xr.Variable((), 0, inline_attrs)
    return coords


def _implied_coordinates(field: FileVariable) -> list[FileVariable]:
    """Return the variables that are coordinates even if the `coordinates` attribute does not list them."""
    others = field.visible().values()
    axes_and_positions = [other for other in others if other.name in field.variable.dims or other.is_position]
    degrees = [
        other
        for other in others
        if other.variable.ndim == 1 and other.name.lower() in ("lat", "lon", "latitude", "longitude")
    ]
    return axes_and_positions + degrees


def _lies_along(coordinate: xr.Variable, field: xr.Variable) -> bool:
    return all(field.sizes.get(dim) == length for dim, length in coordinate.sizes.items())


def _named_mappings(field: FileVariable) -> Iterator[FileVariable]:
    """Yield the grid mappings that a variable names. That of its own axes comes first.

    The attribute is one name, or names with their coordinates: "geographic: lat lon projected: x y".
    """
    text = str(field.variable.attrs.get("grid_mapping", ""))
    _, *parts = re.split(r"([^\s:]+):", text)
    coordinates_by_mapping = dict(zip(parts[::2], parts[1::2], strict=True)) or {text: ""}

    def is_for_other_axes(name: str) -> bool:
        return set(coordinates_by_mapping[name].split()).isdisjoint(field.variable.dims)

    for name in sorted(coordinates_by_mapping, key=is_for_other_axes):
        yield from field.resolve(name)


def _mapping_attrs(mapping: xr.Variable) -> Attrs:
    """Return the attributes of a grid mapping, in the form by which `labels.crs` recognises one."""
    attrs = physical_attrs(mapping.attrs)
    terms = numbers_in(attrs.pop("GeoTransform", ""))  # GDAL writes text, and others write numbers
    if len(terms) == 6:
        attrs["GeoTransform"] = " ".join(map(str, terms))
    if attrs.keys().isdisjoint({"GeoTransform", *CRS_TEXTS}):
        attrs = {"grid_mapping_name": "", **attrs}
    return attrs


def _inline_mapping_attrs(field: FileVariable) -> Attrs:
    """Return the CRS and the transform that GeoZarr and others put on the variable itself, or on a group."""
    nearby = {**field.groups["/"].attrs, **field.dataset.attrs, **field.variable.attrs}
    attrs = {key: nearby[key] for key in CRS_TEXTS if key in nearby}
    terms = numbers_in(nearby.get("spatial:transform", nearby.get("proj:transform", ())))
    if len(terms) >= 6:
        a, b, c, d, e, f = terms[:6]  # in the order of `Affine`, which is not GDAL's
        attrs["GeoTransform"] = " ".join(map(str, (c, a, b, f, d, e)))
    return attrs


def _decoded(coordinate: xr.Variable) -> xr.Variable:
    """Unpack a coordinate, and turn times into dates where that is possible."""
    absolute = _ABSOLUTE_TIME_UNITS.fullmatch(str(coordinate.attrs.get("units")))
    if absolute:
        with suppress(ValueError):  # such as 30 February
            dates = [_absolute_time(number, absolute["unit"]) for number in coordinate.values.flat]
            return xr.Variable(coordinate.dims, np.reshape(dates, coordinate.shape))

    decode = partial(
        xr.conventions.decode_cf_variable, "", coordinate, concat_characters=False, decode_timedelta=False
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # remarks on calendars and fill values, which do not concern a fill
        try:
            return decode()
        except (ValueError, OverflowError):  # such as "months since": the plain numbers still give the order
            return decode(decode_times=False)


def _absolute_time(number: float, unit: str) -> np.datetime64:
    digits = str(int(number)).zfill(_ABSOLUTE_TIME_DIGITS[unit])
    year_month_day = [part for part in (digits[:4], digits[4:6], digits[6:]) if part]
    start = np.datetime64("-".join(year_month_day))  # its precision is the unit, so adding 1 gives the end
    unit_seconds = ((start + 1).astype("M8[s]") - start.astype("M8[s]")).astype(int)
    return start + np.timedelta64(round(float(number) % 1 * unit_seconds), "s")


def with_grid_mappings(field: FileVariable) -> FileVariable:
    """Return the variable in a copy of its file, with the `_CRS` of GDAL's Zarr turned into grid mappings."""
    groups = {path: dataset.copy() for path, dataset in field.groups.items()}
    for dataset in groups.values():
        _add_grid_mappings(dataset)
    return replace(field, groups=groups)


def _add_grid_mappings(dataset: xr.Dataset) -> None:
    names_by_wkt: dict[str, str] = {}
    for variable in list(dataset.variables.values()):
        crs = variable.attrs.get("_CRS")
        if not isinstance(crs, dict) or "grid_mapping" in variable.attrs:
            continue
        attrs = _gdal_crs_as_cf(crs)
        if not attrs:
            continue
        wkt = attrs["crs_wkt"]
        if wkt not in names_by_wkt:
            names_by_wkt[wkt] = _free_name(dataset, "spatial_ref")
        del variable.attrs["_CRS"]
        variable.attrs["grid_mapping"] = names_by_wkt[wkt]
        dataset[names_by_wkt[wkt]] = xr.Variable((), 0, attrs)

    if names_by_wkt:
        for axis in {"X", "Y"}.intersection(dataset.variables):
            dataset.variables[axis].attrs.setdefault("axis", axis)  # or GDAL finds no transform in NetCDF


def _free_name(dataset: xr.Dataset, name: str) -> str:
    while name in dataset.variables:
        name += "_"
    return name


def _gdal_crs_as_cf(crs: Attrs) -> Attrs:
    """Return the attributes of a grid mapping, or none if the CRS cannot be read."""
    import pyproj

    for key in ("url", "wkt", "projjson"):  # in GDAL's order of preference
        with suppress(KeyError, pyproj.exceptions.CRSError):
            return pyproj.CRS(crs[key]).to_cf()
    return {}
