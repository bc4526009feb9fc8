"""HDF4, as NASA ships MODIS. These files are read, and never written."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from dgmrf.errors import InputError, missing_extra
from dgmrf.io import hdf_eos
from dgmrf.io.decoding import decoded_field, multiplying_scale
from dgmrf.io.field import Attrs, Field, Request, check_size
from dgmrf.io.windows import Slices, unread_array
from dgmrf.labels.storage import Storage

if TYPE_CHECKING:
    from pyhdf.SD import SD

_LOCK = Lock()  # the library is not thread-safe
# By the library's DFNT codes.
_DTYPES = {3: "u1", 5: "f4", 6: "f8", 20: "i1", 21: "u1", 22: "i2", 23: "u2", 24: "i4", 25: "u4"}
# HDF4's own notes on the packing, which mean nothing once the values are decoded.
_CALIBRATION_ATTRS = ("scale_factor_err", "add_offset_err", "calibrated_nt", "Number Type")
_TEMPERATURE_PRODUCTS = re.compile(r"M[OY]D[12]1")


class _DataSet(NamedTuple):
    """An array of the file, as pyhdf describes it."""

    dims: tuple[str, ...]  # HDF-EOS appends a colon and the name of the grid or swath
    shape: tuple[int, ...]
    type_code: int
    number: int

    @property
    def plain_dims(self) -> list[str]:
        return [dim.split(":")[0] for dim in self.dims]


def read(path: Path, request: Request) -> Field:
    """Open one data set, with the coordinates and the date that HDF-EOS gives it."""
    with _LOCK:
        file = _open(path)
        data_sets = {name: _DataSet(*description) for name, description in file.datasets().items()}
        name = _choose(path, data_sets, request)
        metadata = hdf_eos.EosMetadata.of(file.attributes())
        stated_attrs = file.select(name).attributes()
    data_set = data_sets[name]
    check_size(path, data_set.shape)

    warnings: list[str] = []
    product = metadata.core_value("SHORTNAME") or path.name
    attrs = _cf_attrs(path, product, stated_attrs, warnings)
    dtype = np.dtype(_DTYPES[data_set.type_code])
    stored = xr.DataArray(
        unread_array(path, partial(_read_window, path.resolve(), name), data_set.shape, dtype),
        coords=_coordinates(path, metadata, data_sets, name, warnings),
        dims=[_axis_name(dim) for dim in data_set.plain_dims],
        name=re.sub(r"\W+", "_", name),
        attrs=attrs,
    )
    start_time = metadata.start_time()
    if start_time is not None:
        stored = stored.assign_coords(time=start_time)

    storage = Storage.from_attrs(dtype, attrs, request.nodata)
    field = decoded_field(path, "HDF4", stored, storage, {"product": product})
    field.warnings = warnings
    return field


def _open(path: Path) -> "SD":
    try:
        from pyhdf.SD import SD
    except ImportError:
        raise missing_extra(f"{path} is HDF4, which", "hdf4") from None
    return SD(str(path.resolve()))


def _read_window(path: Path, name: str, window: Slices) -> np.ndarray:
    start = [int(span.start) for span in window]
    count = [int(span.stop - span.start) for span in window]
    with _LOCK:
        return np.asarray(_open(path).select(name).get(start, count))


def _read_whole(path: Path, name: str) -> np.ndarray:
    with _LOCK:
        return np.asarray(_open(path).select(name).get())


def _choose(path: Path, data_sets: dict[str, _DataSet], request: Request) -> str:
    """Return the name of the data set that is asked for, or of the only one that could be meant."""
    grids = [
        name
        for name, data_set in data_sets.items()
        if len(data_set.shape) >= 2 and data_set.type_code in _DTYPES
    ]
    candidates = [name for name in grids if name not in (request.skip, "Latitude", "Longitude")]
    if request.skip in ("QC_Day", "QC_Night"):  # the quality band says which temperature is meant
        prefix = request.skip.replace("QC_", "LST_")
        candidates = [name for name in grids if name.startswith(prefix)] or candidates
    if not request.bands:
        if request.var is None and len(candidates) == 1:
            return candidates[0]
        if request.var is not None and request.var in grids:
            return request.var
    raise InputError(
        f"Choose a variable of {path} with --var NAME. It holds: {', '.join(grids) or 'no grid'}."
    )


def _cf_attrs(path: Path, product: str, stated: Attrs, warnings: list[str]) -> Attrs:
    """Return the attributes with the packing as CF has it: physical = scale · stored + offset."""
    stated_scale = float(np.ravel(stated.get("scale_factor", 1))[0])
    offset = float(np.ravel(stated.get("add_offset", 0))[0])
    scale = multiplying_scale(path, product, stated_scale, warnings)
    # HDF4's rule is scale · (stored − offset), but the temperature products follow CF's.
    if not _TEMPERATURE_PRODUCTS.match(product):
        offset *= -scale
    attrs = {key: value for key, value in stated.items() if key not in _CALIBRATION_ATTRS}
    return attrs | {"scale_factor": scale, "add_offset": offset + 0.0}  # adding zero turns -0.0 into 0.0


def _axis_name(dim: str) -> str:
    return {"YDim": "y", "XDim": "x"}.get(dim, re.sub(r"\W", "_", dim))


def _coordinates(
    path: Path, metadata: hdf_eos.EosMetadata, data_sets: dict[str, _DataSet], name: str, warnings: list[str]
) -> Mapping[str, object]:
    """Return the coordinates of the grid or the swath to which a data set belongs, if any."""
    grid = metadata.grid_entries(name)
    if grid is not None:
        return hdf_eos.grid_coordinates(path, grid, warnings)
    if not {"Latitude", "Longitude"} <= data_sets.keys():
        return {}

    lengths = dict(zip(data_sets[name].plain_dims, data_sets[name].shape, strict=True))
    axes = metadata.swath_axes(data_sets["Latitude"].plain_dims, lengths)
    if axes is None:
        return {}
    lat, lon = hdf_eos.swath_positions(_read_whole(path, "Latitude"), _read_whole(path, "Longitude"), axes)
    dims = [_axis_name(axis.dim) for axis in axes]
    return {
        "lat": xr.Variable(dims, lat, {"units": "degrees_north"}),
        "lon": xr.Variable(dims, lon, {"units": "degrees_east"}),
    }
