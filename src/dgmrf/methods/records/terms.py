"""What the error in a gap of a record depends on.

Its variance is about the sum of two. One is what the station's own readings on both sides leave open, if all
the other stations are known. The other is what is left open where none of those that help it are known
either.
"""

import numpy as np
from scipy import fft, ndimage

from dgmrf.core.prediction import Terms
from dgmrf.methods.records.channels import Channels
from dgmrf.methods.records.prior import Filter

# Where no source is given, a tuned number here was set by judgement.

_ENOUGH_HELP = 0.1  # the share of a station's help with which the common signal counts as known
# The restlessness of a station, and of all, is that of their observed steps within about so many.
_NEAR_STEPS = 9
_FAR_STEPS = 97
_COVER_OF_DOUBT = 0.1  # the usual restlessness counts as this share of a window
_READINGS_OF_DOUBT = 12  # set on the benchmark records, with one station at a time cut short
_LEVEL_LIMIT = 3  # in sds
_LEAST_SHARE = 1e-3
_TINY_VARIANCE = 1e-12

# These are about what the benchmark records' hold-outs give.
USUAL_COEFFICIENTS = {
    "help_missing": 0.2,
    "helpless": -0.2,
    "own_restlessness": 0.15,
    "lasting_restlessness": 0.15,
    "common_restlessness": 0.3,
}


def terms_of(channels: Channels, G: Filter, mean: np.ndarray, cells: np.ndarray) -> Terms:
    """Return the terms of the `cells`, a mask of (steps, stations), given the channels' posterior mean."""
    step, station = np.nonzero(cells)
    gaps = channels.gaps
    help_missing = _shares_of_help(G) @ gaps.astype(np.float32)
    alone, given_the_others = _variograms(G)

    before, after = _distances_to(~gaps, station, step)
    own_variance = _bridged(given_the_others, station, before, after)
    is_helpless = gaps & (help_missing > 1 - _ENOUGH_HELP)
    common_variance = _bridged(alone, station, *_distances_to(~is_helpless, station, step))
    variance = own_variance + common_variance + _TINY_VARIANCE
    # An error in a station's spread tells as far as a fill lies from the mean of its readings.
    read_level = (channels.x.sum(axis=1) / (~gaps).sum(axis=1).clip(min=1))[station]
    variance += channels.doubts[station] * (mean[station, step] - read_level) ** 2
    if channels.noise_sd is not None:
        variance += channels.noise_sd[station, step] ** 2
    help_matters = np.log1p(_bridged(alone, station, before, after) / variance) / 2

    squares = np.square(G.apply(mean).sum(axis=0)) * ~gaps
    usual = squares.sum() / max((~gaps).sum(), 1) + _TINY_VARIANCE
    everywhere = (squares.mean(axis=0, keepdims=True) / usual, (~gaps).mean(axis=0, keepdims=True))
    # How a station follows the others is itself in doubt, and that tells the more the further from its
    # readings.
    depth = np.minimum(before, after)
    readings = (~gaps).sum(axis=1)[station]
    doubt = np.log1p(_READINGS_OF_DOUBT / readings * depth / (depth + np.sqrt(readings)))
    return Terms.of(
        np.log(channels.spreads[station]) + np.log(variance) / 2 + doubt,
        help_missing=help_missing[station, step] * help_matters,
        helpless=common_variance / variance,
        depth=np.log(depth) / 2,
        own_restlessness=_restlessness(squares / usual, ~gaps, _NEAR_STEPS)[station, step],
        lasting_restlessness=_restlessness(squares / usual, ~gaps, _FAR_STEPS)[station, step],
        common_restlessness=_restlessness(*everywhere, _NEAR_STEPS)[0, step],
        level=mean[station, step].clip(-_LEVEL_LIMIT, _LEVEL_LIMIT),
    )


def _shares_of_help(G: Filter) -> np.ndarray:
    """How much each channel leans on each other one: its squared partial correlations, which sum to one."""
    diagonals = G.precisions.diagonal(axis1=1, axis2=2).real
    partial = (np.abs(G.precisions) ** 2 / diagonals[:, None] / diagonals[:, :, None]).mean(axis=0)
    np.fill_diagonal(partial, _TINY_VARIANCE)
    return (partial / partial.sum(axis=1, keepdims=True)).astype(np.float32)


def _variograms(G: Filter) -> tuple[np.ndarray, np.ndarray]:
    """(channels, lags), of each channel on its own and given all the others. The cycles count as known."""
    bins = [band.stop - band.start for band in G.bands]
    alone = np.linalg.inv(G.precisions).diagonal(axis1=1, axis2=2).real
    given_the_others = 1 / G.precisions.diagonal(axis1=1, axis2=2).real

    def variogram(powers: np.ndarray) -> np.ndarray:
        covariance = fft.irfft(np.repeat(powers, bins, axis=0).T / G.slope**2, G.length)
        return covariance[:, :1] - covariance

    return variogram(alone), variogram(given_the_others)


def _distances_to(known: np.ndarray, channel: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps back, and on, to the nearest known ones. With none that way, it is the whole length."""
    length = known.shape[1]
    steps = np.arange(length, dtype=np.int32)
    last = np.maximum.accumulate(np.where(known, steps, -length), axis=1)
    following = np.minimum.accumulate(np.where(known, steps, 2 * length)[:, ::-1], axis=1)[:, ::-1]
    return step - last[channel, step], following[channel, step] - step


def _bridged(variogram: np.ndarray, channel: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The variance of ordinary kriging from one value on each side."""
    farthest = variogram.shape[1] // 2
    back, on, across = (variogram[channel, lag.clip(max=farthest)] for lag in (before, after, before + after))
    share = (0.5 + (on - back) / (2 * across + _TINY_VARIANCE)).clip(0, 1)
    variance = 2 * (share * back + (1 - share) * on - share * (1 - share) * across)
    return np.maximum(variance, _LEAST_SHARE * np.minimum(back, on))


def _restlessness(squares: np.ndarray, cover: np.ndarray, steps: int) -> np.ndarray:
    def blurred(values: np.ndarray) -> np.ndarray:
        once = ndimage.uniform_filter1d(values.astype(np.float32), steps, mode="constant")
        return ndimage.uniform_filter1d(once, steps, mode="constant").clip(min=0)

    return np.log((blurred(squares) + _COVER_OF_DOUBT) / (blurred(cover) + _COVER_OF_DOUBT))
