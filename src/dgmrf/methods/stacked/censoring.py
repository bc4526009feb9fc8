"""Latent values for the cells of a raster that lie at a bound, such as dry cells under rain.

Left flat, they would pass for a perfectly smooth field. A Brownian path that is conditioned to stay on one
side of a bound is the length of three free ones. So each cell is put that far beyond it, from three draws.
This is one imputation, and not the exact censored posterior.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from dgmrf.core.data import Censoring, Raster
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.stacked.fit import quick_pilot
from dgmrf.methods.stacked.grid import Grid

# Where no source is given, a tuned number here was set by judgement.

_DRAWS = 3
_TOLERANCE = 0.09  # in posterior sds; only the draws' size matters
_LEAST_FREE_CELLS = 10  # to learn the field's roughness from
_IMPUTATION = 5  # keys its random numbers


def with_imputed_piles(raster: Raster, seed: int) -> Raster:
    """Return the raster with a likely latent value in each censored cell."""
    censoring = raster.censoring
    if censoring is None or censoring.depth == 0:
        return raster
    slices = [raster.pick([index]) for index in range(len(raster.values))]
    imputed = thread_map(partial(_imputed, censoring=censoring, seed=seed), slices)
    return replace(raster, values=np.concatenate(imputed), censoring=None)


def _imputed(one_slice: Raster, censoring: Censoring, seed: int) -> np.ndarray:
    values = one_slice.known_values
    above = values > censoring.high + censoring.depth / 2
    below = values < censoring.low - censoring.depth / 2
    side = above.astype(float) - below
    free = one_slice.observed & (side == 0)
    if not side.any() or free.sum() < _LEAST_FREE_CELLS or np.ptp(values[free]) == 0:
        return one_slice.values

    # The cells at the rim of a pile are held just beyond the bound, and the rest are drawn given those.
    rim = ndimage.binary_dilation(free) & (side != 0)
    just_beyond = one_slice.values - side * censoring.depth / 2
    held = replace(one_slice, values=np.where(free | rim, just_beyond, np.nan), noise=None)
    return just_beyond + side * ~rim * _length_of_draws(held, seed)


def _length_of_draws(one_slice: Raster, seed: int) -> np.ndarray:
    grid = Grid.of(one_slice)
    pilot = quick_pilot(grid, local_scale=False)
    posterior = pilot.posterior(pilot.member)
    key = (seed, one_slice.numbers[0], _IMPUTATION)
    draws = [posterior.draw((*key, index), _TOLERANCE, noise=grid.framing.noise) for index in range(_DRAWS)]
    (length,) = np.linalg.norm([draw.solve.x for draw in draws], axis=0)
    return grid.restore_errors(length)
