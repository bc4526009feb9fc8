"""The terms of a raster's sd, as smooth functions of what surrounds a cell. No Monte Carlo noise enters.

The base is what the variogram suggests: sd² = γ(distance from the data) · roughness. None of the terms
depends on the data's scale.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from dgmrf.core.prediction import CONSTANT, Terms
from dgmrf.methods.stacked.grid import Grid
from dgmrf.methods.stacked.pilot import Pilot
from dgmrf.methods.stacked.variogram import Variogram
from dgmrf.methods.surroundings import BROAD, FINE, MIDDLE, blurred, depth_terms

# Where no source is given, a tuned number here was set by judgement.

# Where the coefficients start: about their medians over many fields.
USUAL_COEFFICIENTS = {
    CONSTANT: 0.1,
    "past_the_rim": 0.0,
    "deep_inside": 0.0,
    "one_sidedness": 0.0,
    "local_roughness": 0.3,
    "nearest_roughness": 0.13,
    "relief": 0.13,
    "steepness": 0.15,
    "covariate_texture": 0.2,
}
# Those of the prior itself, whose sd is the root of the local roughness.
PRIOR_COEFFICIENTS = {"local_roughness": 0.5}

_LEAST_REACH = 64  # cells, within which data count towards a soft distance
_LEAST_SUM = 1e-13  # the rounding of the FFT
# They make each soft distance about the plain one, from a straight edge.
_STEEP_UNIT = 1.5
_GENTLE_UNIT = 3

_RELIEF_LEVEL = 3  # relief is what a blur at this level of a pyramid removes,
_RELIEF_LAG = 4  # which is about the variogram at this many cells
# Floors and caps on the logarithms, so that no flat patch or cliff can dominate the regression.
_MOST_ONE_SIDEDNESS = 2
_LEAST_RELIEF = 0.01
_MOST_LOG_RELIEF = 5
_LEAST_STEEPNESS = 0.2
_MOST_LOG_STEEPNESS = 3


class SoftDistances(NamedTuple):
    """Two distances from the data. Both are longer where data lie on one side only, the wide one more so."""

    near: np.ndarray  # from Σ r⁻⁴ over the observed cells
    wide: np.ndarray  # from Σ r⁻³


def sd_terms(pilot: Pilot, variogram: Variogram, cells: np.ndarray) -> Terms:
    """Return the terms at `cells`, which are flat indices of the pilot's grid, in standardised units."""

    def gamma(distance: np.ndarray | float) -> np.ndarray:
        return variogram.signal(np.square(distance)) + variogram.nugget

    def at_cells(field: np.ndarray) -> np.ndarray:
        return field.ravel()[cells].astype(float)

    distances = _soft_distances(pilot.grid, variogram, cells)
    broad = at_cells(pilot.roughness.broad)
    local = at_cells(pilot.roughness.local)
    nearest = at_cells(pilot.roughness.nearest)
    relief = at_cells(_relief(pilot)) / (gamma(_RELIEF_LAG) * broad)
    steepness = np.sqrt(at_cells(_squared_slope(pilot)) / (gamma(1) * broad))
    return Terms.of(
        0.5 * np.log(gamma(distances.near) * broad),
        **depth_terms(distances.near),
        one_sidedness=np.log(distances.wide / distances.near).clip(-_MOST_ONE_SIDEDNESS, _MOST_ONE_SIDEDNESS),
        local_roughness=np.log(local / broad),
        nearest_roughness=np.log(nearest / local),
        relief=np.log(_LEAST_RELIEF + relief).clip(max=_MOST_LOG_RELIEF),
        steepness=np.log(_LEAST_STEEPNESS + steepness).clip(max=_MOST_LOG_STEEPNESS),
        covariate_texture=_covariate_texture(pilot, cells),
    )


def _soft_distances(grid: Grid, variogram: Variogram, cells: np.ndarray) -> SoftDistances:
    reach = max(_LEAST_REACH, 2 * int(grid.depth.max()))
    padded = [fft.next_fast_len(size + min(size, reach), real=True) for size in grid.y.shape]
    dy = fft.fftfreq(padded[0], 1 / padded[0])[:, None]
    dx = fft.fftfreq(padded[1], 1 / padded[1])
    squared_length = variogram.squared_length(dy, dx)
    squared_length[dy**2 + dx**2 > reach**2] = np.inf
    squared_length[0, 0] = np.inf
    spectrum = fft.rfft2(grid.observed.astype(float), padded)
    places = np.unravel_index(cells, grid.y.shape)

    def summed_over_data(kernel: np.ndarray) -> np.ndarray:
        return np.maximum(fft.irfft2(spectrum * fft.rfft2(kernel), padded)[places], _LEAST_SUM)

    steep = summed_over_data(1 / squared_length**2)
    gentle = summed_over_data(1 / (squared_length * np.sqrt(squared_length)))
    return SoftDistances(near=np.sqrt(_STEEP_UNIT / steep), wide=_GENTLE_UNIT / gentle)


def _relief(pilot: Pilot) -> np.ndarray:
    """The mean square of the bumps, a few cells across, in the data nearby."""
    observed = pilot.grid.observed
    bumps = (pilot.residual - blurred(pilot.residual, _RELIEF_LEVEL)) ** 2 * observed
    return pilot.nearby.finest(bumps, (BROAD, MIDDLE, _RELIEF_LEVEL), bumps.sum() / observed.sum())


def _squared_slope(pilot: Pilot) -> np.ndarray:
    """Of the pilot's fill, in the gaps too."""
    return blurred(np.square(np.gradient(pilot.residual.astype(np.float32))).sum(axis=0), FINE)


def _covariate_texture(pilot: Pilot, cells: np.ndarray) -> np.ndarray:
    """How much rougher the covariates are at the cells than at the data around them."""
    texture = pilot.grid.regressors.texture
    if texture is None:
        return np.zeros(len(cells))
    observed = pilot.grid.observed
    at_data = pilot.nearby.finest(texture * observed, (BROAD, MIDDLE, FINE), texture[observed].mean())
    return np.log(texture.ravel()[cells] / at_data.ravel()[cells])
