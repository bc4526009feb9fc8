"""Each date's trend and size. They are drawn from one population, which a date with few points leans on."""

from collections.abc import Sequence

import numpy as np

from dgmrf.methods.matern.direct import Snapshot
from dgmrf.methods.matern.field import Matern
from dgmrf.methods.matern.likelihood import POINTS_OF_DOUBT_A_DATE, VecchiaLikelihood
from dgmrf.methods.matern.measurements import Measurements

# These were set by judgement.
_ROUNDS = 20  # of EM for the population
_DATES_OF_DOUBT = 2  # a population as wide as one date's own doubt counts as so many dates
_LEAST_SIZE = 1e-3  # keeps the sd above zero if every date is level


def snapshots_of(
    dates: Sequence[Measurements], days: np.ndarray, field: Matern, neighbours: int
) -> list[Snapshot]:
    """Estimate the trends and the sizes under a field. Each date's points are in a random order."""
    likelihood = VecchiaLikelihood(dates, neighbours, field)
    regressions = likelihood.regressions(field)
    alone = likelihood.solve(regressions, field)

    freedom = np.maximum(regressions.counts - regressions.moment.shape[1], 0)
    usual = (alone.misfit.sum() + 1) / (freedom.sum() + 1)
    variances = (alone.misfit + POINTS_OF_DOUBT_A_DATE * usual) / (freedom + POINTS_OF_DOUBT_A_DATE)
    variances = np.maximum(variances, _LEAST_SIZE**2)
    gram = regressions.gram / variances[:, None, None]
    moment = regressions.moment / variances[:, None]

    coefficients, covariance = alone.coefficients, alone.covariance
    wide = usual * covariance[regressions.counts.argmax()]
    for _ in range(_ROUNDS):
        centre = coefficients.mean(axis=0)
        departures = coefficients - centre
        scatter = departures.T @ departures + covariance.sum(axis=0) + _DATES_OF_DOUBT * wide
        precision = np.linalg.inv(scatter / (len(dates) + _DATES_OF_DOUBT))
        covariance = np.linalg.inv(gram + precision)
        coefficients = np.einsum("dij,dj->di", covariance, moment + precision @ centre)

    return [
        Snapshot(date, likelihood.in_own_units(coefficients[k], covariance[k]), variances[k] ** 0.5, days[k])
        for k, date in enumerate(dates)
    ]
