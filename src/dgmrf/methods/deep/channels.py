"""The slices of a raster as a deep prior sees them: scaled, framed alike, and each with its own trend."""

from collections.abc import Sequence

import numpy as np

from dgmrf.core.data import Raster
from dgmrf.core.observations import Mask
from dgmrf.core.units import Units
from dgmrf.errors import InputError
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.chain import Chain, Step
from dgmrf.methods.deep.flow import Flow
from dgmrf.methods.deep.gauss_newton import GaussNewton
from dgmrf.methods.deep.parameters import Preparation
from dgmrf.methods.framing import Framing
from dgmrf.methods.regressors import CovariatePlane, Regressors
from dgmrf.methods.stacked.lending import CovariatePlanes

TREND_PRECISION = 1e-4  # v in the paper's supplement
NO_TREND_FOR_COVARIATES = "Covariates are part of the trend; train with model.trend=linear or ols."


class Channels:
    """Each slice goes to one of the prior's channels, divided by that channel's scale. Others are unobserved.

    `y` (zero in the gaps) and `mask` are (channels, rows, columns). `regressors` has one more axis in front,
    and is F of the linear trend.
    """

    def __init__(
        self,
        raster: Raster,
        channel_of_slices: Sequence[int],
        scales: np.ndarray,
        preparation: Preparation,
        period: int,
    ) -> None:
        if raster.covariates and preparation.trend == "none":
            raise InputError(NO_TREND_FOR_COVARIATES)
        self.raster = raster
        self.channel_of_slices = list(channel_of_slices)
        self.scales = scales
        self.preparation = preparation
        self.framing = Framing.around(raster, preparation.frame, period)
        shape = (len(scales), *self.framing.frame(raster.domain[0]).shape)
        self.y = np.zeros(shape)
        self.mask = np.zeros(shape, bool)
        self._removed = np.zeros(shape)  # what was taken off the scaled data: a centre, and any fixed trend
        self._relative_noise: np.ndarray | float = 1.0

        covariates = CovariatePlanes(raster)
        regressors = [np.empty((0, *shape))]
        for index, channel in enumerate(self.channel_of_slices):
            self._add_slice(index, channel)
            columns = self._trend_columns(covariates.all_of_slice(index))
            if preparation.trend == "ols":
                self._remove_least_squares(channel, columns[:, 0])
            elif preparation.trend == "linear":
                in_this_channel = np.eye(len(scales))[channel, :, None, None]
                regressors.append(columns * in_this_channel)
        self.regressors = np.concatenate(regressors)

        if raster.noise is not None and raster.noise.relative is not None:
            self._relative_noise = np.ones(shape)
            planes = [self.framing.frame(plane, extend=True) for plane in raster.noise.relative]
            self._relative_noise[self.channel_of_slices] = planes

    def _add_slice(self, index: int, channel: int) -> None:
        (values,) = self.raster.pick([index]).known_values
        centre = Units.of(values).centre if self.preparation.scale == "sd" else 0.0
        self.mask[channel] = self.framing.frame(np.isfinite(values))
        self.y[channel] = self.framing.frame(np.nan_to_num((values - centre) / self.scales[channel]))
        self._removed[channel] = centre / self.scales[channel]

    def _trend_columns(self, covariates: list[CovariatePlane]) -> np.ndarray:
        framed = [self.framing.frame(covariate.values.astype(float), extend=True) for covariate in covariates]
        planes = [CovariatePlane(Units.of(plane).standardise(plane)) for plane in framed]
        return Regressors(planes, self.y.shape[1:], self.raster.wrap).design(constant=True).columns

    def _remove_least_squares(self, channel: int, columns: np.ndarray) -> None:
        mask = self.mask[channel]
        coefficients, *_ = np.linalg.lstsq(columns[:, mask].T, self.y[channel][mask])
        trend = np.tensordot(coefficients, columns, axes=1)
        self.y[channel] -= trend * mask
        self._removed[channel] += trend

    def _observations(self, sigma: np.ndarray | float) -> Mask:
        return Mask(self.y, self.mask, np.reshape(sigma, (-1, 1, 1)) * self._relative_noise)

    def posterior(self, steps: Sequence[Step], sigma: np.ndarray | float) -> Posterior:
        """Return the posterior under a linear prior.

        `sigma` is the noise's sd, in all channels or in each.
        """
        return Posterior(
            Chain(steps, self.y.shape), self._observations(sigma), self.regressors, TREND_PRECISION
        )

    def gauss_newton(self, steps: Sequence[Step | Activation], sigma: np.ndarray | float) -> GaussNewton:
        """Likewise under a prior with activations."""
        return GaussNewton(
            Flow(steps, self.y.shape), self._observations(sigma), self.regressors, TREND_PRECISION
        )

    def restore_errors(self, fields: np.ndarray) -> np.ndarray:
        """Put differences, one field for each channel, back on the raster's slices and in their units."""
        return np.stack(
            [self.scales[each] * self.framing.unframe(fields[each]) for each in self.channel_of_slices]
        )

    def restore(self, fields: np.ndarray) -> np.ndarray:
        """Likewise for values."""
        return self.restore_errors(fields + self._removed)
