"""Work out how the values of an array in memory are stored, and decode them and its attributes."""

from dataclasses import replace
from numbers import Real

import numpy as np
import xarray as xr

from dgmrf.core.memory import is_lazy
from dgmrf.errors import InputError
from dgmrf.labels.aliases import AnyArray, Number
from dgmrf.labels.arrays.containers import as_variable
from dgmrf.labels.storage import Storage

# A valid range is widened by this share of the packing's step, so that a value at its very end is kept even
# where xarray's unpacking has rounded it differently from ours. It was set by judgement.
_RANGE_SLACK = 1e-3


def storage_of(given: AnyArray, stored: AnyArray, nodata: object) -> Storage:
    """Return the storage that the attributes of `given` declare for its numbers, `stored`.

    `nodata` is None, or one or more further numbers that mean a gap.
    """
    user_marks = _checked_marks(nodata)
    attrs = getattr(given, "attrs", {})
    storage = _decide_valid_range(Storage.from_attrs(stored.dtype, attrs, user_marks), stored)
    if isinstance(attrs.get("nodata"), Real):  # as odc-geo and stackstac leave it
        storage = replace(storage, marks=(*storage.marks, float(attrs["nodata"])))
    if _was_unpacked_by_xarray(given):
        storage = _with_unpacked_range_and_flags(storage, given, stored, user_marks)
    return storage


def decoded(given: AnyArray, stored: AnyArray, storage: Storage) -> xr.DataArray:
    """Return the physical values, with NaN in the gaps, under those labels of `given` that are still true."""
    if is_lazy(stored):
        values = stored.map_blocks(storage.decode, meta=np.empty((0,) * stored.ndim, storage.float_dtype))
    else:
        values = storage.decode(stored)
    if not isinstance(given, xr.DataArray):
        dims = [f"dim_{axis}" for axis in range(values.ndim)]
        return xr.DataArray(as_variable(dims, values))

    data = given.copy(deep=False, data=as_variable(given.dims, values))
    data.attrs = storage.decoded_attrs(given.attrs)
    if storage.flags and "flag_values" in data.attrs and _was_unpacked_by_xarray(given):
        scale = given.encoding.get("scale_factor", 1)
        offset = given.encoding.get("add_offset", 0)
        data.attrs["flag_values"] = data.attrs["flag_values"] * scale + offset
    # The rest of the encoding goes, or the old packing would be applied to any result that is written.
    data.encoding = {key: value for key, value in given.encoding.items() if key == "grid_mapping"}
    return data


def _checked_marks(nodata: object) -> tuple[float, ...]:
    if nodata is None:
        return ()
    marks = np.array(nodata, object).ravel()
    if not all(isinstance(mark, Real) for mark in marks):
        raise InputError(f"nodata must be a number or a list of numbers, not {nodata!r}.")
    return tuple(float(mark) for mark in marks)


def _was_unpacked_by_xarray(given: AnyArray) -> bool:
    """Tell whether xarray has applied a packing, which it then moves from the attributes to the encoding."""
    encoding = getattr(given, "encoding", {})
    return ("scale_factor" in encoding or "add_offset" in encoding) and given.dtype.kind == "f"


def _decide_valid_range(storage: Storage, values: AnyArray, scale: Number = 1, offset: Number = 0) -> Storage:
    """Choose between two readings of the valid range, unless that would mean reading a lazy array.

    `values` are the stored numbers times `scale`, plus `offset`.
    """
    if storage.other_valid is None or is_lazy(values):
        return storage
    stored = np.rint((np.ma.getdata(values) - offset) / scale)
    return storage.decided(stored)


def _with_unpacked_range_and_flags(
    storage: Storage, given: xr.DataArray, values: AnyArray, user_marks: tuple[float, ...]
) -> Storage:
    """Bring the valid range and the flags to physical units, since xarray unpacks only the values."""
    file_dtype = np.dtype(given.encoding.get("dtype", values.dtype))
    in_file = Storage.from_attrs(file_dtype, {**given.encoding, **given.attrs})
    in_file = _decide_valid_range(in_file, values, in_file.scale, in_file.offset)

    low, high = in_file.limits
    slack = 0.0 if in_file.dtype.kind == "f" else _RANGE_SLACK * abs(float(in_file.scale))
    flags = [flag for flag in in_file.physical_flags.tolist() if not np.isclose(flag, user_marks).any()]
    return replace(storage, valid=(low - slack, high + slack), flags=tuple(flags))
