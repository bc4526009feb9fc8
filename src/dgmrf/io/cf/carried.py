"""What a NetCDF or Zarr output carries along from the input: everything but the filled variable."""

import json
import re
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from dgmrf.core.memory import MOST_CELLS
from dgmrf.errors import InputError
from dgmrf.io.cf.coordinates import with_grid_mappings
from dgmrf.io.cf.variables import ADDED_MARK, FileVariable, Groups
from dgmrf.io.field import Attrs, Field, Target
from dgmrf.labels.crs import crs_of, grid_mapping
from dgmrf.labels.storage import physical_attrs

if TYPE_CHECKING:
    import pyproj


def as_file_variable(field: Field) -> FileVariable:
    """Return the field among its file's variables or, for a format that has none, among its coordinates."""
    if isinstance(field.layout, FileVariable):
        return with_grid_mappings(field.layout)

    data = _with_cf_mapping(field.data)
    name = _legal_name(data.name)
    renames = {old: _legal_name(old) for old in (data.name, *data.dims) if old != _legal_name(old)}
    dataset = data.to_dataset().rename(renames)
    auxiliary = [
        str(coord)
        for coord in dataset.coords
        if coord not in dataset.dims and coord != data.attrs.get("grid_mapping")
    ]
    if auxiliary:
        dataset[name].attrs["coordinates"] = " ".join(auxiliary)
    return FileVariable({"/": dataset.reset_coords().assign_attrs(field.attrs)}, "/", name)


def _with_cf_mapping(data: xr.DataArray) -> xr.DataArray:
    """Return a copy that names its grid mapping, if it has one, and spells out the CRS in CF's terms."""
    data = data.copy(deep=False)
    mapping = grid_mapping(data)
    if mapping is None:
        return data
    crs = crs_of(data)
    if crs:
        mapping = mapping.assign_attrs(_cf_parameters(crs) | mapping.attrs)
    return data.assign_coords({mapping.name: mapping}).assign_attrs(grid_mapping=mapping.name)


def _cf_parameters(crs: "pyproj.CRS") -> Attrs:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about parameters that only the WKT, which is there too, can hold
        return dict(crs.to_cf())


def check(field: Field, target: Target) -> list[Path]:
    """Return the one file or store to be written. Refuse to lose a variable of the user's to a layer."""
    replaced_names(as_file_variable(field), target)
    return [target.path]


def replaced_names(source: FileVariable, target: Target | None = None) -> list[str]:
    """Return the names beside the field's own that a fill takes over, refusing any that the user has taken.

    They are those of the layers that it adds, and of all that an earlier fill added, which would be stale.
    """
    suffixes = list(target.derived) if target else ["_sd"]
    names = [source.name + suffix for suffix in (*suffixes, "_samples")]
    present = source.dataset.variables
    for name in names:
        if name in present and ADDED_MARK not in present[name].attrs:
            raise InputError(f"The input already has a variable {name}, which would be lost. Rename it.")

    quantile_or_chance = re.compile(re.escape(source.name) + r"_(q|exceeds_)[-+.e\d]+")
    for name in map(str, present):
        if quantile_or_chance.fullmatch(name) and ADDED_MARK in present[name].attrs:
            names.append(name)
    return names


def carried_groups(source: FileVariable) -> Groups:
    """Return all but the field and its layers, ready for xarray to write unchanged in another format.

    A large group is put on Dask, so that it is copied a variable at a time.
    """
    groups = {}
    for path, dataset in source.groups.items():
        dropped = [source.name, *replaced_names(source)] if path == source.group else []
        carried = dataset.drop_vars(dropped, errors="ignore").drop_encoding()
        carried.attrs = portable_attrs(physical_attrs(carried.attrs))
        for variable in carried.variables.values():
            variable.attrs = portable_attrs(variable.attrs)
            if "_FillValue" not in variable.attrs:
                variable.encoding["_FillValue"] = None  # or xarray makes one up
        cells = sum(variable.size for variable in carried.variables.values())
        groups[path] = carried if cells <= MOST_CELLS else carried.chunk()
    return groups


def portable_attrs(attrs: Attrs) -> Attrs:
    """Return attributes that NetCDF accepts. Zarr's may be any JSON, and GDAL's may have any name."""
    return {
        _legal_name(name): value if _fits_netcdf(value) else json.dumps(value)
        for name, value in attrs.items()
    }


def _fits_netcdf(value: object) -> bool:
    if isinstance(value, list):
        types = {type(item) for item in value}
        return types <= {int, float} or types == {str}
    return not isinstance(value, bool | dict | None)


def _legal_name(name: Hashable) -> str:
    """Return a name that starts with a letter, digit or underscore, with no slash or control character."""
    return re.sub(r"^(?!\w)|[/\x00-\x1f]", "_", str(name).strip())
