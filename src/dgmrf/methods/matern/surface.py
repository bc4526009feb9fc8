"""The field behind scattered points, at any site.

The mean and the draws are those of the exact posterior on a lattice. The sd is that of local kriging under
the same prior. Beyond the points' box, the mean fades into that of local kriging too.
"""

from functools import partial

import numpy as np

from dgmrf.core.data import Sites
from dgmrf.core.observations import WeightedSums
from dgmrf.core.prediction import Draws, Estimate, Terms
from dgmrf.core.stationary import Stationary
from dgmrf.inference.dual import DualPosterior
from dgmrf.kernels.noise import white_noise
from dgmrf.methods.matern.field import Matern
from dgmrf.methods.matern.lattice import Lattice
from dgmrf.methods.matern.local_kriging import LocalKriging
from dgmrf.methods.matern.measurements import FieldModel, Measurements

# Where no source is given, a tuned number here was set by judgement.

# About the largest error of any wave, in its prior sds.
MEAN_TOLERANCE = 0.05
DRAW_TOLERANCE = 0.5

# With many points, the field near the edges is pinned, so the lattice needs little margin, and the points
# of a whole lattice cell are merged. With few, it is padded to twice the box, so that no lag wraps around.
_MANY_POINTS = 20_000
_FADE_SHARE = 0.1  # of the box, and two steps more: the width over which the mean fades
_FADES_IN_A_WIDE_MARGIN = 6
_MOST_NODES = 6_000_000  # for memory's sake
_DISTANCE_TO_NODES = 0.3  # in steps: about how far a point lies from what its four nodes can tell
_LEAST_NOISE = 1e-4  # of the field's variance, for the solver's sake
_MEASUREMENT_NOISE = 3  # keys the random numbers


class Surface:
    """The posterior of what a model's trend leaves of the measurements, on a lattice of about that `step`."""

    def __init__(self, model: FieldModel, measurements: Measurements, step: float) -> None:
        self.model = model
        field = model.field
        residuals = model.residuals(measurements)
        self.noise_variance = float(np.median(residuals.noise_variance))
        are_many = len(residuals) > _MANY_POINTS

        self._low = residuals.places.min(axis=0)
        self._high = residuals.places.max(axis=0)
        self._fade = _FADE_SHARE * (self._high - self._low) + 2 * step
        margin = self._fade if are_many else _FADES_IN_A_WIDE_MARGIN * self._fade
        area = np.prod(self._high - self._low + 2 * margin)
        step = max(step, np.sqrt(area / _MOST_NODES))
        self.lattice = Lattice.around(self._low, self._high, step, margin)

        merged = residuals.with_more_noise(_unresolved_variance(field, step)).merged(
            step if are_many else step / 2
        )
        self.local = LocalKriging(model, merged if are_many else residuals)
        del residuals  # it may be large, and the solve needs the room
        self.posterior = _posterior(field, merged, self.lattice, with_true_lags=not are_many)
        self.solve = self.posterior.mean(MEAN_TOLERANCE).require()

    def estimate(self, sites: Sites, seed: int) -> Estimate:
        """Estimate a new measurement at each site, as one row.

        One that lacks a coordinate or a feature is NaN.
        """
        is_known = sites.are_complete
        if not is_known.all():
            sites = sites.at(is_known)
        kriged = self.local.at(sites)
        sd = np.sqrt(kriged.variance + self.noise_variance)
        cells = is_known.reshape(1, 1, -1)

        def as_row(values: np.ndarray) -> np.ndarray:
            row = np.full(cells.shape, np.nan)
            row[cells] = values
            return row

        draw = partial(self._draw, sites.places, sd, seed)
        return Estimate(
            mean=as_row(self._mean(sites.places, kriged.mean) + self.model.trend.at(sites.features)),
            cells=cells,
            terms=Terms.of(np.log(sd * np.sqrt(kriged.roughness))),
            noise=self.noise_variance**0.5,
            draws=Draws(lambda index: as_row(draw(index)), sd),
        )

    def _mean(self, places: np.ndarray, local_mean: np.ndarray) -> np.ndarray:
        inside = self.lattice.holds(places)
        mean = np.zeros(len(places))
        mean[inside] = self.lattice.read(self.solve.x, places[inside])
        beyond_the_box = np.maximum(self._low - places, places - self._high) / self._fade
        local_share = beyond_the_box.max(axis=1).clip(0, 1)
        return mean + local_share * (local_mean - mean)

    def _draw(self, places: np.ndarray, sd: np.ndarray, seed: int, index: int) -> np.ndarray:
        """Off the lattice, the sites are drawn each on its own."""
        inside = self.lattice.holds(places)
        white = white_noise((len(places),), (seed, index, _MEASUREMENT_NOISE))
        field = self.posterior.draw((seed, index), DRAW_TOLERANCE).require().x
        errors = sd * white
        errors[inside] = self.lattice.read(field, places[inside]) + self.noise_variance**0.5 * white[inside]
        return errors


def _unresolved_variance(field: Matern, step: float) -> float:
    """What the nodes of a lattice cell cannot tell of a point inside it. It counts as noise."""
    nearby_covariance = field.covariance(np.array(_DISTANCE_TO_NODES * step / field.range))
    return float(field.variance - nearby_covariance + _LEAST_NOISE * field.variance)


def _posterior(field: Matern, points: Measurements, lattice: Lattice, with_true_lags: bool) -> DualPosterior:
    operator = lattice.bilinear(points.places)
    observations = WeightedSums(points.values, operator, np.sqrt(points.noise_variance), (1, *lattice.shape))
    lagged = field.torus_covariance(lattice.shape, lattice.step) if with_true_lags else None
    prior = Stationary(field.spectrum(lattice.shape, lattice.step), lagged)
    return DualPosterior(prior, observations, field.whitener(points.places, points.noise_variance))
