"""Reading and writing NetCDF 3 and 4."""

from pathlib import Path
from typing import TYPE_CHECKING

import netCDF4
import xarray as xr
from xarray.backends import NetCDF4DataStore

from dgmrf.io.cf.added import AddedVariable, added_variables
from dgmrf.io.cf.carried import as_file_variable, carried_groups, check
from dgmrf.io.cf.netcdf_classic import check_length
from dgmrf.io.cf.netcdf_copy import copy_group, define_added, write_added
from dgmrf.io.cf.reader import UNDECODED, field_from_groups
from dgmrf.io.cf.variables import FileVariable
from dgmrf.io.field import Field, Product, Request, Target

if TYPE_CHECKING:
    from netCDF4 import Format

__all__ = ["check", "read", "write"]

# NetCDF-3 has limits of 2 or 4 GiB. This is the lower, less room for the header.
_CLASSIC_BYTES = 2**31 - 2**20
# For a file that is no copy of another. Higher levels are much slower, and gain little on floats.
_COMPRESSION = {"compression": "zlib", "complevel": 2}


def read(path: Path, request: Request) -> Field:
    """Open one variable of a file."""
    check_length(path)
    groups = xr.open_groups(path.resolve(), engine="netcdf4", **UNDECODED)
    return field_from_groups(path, "NetCDF", groups, request)


def write(field: Field, target: Target, product: Product) -> None:
    """Write one file, with the fill and its layers among everything else that the input holds."""
    source = as_file_variable(field)
    added = added_variables(field, source, target, product)
    if field.format == "NetCDF":
        _write_copy(field.path, source, added, target)
    else:
        _write_new(source, added, target)


def _write_copy(input_path: Path, source: FileVariable, added: list[AddedVariable], target: Target) -> None:
    with netCDF4.Dataset(input_path.resolve()) as original:
        data_model = _data_model(original.data_model, input_path, added)
        with netCDF4.Dataset(target.path, "w", format=data_model) as copy:
            copy_group(original, copy, source, added)
            copy.setncatts(target.provenance)


def _data_model(input_model: "Format", input_path: Path, added: list[AddedVariable]) -> "Format":
    """Keep the input's model, unless floats and their sd take the file past the limits of NetCDF-3."""
    added_bytes = sum(variable.values.size * variable.dtype.itemsize for variable in added)
    is_limited = input_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET")
    if is_limited and input_path.stat().st_size + added_bytes > _CLASSIC_BYTES:
        return "NETCDF4_CLASSIC"
    return input_model


def _write_new(source: FileVariable, added: list[AddedVariable], target: Target) -> None:
    netCDF4.Dataset(target.path, "w").close()
    for group_path, dataset in carried_groups(source).items():
        _append_group(target.path, group_path, dataset)
    with netCDF4.Dataset(target.path, "a") as file:
        group = file if source.group == "/" else file[source.group]
        for variable in added:
            write_added(define_added(group, variable, _COMPRESSION), variable)
        file.setncatts(target.provenance)


def _append_group(path: Path, group_path: str, dataset: xr.Dataset) -> None:
    if any(variable.chunks is not None for variable in dataset.variables.values()):
        dataset.to_netcdf(path, mode="a", group=group_path, engine="netcdf4")
        return
    # `to_netcdf` would import Dask and `distributed`, only to choose a lock.
    with netCDF4.Dataset(path, "a") as file:
        dataset.dump_to_store(NetCDF4DataStore(file, group=group_path, mode="a"))
