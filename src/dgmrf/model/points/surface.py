"""The field behind scattered points, at any site.

The mean and the draws are those of the posterior on a lattice. The variance is that of kriging from the
nearest points under the same prior, which has no Monte Carlo noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dgmrf.core.observations import WeightedSums
from dgmrf.core.stationary import Stationary
from dgmrf.inference.cg import Solve
from dgmrf.inference.dual import DualPosterior
from dgmrf.kernels.noise import white_noise
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.matern.field import Matern
from dgmrf.model.warp import Warp
from dgmrf.observations.points import Lattice, Points

TOLERANCE, DRAW_TOLERANCE = 0.05, 0.5  # about the largest error of any wave, in its prior sds
_SITES_AT_ONCE = 20_000
_MOST_NODES = 6_000_000
_ROUGHNESS_DOUBT = 8  # the overall roughness counts as so many neighbours


@dataclass(frozen=True)
class PointModel:
    """Of the warped values."""

    field: Matern
    warp: Warp | None
    trend: np.ndarray  # a constant, then a coefficient for each feature
    trend_covariance: np.ndarray
    widening: float = 1.0
    tails: float = 0.0

    @property
    def slices(self) -> tuple["PointModel"]:
        return (self,)

    def residuals(self, points: Points) -> Points:
        """Warped and detrended, with the nugget in their noise."""
        latent = warped(points, self.warp)
        values = latent.values - self.trend[0] - points.features @ self.trend[1:]
        return replace(latent, values=values, noise=latent.noise + self.field.nugget)


def warped(points: Points, warp: Warp | None) -> Points:
    if warp is None:
        return points
    return replace(
        points, values=warp.forward(points.values), noise=points.noise * warp.slope(points.values) ** 2
    )


class Nearby:
    """Kriging from the nearest of some `residuals`."""

    def __init__(self, model: PointModel, residuals: Points) -> None:
        self.model, self.points, count = model, residuals, len(residuals.values)
        self.tree = KDTree(residuals.places @ model.field.metric, balanced_tree=False, compact_nodes=False)
        self.count = min(count - 1, 24 if count < 500_000 else 8)

    @cached_property
    def errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each point when it is left out: the error, its variance, and the square of their ratio."""
        points = self.points
        mean, variance, _ = self._at(points.places, points.features, None, leave_out=True)
        error, variance = points.values - mean, variance + points.noise
        return error, variance, error**2 / variance

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each point's error and sd."""
        error, variance, squares = self.errors
        return error, np.sqrt(
            variance * self._at(self.points.places, self.points.features, squares, leave_out=True)[2]
        )

    def predict(self, sites: np.ndarray, features: np.ndarray, noise: float) -> tuple[np.ndarray, ...]:
        """The mean and sd of a new residual with that `noise`; and the sd's factor for local roughness."""
        mean, variance, roughness = self._at(sites, features, self.errors[2])
        gain = self.model.widening * np.sqrt(roughness)
        return mean, gain * np.sqrt(variance + noise), gain

    def _at(
        self, sites: np.ndarray, features: np.ndarray, squares: np.ndarray | None, leave_out: bool = False
    ) -> np.ndarray:
        points, model = self.points, self.model

        def some(start: int) -> np.ndarray:
            part = slice(start, start + _SITES_AT_ONCE)
            near = self.tree.query(sites[part] @ model.field.metric, range(1, self.count + 2))[1]
            if leave_out:  # not simply the first: others may share its place
                near[near == np.arange(start, start + len(near))[:, None]] = -1
            weights, variance = model.field.weights(sites[part], points.places, points.noise, near)
            lever = np.c_[
                1 - weights.sum(1), features[part] - np.einsum("sn,snf->sf", weights, points.features[near])
            ]
            variance += np.einsum("sf,fg,sg->s", lever, model.trend_covariance, lever)
            roughness = np.ones(len(near))
            if squares is not None:  # far from the data, their roughness says little
                say = np.where(near < 0, 0, 2 * np.sqrt(np.abs(weights)))
                roughness = ((say * squares[near].clip(max=16)).sum(1) + _ROUGHNESS_DOUBT) / (
                    say.sum(1) + _ROUGHNESS_DOUBT
                )
            return np.array([(weights * points.values[near]).sum(1), variance, roughness])

        return np.concatenate(
            [np.empty((3, 0)), *thread_map(some, range(0, len(sites), _SITES_AT_ONCE))], axis=1
        )


class Surface:
    """`step` is that of the lattice. Beyond the points' box, the mean fades into the local one."""

    def __init__(self, model: PointModel, points: Points, step: float) -> None:
        self.model, field, residuals = model, model.field, model.residuals(points)
        self.noise = float(np.median(residuals.noise))
        self.low, self.high = low, high = points.places.min(0), points.places.max(0)
        many, self.fade = len(points.values) > 20_000, 0.1 * (high - low) + 2 * step
        margin = self.fade if many else 6 * self.fade
        step = max(step, np.sqrt(np.prod(high - low + 2 * margin) / _MOST_NODES))
        self.lattice = Lattice.around(low, high, step, margin)
        # What the nodes of a cell cannot tell of a point inside it is noise.
        within = field.variance - field.covariance(np.array(0.3 * step / field.range)) + 1e-4 * field.variance
        merged = replace(residuals, noise=residuals.noise + within).merged(step if many else step / 2)
        self.nearby = Nearby(model, merged if many else residuals)
        del residuals
        seen = WeightedSums(
            merged.values,
            self.lattice.bilinear(merged.places),
            np.sqrt(merged.noise),
            (1, *self.lattice.shape),
        )
        shape = self.lattice.shape
        prior = Stationary(field.spectrum(shape, step), None if many else field.lagged(shape, step))
        self.posterior = DualPosterior(prior, seen, field.whitener(merged.places, merged.noise))
        self.solve: Solve = self.posterior.mean(TOLERANCE).require()

    def layers(self, sites: np.ndarray, features: np.ndarray, samples: int = 0, seed: int = 0) -> np.ndarray:
        """The latent mean, sd and samples at the sites; NaN where a feature is."""
        model, inside = self.model, self.lattice.holds(sites)
        layers = np.zeros((2 + samples, len(sites)))
        layers[0, inside] = self.lattice.read(self.solve.x, sites[inside])
        local, layers[1], gain = self.nearby.predict(sites, features, self.noise)
        beyond = (np.maximum(self.low - sites, sites - self.high) / self.fade).max(1).clip(0, 1)
        layers[0] += beyond * (local - layers[0]) + model.trend[0] + features @ model.trend[1:]

        def draw(index: int) -> None:
            white = white_noise((len(sites),), (seed, index, 3))
            own = layers[1] / gain * white
            field = self.posterior.draw((seed, index), DRAW_TOLERANCE).require().x
            own[inside] = self.lattice.read(field, sites[inside])
            layers[2 + index] = layers[0] + gain * (own + inside * np.sqrt(self.noise) * white)

        thread_map(draw, range(samples))
        return layers
