"""Where to fill: a grid that the user gives, or a shape that is found from the observed cells."""

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.spatial import ConvexHull

from dgmrf.core.memory import is_lazy
from dgmrf.errors import InputError
from dgmrf.labels.alignment import aligned
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.axes import space_last, wraps

NAMED_DOMAINS = ("interior", "footprint")
NO_WRAP = (False, False)
# A tiny triangle round each cell, so that cells in one line have a hull too, which holds their centres.
_AROUND_A_CELL = np.array([[-1, -1], [-1, 1], [1, 0]]) / 100
_LEVEL = 1e-12  # a side of the hull whose slope is less runs along a row


def domain_of(grid: UserArray, domain: object) -> xr.DataArray:
    """Return which cells are inside, on some or all of the data's axes."""
    if not isinstance(domain, str):
        return aligned(domain, grid, "The domain", resample="nearest").fillna(0) != 0
    if domain not in NAMED_DOMAINS:
        raise InputError(f'domain must be an array, "interior" or "footprint", not {domain!r}.')
    shape_of = interior if domain == "interior" else footprint
    ordered = space_last(grid.data)
    seen = (~np.isnan(grid.stacked(grid.data))).any(axis=0)
    if is_lazy(seen):
        inside = seen.rechunk(-1).map_blocks(shape_of, wrapping_axes(ordered), dtype=bool)
    else:
        inside = shape_of(seen, wrapping_axes(ordered))
    plane = ordered.isel(dict.fromkeys(ordered.dims[:-2], 0), drop=True)
    return xr.DataArray(inside, plane.coords, plane.dims)


def wrapping_axes(ordered: xr.DataArray) -> tuple[bool, bool]:
    """Return whether the rows, and the columns, of an array with space last go round the globe."""
    rows, columns = ordered.dims[-2:]
    return wraps(ordered, rows), wraps(ordered, columns)


def footprint(seen: np.ndarray, wrap: tuple[bool, bool] = NO_WRAP) -> np.ndarray:
    """Return the convex hull of the cells that were seen.

    It takes in stripes that open onto a scene's collar.
    """
    height, width = seen.shape
    rows = np.flatnonzero(seen.any(axis=1))
    if rows.size == 0:
        return seen
    first_seen = seen.argmax(axis=1)[rows]
    last_seen = width - 1 - seen[:, ::-1].argmax(axis=1)[rows]
    ends = np.column_stack([np.tile(rows, 2), np.concatenate([first_seen, last_seen])])
    corners = (ends[:, None] + _AROUND_A_CELL).reshape(-1, 2)

    # Each side of the hull asks that down · row + across · column + offset ≤ 0.
    down, across, offset = ConvexHull(corners).equations.T
    across = np.where(np.abs(across) < _LEVEL, _LEVEL, across)
    limits = (-offset - np.arange(height)[:, None] * down) / across
    first_inside = limits[:, across < 0].max(axis=1, keepdims=True)
    last_inside = limits[:, across > 0].min(axis=1, keepdims=True)
    columns = np.arange(width)
    return (first_inside <= columns) & (columns <= last_inside)


def interior(seen: np.ndarray, wrap: tuple[bool, bool] = NO_WRAP) -> np.ndarray:
    """Return the cells that were seen, and the holes that they enclose."""
    holes, hole_count = ndimage.label(~seen)  # the cells that were seen get the label 0
    is_open = np.zeros(hole_count + 1, bool)
    for axis in (0, 1):
        if not wrap[axis]:
            is_open[holes.take([0, -1], axis)] = True
    is_open[0] = False

    # Across a wrapping edge, a hole is open if what it meets on the other side is.
    seams = [(holes.take(0, axis), holes.take(-1, axis)) for axis in (0, 1) if wrap[axis]]
    open_before = -1
    while is_open.sum() > open_before:
        open_before = is_open.sum()
        for one_side, other_side in seams:
            opened = (one_side > 0) & (other_side > 0) & (is_open[one_side] | is_open[other_side])
            is_open[one_side[opened]] = True
            is_open[other_side[opened]] = True
    return ~is_open[holes]
