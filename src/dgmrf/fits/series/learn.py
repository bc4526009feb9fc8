"""From the cloudy dates of a series to their prior and their calibration."""

from functools import partial

import numpy as np

from dgmrf.core.thinning import evenly
from dgmrf.fits.series.em import Em
from dgmrf.fits.stacked.hold_outs import as_deep
from dgmrf.inference.posterior import Noise
from dgmrf.model.parameters import DateModel
from dgmrf.model.predictive_sd import calibrate, tails_of
from dgmrf.model.series.cloudy import USUAL, Cloudy
from dgmrf.model.warp import quantile
from dgmrf.observations.gaps import borrowed_clouds, leaders
from dgmrf.scores import reliability

_SCORED = 40_000
_OVERFIT = 0.05


def learn(
    y: np.ndarray,
    observed: np.ndarray,
    gaps: np.ndarray,
    times: np.ndarray,
    kinds: np.ndarray,
    model: DateModel,
    rng: np.random.Generator,
    noise: Noise,
) -> tuple[Em, Cloudy, DateModel]:
    """A covariance of the dates could remember held-out cells, so only the last rounds see them.

    A `model` with an expected error is calibrated already.
    """
    firsts, follows = np.unique(leaders(observed, gaps, times), return_inverse=True)
    hidden = borrowed_clouds(observed[firsts], gaps[firsts], rng)[follows] & observed
    left, blind = observed & ~hidden, (2 * model.rounds + 1) // 3
    em = Em(y, left, times, kinds)
    for index in range(blind):
        em.step(left, noise, index)
    if model.expected_mae is None and hidden.any():
        model = _calibrated(
            Cloudy(em.prior, y, left, em.field), hidden, Cloudy(em.prior, y, observed, y), gaps, model
        )
    for index in range(blind, model.rounds):
        em.step(observed, noise, index)
    return em, Cloudy(em.prior, y, observed, em.field), model


def _calibrated(
    trial: Cloudy, hidden: np.ndarray, real: Cloudy, gaps: np.ndarray, model: DateModel
) -> DateModel:
    depth = trial.distance[hidden]
    alike = evenly(as_deep(depth, real.distance[gaps]), _SCORED)
    errors, terms = (trial.solve.x - trial.y)[hidden][alike], trial.terms(hidden).at(alike)
    calibration = calibrate(terms, errors, int(trial.observed.sum()), 0, USUAL)
    sd = terms.sd(calibration)
    # The last rounds fit the prior to these very cells, so that it expects less error than there is.
    calibration[0] += _OVERFIT
    tails, mae = tails_of(errors / sd), float(np.abs(errors).mean())
    checks = reliability(errors, partial(quantile, 0 * sd, sd, warp=None, tails=tails), depth[alike])
    return DateModel(model.rounds, calibration.tolist(), 0.0, mae, mae / float(sd.mean()), tails, checks)
