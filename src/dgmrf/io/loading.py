"""Bringing a field's values into memory, or onto Dask.

Importing Dask takes longer than filling a small grid, so it is imported only for large ones.
"""

import math
import uuid
from collections.abc import Hashable, Mapping

import xarray as xr

from dgmrf.core.memory import MOST_CELLS, MOST_CELLS_A_SLICE
from dgmrf.io.bad_files import reading
from dgmrf.io.field import Field
from dgmrf.io.windows import WINDOW_SIDE, window_chunks
from dgmrf.labels.axes import spatial_dims


def is_small(data: xr.DataArray) -> bool:
    """Return whether an array is small enough to be handled in memory, without Dask."""
    cells_per_slice = math.prod(data.sizes[dim] for dim in spatial_dims(data))
    return cells_per_slice <= MOST_CELLS_A_SLICE and data.size <= MOST_CELLS


def in_memory(field: Field) -> xr.DataArray:
    """Read all of a field's values. The field itself stays as it is, and does not keep them."""
    with reading(field.path):
        return _computed(field.data)


def on_dask(field: Field) -> xr.DataArray:
    """Return a field's values as a Dask array, without reading any."""
    data = field.data
    if data.chunks is not None:
        return data
    # Given no name, Dask would make one by hashing the array.
    variable = data.variable.chunk(_chunks(field), name=f"read-{uuid.uuid4().hex}")
    return data.copy(deep=False, data=variable.data)


def check_readable(data: xr.DataArray) -> None:
    """Read every chunk of an array on Dask and keep none, so that a damaged file is named now."""
    _computed(xr.DataArray(data.variable.count()))


def _chunks(field: Field) -> Mapping[Hashable, int | str]:
    if field.format not in ("raster", "NumPy"):
        return window_chunks(field.data)
    # These are opened anew for each chunk, and a raster often interleaves its bands: take many at once.
    *other_dims, rows, columns = field.data.dims
    return {**dict.fromkeys(other_dims, "auto"), rows: WINDOW_SIDE, columns: WINDOW_SIDE}


def _computed(data: xr.DataArray) -> xr.DataArray:
    if data.chunks is None:
        return data.compute()
    import dask

    # In this thread. The scheduler is given as a function, since its name makes Dask import `distributed`.
    return data.compute(scheduler=dask.get)
