"""The columns of F in u = x + F β, for one grid and all of its hold-outs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from dgmrf.kernels.pyramid import Pyramid

_TREND_RIDGE = 0.5  # a slope or a mean may be a couple of the data's sds


@dataclass(frozen=True)
class Covariate:
    values: np.ndarray  # complete and standardised
    # Where the values were themselves filled, the squared change from cell to cell that they lack; else zero.
    lacking: np.ndarray | None = None


class Regressors:
    """Framed covariates, and a linear trend along each axis that does not wrap around."""

    def __init__(self, covariates: list[Covariate], shape: tuple[int, ...], wraps: Sequence[bool]) -> None:
        self.covariates, self.shape = covariates, shape
        ramps = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij", copy=False)
        self.slopes = [ramp for ramp, closed in zip(ramps, wraps, strict=True) if not closed]
        self._blurred: dict[float, list[np.ndarray]] = {}

    def columns(self, constant: bool, blurs: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """F (any constant, the slopes, the covariates), and the inverse prior sd of each coefficient.

        Each of the `blurs` gives the covariates' shapes at that scale coefficients of their own.
        """
        sharp = [covariate.values for covariate in self.covariates]
        for blur in set(blurs) - set(self._blurred):
            self._blurred[blur] = [ndimage.gaussian_filter(field, blur, truncate=3) for field in sharp]
        fields = sharp + [field for blur in blurs for field in self._blurred[blur]]
        ridge = [np.sqrt(len(fields))] * len(fields)  # together they may explain about all of the variance
        trend = [np.ones(self.shape)] * constant + self.slopes
        columns = np.array(trend + fields, float).reshape(-1, 1, *self.shape)
        return columns, np.array([_TREND_RIDGE] * len(trend) + ridge)

    @cached_property
    def texture(self) -> np.ndarray | None:
        """How much the covariates change from cell to cell, in the gaps too, relative to their average."""
        if not self.covariates:
            return None
        total = np.zeros(self.shape, np.float32)
        for covariate in self.covariates:
            change = np.square(np.gradient(covariate.values)).sum(0)
            total += change if covariate.lacking is None else change + covariate.lacking
        pyramid = Pyramid(total / (total.mean() or 1), 1)
        return 0.05 + pyramid.spread(pyramid.levels[1], 1)
