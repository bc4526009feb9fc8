"""The first layer of the model, z = G h(y): a monotone warp, with censoring at either end.

h is a Box–Cox transform of the distance from `origin`, with h(centre) = centre and h′(centre) = 1, so that
latent values keep about the data's units. It is linear beyond the data, or a wide gap's mean would explode.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import boxcox, inv_boxcox, ndtr, ndtri

from dgmrf.scores import Z95

_NODES = np.linspace(-4, 4, 25)  # even steps, since Gauss–Hermite converges slowly across a bound's kink
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@dataclass(frozen=True)
class Warp:
    power: float
    origin: float  # below the data for a long upper tail, above them for a long lower one
    centre: float
    low: float  # where the bend ends
    high: float
    floor: float | None = None  # any latent value beyond one of these is seen as the bound itself
    ceiling: float | None = None
    depth: float = 0.0  # how far beyond it such a value is expected to lie

    def bend(self, y: np.ndarray | float) -> np.ndarray:
        """h(y)"""
        unit, inside = self.centre - self.origin, np.clip(y, self.low, self.high)
        curve = self.centre + unit * boxcox((inside - self.origin) / unit, self.power)
        return curve + (y - inside) * self.slope(inside)

    def slope(self, y: np.ndarray | float) -> np.ndarray:
        """h′(y)"""
        return ((np.clip(y, self.low, self.high) - self.origin) / (self.centre - self.origin)) ** (
            self.power - 1
        )

    def forward(self, y: np.ndarray) -> np.ndarray:
        """The latent value to expect behind each observation."""
        low, high = self.limits
        return self.bend(y.astype(float)) + self.depth * (1.0 * (y >= high) - (y <= low))

    def inverse(self, latent: np.ndarray) -> np.ndarray:
        unit, inside = self.centre - self.origin, np.clip(latent, self.bend(self.low), self.bend(self.high))
        y = self.origin + unit * inv_boxcox((inside - self.centre) / unit, self.power)
        beyond = latent - inside
        return (y + beyond / np.where(beyond > 0, self.slope(self.high), self.slope(self.low))).clip(
            *self.limits
        )

    @property
    def limits(self) -> tuple[float, float]:
        return -np.inf if self.floor is None else self.floor, np.inf if self.ceiling is None else self.ceiling

    @property
    def censored(self) -> tuple[float, float, float]:
        """For a latent `Scene`."""
        low, high = (float(self.bend(end)) for end in self.limits)
        return low, high, self.depth

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of h⁻¹ of a Gaussian."""
        median = self.inverse(mean)
        first, second = np.zeros((2, *median.shape))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            change = self.inverse(mean + node * sd) - median
            first += weight * change
            second += weight * change**2
        return median + first, np.sqrt(np.maximum(second - first**2, 0))


def heavy(z: np.ndarray | float, tails: np.ndarray | float) -> np.ndarray:
    """A standard normal with heavier tails, as an uncertain local scale gives. ±1.96 stays where it is."""
    tails = np.maximum(tails, 1e-6)
    return Z95 * np.sinh(tails * z) / np.sinh(tails * Z95)


def chance_above(z: np.ndarray, tails: np.ndarray | float) -> np.ndarray:
    """That `heavy` of a standard normal exceeds z."""
    tails = np.maximum(tails, 1e-6)
    return ndtr(-np.arcsinh(z * np.sinh(tails * Z95) / Z95) / tails)


def quantile(
    mean: np.ndarray, sd: np.ndarray, level: float, warp: Warp | None, tails: Any = 0.0
) -> np.ndarray:
    """In the data's units, from a latent mean and sd."""
    latent = mean + sd * heavy(ndtri(level), tails)
    return latent if warp is None else warp.inverse(latent)
