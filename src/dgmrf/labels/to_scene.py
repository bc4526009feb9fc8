"""The scene for a grid, its domain and its covariates. Its arrays may be on Dask."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from dgmrf.errors import InputError
from dgmrf.labels.alignment import aligned
from dgmrf.labels.arrays import UserArray, is_lazy
from dgmrf.labels.axes import slice_kinds, slice_times, space_last, wraps
from dgmrf.labels.clouds import without_clouds
from dgmrf.labels.dates import on_regular_dates
from dgmrf.observations.scene import ALL, Scene

NAMED_DOMAINS = ("interior", "footprint")
_ANGLES = re.compile(
    r"\w+_(from|to)_direction(_at_\w+)?|direction_of_\w+|\w*azimuth_angle|"
    r"\w+_orientation|ground_slope_direction|platform_course"
)


@dataclass(frozen=True)
class Prepared:
    """A scene, and the array whose labels the result gets: that of the slices which are `shown`."""

    scene: Scene
    grid: UserArray
    shown: Any = field(default_factory=lambda: ALL)
    noise: float | None = None  # the usual sd of a measurement, where each cell has its own


def prepared(
    grid: UserArray,
    domain: Any = None,
    covariates: Any = None,
    *,
    clouds: Any = None,
    clouds_are: Any = None,
    grow: Any = 0,
    every: Any = None,
    period: Any = None,
    noise: Any = None,
) -> Prepared:
    """`noise` is a grid of sds."""
    inside: Any = True
    # A named domain is that of the clear cells, but the edge of the data must not grow like a gap.
    if domain is not None and (
        (grow and clouds is None) or (clouds is not None and not isinstance(domain, str))
    ):
        region = _region(grid, domain)
        inside, domain = region.variable, region if isinstance(domain, str) else domain
    grid = replace(grid, data=without_clouds(grid, clouds, clouds_are, grow, inside))
    longer, regular, shown = (
        (grid.data, grid.data, ALL) if every is None else on_regular_dates(grid.data, every)
    )
    whole = replace(grid, data=longer)
    job = Prepared(scene_of(whole, domain, covariates, period), replace(grid, data=regular), shown)
    if noise is None:
        return job
    sds = aligned(noise, whole, "The noise", "nearest")
    sample = np.asarray(sds[..., :: -(-sds.shape[-2] // 1000), :: -(-sds.shape[-1] // 1000)])
    if (sample < 0).any() or not (sample > 0).any():
        raise InputError("The noise must hold standard deviations: none negative, and some above 0.")
    usual = float(np.median(sample[sample > 0]))
    ratios = whole.stacked((sds / usual).fillna(1).clip(0.03, 1e4))
    return replace(job, scene=replace(job.scene, noise=ratios), noise=usual)


def on_graph(grid: UserArray, graph: Any, domain: Any = None, covariates: Any = None) -> Prepared:
    """Covariates are a value for each node, a list or dict of those, or a table with a column for each."""
    from dgmrf.labels.graphs import adjacency

    count, names = grid.data.size, grid.nodes.index if hasattr(grid.nodes, "iloc") else None
    if hasattr(covariates, "reindex") and names is not None and not names.has_duplicates:
        covariates = covariates.reindex(names)
    given = list(covariates.values()) if isinstance(covariates, Mapping) else covariates
    try:
        table = np.empty((0, count)) if given is None else np.atleast_2d(np.asarray(given, float))
        table = table if table.shape[1] == count else table.T
        rows = [None if domain is None else np.asarray(domain, float)[None], list(table[:, None])]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The covariates and the domain must be numbers, one for each node ({error})."
        ) from error
    return Prepared(replace(scene_of(grid, *rows), graph=adjacency(graph, count, names)), grid)


def scene_of(grid: UserArray, domain: Any = None, covariates: Any = None, period: Any = None) -> Scene:
    ordered = space_last(grid.data)
    values = grid.stacked(grid.data)
    layers = [
        grid.stacked(aligned(layer, grid, name, resample="average"))
        for name, layer in _named(covariates, grid).items()
    ]
    inside = np.broadcast_to(True, values.shape) if domain is None else grid.stacked(_region(grid, domain))
    if grid.storage.flags:
        inside = inside & ~grid.storage.flagged(values)
    labels: dict[str, Any] = {"kinds": slice_kinds(ordered), "period": _period(grid.data.attrs, period)}
    return Scene(values, inside, tuple(layers), _wrap(ordered), slice_times(ordered), **labels)


def _region(grid: UserArray, domain: Any) -> xr.DataArray:
    if not isinstance(domain, str):
        return aligned(domain, grid, "The domain", resample="nearest").fillna(0) != 0
    if domain not in NAMED_DOMAINS:
        raise InputError(f'domain must be an array, "interior" or "footprint", not {domain!r}.')
    ordered, shape = space_last(grid.data), interior if domain == "interior" else footprint
    seen, wrap = (~np.isnan(grid.stacked(grid.data))).any(axis=0), _wrap(ordered)
    region = seen.rechunk(-1).map_blocks(shape, wrap, dtype=bool) if is_lazy(seen) else shape(seen, wrap)
    plane = ordered.isel(dict.fromkeys(ordered.dims[:-2], 0), drop=True)
    return xr.DataArray(region, plane.coords, plane.dims)


def _wrap(ordered: xr.DataArray) -> tuple[bool, bool]:
    return wraps(ordered, ordered.dims[-2]), wraps(ordered, ordered.dims[-1])


def _period(attrs: dict[Any, Any], period: Any) -> float:
    if period is None:
        radians = str(attrs.get("units", "")).lower().startswith("rad")
        return (2 * np.pi if radians else 360.0) * bool(_ANGLES.fullmatch(str(attrs.get("standard_name"))))
    if not isinstance(period, Real) or not 0 <= float(period) < np.inf:
        raise InputError(f"period must be a full turn in the data's units, such as 360, not {period!r}.")
    return float(period)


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


def footprint(seen: np.ndarray, wrap: tuple[bool, bool] = (False, False)) -> np.ndarray:
    """The convex hull of the cells that were seen, which takes in stripes that open onto a scene's collar."""
    from scipy.spatial import ConvexHull

    rows, (height, width) = np.flatnonzero(seen.any(axis=1)), seen.shape
    if not rows.size:
        return seen
    ends = np.r_[seen.argmax(axis=1)[rows], width - 1 - seen[:, ::-1].argmax(axis=1)[rows]]
    corners = np.c_[np.tile(rows, 2), ends][:, None] + np.array([[-1, -1], [-1, 1], [1, 0]]) / 100
    down, across, offset = ConvexHull(corners.reshape(-1, 2)).equations.T
    room = -offset - np.arange(height)[:, None] * down  # across · column may be at most this
    limits = room / np.where(np.abs(across) < 1e-12, 1e-12, across)
    first, last = limits[:, across <= -1e-12].max(1), limits[:, across > -1e-12].min(1)
    return (first[:, None] <= np.arange(width)) & (np.arange(width) <= last[:, None])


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
