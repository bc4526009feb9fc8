"""What the layers of a result hold where a suspect is left as it was given."""

from collections.abc import Callable

import numpy as np

from dgmrf.pipeline.angles import nearest_turn
from dgmrf.suspects import SUSPECT

# Takes a layer's estimates at the suspects, their given values, and any other layers there.
OfASuspect = Callable[..., np.ndarray]


def at_staying_suspects(
    all_stay: bool, of_a_suspect: OfASuspect, layer: np.ndarray, chance: np.ndarray, *others: np.ndarray
) -> np.ndarray:
    """Return the layer with new values at those suspects. One that could not be filled stays in any case."""
    stays = (chance > SUSPECT) & (all_stay | np.isnan(layer))
    result = np.array(layer)
    result[stays] = of_a_suspect(layer[stays], *(other[stays] for other in others))
    return result


def as_given(estimate: np.ndarray, given: np.ndarray) -> np.ndarray:
    """For the mean, the quantiles and the samples."""
    return given


def widened(period: float, sd: np.ndarray, given: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return how far the truth is likely to lie from the given value."""
    return np.hypot(sd, nearest_turn(given, mean, period) - mean)


def exceeds(threshold: float, estimate: np.ndarray, given: np.ndarray) -> np.ndarray:
    """For the chance of more than a threshold."""
    return given > threshold


def where_judged(_: None, sd: np.ndarray, chance: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return the chances, with NaN in the gaps and outside the domain, where there is no sd."""
    is_judged = (~np.isnan(given) & ~np.isnan(sd)) | (chance > 0)
    return np.where(is_judged, chance, np.nan)
