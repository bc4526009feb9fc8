"""From the latent layers of a fill back to the data's units: moments, quantiles and chances, cell by cell."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from dgmrf.filling.reports import Summary
from dgmrf.labels.arrays import is_lazy
from dgmrf.model.file import Model
from dgmrf.model.warp import Warp, chance_above, quantile
from dgmrf.observations.scene import ALL

NO_BOUNDS = (-np.inf, np.inf)


def cellwise(function: Callable[..., np.ndarray], warp: Any, first: Any, *others: Any) -> Any:
    """function(warp, first, *others), chunk by chunk if `first` is on Dask. Then the warp may be delayed."""
    if not is_lazy(first):
        return function(warp, first, *map(np.asarray, others)).astype(first.dtype, copy=False)
    chunks = first.chunks[-3:]
    arrays = [
        each.rechunk(chunks) if is_lazy(each) else da.from_array(each, chunks, name=False) for each in others
    ]
    typed = partial(_typed, function, first.dtype)
    return da.map_blocks(typed, warp, first, *arrays, meta=np.empty((0,) * first.ndim, first.dtype))


def _typed(function: Callable[..., np.ndarray], dtype: np.dtype, *arguments: Any) -> np.ndarray:
    return function(*arguments).astype(dtype, copy=False)


@dataclass(frozen=True)
class Reading:
    """How to read latent values. Observed cells, and those outside the domain, keep what was given."""

    bounds: tuple[float, float]
    denoise: bool

    def changed(self, sd: np.ndarray, given: np.ndarray) -> np.ndarray:
        return ~np.isnan(sd) & (np.isnan(given) | self.denoise)

    def moment(
        self, which: int, warp: Warp | None, mean: np.ndarray, sd: np.ndarray, given: np.ndarray
    ) -> np.ndarray:
        changed, (low, high) = self.changed(sd, given), self.bounds
        moments = mean[changed].astype(float), sd[changed].astype(float)
        moments = warp.moments(*moments) if warp else moments
        result = np.array((sd / warp.slope(given) if warp else sd) if which else given)
        result[changed] = moments[1] if which else moments[0].clip(low, high)
        return np.minimum(result, (high - low) / 2) if which else result

    def samples(
        self, warp: Warp | None, samples: np.ndarray, sd: np.ndarray, given: np.ndarray
    ) -> np.ndarray:
        values = warp.inverse(samples.astype(float)) if warp else samples
        return np.where(self.changed(sd, given), values.clip(*self.bounds), given)

    def quantile(self, level: float, warp: Warp | None, *fields: np.ndarray) -> np.ndarray:
        mean, sd, given, tails = fields
        return np.where(
            self.changed(sd, given), quantile(mean, sd, level, warp, tails).clip(*self.bounds), given
        )

    def exceedance(self, threshold: float, warp: Warp | None, *fields: np.ndarray) -> np.ndarray:
        mean, sd, given, tails = fields
        low, high = warp.limits if warp else NO_BOUNDS
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            chance = chance_above(((warp.bend(threshold) if warp else threshold) - mean) / sd, tails)
        chance = np.where(sd > 0, chance, mean > (warp.bend(threshold) if warp else threshold))
        if not max(low, self.bounds[0]) <= threshold < min(high, self.bounds[1]):
            chance[...] = threshold < max(low, self.bounds[0])
        return np.where(np.isnan(sd), np.nan, np.where(self.changed(sd, given), chance, given > threshold))


@dataclass(frozen=True)
class Forecast:
    """All that a fill knows. The arrays, the warp and the summary may each be on Dask."""

    latent: Any  # the layers of a `Filled`
    given: Any  # the scene's values
    warp: Any
    reading: Reading
    summary: Any
    shown: Any = field(default_factory=lambda: ALL)  # the slices to give
    period: float = 0  # of angles

    def layers(self) -> Any:
        """The mean, the sd and the samples, in the data's units."""
        if self.warp is None and self.reading.bounds == NO_BOUNDS:
            return self.latent[:, self.shown]
        mean, sd, samples = self.latent[0], self.latent[1], self.latent[2:]
        moments = [cellwise(partial(self.reading.moment, k), self.warp, mean, sd, self.given) for k in (0, 1)]
        drawn = [cellwise(self.reading.samples, self.warp, sample, sd, self.given) for sample in samples]
        return np.stack([*moments, *drawn])[:, self.shown]

    def quantile(self, level: float, model: Model) -> Any:
        return self._of_each_cell(partial(self.reading.quantile, level), model)

    def exceedance(self, threshold: float, model: Model) -> Any:
        return self._of_each_cell(partial(self.reading.exceedance, threshold), model)

    def _of_each_cell(self, function: Callable[..., np.ndarray], model: Model) -> Any:
        tails = np.broadcast_to(
            np.reshape([entry.tails for entry in model.slices], (-1, 1, 1)), self.given.shape
        )
        return cellwise(function, model.warp, self.latent[0], self.latent[1], self.given, tails)[self.shown]

    def summarised(self) -> "Forecast":
        """With the warp in its model, and with errors and noise in the data's units."""
        if self.warp is None:
            return self
        sds = (
            cellwise(partial(self.reading.moment, 1), self.warp, *self.latent[:2], self.given),
            self.latent[1],
        )
        gaps = np.isnan(self.given)
        sums = [np.nansum(np.where(gaps, sd, 0), axis=(1, 2), dtype=float) for sd in sds]
        summary = dask.delayed(_in_own_units)(self.summary, self.warp, *sums)
        return replace(
            self, summary=summary if is_lazy(self.summary) else summary.compute(scheduler=dask.get)
        )


def _in_own_units(summary: Summary, warp: Warp | None, sds: np.ndarray, latent_sds: np.ndarray) -> Summary:
    if warp is None or summary.model is None:
        return summary
    accounts = [
        replace(each, expected_mae=each.expected_mae and each.expected_mae * float(sd / (latent or 1)))
        for each, sd, latent in zip(summary.accounts, sds, latent_sds, strict=True)
    ]
    return summary._replace(model=replace(summary.model, warp=warp), accounts=accounts)
