"""Kriging from the nearest few points. It gives the sd of a map, with no Monte Carlo noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dgmrf.core.data import Sites
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.matern.measurements import FieldModel, Measurements

# Where no source is given, a tuned number here was set by judgement.

MOST_SQUARED_ERROR = 16  # four sds; one wild point must not make all of its surroundings rough
_SITES_AT_ONCE = 20_000  # for memory's sake
# Among very many points the nearest few screen off all the others, and more would only cost time.
_VERY_MANY_POINTS = 500_000
_NEIGHBOURS_AMONG_VERY_MANY = 8
# A neighbour's vote on the local roughness is this times the root of its kriging weight, and the overall
# roughness has so many votes. Both were set by judgement.
_VOTE = 2
_VOTES_OF_DOUBT = 8
_NO_POINT = -1


@dataclass(frozen=True)
class Kriged:
    """What the nearest points say of some sites."""

    mean: np.ndarray
    variance: np.ndarray  # of the field, the trend's uncertainty included
    roughness: np.ndarray  # the true variance nearby over the expected one


@dataclass(frozen=True)
class LeftOut:
    """Each point when it is kriged from the others."""

    residual: np.ndarray  # its value less that estimate
    variance: np.ndarray  # of that, noise included

    @property
    def squared_errors(self) -> np.ndarray:
        """The squared residuals over their variances, capped."""
        return (self.residual**2 / self.variance).clip(max=MOST_SQUARED_ERROR)


class LocalKriging:
    """Of the `residuals` that a model's trend leaves."""

    def __init__(self, model: FieldModel, residuals: Measurements) -> None:
        self.model = model
        self.residuals = residuals
        self._coordinates = model.field.coordinates(residuals.places, residuals.features)
        self._tree = KDTree(self._coordinates, balanced_tree=False, compact_nodes=False)
        most = model.neighbours if len(residuals) < _VERY_MANY_POINTS else _NEIGHBOURS_AMONG_VERY_MANY
        self._count = min(len(residuals), most + 1)  # one more, since a point that is left out is among them

    @cached_property
    def left_out(self) -> LeftOut:
        """Every point from the others."""
        return self.leaving_out(len(self.residuals))

    def leaving_out(self, count: int) -> LeftOut:
        """Return each of the first so many points from all the others."""
        first = self.residuals.at(slice(count))
        kriged = self._krige(Sites(first.places, first.features), squared_errors=None, leave_out=True)
        return LeftOut(first.values - kriged.mean, kriged.variance + first.noise_variance)

    def left_out_sd(self) -> np.ndarray:
        """Return the sd that each point would have been given, by the roughness of the others."""
        own_sites = Sites(self.residuals.places, self.residuals.features)
        kriged = self._krige(own_sites, self.left_out.squared_errors, leave_out=True)
        return np.sqrt(self.left_out.variance * kriged.roughness)

    def at(self, sites: Sites) -> Kriged:
        """Krige further places."""
        return self._krige(sites, self.left_out.squared_errors, leave_out=False)

    def _krige(self, sites: Sites, squared_errors: np.ndarray | None, leave_out: bool) -> Kriged:
        count = len(sites.places)
        kriged = Kriged(np.empty(count), np.empty(count), np.ones(count))
        points = self.residuals
        field = self.model.field

        def krige_batch(start: int) -> None:
            batch = slice(start, min(start + _SITES_AT_ONCE, count))
            coordinates = field.coordinates(sites.places[batch], sites.features[batch])
            _, nearest = self._tree.query(coordinates, range(1, self._count + 1))
            if leave_out:  # not simply the first: others may share its place
                nearest[nearest == np.arange(batch.start, batch.stop)[:, None]] = _NO_POINT
            weights, variance = field.kriging_weights(
                coordinates, self._coordinates, points.noise_variance, nearest
            )
            kriged.mean[batch] = (weights * points.values[nearest]).sum(axis=1)
            kriged.variance[batch] = variance + self._variance_of_trend(
                sites.features[batch], weights, nearest
            )
            if squared_errors is not None:
                kriged.roughness[batch] = _roughness(squared_errors, weights, nearest)

        thread_map(krige_batch, range(0, count, _SITES_AT_ONCE))
        return kriged

    def _variance_of_trend(
        self, features: np.ndarray, weights: np.ndarray, nearest: np.ndarray
    ) -> np.ndarray:
        """An error in the trend matters as far as the site's features differ from its neighbours'."""
        kriged_features = np.einsum("sn,snf->sf", weights, self.residuals.features[nearest])
        return self.model.trend.variance(1 - weights.sum(axis=1), features - kriged_features)


def _roughness(squared_errors: np.ndarray, weights: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """The mean squared error of a site's neighbours.

    Far from the data their weights vanish, and it is one.
    """
    votes = np.where(nearest == _NO_POINT, 0, _VOTE * np.sqrt(np.abs(weights)))
    total = (votes * squared_errors[nearest]).sum(axis=1)
    return (total + _VOTES_OF_DOUBT) / (votes.sum(axis=1) + _VOTES_OF_DOUBT)
