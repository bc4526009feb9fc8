"""The five scores of Heaton et al. (2019), for Gaussian predictions."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

ALPHA = 0.05
Z95 = float(ndtri(1 - ALPHA / 2))
SCORE_NAMES = ("mae", "rmse", "crps", "int", "cvg")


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
        outside = np.maximum(np.abs(error) - Z95 * sd, 0)
        scores["crps"] = gaussian_crps(error, sd).mean()
        scores["int"] = (2 * Z95 * sd + 2 / ALPHA * outside).mean()
        scores["cvg"] = (outside == 0).mean()
    return {name: float(value) for name, value in scores.items()}
