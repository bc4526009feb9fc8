"""Stochastic EM.

Each round draws the gaps, and takes the spectrum and the weights from the complete records.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from dgmrf.core.settings import Progress
from dgmrf.methods.records.bands import band_starts, bins_of_bands, bins_of_lines, line_frequencies
from dgmrf.methods.records.channels import Channels
from dgmrf.methods.records.covariances import band_covariances
from dgmrf.methods.records.prior import Filter, GapPosterior, Spectrum

# These were set on the benchmark records and on generated ones, all together.
_RESTLESS_STEPS = (12, 1.5)  # the sds of the blurs of the squared innovations, slow and quick
_BLUR_REACH = 2.5  # in those sds, for a channel's own blur
_OWN_SHARE = 0.15  # of a local variance; the rest follows all channels together
_COMMON_POWER = 0.8
_LEAST_LOCAL_VARIANCE = 0.02
_CALMING = 0.6  # the spectrum is that of the innovations times this power of their weights
_AVERAGED_SHARE = 0.6  # of the rounds
_LEVEL_STRENGTH = 1  # a station's level is all but free
# A round's solve may be rough, since the next starts from it.
_DRAW_TOLERANCE = 0.1
_MOST_ITERATIONS = 60
# They key the random numbers.
_LEARNING = 1
_WEIGHING = 2


@dataclass(frozen=True)
class Completed:
    """Records whose gaps hold a draw, and the weights that suit them."""

    x: np.ndarray
    innovations: np.ndarray
    weights: np.ndarray


def learn_spectrum(channels: Channels, rounds: int, seed: int, progress: Progress) -> Spectrum:
    """Run so many rounds from a rough fill, and average the last of them."""
    x = channels.roughly_filled()
    weights = np.ones((2, *x.shape), np.float32)
    spectra = [_spectrum_of(fft.rfft(x), channels)]
    for number in range(rounds):
        G = Filter(spectra[-1], channels.length)
        completed = _completed(x, weights, G, channels, (seed, _LEARNING, number))
        x, weights = completed.x, completed.weights
        spectra.append(_spectrum_of(_calmed(completed, G) * G.slope, channels))
        progress(1 / rounds)
    return Spectrum.average(spectra[-max(round(_AVERAGED_SHARE * rounds), 1) :])


def learn_weights(channels: Channels, G: Filter, seed: int) -> Completed:
    """Run one round under a known spectrum. The weights belong to these very records, and are not saved."""
    x = channels.roughly_filled()
    return _completed(x, np.ones((2, *x.shape), np.float32), G, channels, (seed, _WEIGHING))


def _completed(
    x: np.ndarray, weights: np.ndarray, G: Filter, channels: Channels, key: tuple[int, ...]
) -> Completed:
    posterior = GapPosterior(G, weights, channels.x, channels.gaps, channels.noise_sd)
    x = posterior.solve(x, _DRAW_TOLERANCE, _MOST_ITERATIONS, key).x
    innovations = G.apply(x)
    squares = innovations**2 / G.variances_of_parts.astype(np.float32)
    of_parts = [_weights(part, blur) for part, blur in zip(squares, _RESTLESS_STEPS, strict=True)]
    return Completed(x, innovations, np.array(of_parts))


def _weights(squares: np.ndarray, blur: float) -> np.ndarray:
    own = ndimage.gaussian_filter1d(squares, blur, mode="wrap", truncate=_BLUR_REACH)
    common = ndimage.gaussian_filter1d(squares.mean(axis=0), blur / 2, mode="wrap") ** _COMMON_POWER
    return 1 / (_OWN_SHARE * own + (1 - _OWN_SHARE) * common + _LEAST_LOCAL_VARIANCE)


def _calmed(completed: Completed, G: Filter) -> np.ndarray:
    """The records' Fourier coefficients, with restless times toned down so that those do not decide all."""
    calmed = completed.innovations * completed.weights**_CALMING
    for part, given in zip(calmed, completed.innovations, strict=True):
        part *= np.linalg.norm(given) / (np.linalg.norm(part) or 1)
    coefficients = G.coloured(calmed)
    coefficients[:, G.lines] = fft.rfft(completed.x)[:, G.lines]
    return coefficients


def _spectrum_of(coefficients: np.ndarray, channels: Channels) -> Spectrum:
    starts = band_starts(channels.steps, channels.step)
    frequencies = line_frequencies(channels.steps, channels.step)
    lines = bins_of_lines(frequencies, channels.length)
    coefficients = coefficients / channels.length**0.5
    is_plain = np.ones(coefficients.shape[1], bool)
    is_plain[lines] = False
    bands = [coefficients[:, band][:, is_plain[band]] for band in bins_of_bands(starts, channels.length)]
    covariances = band_covariances(bands, channels.patterns)

    without_lines = Filter(Spectrum(starts, covariances, frequencies, np.zeros(len(lines))), channels.length)
    power = np.square(np.abs(without_lines.whitened(coefficients)[:, lines])).mean(axis=0, dtype=float)
    strengths = np.maximum(power - 1, 0) / channels.length
    strengths[0] = max(strengths[0], _LEVEL_STRENGTH)
    return Spectrum(starts, covariances, frequencies, strengths)
