"""The covariates of a raster: on its grid, and static, slice by slice, or on dates of their own."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from dgmrf.core.data import Covariate
from dgmrf.errors import InputError
from dgmrf.labels.alignment import aligned
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.axes import days_since, holds_dates, space_last, time_dim


def covariates_of(grid: UserArray, given: object) -> tuple[Covariate, ...]:
    """Put one array, or a list, dict or Dataset of them, on the data's grid."""
    return tuple(_covariate(grid, name, array) for name, array in _by_name(given, grid).items())


def _by_name(given: object, grid: UserArray) -> dict[str, object]:
    if given is None:
        return {}
    if isinstance(given, Mapping):  # a Dataset is one too
        return {f"The covariate {name}": array for name, array in given.items()}
    if isinstance(given, list | tuple):
        are_several = len(given) == 0 or np.ndim(given[0]) != 1  # else they are the rows of one grid
    else:  # one axis more than the data can only be a pile of covariates
        are_several = not isinstance(given, xr.DataArray) and getattr(given, "ndim", 0) == grid.data.ndim + 1
    if are_several and isinstance(given, Iterable):
        return {f"Covariate {number}": array for number, array in enumerate(given, start=1)}
    return {"The covariate": given}


def _covariate(grid: UserArray, name: str, array: object) -> Covariate:
    if isinstance(array, xr.DataArray):
        own_dim = _dim_of_own_dates(array, grid.data)
        if own_dim is not None:
            return _on_own_dates(grid, name, array, own_dim)
    placed = aligned(array, grid, name, resample="average")
    if placed.ndim == 2:
        return Covariate(name, placed.transpose(*space_last(grid.data).dims[-2:]).data[None])
    return Covariate(name, grid.stacked(placed))


def _dim_of_own_dates(covariate: xr.DataArray, data: xr.DataArray) -> Hashable | None:
    """The covariate's axis of time, if both are series and it lacks some of the data's dates."""
    own_dim = time_dim(covariate) if covariate.ndim > 2 else None
    data_dim = time_dim(data)
    if own_dim is None or data_dim is None or min(covariate.sizes[own_dim], data.sizes[data_dim]) < 2:
        return None
    if own_dim not in covariate.coords or data_dim not in data.coords:
        return None
    own = covariate[own_dim].values
    wanted = data[data_dim].values
    # Numbers are times on one clock only if their axes have the same name.
    are_comparable = holds_dates(own) == holds_dates(wanted) and (holds_dates(own) or own_dim == data_dim)
    return own_dim if are_comparable and not np.isin(wanted, own).all() else None


def _on_own_dates(grid: UserArray, name: str, array: xr.DataArray, dim: Hashable) -> Covariate:
    data_dim = time_dim(grid.data)
    data_labels = grid.data[data_dim].values
    refusal = InputError(
        f"{name} has dates that cannot be compared with the data's. Use one calendar for both."
    )
    try:
        times = days_since(array[dim].values, data_labels[0])
        data_times = days_since(data_labels, data_labels[0])
    except (TypeError, ValueError):
        raise refusal from None
    if not np.isfinite([*times, *data_times]).all():
        raise refusal
    usual_step = np.ptp(data_times) / (len(data_times) - 1)
    if times.min() > data_times.max() + usual_step or times.max() < data_times.min() - usual_step:
        raise InputError(
            f"{name} runs from {array[dim].values.min()} to {array[dim].values.max()}, which is outside the "
            "data's dates. Give one that overlaps them, or one slice for all."
        )

    order = np.argsort(times, kind="stable")
    in_order = array.isel({dim: order})
    # It is aligned with one slice of the data that has been given the covariate's dates.
    ordered = space_last(grid.data)
    one_slice = ordered.isel(dict.fromkeys(ordered.dims[:-2], 0), drop=True)
    template = one_slice.expand_dims({dim: in_order[dim].values})
    placed = aligned(in_order, replace(grid, data=template), name, resample="average")
    covariate = Covariate(name, placed.transpose(*template.dims).data, times[order])
    return covariate.for_slices(range(len(data_times)), data_times)
