"""`dgmrf.grid`"""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.errors import DgmrfWarning, InputError
from dgmrf.filling.forecast import NO_BOUNDS, Forecast, Reading
from dgmrf.filling.gridding.downscaling import downscaled
from dgmrf.filling.gridding.survey import Survey, column, features_at, named
from dgmrf.filling.gridding.targets import METRES_A_DEGREE, centres, grid_around, grid_like
from dgmrf.filling.off_grid import described, surface_of
from dgmrf.filling.options import Options, check_level, check_options, check_threshold
from dgmrf.filling.totals import region_means
from dgmrf.fits.points import usual_step
from dgmrf.kernels.threads import using_threads
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.headings import degrees_by_name, position_columns
from dgmrf.labels.places import Where, check_degrees, listed, parsed_crs, transformed
from dgmrf.labels.resampling import crs_or_degrees, indices_at, values_at

# The latent layers at places: from x, y, their CRS, covariates there, and how many samples.
Layers = Callable[[np.ndarray, np.ndarray, Any, dict[str, Any], int], np.ndarray]


@dataclass(frozen=True)
class Mapped:
    layers: Layers
    model: Any
    crs: Any
    options: Options
    grid: xr.DataArray
    report: dict[str, Any]
    survey: Survey | None = None

    def at(
        self, x: np.ndarray, y: np.ndarray, crs: Any, given: dict[str, Any], samples: int, where: Where
    ) -> Forecast:
        check_degrees(x, y, crs, where)
        if self.survey and (far := self.survey.beyond(x, y, crs)).any():
            line = f"{listed(far, where)} lies far from the points, and gets little but their trend."
            warnings.warn(
                f"The site in {line} Check the order and the CRS of its coordinates.",
                DgmrfWarning,
                stacklevel=3,
            )
        return self.forecast(x, y, crs, given, samples)

    def forecast(
        self, x: np.ndarray, y: np.ndarray, crs: Any, given: dict[str, Any], samples: int, rows: int = 1
    ) -> Forecast:
        with using_threads(self.options.threads):
            latent = self.layers(x, y, crs, given, samples).reshape(2 + samples, 1, rows, -1)
        latent[1, np.isnan(latent[0])] = np.nan
        reading = Reading(self.options.bounds or NO_BOUNDS, False)
        return Forecast(latent, np.broadcast_to(np.nan, latent.shape[1:]), self.model.warp, reading, None)


class GridResult:
    """A map and its uncertainty. The grid is worked out when it is first asked for.

    Attributes
    ----------
    mean, sd, samples : xarray.DataArray
        As in `FillResult`, for a measurement at the centre of each cell.
    report : dict
        How many points were ``observed``, the fitted ``field``, the ``transform`` and any ``warnings``.
    """

    def __init__(self, mapped: Mapped) -> None:
        self._mapped, self._grid, self.report = mapped, UserArray.of(mapped.grid), mapped.report

    def _on_grid(self, samples: int) -> Forecast:
        return self._mapped.forecast(*centres(self._mapped.grid), {}, samples, len(self._mapped.grid))

    @cached_property
    def _forecast(self) -> Forecast:
        return self._on_grid(self._mapped.options.samples)

    @cached_property
    def _layers(self) -> tuple[xr.DataArray, ...]:
        return self._grid.restore(self._forecast.layers())

    @property
    def mean(self) -> xr.DataArray:
        return self._layers[0]

    @property
    def sd(self) -> xr.DataArray:
        return self._layers[1]

    @property
    def samples(self) -> xr.DataArray:
        return self._layers[2]

    def at(self, x: Any, y: Any, covariates: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd at any places, in the points' CRS. Give those covariates that are no rasters."""
        xs, shape = column(x, "x"), np.shape(x)
        ys = column(y, "y", len(xs))
        mean, sd = self._mapped.at(xs, ys, self._mapped.crs, named(covariates), 0, "row {}".format).layers()
        return mean.reshape(shape), sd.reshape(shape)

    def quantile(self, q: float) -> xr.DataArray:
        """The value that each cell stays under with chance `q`."""
        return self._grid.layer(self._forecast.quantile(check_level(q), self._mapped.model), "quantile")

    def exceedance(self, threshold: float) -> xr.DataArray:
        """The chance that each cell lies above `threshold`."""
        return self._grid.layer(
            self._forecast.exceedance(check_threshold(threshold), self._mapped.model), "exceedance"
        )

    def total(self, regions: Any) -> Any:
        """The mean of each region, with its sd, as for `FillResult.total`."""
        forecast = self._forecast if self._mapped.options.samples >= 20 else self._on_grid(32)
        return region_means(self._grid, regions, forecast.layers())

    def __repr__(self) -> str:
        return f"GridResult(shape={self._mapped.grid.shape})"


def grid(
    x: Any,
    y: Any = None,
    values: Any = None,
    resolution: float | None = None,
    like: xr.DataArray | None = None,
    noise: Any = None,
    covariates: Any = None,
    *,
    crs: Any = None,
    samples: int = 0,
    seed: int = 0,
    bounds: tuple[float, float] | None = None,
    transform: str = "auto",
    threads: int | None = None,
) -> GridResult:
    """Map scattered measurements, or downscale a coarse grid, with error bars.

    Parameters
    ----------
    x, y, values : arrays
        One of each for every point. Or `x` is a DataFrame, whose coordinates are found by their usual names;
        then `values`, `noise` and `covariates` may name its columns. Or `x` is a DataArray of area means.
    resolution : float, optional
        The side of a cell, in the units of the coordinates.
    like : xarray.DataArray, optional
        A grid to put the map on instead.
    noise : float or array, optional
        Known standard deviations of the measurements. A nugget is learned besides.
    covariates : array, or list or dict of arrays, optional
        Each is a DataArray with coordinates, or has a value for each point; then use `GridResult.at`.
    crs : str or int, optional
        Of the points. With longitude and latitude, give 4326 for true distances. By default, that of `like`.
    samples, seed, bounds, transform, threads
        As for `fill`.

    Returns
    -------
    GridResult

    Examples
    --------
    >>> import numpy as np, dgmrf
    >>> x, y = np.random.default_rng(0).uniform(0, 10, (2, 80))
    >>> mean, sd = dgmrf.grid(x, y, np.sin(x / 2) + y / 5).at(5, 5)
    >>> bool(abs(mean - (np.sin(2.5) + 1)) < 3 * sd < 0.5)
    True
    """
    options = check_options(samples=samples, seed=seed, bounds=bounds, transform=transform, threads=threads)
    if isinstance(x, xr.DataArray) and y is None:
        mapped = map_areas(x, resolution, like, covariates, options)
    else:
        if hasattr(x, "columns"):
            x, y, values, crs, noise, covariates = _from_frame(
                x, y if values is None else values, crs, noise, covariates
            )
        elif y is None or values is None:
            raise InputError("Give x, y and values; or a DataFrame of points; or a DataArray to downscale.")
        crs = crs_for(crs or degrees_by_name(str(getattr(x, "name", ""))), like)
        survey = Survey.of(x, y, values, crs, noise, covariates, "point {}".format, like)
        mapped = map_points(survey, resolution, like, options, getattr(values, "name", None))
    for line in mapped.report["warnings"]:
        warnings.warn(line, DgmrfWarning, stacklevel=2)
    return GridResult(mapped)


def _from_frame(frame: Any, values: Any, crs: Any, noise: Any, covariates: Any) -> tuple[Any, ...]:
    def own(given: Any) -> Any:
        if isinstance(given, str) and given not in frame:
            raise InputError(f"There is no column {given!r}. The table has: {', '.join(map(str, frame))}.")
        return frame[given] if isinstance(given, str) else given

    if hasattr(frame, "crs") and "geometry" in frame:  # a GeoDataFrame
        x, y, used, crs = frame.geometry.x, frame.geometry.y, ["geometry"], crs or frame.crs
    elif found := position_columns(list(map(str, frame))):
        used = list(frame.columns[list(found)])
        x, y = frame[used[0]], frame[used[1]]
    else:
        raise InputError("No columns are headed like x and y, or lon and lat. Pass the three as arrays.")
    rest = frame.drop(columns=used).select_dtypes("number")
    if values is None and rest.shape[1] != 1:
        raise InputError(f"Name the column of values, from: {', '.join(map(str, rest))}.")
    covariates = [covariates] if isinstance(covariates, str) else covariates
    if isinstance(covariates, list):
        covariates = {
            each if isinstance(each, str) else str(k): own(each) for k, each in enumerate(covariates, 1)
        }
    return x, y, rest.iloc[:, 0] if values is None else own(values), crs, own(noise), covariates


def crs_for(crs: Any, like: Any) -> Any:
    return parsed_crs(crs) or (None if like is None else crs_or_degrees(grid_like(like)))


def map_points(survey: Survey, resolution: Any, like: Any, options: Options, name: Any) -> Mapped:
    plane, notes, usual = survey.plane, survey.notes, usual_step(survey.points.places)
    if like is None:
        target = grid_around(plane.unwrapped(survey.x), survey.y, plane.crs, resolution, usual or 1, notes)
    elif resolution is not None:
        raise InputError("Give a resolution or a grid to be like, not both.")
    else:
        target = grid_like(like)
        _check_overlap(survey, target)
    some = centres(target[:: len(target) // 100 + 1, :: target.shape[1] // 100 + 1])
    for label, raster in survey.rasters.items():
        if raster is not None and (share := np.isnan(indices_at(raster, *some)).any(0).mean()) > 0.005:
            notes.append(f"The covariate {label} does not reach {share:.0%} of the map, which stays missing.")
    across = np.abs(np.diff(target[target.dims[0]])).min(initial=np.inf)
    fine = across * (METRES_A_DEGREE if (own := crs_or_degrees(target)) and own.is_geographic else 1)
    surface = surface_of(survey.points, options, max(fine, usual / 2))

    def layers(x: np.ndarray, y: np.ndarray, crs: Any, given: dict[str, Any], samples: int) -> np.ndarray:
        features, sites = (
            features_at(x, y, crs, survey.rasters, given),
            plane.places(*transformed(x, y, crs, plane.crs)),
        )
        known, found = np.isfinite(sites.sum(1)), np.full((2 + samples, len(x)), np.nan)
        found[:, known] = surface.layers(sites[known], features[known], samples, options.seed)
        return found

    report = _report(len(survey.x), described(surface), surface.model, notes)
    return Mapped(layers, surface.model, plane.crs, options, target.rename(name), report, survey)


def _check_overlap(survey: Survey, target: xr.DataArray) -> None:
    inside, swapped = (
        np.isfinite(indices_at(target, *pair, survey.plane.crs)).all(0).any()
        for pair in ((survey.x, survey.y), (survey.y, survey.x))
    )
    if not inside:
        cure = "Their x and y seem to be swapped." if swapped else "Check their CRS."
        raise InputError(
            f"No point lies on the grid: the first is at {survey.x[0]:g}, {survey.y[0]:g}. {cure}"
        )


def map_areas(coarse: xr.DataArray, resolution: Any, like: Any, covariates: Any, options: Options) -> Mapped:
    if (like is None) == (resolution is None):
        raise InputError("To downscale, give either a finer grid to be like, or a resolution.")
    if options.transform not in ("auto", "none") or options.bounds:
        raise InputError("A transform or bounds would not keep the area means. Leave them out.")
    target, fields, model, report = downscaled(coarse, resolution, like, covariates, options)

    def layers(x: np.ndarray, y: np.ndarray, crs: Any, given: dict[str, Any], samples: int) -> np.ndarray:
        return np.array(
            list(map(partial(values_at, indices=indices_at(target, x, y, crs), order=0), fields(samples)))
        )

    target = target.rename(coarse.name).assign_attrs(
        {k: coarse.attrs[k] for k in {"units", "long_name"} & coarse.attrs.keys()}
    )
    return Mapped(layers, model, crs_or_degrees(target), options, target, _report(*report, model, []))


def _report(observed: int, field: dict[str, Any], model: Any, notes: list[str]) -> dict[str, Any]:
    return {
        "observed": observed,
        "field": field,
        "transform": model.warp and asdict(model.warp),
        "warnings": notes,
    }
