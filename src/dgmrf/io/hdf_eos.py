"""Where and when the cells of an HDF-EOS file lie, from the text of its metadata."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.crs import CRS
from rasterio.transform import Affine

from dgmrf.io.field import Attrs
from dgmrf.labels.dates import date_in
from dgmrf.labels.transforms import coords_from_transform

# PROJ strings, by the names of GCTP, the projection library of HDF-EOS.
_PROJECTIONS = {
    "SNSOID": "+proj=sinu +lon_0={lon}",
    "LAMAZ": "+proj=laea +lon_0={lon} +lat_0={lat}",
    "PS": "+proj=stere +lon_0={lon} +lat_ts={lat} +lat_0={pole}",
    "CEA": "+proj=cea +lon_0={lon} +lat_ts={lat}",
}
# A grid that states no corners covers the globe. These are longitudes and latitudes as DDDMMMSSS.
_GLOBE_UPPER_LEFT = [-180e6, 90e6]
_GLOBE_LOWER_RIGHT = [180e6, -90e6]
# The EPSG code of a UTM zone on WGS 84 is one of these plus the zone's number.
_UTM_NORTH = 32600
_UTM_SOUTH = 32700
_DIMENSION_MAP = re.compile(r'GeoDimension="(.*)"\s*DataDimension="(.*)"\s*Offset=(-?\d+)\s*Increment=(\d+)')


class SwathAxis(NamedTuple):
    """An axis of a swath's data. Position k of the latitudes and longitudes is at cell offset + k · step."""

    dim: str
    length: int
    offset: int = 0
    step: int = 1


@dataclass(frozen=True)
class EosMetadata:
    """The two texts in which HDF-EOS describes a file. Both are empty for plain HDF4."""

    structure: str  # its grids and swaths
    core: str  # its product and its dates

    @classmethod
    def of(cls, file_attrs: Attrs) -> "EosMetadata":
        """Join the texts from the numbered attributes into which they are cut."""

        def joined(prefix: str) -> str:
            return "".join(str(file_attrs[key]) for key in sorted(file_attrs) if key.startswith(prefix))

        return cls(structure=joined("StructMetadata"), core=joined("CoreMetadata"))

    def core_value(self, key: str) -> str:
        """Return an entry of the core metadata, or "" if there is none."""
        entry = re.search(rf'(?s)OBJECT\s*=\s*{key}\b.*?VALUE\s*=\s*"([^"]*)"', self.core)
        return entry[1] if entry else ""

    def start_time(self) -> np.datetime64 | None:
        """Return when the observations begin, if that is stated."""
        return date_in(f"{self.core_value('RANGEBEGINNINGDATE')}T{self.core_value('RANGEBEGINNINGTIME')}")

    def grid_entries(self, data_set: str) -> dict[str, str] | None:
        """Return the entries that describe the grid of a data set, or None if it is on no grid."""
        for grid in re.findall(r"(?s)\bGROUP=GRID_\d+(.*?)END_GROUP=GRID_", self.structure):
            if f'DataFieldName="{data_set}"' in grid:
                return dict(re.findall(r"(\w+)=(.*)", grid))
        return None

    def swath_axes(self, position_dims: list[str], lengths: dict[str, int]) -> list[SwathAxis] | None:
        """Return the data's axis for each axis of the positions, or None if one has no counterpart.

        `lengths` are those of the data's axes, by name.
        """
        linked = {dim: SwathAxis(dim, length) for dim, length in lengths.items()}
        for position_dim, data_dim, offset, step in _DIMENSION_MAP.findall(self.structure):
            if data_dim in lengths:
                axis = SwathAxis(data_dim, lengths[data_dim], int(offset), int(step))
                linked.setdefault(position_dim, axis)
        if not all(dim in linked for dim in position_dims):
            return None
        return [linked[dim] for dim in position_dims]


def grid_coordinates(path: Path, grid: dict[str, str], warnings: list[str]) -> Mapping[str, object]:
    """Return the coordinates of a grid, from its entries. An unknown projection adds to `warnings`."""
    projection = grid["Projection"].strip().removeprefix("GCTP_")
    crs = _grid_crs(projection, grid)
    if crs is None:
        warnings.append(f"The projection of {path}, {projection}, cannot be read, so the output has no CRS.")

    upper_left = _numbers(grid, "UpperLeftPointMtrs") or _GLOBE_UPPER_LEFT
    lower_right = _numbers(grid, "LowerRightMtrs") or _GLOBE_LOWER_RIGHT
    edges = [*upper_left, *lower_right]
    if projection == "GEO" and max(map(abs, edges)) > 360:  # some files give plain degrees
        edges = [_unpacked_degrees(edge) for edge in edges]
    left, top, right, bottom = edges

    height = int(grid["YDim"])
    width = int(grid["XDim"])
    transform = Affine((right - left) / width, 0, left, 0, (bottom - top) / height, top)
    return coords_from_transform(transform, crs, height, width)


def _grid_crs(projection: str, grid: dict[str, str]) -> CRS | None:
    if projection == "GEO":
        return CRS.from_epsg(4326)
    if projection == "UTM":
        zone = int(grid["ZoneCode"])
        return CRS.from_epsg((_UTM_NORTH if zone > 0 else _UTM_SOUTH) + abs(zone))

    parameters = _numbers(grid, "ProjParams")
    if projection not in _PROJECTIONS or not parameters or parameters[0] == 0:
        return None
    major_axis, minor_axis, _, _, lon, lat, false_easting, false_northing, *_ = parameters
    terms = _PROJECTIONS[projection].format(
        lon=_unpacked_degrees(lon), lat=_unpacked_degrees(lat), pole=np.sign(lat) * 90
    )
    # In place of the minor axis, GCTP may give the squared eccentricity, which is 0 for a sphere.
    flattening = f"+b={minor_axis}" if minor_axis > 1 else f"+es={abs(minor_axis)}"
    return CRS.from_proj4(
        f"{terms} +x_0={false_easting} +y_0={false_northing} +a={major_axis} {flattening} +units=m"
    )


def _numbers(grid: dict[str, str], key: str) -> list[float]:
    return [float(number) for number in re.findall(r"-?[\d.]+(?:[eE][-+]?\d+)?", grid.get(key, ""))]


def _unpacked_degrees(packed: float) -> float:
    """Return the angle that GCTP writes as DDDMMMSSS."""
    degrees = abs(packed) // 1e6
    minutes = abs(packed) % 1e6 // 1e3
    seconds = abs(packed) % 1e3
    return float(np.sign(packed) * (degrees + minutes / 60 + seconds / 3600))


def swath_positions(lat: np.ndarray, lon: np.ndarray, axes: list[SwathAxis]) -> tuple[np.ndarray, np.ndarray]:
    """Return the latitude and longitude of every cell, from those of every few cells, all in degrees.

    They are interpolated as points in three dimensions, so the date line and the poles need no care.
    """
    lat = _radians(lat)
    lon = _radians(lon)
    points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], float)
    for number, axis in enumerate(axes, 1):
        if (axis.offset, axis.step) != (0, 1):
            points = _interpolated(points, number, axis)
    x, y, z = points
    lat = np.arctan2(z, np.hypot(x, y))
    lon = np.arctan2(y, x)
    return np.degrees(lat).astype("f4"), np.degrees(lon).astype("f4")


def _radians(degrees: np.ndarray) -> np.ndarray:
    """Convert angles, with NaN for the marks of missing ones, such as -999."""
    return np.radians(np.where(np.abs(degrees) <= 360, degrees, np.nan))


def _interpolated(points: np.ndarray, axis_number: int, axis: SwathAxis) -> np.ndarray:
    from scipy.interpolate import make_interp_spline

    given_cells = axis.offset + axis.step * np.arange(points.shape[axis_number])
    line = make_interp_spline(given_cells, points, k=1, axis=axis_number, check_finite=False)
    return line(np.arange(axis.length))
