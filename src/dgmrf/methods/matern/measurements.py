"""Observed values at places, as the Matérn methods work on them, and the model that is fitted to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dgmrf.core.data import Points, feature_table
from dgmrf.methods.matern.field import Matern

_MOST_POINTS = 500_000  # to learn from; the nearest neighbours of more would take longer than the fit


@dataclass(frozen=True)
class Measurements:
    """Every array has a row for each point."""

    places: np.ndarray  # as `Points` has them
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

    @classmethod
    def join(cls, parts: Sequence["Measurements"]) -> "Measurements":
        """Put several sets one after another."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            places=np.concatenate([part.places for part in parts]),
            values=np.concatenate([part.values for part in parts]),
            features=np.concatenate([part.features for part in parts]),
            noise_variance=np.concatenate([part.noise_variance for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.values)

    def at(self, which: np.ndarray | slice) -> "Measurements":
        """Return some of the points."""
        return Measurements(
            self.places[which], self.values[which], self.features[which], self.noise_variance[which]
        )

    def shuffled(self, seed: int) -> "Measurements":
        """Return the points in a random order. Of very many, it is a sample."""
        count = len(self)
        return self.at(np.random.default_rng(seed).choice(count, min(count, _MOST_POINTS), replace=False))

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

    def variance(self, constant: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Return the variance of what its error adds to sums with these weights on the coefficients."""
        lever = np.column_stack([constant, features])
        return np.einsum("sf,sf->s", lever @ self.covariance, lever)

    def error(self, white: np.ndarray) -> "LinearTrend":
        """Return a draw of its error, given a standard normal number for each coefficient."""
        sds = np.sqrt(self.covariance.diagonal())  # the features may be in any units
        units = np.where(sds > 0, sds, 1)
        variances, directions = np.linalg.eigh(self.covariance / np.outer(units, units))
        root = directions * np.sqrt(variances.clip(min=0)) @ directions.T
        constant, *slopes = sds * (root @ white)
        return replace(self, constant=float(constant), slopes=np.array(slopes))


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


def extent_of(places: np.ndarray) -> float:
    """Return the diagonal of the box around some places."""
    return float(np.hypot.reduce(np.ptp(places, axis=0)))
