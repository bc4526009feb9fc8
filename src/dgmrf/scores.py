"""Scores of a prediction against the truth, and checks of its intervals and samples.

The five scores are those of Heaton et al. (2019):

- `mae`, the mean absolute error;
- `rmse`, the root mean square error;
- `crps`, the continuous ranked probability score, which judges the whole predictive distribution;
- `int`, the interval score: the width of the central 95 % interval, plus a penalty for missing the truth;
- `cvg`, the share of the true values that this interval covers.

Lower is better for all but `cvg`, which should be 0.95.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

SCORE_NAMES = ("mae", "rmse", "crps", "int", "cvg")
ALPHA = 0.05  # the share of the truth that the scored interval should miss
Z95 = float(ndtri(1 - ALPHA / 2))  # that interval's half-width for a Gaussian, in sds: 1.96
LEAST_SAMPLES = 4  # for `score_samples`; with fewer, a z-score among them has no finite variance

# These were set by judgement.
# The central intervals on a reliability curve. They lie closer together where they are most used.
LEVELS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)
# The quantiles that stand for a distribution in its CRPS. Each costs a pass over the data.
_CRPS_QUANTILES = 20
# Coverages are written to reports and model files, where more digits would be noise.
_COVERAGE_DIGITS = 4
# The side, in cells, of the blocks whose totals test whether samples vary together as the errors do.
_BLOCK_SIDE = 16

# Takes a level between 0 and 1, and gives that quantile of the prediction at each cell.
Quantile = Callable[[float], np.ndarray]
# The two tables that `reliability` gives, in lists so that they can be written as JSON.
Checks = dict[str, list[list[float]]]


def score(truth: ArrayLike, mean: ArrayLike, sd: ArrayLike | None = None) -> dict[str, float]:
    """Score a Gaussian prediction over all the cells given.

    The result holds `mae` and `rmse`. With an `sd` it also holds `crps`, and the interval score `int` and the
    coverage `cvg` of the central 95 % interval.
    """
    error = np.asarray(truth, float) - np.asarray(mean, float)
    scores = {"mae": float(np.abs(error).mean()), "rmse": float(np.sqrt((error**2).mean()))}
    if sd is None:
        return scores
    sd = np.broadcast_to(np.asarray(sd, float), error.shape)
    scores["crps"] = float(gaussian_crps(error, sd).mean())
    return scores | _interval_scores(error, low=-Z95 * sd, high=Z95 * sd)


def score_quantiles(truth: np.ndarray, mean: np.ndarray, quantile: Quantile) -> dict[str, float]:
    """Return the five scores of a prediction that need not be Gaussian, from its mean and its quantiles."""
    scores = score(truth, mean)
    scores["crps"] = quantile_crps(truth, quantile)
    return scores | _interval_scores(truth, low=quantile(ALPHA / 2), high=quantile(1 - ALPHA / 2))


def gaussian_crps(error: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the CRPS of N(0, sd²) at each error.

    With z = error / sd, it is error · (2 Φ(z) - 1) + sd · (2 φ(z) - 1/√π). Where sd is zero it is |error|.
    """
    z = np.divide(error, sd, out=np.zeros_like(error), where=sd > 0)
    density = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
    crps = error * (2 * ndtr(z) - 1) + sd * (2 * density - np.pi**-0.5)
    return np.where(sd == 0, np.abs(error), crps)


def quantile_crps(truth: np.ndarray, quantile: Quantile) -> float:
    """Return the mean CRPS of any prediction, as twice its pinball loss averaged over even levels."""
    levels = (np.arange(_CRPS_QUANTILES) + 0.5) / _CRPS_QUANTILES
    losses = []
    for level in levels:
        miss = truth - quantile(level)
        pinball = np.maximum(level * miss, (level - 1) * miss)
        losses.append(2 * pinball.mean())
    return float(np.mean(losses))


def _interval_scores(truth: np.ndarray, low: np.ndarray, high: np.ndarray) -> dict[str, float]:
    """Return the interval score, width + 2/α · (distance of the truth from the interval), and coverage."""
    distance = np.maximum(np.maximum(low - truth, truth - high), 0)
    interval_score = high - low + 2 / ALPHA * distance
    return {"int": float(interval_score.mean()), "cvg": float((distance == 0).mean())}


def covered(truth: np.ndarray, quantile: Quantile, level: float) -> np.ndarray:
    """Tell which true values lie in the central interval that should hold the share `level` of them."""
    low = quantile((1 - level) / 2)
    high = quantile((1 + level) / 2)
    return (low <= truth) & (truth <= high)


def reliability(truth: np.ndarray, quantile: Quantile, distance: np.ndarray) -> Checks:
    """Check that intervals cover what they should, at each level and at each `distance` from the data.

    The result holds two tables:

    - "reliability" has a row [level, coverage] for each of `LEVELS`.
    - "coverage_by_distance" has a row [least distance, coverage of the 95 % interval, count] for the values
      at distances from 1 up to 2, from 2 up to 4, and so on.
    """
    by_level = [[level, _coverage(covered(truth, quantile, level))] for level in LEVELS]

    inside = covered(truth, quantile, 1 - ALPHA)
    octaves = np.log2(np.maximum(distance, 1)).astype(int)
    by_distance = []
    for octave in np.unique(octaves).tolist():
        in_octave = octaves == octave
        by_distance.append([2**octave, _coverage(inside[in_octave]), int(in_octave.sum())])
    return {"reliability": by_level, "coverage_by_distance": by_distance}


def _coverage(inside: np.ndarray) -> float:
    return round(float(inside.mean()), _COVERAGE_DIGITS)


def score_samples(truth: np.ndarray, hidden: np.ndarray, samples: np.ndarray) -> dict[str, float]:
    """Check that samples resemble the truth in the `hidden` cells. Each score should be one.

    `truth` and `hidden` are a raster's (slices, rows, columns). It is not for points or nodes, whose order in
    an array means nothing. `samples` has an axis in front, of at least `LEAST_SAMPLES`.

    - `texture` is the rms difference between neighbours in the samples, over that in the truth. It is left
      out if the truth has no such differences, as when no two hidden cells touch.
    - `blocks` is the rms z-score of the truth among the samples, for totals over 16×16 blocks.
    - `pixels` is the same for each cell's total over the slices. One slice alone does not get it.
    """
    fields = np.where(hidden, np.concatenate([truth[None], samples]), np.nan)  # the truth comes first
    roughness = _squared_differences(fields)
    scores = {}
    if roughness[0] > 0:
        scores["texture"] = float(np.sqrt(roughness[1:].mean() / roughness[0]))
    scores["blocks"] = _rms_z_score(_block_totals(fields))
    if len(truth) > 1:
        scores["pixels"] = _rms_z_score(np.nansum(fields, axis=1))
    return scores


def _squared_differences(fields: np.ndarray) -> np.ndarray:
    """Sum the squared differences between neighbours in each of the (fields, slices, rows, columns)."""
    down = np.nansum(np.diff(fields, axis=2) ** 2, axis=(1, 2, 3))
    across = np.nansum(np.diff(fields, axis=3) ** 2, axis=(1, 2, 3))
    return down + across


def _block_totals(fields: np.ndarray) -> np.ndarray:
    """Sum the last two axes over square blocks, leaving out NaN."""
    totals = np.nan_to_num(fields)
    for axis in (-2, -1):
        block_starts = np.arange(0, fields.shape[axis], _BLOCK_SIDE)
        totals = np.add.reduceat(totals, block_starts, axis)
    return totals


def _rms_z_score(totals: np.ndarray) -> float:
    """Return the rms z-score of the truth's totals, which come first, among those of the n samples.

    The samples' mean and sd are estimates, so z is √((n + 1) / n) times Student's t with n - 1 degrees of
    freedom. Its mean square is divided by what that gives: (n + 1) / n · (n - 1) / (n - 3).
    """
    truth, samples = totals[0], totals[1:]
    n = len(samples)
    sd = samples.std(axis=0, ddof=1)
    varies = sd > 0
    z = (truth - samples.mean(axis=0))[varies] / sd[varies]
    return float(np.sqrt(np.mean(z**2) * n / (n + 1) * (n - 3) / (n - 1)))
