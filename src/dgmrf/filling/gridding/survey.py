"""From a user's points to those that can be used, with their covariates."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.errors import DgmrfWarning, InputError
from dgmrf.filling.gridding.targets import grid_like
from dgmrf.filling.notices import suspect_warnings
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.axes import positions, space_last, with_true_axes
from dgmrf.labels.places import Plane, Where, check_degrees, far_out, listed, transformed
from dgmrf.labels.resampling import indices_at, values_at
from dgmrf.observations.points import Points
from dgmrf.peers import nearest


def named(covariates: Any) -> dict[str, Any]:
    if isinstance(covariates, Mapping) or hasattr(covariates, "columns"):
        return {str(name): covariates[name] for name in covariates}
    if isinstance(covariates, list | tuple) and all(map(np.ndim, covariates)):
        return {str(number): each for number, each in enumerate(covariates, 1)}
    return {} if covariates is None else {"1": covariates}


def column(values: Any, name: str, count: int | None = None) -> np.ndarray:
    try:
        plain = (
            values.to_numpy(float, na_value=np.nan)
            if hasattr(values, "iloc")
            else np.ma.filled(np.ma.asarray(values, float), np.nan)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers ({error}).") from error
    if count is not None and plain.ndim and plain.size != count:
        raise InputError(
            f"{name} has {plain.size:,} values, but there are {count:,} points. Give one for each."
        )
    return np.ravel(plain) if count is None or plain.ndim else np.full(count, plain)


def as_raster(covariate: Any, name: str) -> xr.DataArray | None:
    """None for a value at each point."""
    if np.ndim(covariate) < 2:
        return None
    given = UserArray.of(covariate, name)
    raster = with_true_axes(space_last(given.data))
    raster = (
        raster.squeeze(raster.dims[:-2], drop=True) if raster.size == np.prod(raster.shape[-2:]) else raster
    )
    if raster.ndim != 2 or any(positions(raster, dim) is None for dim in raster.dims):
        raise InputError(
            f"The covariate {name} must be one band with coordinates, or a value for each point."
        )
    values = given.storage.without_flags(raster.values)
    if gaps := int(np.isnan(values).sum()):
        line = f"The covariate {name} has gaps in {gaps:,} of {values.size:,} cells; the nearest stand in."
        warnings.warn(line, DgmrfWarning, stacklevel=4)
    return raster.copy(data=nearest(values) if gaps else values)


def features_at(
    x: np.ndarray, y: np.ndarray, crs: Any, rasters: dict[str, Any], given: dict[str, Any]
) -> np.ndarray:
    """(sites, covariates): NaN beyond a raster. Those of the `rasters` that are None must be `given`."""
    if lacking := [name for name, raster in rasters.items() if raster is None and name not in given]:
        raise InputError(
            f"The covariate {lacking[0]} is known at the points only. "
            "Give it at the sites too, under that name, or as a raster."
        )
    columns = [
        column(given[name], f"The covariate {name}", len(x))
        if raster is None
        else values_at(raster.values, indices_at(raster, x, y, crs))
        for name, raster in rasters.items()
    ]
    return np.reshape(columns, (len(rasters), len(x))).T


@dataclass(frozen=True)
class Survey:
    points: Points
    x: np.ndarray
    y: np.ndarray
    plane: Plane
    rasters: dict[str, xr.DataArray | None]
    notes: list[str]

    @classmethod
    def of(
        cls, x: Any, y: Any, values: Any, crs: Any, noise: Any, covariates: Any, where: Where, like: Any
    ) -> "Survey":
        """Points that lie on the grid to be `like` are kept, however far from the others."""
        values = column(values, "The values")
        x, y = column(x, "x", len(values)), column(y, "y", len(values))
        check_degrees(x, y, crs, where)
        sds, given, notes = (
            column(0 if noise is None else noise, "The noise", len(values)),
            named(covariates),
            [],
        )
        if (sds < 0).any():
            raise InputError(f"The noise in {listed(sds < 0, where)} is negative. Give standard deviations.")
        sds = np.nan_to_num(sds, nan=np.nanmedian(sds) if np.isfinite(sds).any() else 0)
        rasters = {name: as_raster(each, name) for name, each in given.items()}
        features, kept = features_at(x, y, crs, rasters, given), np.ones(len(values), bool)

        def leave_out(rows: np.ndarray, why: str) -> None:
            if (rows := rows & kept).any():
                notes.append(f"Left out {listed(rows, where)}: {why}.")
                kept[rows] = False
            if not kept.any():
                raise InputError(
                    f"No point can be used: {why}. Check the columns, their order and their CRS."
                )

        leave_out(~np.isfinite(x + y), "a coordinate is missing")
        leave_out(~np.isfinite(values), "the value is missing")
        for name, feature in zip(given, features.T, strict=True):
            leave_out(~np.isfinite(feature), f"the covariate {name} has no value there")
        far = np.zeros_like(kept)
        far[kept] = far_out(Plane.about(x[kept], y[kept], crs).places(x[kept], y[kept]))
        if like is not None:
            far[far] = np.isnan(indices_at(grid_like(like), x[far], y[far], crs)).any(0)
        leave_out(
            far,
            "it lies far from all the others, so its coordinates may be wrong or swapped. "
            "To keep it, map onto a grid that covers it",
        )
        if not kept.all():
            x, y, values, features, sds = (each[kept] for each in (x, y, values, features, sds))
        some = x[:100_000] + 1j * y[:100_000]
        if (repeats := 1 - len(np.unique(some)) / len(some)) > 0.4:
            notes.append(
                f"{repeats:.0%} of the points repeat a place, and are pooled. Map dates one at a time."
            )
        plane = Plane.about(x, y, crs)
        points = Points(plane.places(x, y), values, features, sds**2)
        notes += plane.warnings(points.places) + suspect_warnings(
            values[:1_000_000], "--nodata {}, or NaN in its place"
        )
        return cls(points, x, y, plane, rasters, notes)

    def beyond(self, x: np.ndarray, y: np.ndarray, crs: Any) -> np.ndarray:
        """Which places lie further from the points' box than it is wide."""
        places, own = self.plane.places(*transformed(x, y, crs, self.plane.crs)), self.points.places
        return np.maximum(own.min(0) - places, places - own.max(0)).max(1) > np.ptp(own, axis=0).max()
