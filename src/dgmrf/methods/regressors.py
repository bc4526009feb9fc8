"""The columns of F in u = x + F β on a grid: a constant, a slope along each axis, and the covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dgmrf.methods.surroundings import FINEST, blurred

# Where no source is given, a tuned number here was set by judgement.

_TREND_RIDGE = 0.5  # a slope or a mean may be a couple of the data's sds
_BLUR_REACH = 3  # in sds of the blur
_LEAST_TEXTURE = 0.05  # of its mean, so that a flat patch has a finite logarithm


@dataclass(frozen=True)
class CovariatePlane:
    """One grid of a covariate, complete and standardised."""

    values: np.ndarray
    # Where the values were themselves filled, the squared change from cell to cell that they lack; else zero.
    lacking: np.ndarray | None = None


class Design(NamedTuple):
    """F, and the prior of β."""

    columns: np.ndarray  # (columns, 1, rows of the grid, columns of the grid)
    ridge: np.ndarray  # the inverse prior sd of each coefficient


class Regressors:
    """Those of one framed grid and all of its hold-outs. An axis that wraps around has no slope."""

    def __init__(
        self, covariates: list[CovariatePlane], shape: tuple[int, ...], wrap: Sequence[bool]
    ) -> None:
        self.covariates = covariates
        self.shape = shape
        ramps = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij", copy=False)
        self.slopes = [ramp for ramp, wraps in zip(ramps, wrap, strict=True) if not wraps]
        self._blurred: dict[float, list[np.ndarray]] = {}

    def design(self, constant: bool, blurs: Sequence[float] = ()) -> Design:
        """Return any constant, the slopes, the covariates, and a copy of those under each of the `blurs`.

        A blurred copy gives a covariate's broad shapes a coefficient of their own.
        """
        trend = [np.ones(self.shape), *self.slopes] if constant else self.slopes
        fields = [covariate.values for covariate in self.covariates]
        for blur in blurs:
            fields += self._blurred_by(blur)
        field_ridge = np.sqrt(len(fields))  # together they may explain about all of the variance
        columns = np.array(trend + fields, float).reshape(-1, 1, *self.shape)
        return Design(columns, np.array([_TREND_RIDGE] * len(trend) + [field_ridge] * len(fields)))

    def _blurred_by(self, blur: float) -> list[np.ndarray]:
        if blur not in self._blurred:
            self._blurred[blur] = [
                ndimage.gaussian_filter(covariate.values, blur, truncate=_BLUR_REACH)
                for covariate in self.covariates
            ]
        return self._blurred[blur]

    @cached_property
    def texture(self) -> np.ndarray | None:
        """How much the covariates change from cell to cell, in the gaps too, relative to their average."""
        if not self.covariates:
            return None
        total = np.zeros(self.shape, np.float32)
        for covariate in self.covariates:
            total += np.square(np.gradient(covariate.values)).sum(axis=0)
            if covariate.lacking is not None:
                total += covariate.lacking
        return _LEAST_TEXTURE + blurred(total / (total.mean() or 1), FINEST)
