"""The predictive sd, as a smooth function of what surrounds a cell.

log sd = ½ log(γ(distance) · roughness) + Σ coefficient · term. The first part is what the variogram suggests,
and the coefficients correct it from the errors on hold-outs. No Monte Carlo noise enters.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import ndtri

from dgmrf.kernels.pyramid import Pyramid
from dgmrf.model.grid import Grid
from dgmrf.model.local_scale import Conditioning
from dgmrf.model.parameters import Variogram
from dgmrf.model.warp import heavy
from dgmrf.scores import Z95

# Where the coefficients start, in the order of the terms: about their medians over many fields.
USUAL = np.array([0.1, 0, 0, 0, 0.3, 0.13, 0.13, 0.15, 0.2])
OF_THE_PRIOR = np.array([0, 0, 0, 0, 0.5, 0, 0, 0, 0])  # its sd is the root of the local roughness
_PULL = 0.02  # towards those, with plenty of data
_CELLS_OF_DOUBT = 20  # the usual values count as much as this many independent cells
_UNSEEN_WIDENING, _AMPLE_CELLS = 0.2, 20_000


@dataclass(frozen=True)
class Terms:
    """For some cells: the suggested log sd, and the terms (cells, terms) that may correct it."""

    base: np.ndarray
    terms: np.ndarray

    @classmethod
    def join(cls, parts: list["Terms"]) -> "Terms":
        return cls(np.concatenate([p.base for p in parts]), np.concatenate([p.terms for p in parts]))

    def at(self, cells: np.ndarray) -> "Terms":
        return Terms(self.base[cells], self.terms[cells])

    def sd(self, coefficients: np.ndarray) -> np.ndarray:
        return np.exp(self.base + self.terms @ coefficients)


def soft_distances(grid: Grid, variogram: Variogram, cells: np.ndarray) -> list[np.ndarray]:
    """Two distances to the data, from Σ r⁻⁴ and Σ r⁻³. Both are longer where data lie on one side only."""
    observed, reach = grid.observed, max(64, 2 * int(grid.depth.max()))
    size = [fft.next_fast_len(n + min(n, reach), real=True) for n in observed.shape]
    dy, dx = fft.fftfreq(size[0], 1 / size[0])[:, None], fft.fftfreq(size[1], 1 / size[1])
    squared = variogram.squared_length(dy, dx)
    squared[dy**2 + dx**2 > reach**2] = squared[0, 0] = np.inf
    spectrum, at = fft.rfft2(observed.astype(float), size), np.unravel_index(cells, observed.shape)
    steep, gentle = (
        np.maximum(fft.irfft2(spectrum * fft.rfft2(kernel), size)[at], 1e-13)
        for kernel in (1 / squared**2, 1 / (squared * np.sqrt(squared)))
    )
    return [np.sqrt(1.5 / steep), 3 / gentle]  # each is about the plain distance from a straight edge


def spread_terms(conditioning: Conditioning, variogram: Variogram, cells: np.ndarray) -> Terms:
    """The terms at `cells`, which are flat indices. None depends on the data's scale."""

    def gamma(distance: np.ndarray | float) -> np.ndarray:
        return variogram.signal(np.square(distance)) + variogram.nugget

    observed, roughness, x = conditioning.grid.observed, conditioning.roughness, conditioning.residual
    distance, wide_distance = soft_distances(conditioning.grid, variogram, cells)
    pyramid = Pyramid(x, 3)
    bumps = (x - pyramid.spread(pyramid.levels[3], 3)) ** 2 * observed
    relief = conditioning.around(bumps, (6, 4, 3), bumps.sum() / observed.sum())[-1]
    slopes = Pyramid(np.square(np.gradient(x.astype(np.float32))).sum(0), 2)
    maps = roughness.broad, roughness.local, roughness.nearest, relief, slopes.spread(slopes.levels[2], 2)
    broad, local, nearest, relief, slope = (each.ravel()[cells].astype(float) for each in maps)
    terms = [
        np.ones(len(cells)),
        3 * distance / (distance + 2) - 2,
        3 * distance / (distance + 12) - 1,
        np.log(wide_distance / distance).clip(-2, 2),
        np.log(local / broad),
        np.log(nearest / local),
        np.log(0.01 + relief / (gamma(4) * broad)).clip(max=5),
        np.log(0.2 + np.sqrt(slope / (gamma(1) * broad))).clip(max=3),
        _texture_contrast(conditioning, cells),
    ]
    return Terms(0.5 * np.log(gamma(distance) * broad), np.stack(terms, axis=1))


def _texture_contrast(conditioning: Conditioning, cells: np.ndarray) -> np.ndarray:
    """Whether the covariates are rougher at the cells than at the data around them."""
    texture, observed = conditioning.grid.regressors.texture, conditioning.grid.observed
    if texture is None:
        return np.zeros(len(cells))
    seen = conditioning.around(texture * observed, (6, 4, 2), texture[observed].mean())[-1]
    return np.log(texture.ravel()[cells] / seen.ravel()[cells])


def fit_scale(terms: Terms, sizes: np.ndarray, usual: np.ndarray, pull: float, power: int) -> np.ndarray:
    """Coefficients with which (size / sd) ** power averages one, whatever the terms. Fisher scoring."""
    penalty = np.diag([0.0] + [pull] * (len(usual) - 1))
    information = terms.terms.T @ terms.terms / len(sizes) + penalty
    coefficients = usual.astype(float)
    for _ in range(10):
        ratios = (sizes / terms.sd(coefficients)) ** power
        level = max(ratios.mean(), 1e-6)
        gradient = terms.terms.T @ (ratios / level - 1) / (power * len(sizes)) - penalty @ (
            coefficients - usual
        )
        coefficients += np.linalg.solve(information, gradient).clip(-0.3, 0.3)
        coefficients[0] += np.log(level) / power
    return coefficients


def calibrate(
    terms: Terms, errors: np.ndarray, observed: int, unseen: float, usual: np.ndarray = USUAL
) -> np.ndarray:
    """Coefficients that follow the size of the errors, scaled so that the central 95 % holds 95 % of them.

    `observed` counts the cells behind the errors; `unseen` is the share of the domain far from them all.
    """
    doubt = _CELLS_OF_DOUBT / (min(len(errors), observed) + _CELLS_OF_DOUBT)
    # Absolute errors shape the fit: their squares would let a few outliers decide it.
    coefficients = fit_scale(terms, np.abs(errors), usual, _PULL + 10 * doubt, power=1)
    needed = np.quantile(np.abs(errors) / terms.sd(coefficients), 0.95) / Z95
    coefficients[0] += np.log(max(needed, 1e-3))
    # With few cells, narrow less than the hold-outs ask for, and allow for the variogram's own error.
    coefficients[0] += doubt * max(usual[0] - coefficients[0], 0) + np.log1p(4 / observed)
    # A small sample of a wide area understates how rough the rest may be, and hold-outs cannot show it.
    coefficients[0] += np.log1p(_UNSEEN_WIDENING * unseen / (1 + observed / _AMPLE_CELLS))
    return coefficients


def tails_of(z: np.ndarray) -> float:
    """How heavy the tails of these standardised errors are: for `warp.heavy` to match their middle too."""
    middle, wide = np.quantile(np.abs(z), [0.5, 0.95])
    choices = np.linspace(1.5, 0, 31)
    return (
        float(np.interp(Z95 * middle / (wide or 1), heavy(ndtri(0.75), choices), choices))
        * len(z)
        / (len(z) + 200)
    )
