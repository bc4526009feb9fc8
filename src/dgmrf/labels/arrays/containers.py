"""Take the numbers out of whatever kind of array a user gives, and put results into the same kind."""

import sys
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from dgmrf.core.memory import is_lazy
from dgmrf.errors import InputError
from dgmrf.labels.aliases import AnyArray


def as_variable(dims: Iterable[Hashable], values: AnyArray) -> xr.Variable:
    """Name the axes of an array that has no mask. This does not import Dask.

    Any other way of handing xarray a NumPy array imports `dask.array`, to check whether the array is one.
    """
    return xr.Variable(tuple(dims), values, fastpath=True)


def plain_array(given: AnyArray, name: str) -> AnyArray:
    """Return the real numbers in `given` as a NumPy, masked or Dask array. Errors call it `name`."""
    if isinstance(given, xr.Dataset):
        raise InputError(f"{name} is a Dataset. Pick one of its variables: {', '.join(map(str, given))}.")
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        raise InputError(f"{name} must be an array, not a path. Read the file with dgmrf.io.read_field.")
    array = given.data if isinstance(given, xr.DataArray) else given
    if _is_tensor(array):
        array = _tensor_to_numpy(array)
    if not is_lazy(array):
        try:
            array = _to_numpy(array)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not a rectangular array of numbers ({error}).") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values; only real numbers can be used.")
    return array


def like_grid(values: AnyArray, given: AnyArray) -> AnyArray:
    """Return `values` as a tensor, a masked array or a DataFrame if the grid was `given` as one."""
    if _is_tensor(given):
        tensor = sys.modules["torch"].from_numpy(values)
        dtype = given.dtype if given.is_floating_point() else None
        return tensor.to(given.device, dtype)
    if isinstance(given, np.ma.MaskedArray):
        return np.ma.masked_invalid(values, copy=False)
    if isinstance(given, pd.DataFrame) and values.ndim == 2:  # samples have an axis too many for one
        return type(given)(values, given.index, given.columns)
    return values


def like_nodes(values: AnyArray, given: AnyArray) -> AnyArray:
    """Return `values` as a tensor or a Series if the values of the nodes were `given` as one."""
    if _is_tensor(given):
        return sys.modules["torch"].from_numpy(values)
    if hasattr(given, "iloc") and values.ndim == 1:  # samples have an axis too many for a Series
        return type(given)(values, given.index, name=given.name)
    return values


def _is_tensor(array: object) -> bool:
    """Tell whether this is a torch tensor. It cannot be one unless the user has imported torch."""
    return "torch" in sys.modules and isinstance(array, sys.modules["torch"].Tensor)


def _tensor_to_numpy(tensor: AnyArray) -> np.ndarray:
    tensor = tensor.detach().cpu()
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16
        tensor = tensor.float()
    return tensor.numpy()


def _to_numpy(array: AnyArray) -> np.ndarray:
    """Convert to NumPy, keeping any mask, even those of the items of a list."""
    holds_masks = isinstance(array, list | tuple) and any(np.ma.isMaskedArray(item) for item in array)
    converted = np.ma.asarray(array) if holds_masks else np.asanyarray(array)
    if isinstance(converted, np.matrix):  # a matrix cannot take a third axis
        converted = np.asarray(converted)
    if converted.dtype == object:  # such as a list with None in its gaps
        converted = converted.astype(float)
    return converted
