"""The dates with no data, by kriging each band of spatial frequencies in time, under the lag model.

Their variance has two parts. The first is the kriging variance. Leaving out each observed date in turn shows
where that is too small or too large, and those errors calibrate it. The second is what the gaps of the other
dates pass on. Under any other method, `pipeline/empty_dates.py` interpolates such dates.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dgmrf.core.prediction import CONSTANT, Prediction, Terms
from dgmrf.core.thinning import evenly
from dgmrf.methods.series.lag_model import LagModel
from dgmrf.methods.series.posterior import JointFill
from dgmrf.uncertainty.calibration import HeldOutErrors, calibrate

# These were set by judgement, with an eye on the benchmark series.
_NEAR_SHARE = 0.6  # of a cell's variance, that comes from the errors on the nearest dates and not on all
_NEAR_DATES = 1.5  # their weights fall by a factor of e over so many
_NEAR_BLUR = 3  # cells; few dates need more cells to average over
_ALL_BLUR = 1
_STEPS_INTO_A_RUN = 2  # of empty dates, over which that share falls by a factor of e
_DATES_OF_DOUBT = 0.1  # the mean over all cells counts as so many dates
_FINE_BANDS = 6  # the three finest octaves, which hold most of a fill's error

_MOST_SCORED = 200_000
_LEAST_SQUARE = 1e-12
_EMPTY_DATE_NOISE = 8  # keys the random numbers


def with_empty_dates(prediction: Prediction, fill: JointFill, lag_model: LagModel) -> Prediction:
    """Return the prediction of the cloudy dates with that of the empty ones added."""
    cube = fill.cube
    empty = cube.empty_layers
    kriging = _KrigingInTime(fill, lag_model)
    error_scale = kriging.error_scale()

    passed_on = kriging.variance_passed_on(cube.errors_in_gaps(prediction.sd) ** 2)
    sd = np.sqrt(error_scale**2 * kriging.variance()[:, None, None] + passed_on)
    is_filled = np.zeros(cube.raster.shape, bool)
    is_filled[empty.slices] = cube.raster.domain[empty.slices]
    for index, deviation in enumerate(prediction.deviations):
        own_error = error_scale * kriging.draw(cube.white_noise_for(empty, (index, _EMPTY_DATE_NOISE)))
        drawn = kriging.mean(cube.errors_in_gaps(deviation)) + own_error
        np.copyto(deviation, cube.restore_errors(drawn, empty), where=is_filled)
    return replace(
        prediction,
        mean=np.where(is_filled, cube.restore(kriging.mean(fill.mean), empty), prediction.mean),
        sd=np.where(is_filled, cube.restore_errors(sd, empty), prediction.sd),
    )


class _KrigingInTime:
    """From the layers of a cube to its empty dates. Matrices have the bands of frequencies as first axis."""

    def __init__(self, fill: JointFill, lag_model: LagModel) -> None:
        self.fill = fill
        self.cube = fill.cube
        self.frequencies = fill.prior.frequencies
        power = fill.prior.power
        starts = [band.start for band in self.frequencies.bands]
        self.variance_of_band = np.add.reduceat(power, starts) / len(power)  # in a cell, at unit covariance

        covariances = lag_model.covariances_with(self.cube.empty_layers)
        seen = slice(0, len(self.cube.layers))
        empty = slice(seen.stop, None)
        self.precisions = np.linalg.inv(covariances[:, seen, seen])
        self.weights = covariances[:, empty, seen] @ self.precisions
        self.covariances_left = covariances[:, empty, empty] - self.weights @ covariances[:, seen, empty]

    def mean(self, fields: np.ndarray) -> np.ndarray:
        """The empty dates, given a field for each layer."""
        return self.frequencies.filter(fields, self.weights)

    def variance(self) -> np.ndarray:
        """Of a cell of each empty date, if all the layers were known."""
        return self.variance_of_band @ self.covariances_left.diagonal(axis1=1, axis2=2)

    def variance_passed_on(self, variances: np.ndarray) -> np.ndarray:
        """What the `variances` in the gaps of the layers add to that."""
        squared_weights = np.mean(self.weights[-_FINE_BANDS:] ** 2, axis=0)
        return np.tensordot(squared_weights, variances, axes=1)

    def draw(self, white: np.ndarray) -> np.ndarray:
        """The kriging errors of the empty dates, from white noise."""
        roots = np.linalg.cholesky(self.covariances_left)
        return self.frequencies.filter(white, roots, np.sqrt(self.fill.prior.power))

    def error_scale(self) -> np.ndarray:
        """For every cell of the empty dates, the true sd over the one that kriging expects."""
        layers = self.cube.layers
        empty = self.cube.empty_layers
        errors = self._left_out_errors()
        scale = np.empty((len(empty), *errors.shape[1:]), np.float32)
        for band in np.unique(empty.bands):
            is_seen = layers.bands == band
            is_empty = empty.bands == band
            scale[is_empty] = _calibrated_scale(
                errors[is_seen], self.fill.observed[is_seen], layers.times[is_seen], empty.times[is_empty]
            )
        return scale

    def _left_out_errors(self) -> np.ndarray:
        """Of each layer when it is kriged from the others, over the sd that kriging expects."""
        diagonals = self.precisions.diagonal(axis1=1, axis2=2)
        fields = self.fill.mean.astype(np.float32)
        errors = self.frequencies.filter(fields, self.precisions / diagonals[..., None])
        expected_variances = self.variance_of_band @ (1 / diagonals)
        return errors / np.sqrt(expected_variances, dtype=np.float32)[:, None, None]


def _calibrated_scale(
    errors: np.ndarray, observed: np.ndarray, seen_times: np.ndarray, empty_times: np.ndarray
) -> np.ndarray:
    """The size of the errors to expect on the empty dates of one band, from those on its `observed` cells."""
    dates = len(seen_times)
    scale = _size_of_errors_nearby(errors**2 * observed, observed, np.concatenate([seen_times, empty_times]))
    cells = evenly(np.flatnonzero(observed), _MOST_SCORED)
    held_out = HeldOutErrors(
        truth=np.zeros(len(cells)),
        errors=errors.ravel()[cells],
        terms=Terms.of(np.log(scale[:dates].ravel()[cells])),
        distance=np.ones(len(cells)),
        observed=int(observed.sum()),
        widening=1 + 1 / dates,  # the lag model was fitted to these very dates
    )
    calibration = calibrate(held_out, usual={})
    return scale[dates:] * np.exp(calibration.coefficients[CONSTANT])


def _size_of_errors_nearby(squares: np.ndarray, observed: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each of the `times`, the rms error around each cell on other dates. The seen dates come first."""
    dates = len(squares)
    overall = squares.sum() / observed.sum() + _LEAST_SQUARE
    lags = np.abs(times[:, None] - times[:dates])
    np.fill_diagonal(lags, np.inf)
    all_others = np.isfinite(lags).astype(np.float32)
    ranks = lags.argsort(axis=1).argsort(axis=1)
    nearest_others = all_others * np.exp(-ranks / _NEAR_DATES, dtype=np.float32)

    def mean_square(weights: np.ndarray, blur: float) -> np.ndarray:
        total = ndimage.gaussian_filter(squares.astype(np.float32), blur, axes=(1, 2))
        count = ndimage.gaussian_filter(observed.astype(np.float32), blur, axes=(1, 2))
        total = np.tensordot(weights, total, axes=1) + _DATES_OF_DOUBT * overall
        return total / (np.tensordot(weights, count, axes=1) + _DATES_OF_DOUBT)

    # Deep in a run of empty dates, the nearest are no better a guide than the rest.
    shortest_lags = lags.min(axis=1)
    steps_inside = (shortest_lags / (np.median(shortest_lags[:dates]) or 1) - 1).clip(0)
    near_share = _NEAR_SHARE * np.exp(-steps_inside / _STEPS_INTO_A_RUN)[:, None, None]
    near = mean_square(nearest_others, _NEAR_BLUR)
    everywhen = mean_square(all_others, _ALL_BLUR)
    return np.sqrt(near_share * near + (1 - near_share) * everywhen)
