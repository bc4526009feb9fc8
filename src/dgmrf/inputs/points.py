"""From a user's points to those that can be used, with their covariates and the grid of their map."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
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
from dgmrf.inputs.maps import MapInput, MapRequest, covariates_by_name
from dgmrf.inputs.notices import mark_warnings
from dgmrf.inputs.numbers import column_of, period_of_column
from dgmrf.inputs.point_covariates import PointCovariate
from dgmrf.inputs.stations.slots import JITTER, without_jitter
from dgmrf.inputs.twins import MOST_POINTS, first_of_twins
from dgmrf.labels.dates.columns import Times
from dgmrf.labels.places import (
    LocalPlane,
    RowNamer,
    check_degrees,
    find_strays,
    name_rows,
    parsed_crs,
    transformed,
)
from dgmrf.labels.resampling import crs_or_degrees
from dgmrf.methods.matern.lattice import usual_step

if TYPE_CHECKING:
    import pyproj

# The first so many points are searched for repeated places, and for marks of gaps.
_SEARCHED_FOR_REPEATS = 100_000
_SEARCHED_FOR_MARKS = 1_000_000
_MANY_REPEATS = 0.4  # of the points; more than twins and replicates would explain
_CHECKED_CELLS_A_SIDE = 100  # of the map, to see how much of it a covariate covers
_NOTABLE_SHARE = 0.005
_Z = "The third coordinate"
# A cube has at most about so many cells by default, and at most so many if its grid is given.
_USUAL_CUBE = 5_000_000
_MOST_CUBE_CELLS = 100_000_000
_CELLS_AT_ONCE = 2_000_000
_LEVELS = 20  # of a cube along a third coordinate, roughly
# If square cells would give the map fewer rows or columns than this, its axes are taken to differ in unit.
_LEAST_CELLS_A_SIDE = 3
_CELLS_A_SIDE_OF_A_SECTION = 200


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
    times: Times | None = None
    z: object = None


@dataclass(frozen=True)
class UsablePoints:
    """The points that can be used."""

    points: Points
    places: Places  # in their own CRS
    plane: LocalPlane  # in which `points` has them
    covariates: list[PointCovariate]
    times: Times | None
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
        own = self.usable.places
        for what, of_points, of_sites in (("time", own.days, places.days), ("z", own.z, places.z)):
            if (of_points is None) != (of_sites is None):
                raise InputError(f"Give a {what} for both the points and the sites, or for neither.")
        if own.days is not None and places.days is not None:
            places = replace(places, days=_on_known_dates(places.days, np.unique(own.days)))
        return Sites(
            self._in_plane(places), _features_at(places, self.usable.covariates, columns), places.days
        )

    @property
    def template(self) -> xr.DataArray:
        """The grid or the cube, if it can be held."""
        own = self.usable.places
        if own.days is not None and own.z is not None:
            raise InputError("With both a time and a z there is no cube to write. Predict at sites instead.")
        template = super().template
        if template.size > _MOST_CUBE_CELLS:
            raise InputError(
                f"A cube of {' × '.join(f'{length:,}' for length in template.shape)} cells is over the "
                "limit of "
                f"{_MOST_CUBE_CELLS:,}. Give a coarser grid, or fewer dates."
            )
        return template

    def sites_of_map(self) -> Iterator[Sites]:
        """Yield the centres of all its cells, a few dates or levels at a time."""
        own = self.usable.places
        if self.slices is None:
            yield from super().sites_of_map()
            return
        cells = Places.of_cells(self.grid)
        in_plane = self._in_plane(cells)
        lasting = {
            each.name: each.features(cells, {}) for each in self.usable.covariates if each.days is None
        }
        positions = self.slices.values if own.days is None else np.unique(own.days)
        for batch in np.array_split(positions, min(self.template.size // _CELLS_AT_ONCE + 1, len(positions))):
            along = np.repeat(batch, len(in_plane))
            cube = Places(np.tile(cells.x, len(batch)), np.tile(cells.y, len(batch)), cells.crs, days=along)
            features = [
                np.tile(lasting[each.name], (len(batch), 1)) if each.days is None else each.features(cube, {})
                for each in self.usable.covariates
            ]
            table = np.column_stack(
                [np.empty((len(along), 0)), *features, *([along] if own.days is None else [])]
            )
            yield Sites(
                np.tile(in_plane, (len(batch), 1)), table, None if own.days is None else along, len(batch)
            )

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
    slices = _slices_of_cube(usable)
    grid = _grid_of_map(usable, request, 1 if slices is None else slices.size)
    _warn_of_uncovered_cells(usable.covariates, grid)
    points = replace(usable.points, resolution=_cell_side_in_plane(grid))
    return PointInput(
        data=points, grid=grid.rename(table.name), crs=usable.places.crs, slices=slices, usable=usable
    )


def usable_points(table: PointTable, request: MapRequest) -> UsablePoints:
    """Leave out, with a warning, the points that stray far or lack a value, a coordinate or a covariate."""
    values = column_of(table.values, "The values")
    count = len(values)
    given_places = Places(
        column_of(table.x, "x", count),
        column_of(table.y, "y", count),
        _crs(table, request),
        days=None if table.times is None else column_of(table.times.days, "The time", count),
        z=None if table.z is None else column_of(table.z, "z", count),
    )
    if table.times is not None and given_places.days is not None:
        _, stations = np.unique(given_places.x + 1j * given_places.y, return_inverse=True)
        given_places = replace(
            given_places, days=without_jitter(replace(table.times, days=given_places.days), stations)
        )
    check_degrees(given_places.x, given_places.y, given_places.crs, table.where)
    sds = None if request.noise is None else _sds(request.noise, count, table.where)
    columns = covariates_by_name(request.covariates)
    covariates = [PointCovariate.of(name, each, given_places, table.times) for name, each in columns.items()]
    features = _features_at(given_places, covariates, columns)
    names = [name for each in covariates for name in each.feature_names] + ([] if table.z is None else [_Z])

    sieve = _Sieve(count, table.where)
    sieve.leave_out(~np.isfinite(given_places.x + given_places.y), "a coordinate is missing")
    sieve.leave_out(~np.isfinite(values), "the value is missing")
    if given_places.days is not None:
        sieve.leave_out(~np.isfinite(given_places.days), "the time is missing")
    for name, feature in zip(names, features.T, strict=True):
        sieve.leave_out(~np.isfinite(feature), f"{name[0].lower()}{name[1:]} has no value there")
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

    places = given_places if sieve.kept.all() else given_places.at(sieve.kept)
    plane = LocalPlane.about(places.x, places.y, places.crs)
    named = [
        Covariate(name, each, is_axis=name == _Z)
        for name, each in zip(names, sieve.sift(features).T, strict=True)
    ]
    points = Points.of(sieve.sift(values), plane.places(places.x, places.y), named)
    points = replace(
        points,
        days=places.days,
        noise=None if sds is None else _noise(sieve.sift(sds)),
        period=period_of_column(request.period, table.name, points.values),
    )
    if table.beyond_limit is not None:
        points = replace(points, beyond_limit=sieve.sift(table.beyond_limit).reshape(points.shape))
    for line in _doubts(points, places):
        warn_caller(line)
    return UsablePoints(points, places, plane, covariates, table.times, sieve.kept, twins, table.where)


class _Sieve:
    """Keeps track of the rows that are left, and warns of each kind that goes."""

    def __init__(self, count: int, where: RowNamer) -> None:
        self.kept = np.ones(count, bool)
        self._where = where

    def leave_out(self, rows: np.ndarray, why: str) -> None:
        rows = rows & self.kept
        self.kept[rows] = False
        if not self.kept.any():
            raise InputError(
                f"No point can be used: {why}. Check the columns, their order, their CRS and any dates."
            )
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


def _features_at(
    places: Places, covariates: list[PointCovariate], columns: Mapping[str, object]
) -> np.ndarray:
    """(places, features), with NaN beyond a raster. Any third coordinate comes last."""
    features = [covariate.features(places, columns) for covariate in covariates]
    return np.column_stack(
        [np.empty((len(places.x), 0)), *features, *([] if places.z is None else [places.z])]
    )


def _on_known_dates(days: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Move each time to a known one that is within the clocks' jitter of it."""
    if len(known) < 2:
        return days
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, days)]
    return np.where(np.abs(nearest - days) <= 2 * JITTER * min(np.diff(known).min(), 1), nearest, days)


def _strays(places: Places, candidates: np.ndarray, like: object) -> np.ndarray:
    """A point that lies on the grid to be `like` is none, however far from the others."""
    kept = places.at(candidates)
    is_stray = np.zeros_like(candidates)
    is_stray[candidates] = find_strays(LocalPlane.about(kept.x, kept.y, kept.crs).places(kept.x, kept.y))
    if like is not None:
        is_stray[is_stray] = ~places.at(is_stray).lie_on(grid_like(like))
    return is_stray


def _twins(places: Places, values: np.ndarray, candidates: np.ndarray) -> dict[int, int]:
    if candidates.sum() > MOST_POINTS or places.days is not None or places.z is not None:
        return {}
    rows = np.flatnonzero(candidates)
    kept = places.at(candidates)
    firsts = rows[
        first_of_twins(LocalPlane.about(kept.x, kept.y, kept.crs).places(kept.x, kept.y), values[rows])
    ]
    is_a_twin = firsts != rows
    return dict(zip(rows[is_a_twin].tolist(), firsts[is_a_twin].tolist(), strict=True))


def _doubts(points: Points, places: Places) -> list[str]:
    lines = []
    searched = places.x[:_SEARCHED_FOR_REPEATS] + 1j * places.y[:_SEARCHED_FOR_REPEATS]
    days = 0 if places.days is None else places.days[:_SEARCHED_FOR_REPEATS]
    repeats = pd.DataFrame({"place": searched, "day": days}).duplicated().mean()
    if repeats > _MANY_REPEATS and places.z is None:
        lines.append(
            f"{repeats:.0%} of the points repeat a place, and are pooled. "
            "If they differ in time or depth, name that; if in what they measure, keep one kind."
        )
    return lines + mark_warnings(
        points.values.ravel()[:_SEARCHED_FOR_MARKS], "--nodata {}, or NaN in its place"
    )


def _slices_of_cube(usable: UsablePoints) -> xr.DataArray | None:
    """The dates of the points, or round levels along their third coordinate."""
    days, z = usable.places.days, usable.places.z
    if usable.times is not None and days is not None:
        return xr.DataArray(usable.times.labels(np.unique(days)), dims="time", name="time")
    if z is None:
        return None
    step = round_resolution(np.ptp(z) / _LEVELS or 1)
    levels = step * np.arange(np.ceil(z.min() / step), np.floor(z.max() / step) + 1)
    return xr.DataArray(levels if np.ptp(z) else z[:1], dims="z", name="z")


def _grid_of_map(usable: UsablePoints, request: MapRequest, slices: int) -> xr.DataArray:
    if request.like is not None:
        if request.resolution is not None:
            raise InputError("Give a resolution or a grid to be like, not both.")
        grid = grid_like(request.like)
        _check_overlap(usable.places, grid)
        return grid
    in_one_piece = replace(usable.places, x=usable.plane.unwrapped(usable.places.x))
    if request.resolution is not None:
        return grid_around(in_one_piece, checked_resolution(request.resolution, in_one_piece))

    places = usable.points.places if slices == 1 else np.unique(usable.points.places, axis=0)
    sides = np.sort(np.ptp(places, axis=0))[-2:]
    step = max(usual_step(places), np.sqrt(sides.prod() * slices / _USUAL_CUBE)) or 1
    if 0 < sides.min() < _LEAST_CELLS_A_SIDE * step and in_one_piece.crs is None:
        width, height = (
            round_resolution(side / _CELLS_A_SIDE_OF_A_SECTION) for side in np.ptp(places, axis=0)
        )
        return grid_around(in_one_piece, width, height=height)
    return grid_around(in_one_piece, round_resolution(step, in_one_piece.are_degrees))


def _check_overlap(places: Places, grid: xr.DataArray) -> None:
    if places.lie_on(grid).any():
        return
    swapped = Places(places.y, places.x, places.crs)
    cure = "Their x and y seem to be swapped." if swapped.lie_on(grid).any() else "Check their CRS."
    raise InputError(f"No point lies on the grid: the first is at {places.x[0]:g}, {places.y[0]:g}. {cure}")


def _warn_of_uncovered_cells(covariates: list[PointCovariate], grid: xr.DataArray) -> None:
    rows, columns = (slice(None, None, length // _CHECKED_CELLS_A_SIDE + 1) for length in grid.shape)
    checked = Places.of_cells(grid[rows, columns])
    for covariate in covariates:
        share = 0 if covariate.raster is None else 1 - checked.lie_on(covariate.raster).mean()
        if share > _NOTABLE_SHARE:
            warn_caller(
                f"The covariate {covariate.name} does not reach {share:.0%} of the map, which stays missing."
            )


def _cell_side_in_plane(grid: xr.DataArray) -> float:
    side = float(np.abs(np.diff(grid[grid.dims[0]])).min(initial=np.inf))
    crs = crs_or_degrees(grid)
    return side * METRES_A_DEGREE if crs is not None and crs.is_geographic else side
