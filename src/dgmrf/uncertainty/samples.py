"""One sampler for every method: its joint draws, brought to the calibrated sd and tails.

So the samples of a cell have the distribution that its quantiles describe, and the correlation between
cells that the method's posterior gives.
"""

import numpy as np
from scipy import ndimage

from dgmrf.core.prediction import Draws, Estimate
from dgmrf.core.thinning import evenly
from dgmrf.kernels.threads import thread_map
from dgmrf.uncertainty.calibration import fit_coefficients
from dgmrf.uncertainty.tails import heavy

# Where no source is given, a tuned number here was set by judgement.

# To measure the draws' own sd: the fewest draws of one slice, and of a stack, which has more cells to go by.
_LEAST_DRAWS = 4
_LEAST_DRAWS_OF_A_STACK = 2
_MEASURED_CELLS = 20_000
_PULL_OF_ONE_DRAW = 0.2  # of the coefficients towards the usual ones; it falls with the number of draws
# The draws themselves show where that regression is off. They are blurred over this many cells, and with
# this many draws half of what they show is believed.
_BLUR = 1.5
_DRAWS_OF_DOUBT = 20


def calibrated_deviations(
    estimate: Estimate, draws: Draws, sd: np.ndarray, tails: float, samples: int
) -> np.ndarray:
    """Return samples less their mean, (samples, estimated cells), given those cells' calibrated `sd`."""
    if samples == 0 or len(sd) == 0:
        return np.zeros((samples, len(sd)))
    cells = estimate.cells
    raw = thread_map(lambda index: draws.draw(index)[cells], range(_draw_count(draws, cells, samples)))
    raw_sd = _measured_sd(raw, estimate, draws) if draws.sd is None else draws.sd
    deviations = np.empty((samples, len(sd)), raw[0].dtype)

    def finish(index: int) -> None:
        if draws.waves is None:
            standard = raw[index] / raw_sd
        else:
            kept_share = np.minimum(raw_sd / sd, 1)
            waves = draws.waves(index)[cells]
            standard = kept_share * raw[index] / raw_sd + np.sqrt(1 - kept_share**2) * waves
        deviations[index] = sd * heavy(standard, tails)

    thread_map(finish, range(samples))
    return deviations


def _draw_count(draws: Draws, cells: np.ndarray, samples: int) -> int:
    if draws.sd is not None:
        return samples
    return max(samples, _LEAST_DRAWS if len(cells) == 1 else _LEAST_DRAWS_OF_A_STACK)


def _measured_sd(raw: list[np.ndarray], estimate: Estimate, draws: Draws) -> np.ndarray:
    """The draws' own sd, as a smooth function of the terms: a few draws alone would give a noisy map."""
    count = len(raw)
    squares = np.zeros(len(raw[0]))
    for draw in raw:
        squares += draw**2 / count
    measured = evenly(np.arange(len(squares)), _MEASURED_CELLS)
    coefficients = fit_coefficients(
        estimate.terms.at(measured),
        np.sqrt(squares[measured]),
        draws.usual,
        _PULL_OF_ONE_DRAW / count,
        power=2,
    )
    fitted_sd = estimate.terms.sd(coefficients)
    excess = _local_mean(squares / fitted_sd**2, estimate.cells)
    trust = count**2 / (count**2 + _DRAWS_OF_DOUBT**2)
    return fitted_sd * np.sqrt(1 + trust * (excess - 1))


def _local_mean(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Of values at the cells of a mask, within each slice."""
    field = np.zeros(cells.shape)
    field[cells] = values
    total = ndimage.gaussian_filter(field, _BLUR, axes=(1, 2))
    weight = ndimage.gaussian_filter(cells.astype(float), _BLUR, axes=(1, 2))
    return total[cells] / weight[cells]
