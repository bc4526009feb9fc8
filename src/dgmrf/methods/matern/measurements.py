"""Observed values at places, as the Matérn methods work on them, and the model that is fitted to them."""

from dataclasses import dataclass, replace

import numpy as np

from dgmrf.core.data import Points, feature_table
from dgmrf.methods.matern.field import Matern


@dataclass(frozen=True)
class Measurements:
    """Every array has a row for each point."""

    places: np.ndarray  # (points, 2)
    values: np.ndarray
    features: np.ndarray  # (points, covariates)
    noise_variance: np.ndarray

    @classmethod
    def of(cls, points: Points) -> "Measurements":
        """Take the points that have a value, and one of every covariate."""
        values = points.values.ravel()
        features = feature_table(points)
        sd = np.broadcast_to(0.0, values.shape) if points.noise is None else points.noise.sd(points.shape)
        measurements = cls(points.places, values, features, sd.ravel() ** 2)
        usable = points.observed.ravel() & np.isfinite(features).all(axis=1)
        return measurements if usable.all() else measurements.at(usable)

    def __len__(self) -> int:
        return len(self.values)

    def at(self, which: np.ndarray | slice) -> "Measurements":
        """Return some of the points."""
        return Measurements(
            self.places[which], self.values[which], self.features[which], self.noise_variance[which]
        )

    def with_more_noise(self, variance: float) -> "Measurements":
        """Return the same points, each with that much more noise."""
        return replace(self, noise_variance=self.noise_variance + variance)

    def merged(self, side: float) -> "Measurements":
        """Return the points in each square of that side as one, weighted by their precision."""
        column, row = ((self.places - self.places.min(axis=0)) / side).astype(np.int64).T
        _, square = np.unique(column << 31 | row, return_inverse=True)
        precision = 1 / self.noise_variance
        total = np.bincount(square, precision)

        def means(table: np.ndarray) -> np.ndarray:
            columns = [np.bincount(square, precision * each) / total for each in table.T]
            return np.reshape(columns, (len(columns), len(total))).T

        values = means(self.values[:, None]).ravel()
        return Measurements(means(self.places), values, means(self.features), 1 / total)


@dataclass(frozen=True)
class LinearTrend:
    """A constant and a slope for each covariate, and the uncertainty of those."""

    constant: float
    slopes: np.ndarray
    covariance: np.ndarray  # the constant comes first

    def at(self, features: np.ndarray) -> np.ndarray:
        """Return its value for each row of `features`."""
        return self.constant + features @ self.slopes


@dataclass(frozen=True)
class FieldModel:
    """value = trend + field + nugget + stated noise"""

    field: Matern
    trend: LinearTrend
    neighbours: int  # the near points that local kriging uses

    def residuals(self, measurements: Measurements) -> Measurements:
        """Return the measurements less the trend, with the nugget in their noise."""
        values = measurements.values - self.trend.at(measurements.features)
        return replace(measurements, values=values).with_more_noise(self.field.nugget)
