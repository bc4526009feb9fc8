"""Stochastic EM for the prior of a series: draw the gaps, then estimate the covariance of the layers.

Each band of spatial frequencies has its own covariance, but too few frequencies to estimate it freely. So it
is shrunk towards the `LagModel`, and departs from that as the next finer band does.
"""

import numpy as np
from scipy import linalg, ndimage

from dgmrf.core.data import in_any_slice
from dgmrf.methods.series.cube import Cube
from dgmrf.methods.series.lag_model import LagModel
from dgmrf.methods.series.posterior import posterior_of
from dgmrf.methods.series.prior import Frequencies, SpaceTime
from dgmrf.methods.surroundings import BROAD, FINE, FINEST, MIDDLE, NearbyMeans

# These were set by judgement, with an eye on the benchmark series.
_FREQUENCIES_OF_DOUBT = 4  # the lag model counts as so many for each layer
_INHERITED = 0.9  # of the finer band's departure from its lag model
_FIRST_SLOPE = -3.0  # of the spectrum inside a band: that of an exponential covariance
_SPECTRUM_BLUR = 1.5  # frequencies
_SPECTRUM_CHANGE = (0.5, 2)  # the least and the greatest factor in one round
# The benchmarks score the same without this, but the calibration in a saved model depends on it.
_SPECTRUM_DAMPING = 0.7
_BURST_SIDE = 9  # cells, over which the energy is averaged to find bursts
_TAPER_BLUR = 1  # cells

# A draw need not be exact, since the next round starts from it.
_DRAW_TOLERANCE = 0.15
_DRAW_ITERATIONS = 40
_GUESS_LEVELS = (BROAD, MIDDLE, 3, FINE, FINEST)
_GUESS_ROUNDS = 2
# They key the random numbers.
_PRIOR_NOISE = 7
_MEASUREMENT_NOISE = 9
_TINY = 1e-30
_LEAST_ENERGY = 1e-12


class SeriesEm:
    """The state of the fit: the latest `prior`, its `lag_model`, and `field`, the latest completed cube."""

    def __init__(self, cube: Cube, observed: np.ndarray) -> None:
        self.cube = cube
        self.frequencies = Frequencies(*cube.y.shape[1:])
        self.lag_model = LagModel(cube.layers)
        bands = [cube.layers.bands == band for band in np.unique(cube.layers.bands)]
        self.field = np.concatenate([_first_guess(cube.y[band], observed[band]) for band in bands])

        # Where little is observed, a draw only repeats the prior that it came from. So it counts for less.
        taper = ndimage.gaussian_filter(observed[cube.layers.is_data].mean(axis=0), _TAPER_BLUR)
        self._taper = (taper / np.sqrt(np.mean(taper**2))).astype(np.float32)
        self._worth = float(self._taper.mean() ** 2)  # of a frequency, as an independent sample
        lengths = self.frequencies.length
        self._power = np.maximum(lengths, lengths[1] / 2) ** _FIRST_SLOPE
        self.prior = self._likeliest_prior()

    def step(self, observed: np.ndarray, round_number: int) -> None:
        """Draw the cells that are not `observed`, and estimate the prior anew."""
        self.field = self._draw(observed, round_number)
        innovations = self.prior.apply(self.field.astype(np.float32))[self.cube.layers.is_data]
        self._follow_spectrum(innovations)
        self._worth = float(self._taper.mean() ** 2 * self._evenness(innovations))
        self.prior = self._likeliest_prior()

    def _draw(self, observed: np.ndarray, round_number: int) -> np.ndarray:
        cube = self.cube
        posterior = posterior_of(self.prior, cube, observed)
        measurements = cube.y
        if np.any(cube.extra_noise):
            white = cube.white_noise(cube.y.shape, (round_number, _MEASUREMENT_NOISE))
            measurements = measurements + cube.extra_noise * white
        innovations = cube.white_noise(cube.y.shape, (round_number, _PRIOR_NOISE))
        rhs = posterior.observations.precision * measurements + self.prior.adjoint(innovations)
        return posterior.solve(rhs, self.field, cube.over_all_layers(_DRAW_TOLERANCE), _DRAW_ITERATIONS).x

    def _follow_spectrum(self, innovations: np.ndarray) -> None:
        """Adjust its shape inside each band of frequencies, which all layers share."""
        frequencies = self.frequencies
        energy = np.mean(frequencies.analyse(innovations * self._taper) ** 2, axis=0)
        energy_map = energy[frequencies.ranks].reshape(frequencies.shape)
        energy = ndimage.gaussian_filter(energy_map, _SPECTRUM_BLUR).ravel()[frequencies.order]
        ratios = [(energy[band] + _TINY) / (energy[band].mean() + _TINY) for band in frequencies.bands]
        self._power = self._power * np.concatenate(ratios).clip(*_SPECTRUM_CHANGE) ** _SPECTRUM_DAMPING

    def _evenness(self, innovations: np.ndarray) -> float:
        """One for an even field. Bursts, as in rain, leave fewer independent frequencies."""
        energy = ndimage.uniform_filter(innovations**2, (0, _BURST_SIDE, _BURST_SIDE)) + _LEAST_ENERGY
        mean = np.average(energy.mean(axis=0), weights=self._taper)
        mean_square = np.average((energy**2).mean(axis=0), weights=self._taper)
        return float(mean**2 / mean_square)

    def _likeliest_prior(self) -> SpaceTime:
        spectra = self._tapered_spectra()
        identity = np.eye(len(spectra))
        departure = identity  # of the covariance from the lag model's, once that is whitened
        covariances = []
        for number, band in reversed(list(enumerate(self.frequencies.bands))):
            size = band.stop - band.start
            scatter = spectra[:, band] @ spectra[:, band].T / size
            self.lag_model.improve(number, scatter, self._worth * size)
            root = np.linalg.cholesky(self.lag_model.covariance(number))
            usual = _INHERITED * departure + (1 - _INHERITED) * identity
            departure = self._blend(_whitened(scatter, root), usual, self._worth * size)
            covariances.append(self._holding_the_noise(root @ departure @ root.T, band))
        return SpaceTime(self.frequencies, self._power, np.array(covariances[::-1]))

    def _tapered_spectra(self) -> np.ndarray:
        """(layers, frequencies), each over the root of its power. The layers' levels are not tapered."""
        frequencies = self.frequencies
        spectra = frequencies.analyse(self.field.astype(np.float32)) / np.sqrt(self._power, dtype=np.float32)
        levels = spectra[:, 0].copy()
        spectra[:, 0] = 0
        tapered = frequencies.analyse(frequencies.synthesise(spectra) * self._taper).astype(float)
        tapered[:, 0] = levels
        return tapered

    def _blend(self, found: np.ndarray, usual: np.ndarray, frequencies: float) -> np.ndarray:
        """Believe the departure that was `found` as far as that many frequencies can show it.

        That of the data alone is believed as far as if there were no covariates, so a useless one costs
        little.
        """
        is_data = self.cube.layers.is_data
        trust_in_data = frequencies / (frequencies + _FREQUENCIES_OF_DOUBT * is_data.sum())
        trust_in_all = frequencies / (frequencies + _FREQUENCIES_OF_DOUBT * len(is_data))
        if not is_data.all():
            trust_in_all *= _beyond_chance(found, is_data, frequencies)
        among_data = np.outer(is_data, is_data)
        among_covariates = np.outer(~is_data, ~is_data)
        data_alone = found * among_data + usual * among_covariates
        return (
            trust_in_all * found + (trust_in_data - trust_in_all) * data_alone + (1 - trust_in_data) * usual
        )

    def _holding_the_noise(self, covariance: np.ndarray, band: slice) -> np.ndarray:
        """The nearest covariance that has room for the stated noise."""
        if not self.cube.shared_noise.any():
            return covariance
        noise = np.diag(self.cube.shared_noise**2 / self._power[band].mean())
        values, vectors = np.linalg.eigh(covariance - noise)
        return vectors * values.clip(0) @ vectors.T + noise


def _beyond_chance(departure: np.ndarray, is_data: np.ndarray, frequencies: float) -> float:
    """The share of the squared relations between data and covariates that unrelated ones would not show."""
    variances = departure.diagonal()
    by_chance = variances[is_data].mean() * variances[~is_data].mean() / frequencies
    found = np.mean(departure[np.ix_(is_data, ~is_data)] ** 2)
    return float(1 - by_chance / max(found, by_chance, _TINY))


def _first_guess(y: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Fill the dates of one band with a pattern that all of them share, and a smooth rest for each."""
    levels = np.array([plane[seen].mean() for plane, seen in zip(y, observed, strict=True)])
    counts = np.maximum(observed.sum(axis=0), 1)
    for _ in range(_GUESS_ROUNDS):
        mean_anomaly = ((y - levels[:, None, None]) * observed).sum(axis=0) / counts
        shared = _smoothly_filled(mean_anomaly, in_any_slice(observed))
        rest = np.array(
            [_smoothly_filled(plane - shared, seen) for plane, seen in zip(y, observed, strict=True)]
        )
        levels = rest.mean(axis=(1, 2))
    return shared + rest


def _smoothly_filled(plane: np.ndarray, observed: np.ndarray) -> np.ndarray:
    nearby = NearbyMeans(observed).finest(plane * observed, _GUESS_LEVELS, plane[observed].mean())
    return np.where(observed, plane, nearby)


def _whitened(scatter: np.ndarray, root: np.ndarray) -> np.ndarray:
    """root⁻¹ · scatter · root⁻ᵀ"""
    half = linalg.solve_triangular(root, scatter, lower=True)
    return linalg.solve_triangular(root, half.T, lower=True)
