"""Points as a user gives them: their CRS, wrong rows, and a plane in which distances are true."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgmrf.errors import InputError

Where = Callable[[int], str]  # names a row
_FAR = 10  # times the radius that holds nearly all of the points
_EARTH_RADIUS = 6.371e6


def parsed_crs(crs: Any) -> Any:
    if crs is None:
        return None
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"Cannot read the CRS {crs!r}. Give a code such as EPSG:32633.") from None


def transformed(x: np.ndarray, y: np.ndarray, source: Any, target: Any) -> tuple[np.ndarray, np.ndarray]:
    if source is None or target is None or source.equals(target, ignore_axis_order=True):
        return x, y
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def check_degrees(x: np.ndarray, y: np.ndarray, crs: Any, where: Where) -> None:
    if crs is not None and crs.is_geographic and (wrong := (np.abs(y) > 90) | (np.abs(x) > 360)).any():
        row = int(wrong.argmax())
        swapped = abs(x[row]) <= 90 and abs(y[row]) <= 360
        cure = "The two columns seem to be swapped." if swapped else "If they are projected, give their CRS."
        raise InputError(
            f"In {where(row)}, longitude {x[row]:g} and latitude {y[row]:g} are no place on Earth. {cure}"
        )


def listed(rows: np.ndarray, where: Where) -> str:
    return where(int(rows.argmax())) + f" and {rows.sum() - 1:,} more" * bool(rows.sum() > 1)


@dataclass(frozen=True)
class Plane:
    """Longitude and latitude go to an equidistant plane about the points' middle; other units stay."""

    crs: Any
    middle: tuple[float, float] | None

    @classmethod
    def about(cls, x: np.ndarray, y: np.ndarray, crs: Any) -> "Plane":
        if crs is None or not crs.is_geographic:
            return cls(crs, None)
        lon, lat = (np.radians(each[:: len(x) // 10_000 + 1]) for each in (x, y))
        a, b, c = np.mean([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
        east = float(np.degrees(np.arctan2(b, a)))
        return cls(
            crs, (east + 360 * (east < 0 and x.max() > 180), float(np.degrees(np.arctan2(c, np.hypot(a, b)))))
        )

    def places(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.middle is None:
            return np.column_stack([x, y])
        import pyproj

        projection = pyproj.Proj(proj="aeqd", lon_0=self.middle[0], lat_0=self.middle[1], R=_EARTH_RADIUS)
        return np.column_stack(projection(x, y))

    def unwrapped(self, x: np.ndarray) -> np.ndarray:
        """Longitudes in one piece, across the date line too."""
        return x if self.middle is None else (x - self.middle[0] + 180) % 360 + self.middle[0] - 180

    def warnings(self, places: np.ndarray) -> list[str]:
        wide = self.middle is not None and np.abs(places).max() > 1.2 * _EARTH_RADIUS
        return [
            "The points span much of the globe, so distances far from their middle are distorted."
        ] * bool(wide)


def far_out(places: np.ndarray) -> np.ndarray:
    """The few points, if any, that lie far from all the rest."""
    radius = np.hypot(*(places - np.median(places[:: len(places) // 100_000 + 1], axis=0)).T)
    usual = np.quantile(radius, 0.95, method="lower")
    return (radius > _FAR * usual) & (usual > 0) & (radius[radius <= _FAR * usual].max() < _FAR / 2 * usual)
