"""The field behind area means, on a fine grid. Its own area means are those that were given."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, sparse

from dgmrf.core.data import Areas, Sites
from dgmrf.core.observations import WeightedSums
from dgmrf.core.prediction import Draws, Estimate, Terms
from dgmrf.core.stationary import Stationary
from dgmrf.inference.dual import DualPosterior
from dgmrf.kernels.noise import white_noise
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.matern.local_kriging import LocalKriging
from dgmrf.methods.matern.measurements import FieldModel, Measurements
from dgmrf.methods.matern.surface import DRAW_TOLERANCE, MEAN_TOLERANCE

# Where no source is given, a tuned number here was set by judgement.

# An exact mean would make the solve stiff. So it gets this sd, over the error of predicting it from its
# neighbours, and what the solve then leaves over is added to the area's cells.
_SLACK = 0.05
_DRAWS_FOR_THE_SD = 6  # their squares are averaged over many cells, so a few will do

# These were set on the four fields of experiments/downscaling.py. Widths are in coarse cells.
_ROUGHNESS_WIDTH = 1
_ROUGHNESS_DOUBT = 0.4  # the overall roughness counts as a neighbourhood with this share of data
_SLOPE_WIDTH = 1.5
_SLOPE_PULL = 0.3  # of a local slope towards the overall one
_SLOPE_SHRINKAGE = 0.25  # it is multiplied by this power of the share of the variance that it explains
_SLOPE_DOUBT = 0.8  # its sd at finer scales, over what it leaves unexplained at the coarse one
_SMOOTHING_WIDTH = 0.5  # of a covariate's coarse version

_LEAST_COVER = 1e-9
_SLOPE_NOISE = 4  # keys the random numbers


@dataclass(frozen=True)
class _LocalEffect:
    """What a covariate's detail adds where its slope is not the overall one."""

    mean: np.ndarray
    error: np.ndarray  # the change in that for one sd of the slope


class FineField:
    """The posterior, on a torus around the fine grid. Places are in fine cells, as (column, row)."""

    def __init__(self, model: FieldModel, areas: Areas, measurements: Measurements, seed: int) -> None:
        self.model = model
        self.averaging = areas.averaging
        self.shape = areas.fine_shape
        self.seed = seed
        self._membership = areas.averaging > 0
        self._is_covered = (self._membership.sum(axis=0) > 0).reshape(self.shape)

        self._residuals = model.residuals(measurements)
        self._left_out = LocalKriging(model, self._residuals).left_out
        slack_variance = _SLACK**2 * self._left_out.variance.clip(max=np.median(self._left_out.variance))
        # The share of each area's misfit that is put down to its stated noise, and so is not added back.
        self._noise_share = measurements.noise_variance / (measurements.noise_variance + slack_variance)
        self._posterior = self._posterior_with(slack_variance + measurements.noise_variance)
        self.solve = self._posterior.mean(MEAN_TOLERANCE).require()

        self.mean = (
            self._honouring(self._cropped(self.solve.x), self._residuals.values) + model.trend.constant
        )
        self._effects = []
        for covariate, area_means, slope in zip(
            areas.covariates, measurements.features.T, model.trend.slopes, strict=True
        ):
            (plane,) = covariate.values
            self._effects.append(self._local_effect(plane, area_means, slope))
            self.mean += slope * plane + self._effects[-1].mean

    def estimate(self, sites: Sites) -> Estimate:
        """Estimate the fine cell under each site, as one row. A site off the grid is NaN."""
        on_grid = np.isfinite(sites.places).all(axis=1)
        column, row = np.rint(sites.places[on_grid]).astype(int).T
        place = (row.clip(0, self.shape[0] - 1), column.clip(0, self.shape[1] - 1))
        cells = on_grid.reshape(1, 1, -1)

        def as_row(field: np.ndarray) -> np.ndarray:
            values = np.full(cells.shape, np.nan)
            values[cells] = field[place]
            return values

        sd = self._sd[place]
        draws = Draws(lambda index: as_row(self._error(index)), sd)
        return Estimate(as_row(self.mean), cells, Terms.of(np.log(sd)), draws=draws)

    def _posterior_with(self, noise_variance: np.ndarray) -> DualPosterior:
        field = self.model.field
        padding = int(min(field.range, max(self.shape) / 2))
        padded = tuple(fft.next_fast_len(size + padding, real=True) for size in self.shape)
        averaging = self.averaging
        nodes = np.ravel_multi_index(np.unravel_index(averaging.indices, self.shape), padded)
        operator = sparse.csr_array(
            (averaging.data, nodes, averaging.indptr), (len(noise_variance), np.prod(padded))
        )
        observations = WeightedSums(self._residuals.values, operator, np.sqrt(noise_variance), (1, *padded))
        whitener = field.whitener(self._residuals.places, noise_variance)
        return DualPosterior(Stationary(field.spectrum(padded, 1)), observations, whitener)

    def _cropped(self, padded: np.ndarray) -> np.ndarray:
        return padded[0, : self.shape[0], : self.shape[1]]

    def _on_cells(self, of_areas: np.ndarray) -> np.ndarray:
        return (of_areas @ self._membership).reshape(self.shape)

    def _around(self, of_areas: np.ndarray, width: float) -> np.ndarray:
        """A value for each area, blurred over so many of them."""
        return ndimage.gaussian_filter(self._on_cells(of_areas), width * self.model.field.support)

    def _with_means(self, field: np.ndarray, means: np.ndarray | float) -> np.ndarray:
        """The field, shifted in each area to have exactly that mean."""
        return field + self._on_cells(means - self.averaging @ field.ravel())

    def _honouring(self, field: np.ndarray, means: np.ndarray | float) -> np.ndarray:
        """Likewise, but only as far as the means are free of noise."""
        misfit = means - self.averaging @ field.ravel()
        return field + self._on_cells((1 - self._noise_share) * misfit)

    def _local_effect(self, covariate: np.ndarray, area_means: np.ndarray, slope: float) -> _LocalEffect:
        """The local slope is that between the errors of the two, when each area is left out in turn.

        It holds at finer scales only as far as those errors are correlated.
        """
        anomalies = area_means - area_means.mean()
        x = LocalKriging(self.model, replace(self._residuals, values=anomalies)).left_out.residual
        y = self._left_out.residual + slope * x

        def local_mean(products: np.ndarray) -> np.ndarray:
            return self._around(products, _SLOPE_WIDTH) + _SLOPE_PULL * products.mean() + np.finfo(float).tiny

        xx = local_mean(x**2)
        xy = local_mean(x * y)
        yy = local_mean(y**2)
        explained = (xy / xx * xy / yy).clip(max=1)
        local_slope = xy / xx * explained**_SLOPE_SHRINKAGE
        slope_sd = _SLOPE_DOUBT * np.sqrt(yy / xx * (1 - explained))

        cover = self._around(np.ones(len(x)), _SMOOTHING_WIDTH) + _LEAST_COVER
        smooth = self._with_means(self._around(anomalies, _SMOOTHING_WIDTH) / cover, anomalies)
        detail = self._with_means(covariate - smooth, 0) * self._is_covered
        return _LocalEffect(self._with_means((local_slope - slope) * detail, 0), slope_sd * detail)

    @cached_property
    def _gain(self) -> np.ndarray:
        """The detail is taken to be rough where the areas are."""
        squared_errors = self._left_out.squared_errors
        total = self._around(squared_errors, _ROUGHNESS_WIDTH)
        cover = self._around(np.ones(len(squared_errors)), _ROUGHNESS_WIDTH)
        return np.sqrt((total + _ROUGHNESS_DOUBT) / (cover + _ROUGHNESS_DOUBT))

    @cached_property
    def _first_draws(self) -> list[np.ndarray]:
        return thread_map(self._posterior_draw, range(_DRAWS_FOR_THE_SD))

    @cached_property
    def _sd(self) -> np.ndarray:
        squares = np.mean(np.square(self._first_draws), axis=0)
        in_gaps = ndimage.gaussian_filter(squares, self.model.field.support)
        variance = self._gain**2 * np.where(self._is_covered, squares[self._is_covered].mean(), in_gaps)
        return np.sqrt(variance + sum(effect.error**2 for effect in self._effects))

    def _posterior_draw(self, index: int) -> np.ndarray:
        return self._cropped(self._posterior.draw((self.seed, index), DRAW_TOLERANCE).require().x)

    def _error(self, index: int) -> np.ndarray:
        """One draw of the field's error, and of each covariate's slope in each area."""
        draw = self._first_draws[index] if index < _DRAWS_FOR_THE_SD else self._posterior_draw(index)
        error = self._honouring(self._gain * draw, 0)
        for number, effect in enumerate(self._effects):
            white = white_noise((len(self._residuals),), (self.seed, index, _SLOPE_NOISE, number))
            error += self._with_means(effect.error * self._on_cells(white), 0)
        return error
