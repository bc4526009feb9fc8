"""Copying a NetCDF file around new variables. It is done with netCDF4, as xarray would change details."""

from typing import TypeAlias

import netCDF4
import numpy as np

from dgmrf.io.cf.added import AddedVariable
from dgmrf.io.cf.carried import portable_attrs, replaced_names
from dgmrf.io.cf.variables import FileVariable
from dgmrf.io.field import Attrs
from dgmrf.io.windows import slabs
from dgmrf.labels.storage import lasting_attrs

_UserType: TypeAlias = netCDF4.CompoundType | netCDF4.VLType | netCDF4.EnumType
_DataType: TypeAlias = np.dtype | type[str] | _UserType

_COMPRESSORS = ("zlib", "szip", "zstd", "bzip2", "blosc")
_DEFAULT_ZLIB_LEVEL = 4  # netCDF4's own default
_HIGHEST_ZLIB_LEVEL = 9


def copy_group(
    original: netCDF4.Dataset, copy: netCDF4.Dataset, source: FileVariable, added: list[AddedVariable]
) -> None:
    """Copy a group and those below it, with the `added` variables in the place of `source`."""
    copy.setncatts(lasting_attrs(original.__dict__))
    _copy_dimensions_and_types(original, copy)

    holds_source = original.path == source.group
    replaced = [source.name, *replaced_names(source)] if holds_source else []
    # Everything is defined before anything is written: NetCDF-3 moves its data whenever the header grows.
    for name, variable in original.variables.items():
        options = _storage_options(variable)
        if name not in replaced:
            _define(copy, name, _data_type(variable, copy), variable.dimensions, variable.__dict__, options)
        elif name == source.name:
            for new in added:
                define_added(copy, new, options)

    for name, variable in original.variables.items():
        if name not in replaced:
            _copy_values(variable, copy.variables[name])
    if holds_source:
        for new in added:
            write_added(copy.variables[new.name], new)
    for name, child in original.groups.items():
        copy_group(child, copy.createGroup(name), source, added)


def define_added(group: netCDF4.Dataset, added: AddedVariable, options: Attrs) -> netCDF4.Variable:
    """Define a variable of the fill, and any dimension that it lacks. `options` say how to store it."""
    dims = [str(dim) for dim in added.values.dims]
    unlimited = set()
    for dim, length in zip(dims, added.values.shape, strict=True):
        existing = _visible_dimension(group, dim)
        if existing is not None and existing.isunlimited():
            unlimited.add(dim)
        elif existing is None or len(existing) != length:
            group.createDimension(dim, length)
    if "chunksizes" in options and len(options["chunksizes"]) < len(dims):  # each sample gets its own chunks
        options = options | {"chunksizes": [1, *options["chunksizes"]]}
    if group.data_model != "NETCDF4":  # the classic model wants its unlimited axis first
        dims.sort(key=lambda dim: dim not in unlimited)
    return _define(group, added.name, added.dtype, tuple(dims), portable_attrs(added.attrs), options)


def write_added(variable: netCDF4.Variable, added: AddedVariable) -> None:
    """Write the values of a variable that `define_added` has defined, a slab at a time."""
    values = added.values.transpose(*variable.dimensions)
    for slab in slabs(values.shape):
        variable[slab] = added.encode(values[slab].values)


def _copy_dimensions_and_types(original: netCDF4.Dataset, copy: netCDF4.Dataset) -> None:
    for name, dimension in original.dimensions.items():
        copy.createDimension(name, None if dimension.isunlimited() else len(dimension))
    for name, compound in original.cmptypes.items():
        copy.createCompoundType(compound.dtype, name)
    for name, ragged in original.vltypes.items():
        copy.createVLType(ragged.dtype, name)
    for name, enumeration in original.enumtypes.items():
        copy.createEnumType(enumeration.dtype, name, enumeration.enum_dict)


def _copy_values(original: netCDF4.Variable, copy: netCDF4.Variable) -> None:
    _turn_off_decoding(original)
    if original.ndim == 0:
        copy[...] = original[...]
    elif original.size:
        for slab in slabs(original.shape):
            copy[slab] = original[slab]


def _data_type(variable: netCDF4.Variable, copy: netCDF4.Dataset) -> _DataType:
    """Return the type for the copy of a variable. A user-defined type belongs to its file."""
    if variable.dtype is str:
        return str
    if not isinstance(variable.datatype, _UserType):
        return variable.dtype.newbyteorder("=")
    type_name = str(variable.datatype.name)
    group: netCDF4.Dataset | None = copy
    while group is not None:
        for types in (group.enumtypes, group.vltypes, group.cmptypes):
            if type_name in types:
                return types[type_name]
        group = group.parent
    raise LookupError(f"the type of {variable.name} is defined in no group above it")


def _storage_options(variable: netCDF4.Variable) -> Attrs:
    """Return the arguments of `createVariable` that chunk and compress a copy like the original."""
    options: Attrs = {}
    chunks = variable.chunking()
    if isinstance(chunks, list):
        options["chunksizes"] = chunks
    filters = variable.filters()
    if filters and any(filters.get(name) for name in _COMPRESSORS) and variable.dtype is not str:
        options["compression"] = "zlib"  # the only one that every build of the library can write
        options["complevel"] = min(filters["complevel"] or _DEFAULT_ZLIB_LEVEL, _HIGHEST_ZLIB_LEVEL)
        options["shuffle"] = filters["shuffle"]
    return options


def _define(
    group: netCDF4.Dataset,
    name: str,
    data_type: _DataType,
    dims: tuple[str, ...],
    attrs: Attrs,
    options: Attrs,
) -> netCDF4.Variable:
    variable = group.createVariable(name, data_type, dims, fill_value=attrs.get("_FillValue"), **options)
    variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
    _turn_off_decoding(variable)
    return variable


def _turn_off_decoding(variable: netCDF4.Variable) -> None:
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)


def _visible_dimension(group: netCDF4.Dataset, name: str) -> netCDF4.Dimension | None:
    """Return the dimension of that name in this group, or else in the nearest above it."""
    if name in group.dimensions:
        return group.dimensions[name]
    return None if group.parent is None else _visible_dimension(group.parent, name)
