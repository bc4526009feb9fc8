"""A six-parameter variogram, fitted to all pairs of observed cells. It needs no complete window of cells."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from scipy import optimize

from dgmrf.core.thinning import evenly
from dgmrf.kernels.compiled import compiled

_NEAREST_REACH = 8  # cells; the lags that a filter spans
_PAIRS_A_CELL = 4
_MOST_CELLS = 40_000
_FLOOR = 1e-10  # of the data's variance: an exact plane still gets a proper prior
# Log sill and log nugget are relative to the shortest lags. The guess matters only with a handful of cells.
_GUESS = np.array([0, 1, -1, -2, 0, 0])
_LOWEST, _HIGHEST = np.array([-9, 0.1, -4, -14, -1.2, -2]), np.array([6, 1.95, 2, 2, 1.2, 2])
_GUESS_WEIGHT = np.array([0.1, 2, 0.5, 0.2, 3, 3])
_STEP = 1e-7


@dataclass(frozen=True)
class Variogram:
    """γ(h) = nugget + sill · ((rounding² + |h|²)^(exponent / 2) − rounding^exponent), with h skewed."""

    sill: float
    exponent: float
    rounding: float
    nugget: float
    stretch: float
    shear: float

    def squared_length(self, dy: Any, dx: Any) -> np.ndarray:
        return (self.stretch * dy + self.shear * dx) ** 2 + (dx / self.stretch) ** 2

    def signal(self, squared_length: np.ndarray) -> np.ndarray:
        """γ without the nugget."""
        power = (self.rounding**2 + squared_length) ** (self.exponent / 2)
        return self.sill * (power - self.rounding**self.exponent)


@compiled
def _pair_sums(x: np.ndarray, seen: np.ndarray, cells: np.ndarray, reach: int) -> np.ndarray:
    """Half squared differences and counts by lag (dy ≥ 0, dx + reach), of pairs that start at `cells`."""
    height, width = x.shape
    sums = np.zeros((2, reach + 1, 2 * reach + 1))
    for cell in cells:
        row, column = divmod(cell, width)
        first, end, own = max(column - reach, 0), min(column + reach + 1, width), x[row, column]
        for dy in range(min(reach + 1, height - row)):
            values, known = x[row + dy, first:end], seen[row + dy, first:end]
            halves, counts = sums[0, dy, first - column + reach :], sums[1, dy, first - column + reach :]
            for j in range(np.uintp(end - first)):
                halves[j] += 0.5 * known[j] * (values[j] - own) ** 2
                counts[j] += known[j]
    return sums


def empirical_variogram(fields: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """dy, dx, γ and the pair count of each lag, out to where there are enough pairs."""
    samples, reach = [], _NEAREST_REACH
    for field in fields:
        seen = np.isfinite(field)
        cells = evenly(np.flatnonzero(seen), _MOST_CELLS // len(fields))
        samples.append((np.where(seen, field, 0), seen.astype(float), cells))
    enough = _PAIRS_A_CELL * sum(len(cells) for *_, cells in samples)
    while True:
        halves, counts = np.sum([_pair_sums(*sample, reach) for sample in samples], axis=0)
        counts[0, : reach + 1] = 0  # the cell itself, and pairs already counted from their other end
        if counts.sum() >= enough or reach >= max(max(field.shape) for field in fields):
            dy, dx = np.nonzero(counts)
            return dy, dx - reach, np.maximum(halves[dy, dx] / counts[dy, dx], _FLOOR), counts[dy, dx]
        reach *= 2


def fit_variogram(fields: list[np.ndarray], nugget: float | None = None) -> Variogram:
    """Fit one variogram to fields with NaN gaps, short lags first. A given nugget is kept."""
    dy, dx, values, counts = empirical_variogram(fields)
    weights = counts * np.hypot(dy, dx) ** -3
    weights /= weights.sum()
    typical = weights @ values
    values = np.maximum(values, 1e-4 * typical)
    # The log of a mean of few squares is biased low, by about one over their number.
    targets = np.log(values) + 1 / counts
    doubt = min(counts.sum(), 20 * sum(np.isfinite(field).sum() for field in fields)) ** -0.5

    def variogram_of(p: Any) -> Variogram:
        fitted_nugget = typical * np.exp(p[3]) if nugget is None else nugget
        return Variogram(typical * np.exp(p[0]), p[1], np.exp(p[2]), fitted_nugget, np.exp(p[4]), p[5])

    def misfits(points: np.ndarray) -> np.ndarray:
        """A row of residuals for each row of parameters."""
        variogram = variogram_of(points.T[..., None])
        fitted = variogram.signal(variogram.squared_length(dy, dx)) + variogram.nugget
        return np.hstack(
            [np.sqrt(weights) * (np.log(fitted) - targets), doubt * _GUESS_WEIGHT * (points - _GUESS)]
        )

    def jacobian(p: np.ndarray) -> np.ndarray:
        rows = misfits(p + _STEP * np.eye(len(p) + 1, len(p)))
        return (rows[:-1] - rows[-1]).T / _STEP

    best = optimize.least_squares(
        lambda p: misfits(p[None])[0], _GUESS, jacobian, (_LOWEST, _HIGHEST), ftol=1e-3, max_nfev=30
    )
    return Variogram(*map(float, astuple(variogram_of(best.x))))
