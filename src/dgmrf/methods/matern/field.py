"""The Matérn field: its covariance between points, and its spectrum on a grid."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, sparse, special

from dgmrf.core.prediction import Json
from dgmrf.kernels.neighbours import LOG_RANGE, TABLE_SIZE, as_table, covariances, krige, tabulated_distances
from dgmrf.methods.contract import are_finite, are_not_negative, are_positive, are_whole, require
from dgmrf.methods.matern.neighbours import earlier_neighbours

# Along each axis, the offset between two random places in a unit square has a triangular law. These are the
# middles of its six equally likely parts. The factor brings their variance close to the law's own, 1/6.
_AXIS_OFFSETS = np.array([-0.59, -0.29, -0.09, 0.09, 0.29, 0.59]) * 1.06
_OFFSETS_IN_A_SQUARE = np.array(list(product(_AXIS_OFFSETS, repeat=2)))

# These stand in for zero where a formula would divide by it or take its log.
_TINY_LENGTH = 1e-12
_TINY_SQUARED_LENGTH = 1e-30
# A missing neighbour is given this noise variance, so that its weight is zero.
_ENDLESS_NOISE = 1e30

# The constants from here on were set by judgement.
# The shares of the variance that are added to the noise. The first keeps a solve on a lattice short. The
# second only keeps a covariance positive definite under the errors of its table, which is then finer.
LEAST_NOISE = 1e-4
LEAST_NOISE_IF_EXACT = 1e-10
_TABLE_REFINEMENT_IF_EXACT = 4
# Limits on a saved field, well beyond any that is fitted.
_MOST_SMOOTHNESS = 10
_MOST_ANISOTROPY = 5
# The whitener only preconditions a solve. For many points it takes fewer neighbours, to save time and memory.
_WHITENER_NEIGHBOURS = 16
_WHITENER_NEIGHBOURS_OF_MANY = 6
_MANY_POINTS = 200_000
# The covariance on a grid gets no added noise, so its table is this many times finer than kriging's.
_GRID_TABLE_REFINEMENT = 32
# This share of the variance is added to the spectrum, to keep a smooth field's above the FFT's rounding.
_LEAST_SPECTRUM_SHARE = 1e-9


class KrigingWeights(NamedTuple):
    """How to predict the field at some sites from their neighbours."""

    weights: np.ndarray  # (sites, neighbours)
    variance: np.ndarray  # (sites,): the variance of the field that the neighbours leave unexplained


@dataclass(frozen=True)
class Dimension:
    """A covariate that counts as one more coordinate, so that points which differ in it are less alike."""

    feature: int  # its number among the covariates
    length: float  # the range along it
    origin: float = 0.0
    bend: float = 0.0  # so far from the origin it turns logarithmic; with zero, it stays straight


def bent(distance: np.ndarray, bend: float) -> np.ndarray:
    """Return a covariate's distance from its origin, as a `Dimension` measures it."""
    return bend * np.arcsinh(distance / bend) if bend else distance


@dataclass(frozen=True)
class Matern:
    """A stationary Gaussian field. Saved models hold its fields by name.

    With ν the smoothness, r a distance in ranges and s = √(8ν) r, its covariance is

        variance · 2^(1 − ν) / Γ(ν) · s^ν · K_ν(s).

    Attributes:
        variance: The variance of the field at a point.
        range: The distance at which the correlation is about 0.14.
        smoothness: ν. At 1/2 the covariance is exponential, and a larger ν gives a smoother field.
        nugget: The variance of the white noise on each observation. No method here adds it.
        stretch: With `shear`, the anisotropy. The matrix exponential of [[stretch, shear], [shear, −stretch]]
            maps (x, y) to a plane where the field is the same in all directions.
        shear: See `stretch`.
        support: The side of the square that each observation is the mean of, or zero for points.
        aspect: The units of x in one unit of y.
        dimensions: Those besides the places' own.
        least_noise: The share of the variance that kriging adds to the noise.
    """

    variance: float
    range: float
    smoothness: float
    nugget: float
    stretch: float = 0.0
    shear: float = 0.0
    support: float = 0.0
    aspect: float = 1.0
    dimensions: tuple[Dimension, ...] = ()
    least_noise: float = LEAST_NOISE

    @classmethod
    def from_json(cls, content: Json) -> Self:
        """Rebuild a field from its saved form."""
        dimensions = tuple(Dimension(**each) for each in content.get("dimensions", ()))
        return replace(cls(**content), dimensions=dimensions)

    def check(self) -> None:
        """Raise ValueError if a value is out of range."""
        require(are_positive(self.variance, self.range, self.smoothness, self.aspect, self.least_noise))
        require(are_not_negative(self.nugget, self.support))
        require(self.smoothness < _MOST_SMOOTHNESS, np.hypot(self.stretch, self.shear) < _MOST_ANISOTROPY)
        for dimension in self.dimensions:
            require(are_finite(*astuple(dimension)), are_whole(dimension.feature))
            require(are_not_negative(dimension.feature, dimension.bend), dimension.length > 0)

    @property
    def suits_a_lattice(self) -> bool:
        """Whether it is a field of x and y alone, in one unit, with enough noise for an iterative solve."""
        return not self.dimensions and self.aspect == 1 and self.least_noise >= LEAST_NOISE

    @cached_property
    def metric(self) -> np.ndarray:
        """The 2×2 matrix that takes (x, y) to a plane where the range is one in all directions."""
        anisotropy = np.hypot(self.stretch, self.shear) + _TINY_LENGTH
        reflection = np.array([[self.stretch, self.shear], [self.shear, -self.stretch]]) / anisotropy
        # exp(a R) = cosh(a) I + sinh(a) R, since R² = I.
        in_one_unit = np.diag([1, self.aspect])
        return in_one_unit @ (np.cosh(anisotropy) * np.eye(2) + np.sinh(anisotropy) * reflection) / self.range

    def coordinates(self, places: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Return positions, (points, dimensions), in a space where the range is one in all directions.

        Places with three coordinates lie on the globe, where no direction is special.
        """
        own = places @ self.metric if places.shape[1] == len(self.metric) else places / self.range
        further = [
            bent(features[:, each.feature] - each.origin, each.bend) / each.length for each in self.dimensions
        ]
        return np.column_stack([own, *further]) if further else own

    def covariance(self, distance: np.ndarray) -> np.ndarray:
        """Return the field's covariance between points that lie so far apart in the plane of `metric`."""
        return self.variance * _correlation(distance, self.smoothness)

    def covariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the covariance of each of the `first` coordinates with each of the `second`."""
        return covariances(first, second, self._covariance_table)

    def kriging_weights(
        self, sites: np.ndarray, places: np.ndarray, noise: np.ndarray, neighbours: np.ndarray
    ) -> KrigingWeights:
        """Return the weights that predict the field at each site from its neighbours, and what is left.

        `sites` and the `places` of the observations come from `coordinates`. `noise` holds their variances.
        `neighbours` is (sites, count), and holds indices into them, or −1 for none.
        """
        offsets = places[neighbours] - sites[:, None]
        variance = self._covariance_table[0, 0]
        neighbour_noise = noise[neighbours] + self.least_noise * variance
        neighbour_noise = np.where(neighbours < 0, _ENDLESS_NOISE, neighbour_noise)
        return KrigingWeights(*krige(offsets, neighbour_noise, self._covariance_table))

    def whitener(self, places: np.ndarray, noise: np.ndarray) -> sparse.csr_array:
        """Return a sparse matrix that turns noisy observations at `places` into nearly white noise.

        This is Vecchia's approximation. The points are put in a random order, always the same. Each row takes
        one point less its prediction from the nearest points before it, over the sd of that difference.
        """
        count = len(places)
        neighbour_count = _WHITENER_NEIGHBOURS if count < _MANY_POINTS else _WHITENER_NEIGHBOURS_OF_MANY
        order = np.random.default_rng(0).permutation(count)
        places = places[order] @ self.metric
        noise = noise[order]

        row_length = 1 + neighbour_count
        columns = np.empty((count, row_length), np.int32)
        entries = np.empty((count, row_length))
        for points, neighbours in earlier_neighbours(places, neighbour_count):
            kriging = self.kriging_weights(places[points], places, noise, neighbours)
            sd = np.sqrt(kriging.variance + noise[points])
            # A missing neighbour indexes the last point, which does no harm, as its weight is zero.
            columns[points] = order[np.column_stack([points, neighbours])]
            entries[points] = np.column_stack([np.ones(len(points)), -kriging.weights]) / sd[:, None]
        row_starts = np.arange(0, entries.size + 1, row_length, dtype=np.int32)
        return sparse.csr_array((entries.ravel(), columns.ravel(), row_starts), (count, count))

    def torus_covariance(self, shape: tuple[int, ...], step: float) -> np.ndarray:
        """Return the covariance of a torus's first cell with every cell, taken the shorter way round.

        The torus has `shape`, (rows, columns), and its cells lie `step` apart. Rows run along y.
        """
        rows, columns = shape
        dy = step * fft.fftfreq(rows, 1 / rows)[:, None]
        dx = step * fft.fftfreq(columns, 1 / columns)
        squared_distance = _squared_norm(self.metric.T, dx, dy)
        log_distance = np.log(squared_distance + _TINY_SQUARED_LENGTH) / 2
        # The Bessel function is slow, so it is interpolated from a table.
        table_logs = np.linspace(*LOG_RANGE, _GRID_TABLE_REFINEMENT * TABLE_SIZE)
        return np.interp(log_distance, table_logs, self.covariance(np.exp(table_logs)))

    def spectrum(self, shape: tuple[int, ...], step: float) -> np.ndarray:
        """Return the eigenvalues of the field's covariance on a torus, in the order of the FFT.

        The torus is as in `torus_covariance`. With M = (metric · step)⁻¹, the spectral density at k cycles a
        cell is

            variance · π/2 · det M · (1 + |2π M k|² / 8ν)^−(ν + 1).

        On a grid, frequencies that differ by whole cycles look alike, so their densities add up. The nearest
        3×3 of these aliases are summed one by one, and all the further ones are taken as white noise.
        """
        nu = self.smoothness
        to_cells = np.linalg.inv(self.metric * step)  # M
        cells_per_squared_range = np.linalg.det(to_cells)
        frequency_scale = 2 * np.pi * to_cells / np.sqrt(8 * nu)

        rows, columns = shape
        ky = fft.fftfreq(rows)[:, None].astype(np.float32)
        kx = fft.fftfreq(columns).astype(np.float32)
        aliases = list(product((-1, 0, 1), repeat=2))
        near_aliases = np.zeros(shape)
        for cycles_y, cycles_x in aliases:
            falloff = _squared_norm(frequency_scale, kx + cycles_x, ky + cycles_y, plus=1)
            near_aliases += falloff ** -(nu + 1)
        peak_density = self.variance * np.pi / 2 * cells_per_squared_range

        # The integral of the density outside the ellipse that has the same area as the near aliases.
        on_ellipse = np.pi * len(aliases) * cells_per_squared_range / (2 * nu)  # |2π M k|² / 8ν
        far_aliases = self.variance * (1 + on_ellipse) ** -nu
        return peak_density * near_aliases + far_aliases + _LEAST_SPECTRUM_SHARE * self.variance

    @cached_property
    def _covariance_table(self) -> np.ndarray:
        """The covariance of two observations, without noise, as the kernels look it up."""
        size = TABLE_SIZE if self.least_noise >= LEAST_NOISE else _TABLE_REFINEMENT_IF_EXACT * TABLE_SIZE
        of_points = self.variance * _tabulated_correlation(self.smoothness, size)
        if not self.support:
            return as_table(of_points)
        distance = tabulated_distances(size)
        # Two squares have the mean covariance of all pairs of points in them.
        across, along = _OFFSETS_IN_A_SQUARE.T * self.support / self.range
        pair_distances = np.hypot(distance[:, None] + along, across)
        return as_table(np.interp(np.log(pair_distances), np.log(distance), of_points).mean(1))


def _correlation(distance: np.ndarray, nu: float) -> np.ndarray:
    s = np.sqrt(8 * nu) * np.maximum(distance, _TINY_LENGTH)
    return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)


@lru_cache(maxsize=8)  # a search changes the other parameters far more often
def _tabulated_correlation(nu: float, size: int) -> np.ndarray:
    return _correlation(tabulated_distances(size), nu)


def _squared_norm(matrix: np.ndarray, x: np.ndarray, y: np.ndarray, plus: float = 0.0) -> np.ndarray:
    """Return plus + |matrix · (x, y)|², where x and y broadcast together and set the precision."""
    (a, b), (c, d) = matrix.tolist()
    return plus + (a * x + b * y) ** 2 + (c * x + d * y) ** 2
