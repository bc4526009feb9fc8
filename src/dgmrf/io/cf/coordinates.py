"""A variable among the groups of a NetCDF or Zarr file, and the coordinates that CF gives it."""

import posixpath
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.labels.axes import role_of
from dgmrf.labels.crs import CRS_TEXTS
from dgmrf.labels.storage import numbers_in, physical_attrs


@dataclass(frozen=True)
class Place:
    groups: dict[str, xr.Dataset]  # undecoded, by absolute path
    group: str
    name: str

    @property
    def variable(self) -> xr.Variable:
        return self.groups[self.group].variables[self.name]

    @property
    def path(self) -> str:
        return posixpath.join(self.group, self.name)

    @property
    def is_position(self) -> bool:
        """Whether it is the latitude or longitude of a swath."""
        variable, visible = self.variable, self.groups[self.group].variables
        if variable.ndim < 2 or role_of("", variable.attrs) in ("X", "Y"):
            return variable.ndim >= 2
        # By its name alone: but "east" is as often a component, and a grid with axes needs no other place.
        name = self.name.lower()
        placed = name in ("east", "north") or (name[:2] not in ("lo", "la") and variable.dims[-1] in visible)
        return variable.ndim == 2 and role_of(name, {}) in ("X", "Y") and not placed

    def visible(self) -> dict[str, "Place"]:
        """The variables that a plain name can mean: those of this group, or else of the nearest above it."""
        return {
            str(name): Place(self.groups, group, str(name))
            for group in sorted(self.groups, key=len)
            if f"{self.group}/".startswith(f"{group.rstrip('/')}/")
            for name in self.groups[group].variables
        }

    def named(self, references: Any) -> Iterator["Place"]:
        """The variables that an attribute lists, by name or by absolute or relative path."""
        for reference in str(references).split():
            group, name = posixpath.split(posixpath.normpath(posixpath.join(self.group, reference)))
            if group in self.groups and name in self.groups[group].variables:
                yield Place(self.groups, group, name)
            elif found := self.visible().get(reference):
                yield found


def coordinates_of(place: Place) -> dict[str, xr.Variable]:
    field = place.variable
    listed = list(place.named(field.attrs.get("coordinates", "")))
    others = place.visible().values()
    implied = [other for other in others if other.name in field.dims or other.is_position]
    implied += [
        o
        for o in others
        if o.variable.ndim == 1 and o.name.lower() in ("lat", "lon", "latitude", "longitude")
    ]
    coords = {
        other.name: _decoded(other.variable)
        for other in (*implied, *listed)
        if other.name != place.name
        and all(field.sizes.get(dim) == length for dim, length in other.variable.sizes.items())
    }
    mappings = (*_mappings(place), *(other for other in listed if "crs_wkt" in other.variable.attrs))
    if not mappings:  # GeoZarr and others put the CRS on the variable, or on a group
        near = {**place.groups["/"].attrs, **place.groups[place.group].attrs, **field.attrs}
        attrs = {key: near[key] for key in CRS_TEXTS if key in near}
        if len(terms := numbers_in(near.get("spatial:transform", near.get("proj:transform", ())))) >= 6:
            attrs["GeoTransform"] = " ".join(str(terms[k]) for k in (2, 0, 1, 5, 3, 4))
        coords |= {"spatial_ref": xr.Variable((), 0, attrs)} if attrs else {}
    for mapping in mappings[:1]:
        attrs = physical_attrs(mapping.variable.attrs)
        if len(terms := numbers_in(attrs.pop("GeoTransform", ""))) == 6:  # text, as GDAL has it, or numbers
            attrs["GeoTransform"] = " ".join(map(str, terms))
        attrs = attrs if {"GeoTransform", *CRS_TEXTS} & attrs.keys() else {"grid_mapping_name": "", **attrs}
        coords.pop(mapping.name, None)
        coords = {mapping.name: xr.Variable((), 0, attrs), **coords}  # of several, the first counts
    return coords


def _mappings(place: Place) -> Iterator[Place]:
    """Of several, as in "geographic: lat lon projected: x y", that of the grid's own axes comes first."""
    text = str(place.variable.attrs.get("grid_mapping", ""))
    words = re.split(r"([^\s:]+):", text)
    entries = dict(zip(words[1::2], words[2::2], strict=True)) or {text: ""}
    for name in sorted(entries, key=lambda name: set(entries[name].split()).isdisjoint(place.variable.dims)):
        yield from place.named(name)


def _decoded(variable: xr.Variable) -> xr.Variable:
    if absolute := re.fullmatch(r"(day|month|year) as %Y(%m)?(%d)?\.%f", str(variable.attrs.get("units"))):
        with suppress(ValueError):  # such as 30 February
            return xr.Variable(
                variable.dims,
                np.reshape([_absolute(absolute[1], n) for n in variable.values.flat], variable.shape),
            )
    plain: dict[str, Any] = {"concat_characters": False, "decode_timedelta": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # remarks on calendars and fill values, which do not concern a fill
        try:
            return xr.conventions.decode_cf_variable("", variable, **plain)
        except (ValueError, OverflowError):  # such as "months since": the plain numbers still give the order
            return xr.conventions.decode_cf_variable("", variable, decode_times=False, **plain)


def _absolute(unit: str, number: float) -> np.datetime64:
    """CDO writes a date as its digits, and a share of the last unit."""
    digits = f"{int(number):0{ {'day': 8, 'month': 6, 'year': 4}[unit] }d}"
    start = np.datetime64("-".join(filter(None, (digits[:4], digits[4:6], digits[6:]))))
    length = (start + 1).astype("M8[s]") - start.astype("M8[s]")
    return start + np.timedelta64(round(float(number) % 1 * length.astype(int)), "s")


def with_grid_mappings(place: Place) -> Place:
    """With the `_CRS` attributes of GDAL's Zarr turned into grid mappings, which all others read."""
    groups = {key: dataset.copy() for key, dataset in place.groups.items()}
    for dataset in groups.values():
        names: dict[str, str] = {}
        for variable in list(dataset.variables.values()):
            crs = variable.attrs.get("_CRS")
            if isinstance(crs, dict) and "grid_mapping" not in variable.attrs and (attrs := _as_mapping(crs)):
                name = "spatial_ref"
                while name in dataset.variables and names.get(attrs["crs_wkt"]) != name:
                    name += "_"
                variable.attrs["grid_mapping"] = names[attrs["crs_wkt"]] = name
                del variable.attrs["_CRS"]
                dataset[name] = xr.Variable((), 0, attrs)
        for axis in {"X", "Y"}.intersection(dataset.variables if names else ()):
            dataset.variables[axis].attrs.setdefault("axis", axis)  # or GDAL finds no transform in NetCDF
    return replace(place, groups=groups)


def _as_mapping(crs: dict[str, Any]) -> dict[str, Any]:
    import pyproj

    for key in ("url", "wkt", "projjson"):  # GDAL's order
        with suppress(KeyError, pyproj.exceptions.CRSError):
            return pyproj.CRS(crs[key]).to_cf()
    return {}
