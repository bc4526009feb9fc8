"""From a user's points to those that can be used, with their covariates and the grid of their map."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dgmrf.core.data import Covariate, Noise, Points, Sites
from dgmrf.errors import InputError, warn_caller
from dgmrf.inputs.map_grids import (
    METRES_A_DEGREE,
    Places,
    checked_resolution,
    grid_around,
    grid_like,
    round_resolution,
)
from dgmrf.inputs.maps import MapInput, MapRequest, covariate_raster, covariates_by_name
from dgmrf.inputs.notices import mark_warnings
from dgmrf.inputs.numbers import column_of, period_of
from dgmrf.inputs.twins import MOST_POINTS, first_of_twins
from dgmrf.labels.places import (
    LocalPlane,
    RowNamer,
    check_degrees,
    find_strays,
    name_rows,
    parsed_crs,
    transformed,
)
from dgmrf.labels.resampling import crs_or_degrees, values_at
from dgmrf.methods.matern.lattice import usual_step

if TYPE_CHECKING:
    import pyproj

# The first so many points are searched for repeated places, and for marks of gaps.
_SEARCHED_FOR_REPEATS = 100_000
_SEARCHED_FOR_MARKS = 1_000_000
_MANY_REPEATS = 0.4  # of the points; more than twins and replicates would explain
_CHECKED_CELLS_A_SIDE = 100  # of the map, to see how much of it a covariate covers
_NOTABLE_SHARE = 0.005

# For each covariate, its raster, or None if it is known at the points only.
CovariateRasters = dict[str, xr.DataArray | None]


@dataclass(frozen=True)
class PointTable:
    """Points as a user gave them, still unchecked."""

    x: object
    y: object
    values: object
    crs: object = None
    name: Hashable | None = None  # of the values
    where: RowNamer = "point {}".format  # names a row in a message
    beyond_limit: np.ndarray | None = None  # as `Data` has it, for each row


@dataclass(frozen=True)
class UsablePoints:
    """The points that can be used."""

    points: Points
    places: Places  # in their own CRS
    plane: LocalPlane  # in which `points` has them
    rasters: CovariateRasters
    is_used: np.ndarray  # for each row of the table
    twins: dict[int, int]  # for each row that repeats another, that one
    where_in_the_table: RowNamer

    def where(self, point: int) -> str:
        """Name the row that one of the points came from."""
        return self.where_in_the_table(int(self._rows[point]))

    def by_row(self, of_points: np.ndarray) -> np.ndarray:
        """Return a number for each row of the table, which is NaN for one that was left out."""
        of_rows = np.full(len(self.is_used), np.nan)
        of_rows[self.is_used] = of_points.ravel()
        of_rows[list(self.twins)] = of_rows[list(self.twins.values())]
        return of_rows

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.flatnonzero(self.is_used)


@dataclass(frozen=True, kw_only=True)
class PointInput(MapInput):
    """Points to be mapped."""

    usable: UsablePoints

    def sites(self, places: Places, columns: Mapping[str, object]) -> Sites:
        """Project the places to the points' plane, and read the covariates there."""
        return Sites(self._in_plane(places), _features_at(places, self.usable.rasters, columns))

    def site_warnings(self, places: Places, where: RowNamer) -> list[str]:
        """Warn of places that lie further from the points' box than that is wide."""
        sites = self._in_plane(places)
        points = self.usable.points.places
        beyond_the_box = np.maximum(points.min(axis=0) - sites, sites - points.max(axis=0)).max(axis=1)
        is_far = beyond_the_box > np.ptp(points, axis=0).max()
        if not is_far.any():
            return []
        return [
            f"The site in {name_rows(is_far, where)} lies far from the points, "
            "and gets little but their trend. Check the order and the CRS of its coordinates."
        ]

    def _in_plane(self, places: Places) -> np.ndarray:
        plane = self.usable.plane
        return plane.places(*transformed(places.x, places.y, places.crs, plane.crs))


def read_points(table: PointTable, request: MapRequest) -> PointInput:
    """Return the usable points, and the grid that is asked for or that suits them."""
    usable = usable_points(table, request)
    grid = _grid_of_map(usable, request)
    _warn_of_uncovered_cells(usable.rasters, grid)
    points = replace(usable.points, resolution=_cell_side_in_plane(grid))
    return PointInput(data=points, grid=grid.rename(table.name), crs=usable.places.crs, usable=usable)


def usable_points(table: PointTable, request: MapRequest) -> UsablePoints:
    """Leave out, with a warning, the points that stray far or lack a value, a coordinate or a covariate."""
    values = column_of(table.values, "The values")
    count = len(values)
    given_places = Places(
        column_of(table.x, "x", count), column_of(table.y, "y", count), _crs(table, request)
    )
    check_degrees(given_places.x, given_places.y, given_places.crs, table.where)
    sds = None if request.noise is None else _sds(request.noise, count, table.where)
    covariates = covariates_by_name(request.covariates)
    rasters = {
        name: covariate_raster(each, name) if np.ndim(each) > 1 else None for name, each in covariates.items()
    }
    features = _features_at(given_places, rasters, covariates)

    sieve = _Sieve(count, table.where)
    sieve.leave_out(~np.isfinite(given_places.x + given_places.y), "a coordinate is missing")
    sieve.leave_out(~np.isfinite(values), "the value is missing")
    for name, feature in zip(covariates, features.T, strict=True):
        sieve.leave_out(~np.isfinite(feature), f"the covariate {name} has no value there")
    sieve.leave_out(
        _strays(given_places, sieve.kept, request.like),
        "it lies far from all the others, so its coordinates may be wrong or swapped. "
        "To keep it, map onto a grid that covers it",
    )

    twins = _twins(given_places, values, sieve.kept)
    is_a_twin = np.zeros(count, bool)
    is_a_twin[list(twins)] = True
    sieve.leave_out(
        is_a_twin, "it repeats the place and the value of an earlier one, and is no new measurement"
    )

    places = Places(sieve.sift(given_places.x), sieve.sift(given_places.y), given_places.crs)
    plane = LocalPlane.about(places.x, places.y, places.crs)
    named = [
        Covariate(f"The covariate {name}", each)
        for name, each in zip(covariates, sieve.sift(features).T, strict=True)
    ]
    points = Points.of(sieve.sift(values), plane.places(places.x, places.y), named)
    points = replace(
        points, noise=None if sds is None else _noise(sieve.sift(sds)), period=period_of(request.period)
    )
    if table.beyond_limit is not None:
        points = replace(points, beyond_limit=sieve.sift(table.beyond_limit).reshape(points.shape))
    for line in _doubts(points, places, plane):
        warn_caller(line)
    return UsablePoints(points, places, plane, rasters, sieve.kept, twins, table.where)


class _Sieve:
    """Keeps track of the rows that are left, and warns of each kind that goes."""

    def __init__(self, count: int, where: RowNamer) -> None:
        self.kept = np.ones(count, bool)
        self._where = where

    def leave_out(self, rows: np.ndarray, why: str) -> None:
        rows = rows & self.kept
        self.kept[rows] = False
        if not self.kept.any():
            raise InputError(f"No point can be used: {why}. Check the columns, their order and their CRS.")
        if rows.any():
            warn_caller(f"Left out {name_rows(rows, self._where)}: {why}.")

    def sift(self, column: np.ndarray) -> np.ndarray:
        return column if self.kept.all() else column[self.kept]


def _crs(table: PointTable, request: MapRequest) -> "pyproj.CRS | None":
    """That of the points, or else that of the grid to be like."""
    crs = parsed_crs(table.crs)
    if crs is None and request.like is not None:
        return crs_or_degrees(grid_like(request.like))
    return crs


def _sds(given: object, count: int, where: RowNamer) -> np.ndarray:
    """One that is missing gets the median of the others."""
    sds = column_of(given, "The noise", count)
    if (sds < 0).any():
        raise InputError(f"The noise in {name_rows(sds < 0, where)} is negative. Give standard deviations.")
    return np.nan_to_num(sds, nan=np.nanmedian(sds) if np.isfinite(sds).any() else 0)


def _noise(sds: np.ndarray) -> Noise | None:
    """A nugget is learned besides, so an sd of zero is fine, and none needs clipping."""
    if not sds.any():
        return None
    level = float(np.median(sds[sds > 0]))
    return Noise(level, (sds / level).reshape(1, 1, -1))


def _features_at(places: Places, rasters: CovariateRasters, columns: Mapping[str, object]) -> np.ndarray:
    """(places, covariates), with NaN beyond a raster."""
    features = []
    for name, raster in rasters.items():
        if raster is not None:
            features.append(values_at(raster.values, places.indices_in(raster)))
        elif name in columns:
            features.append(column_of(columns[name], f"The covariate {name}", len(places.x)))
        else:
            raise InputError(
                f"The covariate {name} is known at the points only. "
                "Give it at the sites too, under that name, or as a raster."
            )
    return np.reshape(features, (len(rasters), len(places.x))).T


def _strays(places: Places, candidates: np.ndarray, like: object) -> np.ndarray:
    """A point that lies on the grid to be `like` is none, however far from the others."""
    kept = places.at(candidates)
    is_stray = np.zeros_like(candidates)
    is_stray[candidates] = find_strays(LocalPlane.about(kept.x, kept.y, kept.crs).places(kept.x, kept.y))
    if like is not None:
        is_stray[is_stray] = ~places.at(is_stray).lie_on(grid_like(like))
    return is_stray


def _twins(places: Places, values: np.ndarray, candidates: np.ndarray) -> dict[int, int]:
    if candidates.sum() > MOST_POINTS:
        return {}
    rows = np.flatnonzero(candidates)
    kept = places.at(candidates)
    firsts = rows[
        first_of_twins(LocalPlane.about(kept.x, kept.y, kept.crs).places(kept.x, kept.y), values[rows])
    ]
    is_a_twin = firsts != rows
    return dict(zip(rows[is_a_twin].tolist(), firsts[is_a_twin].tolist(), strict=True))


def _doubts(points: Points, places: Places, plane: LocalPlane) -> list[str]:
    lines = []
    searched = places.x[:_SEARCHED_FOR_REPEATS] + 1j * places.y[:_SEARCHED_FOR_REPEATS]
    repeats = 1 - len(np.unique(searched)) / len(searched)
    if repeats > _MANY_REPEATS:
        lines.append(f"{repeats:.0%} of the points repeat a place, and are pooled. Map dates one at a time.")
    lines += plane.warnings(points.places)
    return lines + mark_warnings(
        points.values.ravel()[:_SEARCHED_FOR_MARKS], "--nodata {}, or NaN in its place"
    )


def _grid_of_map(usable: UsablePoints, request: MapRequest) -> xr.DataArray:
    if request.like is not None:
        if request.resolution is not None:
            raise InputError("Give a resolution or a grid to be like, not both.")
        grid = grid_like(request.like)
        _check_overlap(usable.places, grid)
        return grid
    in_one_piece = replace(usable.places, x=usable.plane.unwrapped(usable.places.x))
    if request.resolution is None:
        resolution = round_resolution(usual_step(usable.points.places) or 1, in_one_piece)
    else:
        resolution = checked_resolution(request.resolution, in_one_piece)
    return grid_around(in_one_piece, resolution)


def _check_overlap(places: Places, grid: xr.DataArray) -> None:
    if places.lie_on(grid).any():
        return
    swapped = Places(places.y, places.x, places.crs)
    cure = "Their x and y seem to be swapped." if swapped.lie_on(grid).any() else "Check their CRS."
    raise InputError(f"No point lies on the grid: the first is at {places.x[0]:g}, {places.y[0]:g}. {cure}")


def _warn_of_uncovered_cells(rasters: CovariateRasters, grid: xr.DataArray) -> None:
    rows, columns = (slice(None, None, length // _CHECKED_CELLS_A_SIDE + 1) for length in grid.shape)
    checked = Places.of_cells(grid[rows, columns])
    for name, raster in rasters.items():
        share = 0 if raster is None else 1 - checked.lie_on(raster).mean()
        if share > _NOTABLE_SHARE:
            warn_caller(f"The covariate {name} does not reach {share:.0%} of the map, which stays missing.")


def _cell_side_in_plane(grid: xr.DataArray) -> float:
    side = float(np.abs(np.diff(grid[grid.dims[0]])).min(initial=np.inf))
    crs = crs_or_degrees(grid)
    return side * METRES_A_DEGREE if crs is not None and crs.is_geographic else side
