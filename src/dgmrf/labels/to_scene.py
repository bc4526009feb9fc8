"""The scene for a grid, its domain and its covariates. Its arrays may be on Dask."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from dgmrf.errors import InputError
from dgmrf.labels.alignment import aligned
from dgmrf.labels.arrays import UserArray, is_lazy
from dgmrf.labels.axes import slice_times, space_last, wraps
from dgmrf.observations.scene import Scene


def scene_of(grid: UserArray, domain: Any = None, covariates: Any = None) -> Scene:
    ordered = space_last(grid.data)
    wrap = (wraps(ordered, ordered.dims[-2]), wraps(ordered, ordered.dims[-1]))
    values = grid.stacked(grid.data)
    layers = [grid.stacked(aligned(layer, grid, name)) for name, layer in _named(covariates, grid).items()]
    if domain is None:
        inside = np.broadcast_to(True, values.shape)
    elif isinstance(domain, str) and domain == "interior":
        inside = np.broadcast_to(_interior_of(values, wrap), values.shape)
    elif isinstance(domain, str):
        raise InputError(f'domain must be an array or "interior", not {domain!r}.')
    else:
        inside = grid.stacked(aligned(domain, grid, "The domain").fillna(0) != 0)
    return Scene(values, inside, tuple(layers), wrap, slice_times(ordered))


def _named(covariates: Any, grid: UserArray) -> dict[str, Any]:
    if covariates is None:
        return {}
    if isinstance(covariates, Mapping):  # a Dataset is one too
        return {f"The covariate {name}": layer for name, layer in covariates.items()}
    listed = isinstance(covariates, list | tuple) and (not covariates or np.ndim(covariates[0]) != 1)
    # One axis more than the data can only be a pile of covariates.
    piled = not isinstance(covariates, xr.DataArray) and getattr(covariates, "ndim", 0) == grid.data.ndim + 1
    if listed or piled:
        return {f"Covariate {number}": layer for number, layer in enumerate(covariates, 1)}
    return {"The covariate": covariates}


def _interior_of(values: Any, wrap: tuple[bool, bool]) -> Any:
    seen = (~np.isnan(values)).any(axis=0)
    if is_lazy(seen):
        return seen.rechunk(-1).map_blocks(interior, wrap, dtype=bool)
    return interior(seen, wrap)


def interior(seen: np.ndarray, wrap: tuple[bool, bool] = (False, False)) -> np.ndarray:
    """The cells that were seen, and the holes that they enclose."""
    regions, count = ndimage.label(~seen)
    outside = np.zeros(count + 1, bool)
    for axis in (0, 1):
        if not wrap[axis]:
            outside[regions.take([0, -1], axis)] = True
    outside[0] = False
    # Across a wrapping edge, a hole is open if what it meets on the other side is.
    meetings = [(regions.take(0, axis), regions.take(-1, axis)) for axis in (0, 1) if wrap[axis]]
    while True:
        before = outside.sum()
        for first, last in meetings:
            opened = (first > 0) & (last > 0) & (outside[first] | outside[last])
            outside[first[opened]] = outside[last[opened]] = True
        if outside.sum() == before:
            return ~outside[regions]
