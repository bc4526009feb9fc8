"""NetCDF 3 and 4."""

from pathlib import Path

import xarray as xr

from dgmrf.io.cf import UNDECODED, field_from_groups
from dgmrf.io.field import Field, Request
from dgmrf.io.netcdf_classic import check_length


def read(path: Path, request: Request) -> Field:
    check_length(path)
    groups = xr.open_groups(path.resolve(), engine="netcdf4", **UNDECODED)
    return field_from_groups(path, "NetCDF", groups, request)
