"""The Matérn field: its covariance between nearby points, and its spectrum on a grid."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import fft, sparse, special

from dgmrf.kernels.neighbours import LOG_RANGE, TABLE_SIZE, krige
from dgmrf.methods.matern.neighbours import earlier_neighbours

# Offsets between two places in a unit square, as quantiles of the triangular law along each axis.
_SPREAD = np.array(list(product(np.array([-0.59, -0.29, -0.09, 0.09, 0.29, 0.59]) * 1.06, repeat=2)))


@dataclass(frozen=True)
class Matern:
    variance: float
    range: float  # at which the correlation is about 0.14
    smoothness: float
    nugget: float  # a variance
    stretch: float = 0.0  # the logarithm of the map that makes the field isotropic has these two entries
    shear: float = 0.0
    support: float = 0.0  # the side of the square that each observation is the mean of

    @cached_property
    def metric(self) -> np.ndarray:
        """Takes (x, y) to a plane where the range is one in all directions."""
        size = np.hypot(self.stretch, self.shear) + 1e-12
        turn = np.array([[self.stretch, self.shear], [self.shear, -self.stretch]]) / size
        return (np.cosh(size) * np.eye(2) + np.sinh(size) * turn) / self.range

    def covariance(self, distance: np.ndarray) -> np.ndarray:
        """Of the field at points, by their distance in that plane."""
        nu, scaled = self.smoothness, np.sqrt(8 * self.smoothness) * np.maximum(distance, 1e-12)
        return self.variance * 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)

    @cached_property
    def _table(self) -> np.ndarray:
        distance = np.exp(np.linspace(*LOG_RANGE, TABLE_SIZE))
        table = self.covariance(distance)
        if not self.support:
            return table
        across, along = _SPREAD.T * self.support / self.range
        return np.interp(np.log(np.hypot(distance[:, None] + along, across)), np.log(distance), table).mean(1)

    def weights(
        self, sites: np.ndarray, places: np.ndarray, noise: np.ndarray, neighbours: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Kriging weights for each site's `neighbours` (−1 for none), and the variance that is left."""
        offsets = (places[neighbours] - sites[:, None]) @ self.metric
        # The table is interpolated, which a matrix with no noise would not survive.
        return krige(
            offsets, np.where(neighbours < 0, 1e30, noise[neighbours] + 1e-4 * self._table[0]), self._table
        )

    def whitener(self, places: np.ndarray, noise: np.ndarray) -> sparse.csr_array:
        """Vecchia's: each point less what the nearest before it, in a random order, tell of it."""
        count = len(places)
        order, most = np.random.default_rng(0).permutation(count), 16 if count < 200_000 else 6
        places, noise = places[order], noise[order]
        columns, entries = np.empty((count, most + 1), np.int32), np.empty((count, most + 1))
        for rows, near in earlier_neighbours(places @ self.metric, most):
            weights, left = self.weights(places[rows], places, noise, near)
            columns[rows] = order[np.c_[rows, near]]
            entries[rows] = np.c_[np.ones(len(rows)), -weights] / np.sqrt(left + noise[rows])[:, None]
        starts = np.arange(0, entries.size + 1, most + 1, dtype=np.int32)
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (count, count))

    def lagged(self, shape: tuple[int, ...], step: float) -> np.ndarray:
        """The covariance of the first node of a torus with each other, the shorter way round."""
        down, across = (step * fft.fftfreq(n, 1 / n) for n in shape)
        squared = sum((a * across + b * down[:, None]) ** 2 for a, b in self.metric.T)
        logs = np.linspace(*LOG_RANGE, 32 * TABLE_SIZE)
        return np.interp(np.log(squared + 1e-30) / 2, logs, self.covariance(np.exp(logs)))

    def spectrum(self, shape: tuple[int, ...], step: float) -> np.ndarray:
        """On a torus with cells that far apart. Rows run along y."""
        back, nu = np.linalg.inv(self.metric * step), self.smoothness
        down, across = fft.fftfreq(shape[0])[:, None].astype("f4"), fft.fftfreq(shape[1]).astype("f4")
        (a, b), (c, d) = (2 * np.pi * back / np.sqrt(8 * nu)).tolist()
        total = np.zeros(shape)
        for ky, kx in product((down - 1, down, down + 1), (across - 1, across, across + 1)):  # with aliases
            total += (1 + (a * kx + b * ky) ** 2 + (c * kx + d * ky) ** 2) ** -(nu + 1)
        density = self.variance * np.pi / 2 * np.linalg.det(back)
        beyond = (
            self.variance * (1 + np.pi * 9 * np.linalg.det(back) / (2 * nu)) ** -nu
        )  # of all further ones
        return density * total + beyond + 1e-9 * self.variance
