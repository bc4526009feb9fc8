"""NetCDF 3 and 4. A copy is made with netCDF4 itself, which keeps what xarray would change."""

from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from dgmrf.io.cf.coordinates import Place
from dgmrf.io.cf.netcdf_classic import check_length
from dgmrf.io.cf.outputs import Layer, added_names, carried_groups, layers, place_of, portable
from dgmrf.io.cf.outputs import check as check
from dgmrf.io.cf.reader import UNDECODED, field_from_groups
from dgmrf.io.field import Field, Product, Request, Target, slabs
from dgmrf.labels.storage import lasting_attrs

_CLASSIC_BYTES = 2**31 - 2**20
_COMPRESSION = {"compression": "zlib", "complevel": 2}


def read(path: Path, request: Request) -> Field:
    check_length(path)
    groups = xr.open_groups(path.resolve(), engine="netcdf4", **UNDECODED)
    return field_from_groups(path, "NetCDF", groups, request)


def write(field: Field, target: Target, product: Product) -> None:
    place = place_of(field)
    new = layers(field, place, target, product)
    if field.format == "NetCDF":
        with (
            netCDF4.Dataset(field.path.resolve()) as source,
            netCDF4.Dataset(target.path, "w", format=_model(source.data_model, field, new)) as copy,
        ):
            _copy_group(source, copy, place, new)
            copy.setncatts(target.provenance)
        return
    for key, dataset in carried_groups(place).items():
        dataset.chunk().to_netcdf(target.path, mode="w" if key == "/" else "a", group=key, engine="netcdf4")
    with netCDF4.Dataset(target.path, "a") as file:
        group = file if place.group == "/" else file[place.group]
        for layer in new:
            _fill(_define_layer(group, layer, _COMPRESSION), layer)
        file.setncatts(target.provenance)


def _model(own: str, field: Field, new: list[Layer]) -> Any:
    """NetCDF-3 has limits of 2 or 4 GiB, which floats and their sd can pass where the input did not."""
    size = field.path.stat().st_size + sum(layer.values.size * layer.dtype.itemsize for layer in new)
    return (
        "NETCDF4_CLASSIC"
        if own in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET") and size > _CLASSIC_BYTES
        else own
    )


def _copy_group(source: Any, copy: Any, place: Place, new: list[Layer]) -> None:
    copy.setncatts(lasting_attrs(source.__dict__))
    for name, dim in source.dimensions.items():
        copy.createDimension(name, None if dim.isunlimited() else len(dim))
    for name, kind in source.cmptypes.items():
        copy.createCompoundType(kind.dtype, name)
    for name, kind in source.vltypes.items():
        copy.createVLType(kind.dtype, name)
    for name, kind in source.enumtypes.items():
        copy.createEnumType(kind.dtype, name, kind.enum_dict)

    # All is defined before any is written: NetCDF-3 moves its data whenever the header grows.
    here = source.path == place.group
    twins, made = [], []
    for name, variable in source.variables.items():
        if here and name == place.name:
            made = [(_define_layer(copy, layer, _layout(variable)), layer) for layer in new]
        elif not (here and name in added_names(place)):
            kind = _datatype(variable, copy)
            twin = _define(copy, name, kind, variable.dimensions, variable.__dict__, _layout(variable))
            twins.append((variable, twin))
    for variable, twin in twins:
        _undecoded(variable)
        for slab in slabs(variable.shape) if variable.size else ():
            twin[slab or ...] = variable[slab or ...]
    for variable, layer in made:
        _fill(variable, layer)
    for name, child in source.groups.items():
        _copy_group(child, copy.createGroup(name), place, new)


def _datatype(variable: Any, group: Any) -> Any:
    """A user-defined type belongs to its file, so the copy's own is looked up by name."""
    if variable.dtype is str:
        return str
    if not isinstance(variable.datatype, netCDF4.CompoundType | netCDF4.VLType | netCDF4.EnumType):
        return variable.dtype.newbyteorder("=")
    known = group.cmptypes | group.vltypes | group.enumtypes
    return known.get(variable.datatype.name) or _datatype(variable, group.parent)


def _layout(variable: Any) -> dict[str, Any]:
    filters, chunks = variable.filters() or {}, variable.chunking()
    layout = {"chunksizes": chunks} if isinstance(chunks, list) else {}
    if (
        any(filters.get(name) for name in ("zlib", "szip", "zstd", "bzip2", "blosc"))
        and variable.dtype is not str
    ):
        level = min(filters["complevel"] or 4, 9)
        return layout | {"compression": "zlib", "complevel": level, "shuffle": filters["shuffle"]}
    return layout


def _undecoded(variable: Any) -> None:
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)


def _define(
    group: Any, name: str, kind: Any, dims: tuple[Any, ...], attrs: dict[str, Any], layout: dict[str, Any]
) -> Any:
    variable = group.createVariable(name, kind, dims, fill_value=attrs.get("_FillValue"), **layout)
    variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
    _undecoded(variable)
    return variable


def _define_layer(group: Any, layer: Layer, layout: dict[str, Any]) -> Any:
    dims = list(map(str, layer.values.dims))
    for dim, length in zip(dims, layer.values.shape, strict=True):
        known = _dimension(group, dim)
        if known is None or (len(known) != length and not known.isunlimited()):
            group.createDimension(dim, length)
    if "chunksizes" in layout:
        layout = layout | {"chunksizes": [1, *layout["chunksizes"]][-len(dims) :]}
    if group.data_model != "NETCDF4":  # the classic model wants its unlimited axis first
        dims.sort(key=lambda dim: not _dimension(group, dim).isunlimited())
    return _define(group, layer.name, layer.dtype, tuple(dims), portable(layer.attrs), layout)


def _dimension(group: Any, name: str) -> Any:
    if name in group.dimensions:
        return group.dimensions[name]
    return None if group.parent is None else _dimension(group.parent, name)


def _fill(variable: Any, layer: Layer) -> None:
    values = layer.values.transpose(*variable.dimensions)
    for slab in slabs(values.shape):
        variable[slab] = layer.encode(values[slab].values)
