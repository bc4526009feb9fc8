"""Coarse cells as area means of a finer field."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage, sparse

from dgmrf.errors import InputError
from dgmrf.filling.gridding.survey import as_raster, named
from dgmrf.filling.gridding.targets import centres, grid_around, grid_like
from dgmrf.filling.options import Options
from dgmrf.fits.points import learn_points
from dgmrf.kernels.threads import serial_blas, thread_map, using_threads
from dgmrf.labels.alignment import aligned
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.axes import space_last
from dgmrf.labels.resampling import indices_at
from dgmrf.model.points.areas import Fine
from dgmrf.model.points.surface import PointModel
from dgmrf.observations.points import Points
from dgmrf.peers import nearest

_DRAWS = 6


def downscaled(
    coarse: xr.DataArray, resolution: Any, like: Any, covariates: Any, options: Options
) -> tuple[xr.DataArray, Callable[[int], np.ndarray], PointModel, tuple[int, dict]]:
    """The fine grid; its layers, from a number of samples; the model; the cells observed, and the field."""
    given, source = UserArray.of(coarse), grid_like(coarse)
    if coarse.size != source.size:
        raise InputError("Downscaling takes one band or date. Choose it with --band.")
    values = given.storage.without_flags(space_last(given.data).values).ravel().astype(float)
    x, y, crs = centres(source)
    if like is None:
        half = np.array([np.ptp(x), np.ptp(y)]) / (np.array(source.shape[::-1]) - 1).clip(1) / 2
        low, high = np.array([x.min(), y.min()]) - half, np.array([x.max(), y.max()]) + half
        xs, ys = np.transpose([low + 1e-4 * half, high - 1e-4 * half])
        like = grid_around(xs, ys, crs, resolution, 0, [], origin=low)
    target = grid_like(like)
    at = np.rint(indices_at(source, *centres(target)))
    owner = np.where(np.isfinite(at).all(0), np.nan_to_num(at[0] * source.shape[1] + at[1]), -1).astype(int)
    sizes = np.bincount(owner[owner >= 0], minlength=len(values))
    usual = np.median(sizes[sizes > 0]) if sizes.any() else 0
    if usual < 2:
        raise InputError("The grid must overlap the data, and be finer. To fill gaps, use `dgmrf fill`.")
    used = np.flatnonzero(
        np.isfinite(values) & (sizes > 0.6 * usual)
    )  # a mean of more than we see is of no use
    cells = np.flatnonzero(np.isin(owner, used))
    rows = np.searchsorted(used, owner[cells])
    means = sparse.csr_array((1 / sizes[owner[cells]], (rows, cells)), (len(used), target.size))
    fields = [
        nearest(
            aligned(as_raster(each, name), UserArray.of(target), f"The covariate {name}", "average")
            .transpose(*target.dims)
            .values
        )
        for name, each in named(covariates).items()
    ]
    features, places = (
        np.reshape(fields, (-1, target.size)).T,
        np.indices(target.shape).reshape(2, -1).T[:, ::-1],
    )
    points = Points(means @ places, values[used], means @ features, np.zeros(len(used)))
    with using_threads(options.threads), serial_blas():
        model = learn_points(points, "none", options.seed, support=float(np.sqrt(usual)))
    fine = Fine(model, model.residuals(points), means, target.shape, options.seed)
    trend, doubt = (model.trend[0] + features @ model.trend[1:]).reshape(target.shape), np.zeros(target.shape)
    for field, own, slope in zip(fields, points.features.T, model.trend[1:], strict=True):
        change, unsure = fine.local_effect(field, replace(fine.residuals, values=own - own.mean()), slope)
        trend, doubt = trend + change, doubt + unsure**2

    @cache
    def layers(samples: int) -> np.ndarray:
        with serial_blas():
            draws = np.array(thread_map(fine.deviation, range(max(samples, _DRAWS))))
        mean, observed = trend + fine.mean, (means.sum(0) > 0).reshape(target.shape)
        squares = np.mean(draws**2, 0)
        sd = np.sqrt(
            np.where(observed, squares[observed].mean(), ndimage.gaussian_filter(squares, np.sqrt(usual)))
        )
        return np.array(
            [
                mean,
                np.sqrt((fine.gain * sd) ** 2 + doubt),
                *(mean + fine.exact(fine.gain * each, 0) for each in draws[:samples]),
            ]
        )

    return target, layers, model, (len(used), fine.solve.described("Matérn") | asdict(model.field))
