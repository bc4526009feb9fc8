"""Vecchia's likelihood of a Matérn field: each point given its nearest among those before it.

The trend is integrated out. Of many points, only some in each doubling of their number are scored. So every
scale has the same say, and the cost hardly grows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from dgmrf.methods.matern.field import Matern
from dgmrf.methods.matern.measurements import LinearTrend, Measurements
from dgmrf.methods.matern.neighbours import earlier_neighbours

_SCORED_A_DOUBLING = 256
_TREND_PRIOR_SD = 5  # of each standardised coefficient, in sds of the data
_NUGGET_OF_AREAS = 1e-4  # of the variance: an area's mean has none, but the solves need a little
_LOSS_SCALE = 10  # over the number of points; L-BFGS-B's first step is then about right
_OPTIMISER = {"ftol": 3e-6, "maxiter": 40, "eps": 1e-5}  # set by judgement, for speed


class _Unknown(NamedTuple):
    """A hundred points cannot tell all six unknowns, so each has a normal prior, and hard limits."""

    usual: float
    doubt: float
    low: float
    high: float


# Variances are relative to the data's, and the range to their extent. The priors are weak, and were set by
# judgement: a range of a third of the extent, a field a little smoother than exponential, a small nugget.
_UNKNOWNS = {
    "log_variance": _Unknown(usual=0, doubt=3, low=-9, high=6),
    "log_range": _Unknown(usual=-1.2, doubt=2, low=-9, high=1.2),
    "log_smoothness": _Unknown(usual=-0.4, doubt=0.5, low=-1.9, high=0.9),
    "log_nugget": _Unknown(usual=-3, doubt=3, low=-11, high=1),
    "stretch": _Unknown(usual=0, doubt=0.25, low=-1, high=1),
    "shear": _Unknown(usual=0, doubt=0.25, low=-1, high=1),
}
_USUAL = np.array([unknown.usual for unknown in _UNKNOWNS.values()])
_DOUBT = np.array([unknown.doubt for unknown in _UNKNOWNS.values()])


@dataclass(frozen=True)
class Evidence:
    """What the measurements say, under one field."""

    loss: float  # the negative log likelihood, up to a constant
    trend: LinearTrend
    energy: float  # the mean squared innovation, which is about one if the field's variance is right


class VecchiaLikelihood:
    """Of measurements that are in a random order."""

    def __init__(self, measurements: Measurements, neighbours: int) -> None:
        self.measurements = measurements
        self.variance = float(measurements.values.var())
        self.extent = extent_of(measurements.places)
        batches = list(earlier_neighbours(measurements.places, neighbours, _SCORED_A_DOUBLING))
        self.scored = np.concatenate([rows for rows, _ in batches])
        self._neighbours = np.concatenate([nearest for _, nearest in batches])

        self._feature_centres = measurements.features.mean(axis=0)
        self._feature_spreads = measurements.features.std(axis=0) + np.finfo(float).tiny
        self._centre = float(measurements.values.mean())
        standardised = (measurements.features - self._feature_centres) / self._feature_spreads
        # The columns of the trend, and then the values: all of them are whitened alike.
        table = np.column_stack(
            [np.ones(len(measurements)), standardised, measurements.values - self._centre]
        )
        self._scored_rows = table[self.scored]
        self._neighbour_rows = table[self._neighbours]

    def likeliest_field(self, support: float = 0.0) -> Matern:
        """Return the best field. With a `support`, the values are means over squares of that side."""

        def loss(unknowns: np.ndarray) -> float:
            prior = np.square((unknowns - _USUAL) / _DOUBT).sum() / 2
            total = self.evidence(self._field(unknowns, support)).loss + prior
            return float(total / len(self.scored) * _LOSS_SCALE)

        limits = [(unknown.low, unknown.high) for unknown in _UNKNOWNS.values()]
        best = optimize.minimize(loss, _USUAL, method="L-BFGS-B", bounds=limits, options=_OPTIMISER)
        return self._field(best.x, support)

    def evidence(self, field: Matern) -> Evidence:
        """Whiten the table under the field, and regress the values on the trend's columns."""
        places = self.measurements.places
        noise = self.measurements.noise_variance + field.nugget
        weights, variance_left = field.kriging_weights(places[self.scored], places, noise, self._neighbours)
        sd = np.sqrt(variance_left + noise[self.scored])
        white = (self._scored_rows - np.einsum("sn,snf->sf", weights, self._neighbour_rows)) / sd[:, None]
        design = white[:, :-1]
        values = white[:, -1]

        ridge = np.eye(design.shape[1]) / (_TREND_PRIOR_SD**2 * (self.variance or field.variance))
        covariance = np.linalg.inv(design.T @ design + ridge)
        coefficients = covariance @ (design.T @ values)
        misfit = values @ values - coefficients @ (design.T @ values)
        _, log_det = np.linalg.slogdet(covariance)
        loss = np.log(sd).sum() + (misfit - log_det) / 2
        return Evidence(
            float(loss), self._in_own_units(coefficients, covariance), float(misfit / len(values))
        )

    def _field(self, unknowns: np.ndarray, support: float) -> Matern:
        value = dict(zip(_UNKNOWNS, unknowns.tolist(), strict=True))
        variance = self.variance * float(np.exp(value["log_variance"]))
        length = self.extent * float(np.exp(value["log_range"]))
        smoothness = float(np.exp(value["log_smoothness"]))
        if support:  # the covariance of area means is worked out for an isotropic field only
            return Matern(variance, length, smoothness, _NUGGET_OF_AREAS * variance, support=support)
        nugget = self.variance * float(np.exp(value["log_nugget"]))
        return Matern(variance, length, smoothness, nugget, value["stretch"], value["shear"])

    def _in_own_units(self, coefficients: np.ndarray, covariance: np.ndarray) -> LinearTrend:
        """From the standardised features to those that were given."""
        change = np.diag(np.concatenate([[1], 1 / self._feature_spreads]))
        change[0, 1:] = -self._feature_centres / self._feature_spreads
        constant, *slopes = change @ coefficients
        return LinearTrend(self._centre + float(constant), np.array(slopes), change @ covariance @ change.T)


def extent_of(places: np.ndarray) -> float:
    """Return the diagonal of the box around some places."""
    return float(np.hypot(*np.ptp(places, axis=0)))
