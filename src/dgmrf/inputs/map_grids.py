"""The grid that a map is wanted on, and the places on it."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dgmrf.errors import InputError, warn_caller
from dgmrf.labels.axes import positions, space_last, with_true_axes
from dgmrf.labels.crs import factor_to_crs_units
from dgmrf.labels.resampling import crs_or_degrees, indices_at

if TYPE_CHECKING:
    import pyproj

MOST_CELLS = 25_000_000  # a map is held in memory whole, with a few layers of this size
METRES_A_DEGREE = 111_195
_ROUND_NUMBERS = (1, 2, 2.5, 5, 10)
_MOST_DEGREES = 10  # a resolution of more, and of more than the points span, is in metres


@dataclass(frozen=True)
class Places:
    """Coordinates, and the system that they are in."""

    x: np.ndarray
    y: np.ndarray
    crs: "pyproj.CRS | None"
    days: np.ndarray | None = None  # where the points have times
    z: np.ndarray | None = None  # and where they have a third coordinate

    @classmethod
    def of_cells(cls, grid: xr.DataArray) -> "Places":
        """Return the centre of each cell of a grid, row by row, in the units of its CRS."""
        y, x = (grid[dim].values * factor_to_crs_units(grid) for dim in grid.dims)
        across, down = np.meshgrid(x, y)
        return cls(across.ravel(), down.ravel(), crs_or_degrees(grid))

    def at(self, which: np.ndarray) -> "Places":
        """Return some of the places."""
        days, z = (None if each is None else each[which] for each in (self.days, self.z))
        return Places(self.x[which], self.y[which], self.crs, days, z)

    def indices_in(self, grid: xr.DataArray) -> np.ndarray:
        """Return their fractional row and column in a grid, (2, places), or NaN for those off it."""
        return indices_at(grid, self.x, self.y, self.crs)

    def lie_on(self, grid: xr.DataArray) -> np.ndarray:
        """Return which of them a grid covers."""
        return np.isfinite(self.indices_in(grid)).all(axis=0)

    @property
    def are_degrees(self) -> bool:
        """Whether they are longitudes and latitudes."""
        return self.crs is not None and self.crs.is_geographic


def grid_like(like: object) -> xr.DataArray:
    """Return the grid of an array, as one slice with NaN in every cell."""
    if not isinstance(like, xr.DataArray) or like.ndim < 2:
        raise InputError("like must be a DataArray with coordinates, such as dgmrf.io.read_field gives.")
    ordered = with_true_axes(space_last(like))
    plane = ordered.isel(dict.fromkeys(ordered.dims[:-2], 0), drop=True)
    if any(positions(plane, dim) is None for dim in plane.dims):
        raise InputError("The grid to be like has no coordinates along its axes. Give a north-up raster.")
    rows, columns = plane.shape
    _check_size(rows, columns, cure="Give a smaller grid to be like.")
    return xr.DataArray(np.broadcast_to(np.nan, plane.shape), plane.coords, plane.dims)


def round_resolution(step: float, are_degrees: bool = False) -> float:
    """Return a round side for a cell about `step` long. For places in degrees, `step` is in metres."""
    wanted = step / METRES_A_DEGREE if are_degrees else step
    unit = 10 ** np.floor(np.log10(wanted))
    return float(
        min((unit * number for number in _ROUND_NUMBERS), key=lambda side: abs(np.log(side / wanted)))
    )


def checked_resolution(given: object, places: Places) -> float:
    """Return the side of a cell that a user gave, in the unit of the places."""
    if not isinstance(given, Real) or not 0 < float(given) < np.inf:
        raise InputError(f"The resolution must be the side of a cell, above 0, not {given!r}.")
    resolution = float(given)
    width = np.ptp(places.x)
    height = np.ptp(places.y)
    if places.are_degrees and resolution >= max(_MOST_DEGREES, width, height):
        warn_caller(f"The resolution, {resolution:g}, was taken for metres, as it is too large for degrees.")
        return resolution / METRES_A_DEGREE
    if resolution > max(width, height) > 0:
        if_no_crs = "" if places.crs else "; if it is degrees, give the CRS 4326"
        raise InputError(
            f"One cell of {resolution:g} would hold all the data, which span {width:g} by {height:g}. "
            f"Give a resolution in that unit{if_no_crs}."
        )
    return resolution


def grid_around(
    places: Places, resolution: float, origin: tuple[float, float] = (0, 0), height: float | None = None
) -> xr.DataArray:
    """Return north-up cells that cover the places, on a lattice that has a corner at `origin`.

    They are square, unless they are given a `height` of their own.
    """
    from rasterio.crs import CRS  # slow to import, and a map like another grid does without it
    from rasterio.transform import Affine

    from dgmrf.labels.transforms import coords_from_transform

    origin_x, origin_y = origin
    height = height or resolution
    left, right = np.floor((np.array([places.x.min(), places.x.max()]) - origin_x) / resolution).tolist()
    bottom, top = np.floor((np.array([places.y.min(), places.y.max()]) - origin_y) / height).tolist()
    rows = top - bottom + 1
    columns = right - left + 1
    span = f"{np.ptp(places.x):g} by {np.ptp(places.y):g}"
    _check_size(rows, columns, cure=f"The points span {span}; give a coarser resolution in that unit.")

    west = float(origin_x + left * resolution)
    north = float(origin_y + (top + 1) * height)
    transform = Affine(resolution, 0.0, west, 0.0, -height, north)
    crs = CRS.from_wkt(places.crs.to_wkt()) if places.crs else None
    shape = (int(rows), int(columns))
    return xr.DataArray(
        np.broadcast_to(np.nan, shape), coords_from_transform(transform, crs, *shape), ("y", "x")
    )


def _check_size(rows: float, columns: float, cure: str) -> None:
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"A grid of {rows:,.0f} × {columns:,.0f} cells is over the limit of {MOST_CELLS:,}. {cure}"
        )
