"""The shape of the errors: a normal distribution whose tails may be heavier.

An error is sd · heavy(z), where z is standard normal and heavy(z) ∝ sinh(tails · z). A local scale that is
itself uncertain gives about this shape. The 95 % interval is ±1.96 sd, whatever the tails.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from dgmrf.scores import Z95

# Where no source is given, a tuned number here was set by judgement.

HEAVIEST = 1.5  # that is ever fitted; the middle half of the errors then lies within a quarter of an sd
_LIGHTEST = 1e-6  # stands in for zero, where the formula is 0 / 0
_ERRORS_OF_DOUBT = 200  # tails that are judged from this many errors are halved
_GRID_POINTS = 31  # at which `heavy` is tabulated, to invert it


def heavy(z: np.ndarray | float, tails: np.ndarray | float) -> np.ndarray:
    """Turn standard normal values into ones with heavier tails."""
    tails = np.maximum(tails, _LIGHTEST)
    return Z95 * np.sinh(tails * z) / np.sinh(tails * Z95)


def latent_quantile(mean: np.ndarray, sd: np.ndarray, level: float, tails: np.ndarray | float) -> np.ndarray:
    """Return the value that each cell stays under with the chance `level`."""
    return mean + sd * heavy(ndtri(level), tails)


def chance_above(z: np.ndarray, tails: np.ndarray | float) -> np.ndarray:
    """Return the chance that an error is more than z sds."""
    tails = np.maximum(tails, _LIGHTEST)
    normal = np.arcsinh(z * np.sinh(tails * Z95) / Z95) / tails
    return ndtr(-normal)


def fit_tails(standardised_errors: np.ndarray) -> float:
    """Return the tails with which the 50 % interval holds as well as the 95 % one."""
    median, widest = np.quantile(np.abs(standardised_errors), [0.5, 0.95])
    wanted_median = Z95 * median / (widest or 1)
    choices = np.linspace(HEAVIEST, 0, _GRID_POINTS)
    tails = float(np.interp(wanted_median, heavy(ndtri(0.75), choices), choices))
    count = len(standardised_errors)
    return tails * count / (count + _ERRORS_OF_DOUBT)
