"""The five scores of Heaton et al. (2019), and checks of a prediction's shape and samples."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

ALPHA = 0.05
Z95 = float(ndtri(1 - ALPHA / 2))
SCORE_NAMES = ("mae", "rmse", "crps", "int", "cvg")
LEVELS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)  # of the central intervals on a reliability curve
Quantile = Callable[[float], np.ndarray]


def gaussian_crps(error: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """CRPS of N(0, sd²) at each error; |error| where sd is zero."""
    z = np.divide(error, sd, out=np.zeros_like(error), where=sd > 0)
    density = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
    return np.where(sd == 0, np.abs(error), error * (2 * ndtr(z) - 1) + sd * (2 * density - np.pi**-0.5))


def score(truth: ArrayLike, mean: ArrayLike, sd: ArrayLike | None = None) -> dict[str, float]:
    """MAE and RMSE over all the cells given and, with `sd`, CRPS, INT and CVG of the central 95 %."""
    error = np.asarray(truth, float) - np.asarray(mean, float)
    scores = {"mae": np.abs(error).mean(), "rmse": np.sqrt((error**2).mean())}
    if sd is not None:
        sd = np.broadcast_to(np.asarray(sd, float), error.shape)
        scores |= {"crps": gaussian_crps(error, sd).mean(), **_interval_scores(error, -Z95 * sd, Z95 * sd)}
    return {name: float(value) for name, value in scores.items()}


def _interval_scores(truth: np.ndarray, low: np.ndarray, high: np.ndarray) -> dict[str, float]:
    outside = np.maximum(np.maximum(low - truth, truth - high), 0)
    return {"int": float((high - low + 2 / ALPHA * outside).mean()), "cvg": float((outside == 0).mean())}


def quantile_crps(truth: np.ndarray, quantile: Quantile) -> float:
    """Twice the pinball loss, averaged over 20 quantiles."""
    misses = ((level, truth - quantile(level)) for level in (np.arange(20) + 0.5) / 20)
    return float(np.mean([2 * np.maximum(level * miss, (level - 1) * miss).mean() for level, miss in misses]))


def covered(truth: np.ndarray, quantile: Quantile, level: float) -> np.ndarray:
    return (quantile((1 - level) / 2) <= truth) & (truth <= quantile((1 + level) / 2))


def score_quantiles(truth: np.ndarray, mean: np.ndarray, quantile: Quantile) -> dict[str, float]:
    """As `score`, for a prediction of any shape."""
    interval = _interval_scores(truth, quantile(ALPHA / 2), quantile(1 - ALPHA / 2))
    return score(truth, mean) | {"crps": quantile_crps(truth, quantile)} | interval


def reliability(truth: np.ndarray, quantile: Quantile, distance: np.ndarray) -> dict[str, list[list[float]]]:
    """[level, coverage] of central intervals; and [least distance, 95 % coverage, count] by doublings."""
    octave, inside = np.log2(np.maximum(distance, 1)).astype(int), covered(truth, quantile, 1 - ALPHA)
    return {
        "reliability": [[level, round(float(covered(truth, quantile, level).mean()), 4)] for level in LEVELS],
        "coverage_by_distance": [
            [2**k, round(float(inside[octave == k].mean()), 4), int((octave == k).sum())]
            for k in np.unique(octave).tolist()
        ],
    }


def score_samples(truth: np.ndarray, hidden: np.ndarray, samples: np.ndarray) -> dict[str, float]:
    """Each should be one. All arrays end in (slices, rows, columns).

    `texture` is the rms difference of hidden neighbours in the samples, over that in the truth. `blocks` and
    `pixels` are rms z-scores of means over the hidden cells: of 16×16 blocks, and of each cell's slices.
    """
    fields, count = np.where(hidden, np.concatenate([truth[None], samples]), np.nan), len(samples)
    squares = sum(np.nansum(np.diff(fields, axis=axis) ** 2, axis=(1, 2, 3)) for axis in (2, 3))
    blocks = np.nan_to_num(fields)
    for axis in (2, 3):
        blocks = np.add.reduceat(blocks, np.arange(0, fields.shape[axis], 16), axis)

    def rms_z(sums: np.ndarray) -> float:
        spread = sums[1:].std(0, ddof=1)
        z = (sums[0] - sums[1:].mean(0))[spread > 0] / spread[spread > 0]
        return float(np.sqrt(np.mean(z**2) * count / (count + 1) * (count - 3) / (count - 1)))  # Student's t

    scores = {"texture": float(np.sqrt(np.mean(squares[1:]) / squares[0])), "blocks": rms_z(blocks)}  # type: ignore[index]
    return scores | ({"pixels": rms_z(np.nansum(fields, axis=1))} if len(truth) > 1 else {})
