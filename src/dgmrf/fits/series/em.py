"""Stochastic EM for a `SpaceTime` prior: draw the gaps, then estimate each band's covariance of the dates.

A band has too few frequencies for a free covariance. So that is shrunk to a function of the time lag, and
departs from it as the next finer band does.
"""

import numpy as np
from scipy import linalg, ndimage

from dgmrf.inference.posterior import Noise
from dgmrf.methods.series import lags
from dgmrf.methods.series.prior import Frequencies, SpaceTime
from dgmrf.model.series.cloudy import nearby_means, posterior_of

_DOUBT = 4  # the lag function counts as so many frequencies for each date
_INHERITED = 0.9
_DRAW_TOLERANCE, _DRAW_ITERATIONS = 0.15, 40


def first_guess(y: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """A pattern that all dates share, and a smooth rest for each."""

    def smooth(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return np.where(seen, values, nearby_means(values, seen, values[seen].mean(), (6, 4, 3, 2, 1))[-1])

    rest = np.array(
        [np.full(seen.shape, values[seen].mean()) for values, seen in zip(y, observed, strict=True)]
    )
    for _ in range(2):
        shared = smooth(((y - rest) * observed).sum(0) / np.maximum(observed.sum(0), 1), observed.max(0))
        rest = np.array([smooth(values - shared, seen) for values, seen in zip(y, observed, strict=True)])
        fill = shared + rest
        rest = rest.mean((1, 2), keepdims=True)
    return fill


class Em:
    """The slices are sorted by kind, and then by time. `field` is the latest completion of them."""

    def __init__(self, y: np.ndarray, observed: np.ndarray, times: np.ndarray, kinds: np.ndarray) -> None:
        self.y, self.times, self.frequencies = y, times, Frequencies(*y.shape[1:])
        self.kinds = np.unique(kinds, return_inverse=True)[1]
        self.members = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        self.shapes = [lags.shapes(times[own], times[own]) for own in self.members]
        self.weights: dict[tuple[int, int], np.ndarray] = {}  # of the shapes, by band and kind
        self.field = np.concatenate([first_guess(y[own], observed[own]) for own in self.members])
        # Where little is observed, a draw only repeats the prior that it came from.
        taper = ndimage.gaussian_filter(observed.mean(0), 1)
        self.taper = (taper / np.sqrt(np.mean(taper**2))).astype(np.float32)
        self.power = np.maximum(self.frequencies.length, self.frequencies.length[1] / 2) ** -3.0
        self.worth = float(self.taper.mean() ** 2)
        self.prior = self._maximised()

    def step(self, observed: np.ndarray, noise: Noise, index: int) -> None:
        posterior = posterior_of(self.prior, self.y, observed)
        rhs = posterior.observations.precision * self.y + self.prior.adjoint(noise(self.y.shape, (index, 7)))
        self.field = posterior.solve(rhs, self.field, _DRAW_TOLERANCE, _DRAW_ITERATIONS).x
        self._follow_spectrum()
        self.prior = self._maximised()

    def lagged(self, kind: int, more: np.ndarray) -> np.ndarray:
        """(bands, dates, dates): the lag function of a kind's own dates, followed by `more`."""
        times = self.times[self.members[kind]]
        weights = [self.weights[band, kind] for band in range(len(self.frequencies.bands))]
        return np.tensordot(weights, lags.shapes(np.r_[times, more], times), 1)

    def _follow_spectrum(self) -> None:
        """Its shape inside each band, which all dates share."""
        frequencies, innovations = self.frequencies, self.prior.apply(self.field.astype(np.float32))
        energy = np.mean(frequencies.analyse(innovations * self.taper) ** 2, 0)[frequencies.places]
        energy = ndimage.gaussian_filter(energy.reshape(frequencies.shape), 1.5).ravel()[frequencies.order]
        ratios = [(energy[band] + 1e-30) / (energy[band].mean() + 1e-30) for band in frequencies.bands]
        self.power = self.power * np.concatenate(ratios).clip(0.5, 2) ** 0.7
        # Bursts, as in rain, leave fewer independent frequencies.
        bursts = ndimage.uniform_filter(innovations**2, (0, 9, 9)) + 1e-12
        evenness = np.average(bursts.mean(0), weights=self.taper) ** 2 / np.average(
            (bursts**2).mean(0), weights=self.taper
        )
        self.worth = float(self.taper.mean() ** 2 * evenness)

    def _maximised(self) -> SpaceTime:
        frequencies, dates = self.frequencies, len(self.y)
        spectra = frequencies.analyse(self.field.astype(np.float32)) / np.sqrt(self.power, dtype=np.float32)
        levels, spectra[:, 0] = spectra[:, 0].copy(), 0
        spectra = frequencies.analyse(frequencies.synthesise(spectra) * self.taper).astype(float)
        spectra[:, 0], covariances, departure = levels, [], np.eye(dates)
        for number, band in reversed(list(enumerate(frequencies.bands))):
            scatter = spectra[:, band] @ spectra[:, band].T / (band.stop - band.start)
            root = self._lag_root(number, scatter)
            count = self.worth * (band.stop - band.start)
            trust = count / (count + _DOUBT * dates)
            usual = _INHERITED * departure + (1 - _INHERITED) * np.eye(dates)
            departure = trust * _whitened(root, scatter) + (1 - trust) * usual
            covariances.append(root @ departure @ root.T)
        return SpaceTime(frequencies, self.power, np.array(covariances[::-1]))

    def _lag_root(self, band: int, scatter: np.ndarray) -> np.ndarray:
        """Of the covariance under each kind's lag function, where the kinds of a date change together."""
        roots = []
        for kind, (own, shapes) in enumerate(zip(self.members, self.shapes, strict=True)):
            weights = lags.improved(self.weights.get((band, kind)), shapes, scatter[np.ix_(own, own)])
            self.weights[band, kind] = weights
            roots.append(np.linalg.cholesky(np.tensordot(weights, shapes, 1)))
        root = linalg.block_diag(*roots)
        if len(roots) == 1:
            return root
        together, which = self.times[:, None] == self.times, np.eye(len(roots))[self.kinds]
        pooled = (
            which.T @ (_whitened(root, scatter) * together) @ which / (which.T @ together @ which).clip(1)
        )
        values, vectors = np.linalg.eigh(pooled)
        pooled = vectors * np.maximum(values, 0.01 if band else 0.2) @ vectors.T
        return root @ np.linalg.cholesky(which @ pooled @ which.T * together + 1e-6 * np.eye(len(root)))


def _whitened(root: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(root, linalg.solve_triangular(root, scatter, lower=True).T, lower=True)
