"""Latent values for the cells that lie at a bound, such as dry cells under rain.

Left flat, they would pass for a perfectly smooth field. A Brownian path that is conditioned to stay on one
side of a bound is the length of three free ones. So each cell is put that far beyond it, from three draws.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dgmrf.fits.stacked.learn import pilot_of
from dgmrf.model.grid import Slice
from dgmrf.model.local_scale import PILOT_TOLERANCE
from dgmrf.observations.scene import Scene


def imputed(part: Slice, seed: int) -> np.ndarray:
    values, (low, high, depth) = part.values, part.scene.censored
    side = 1.0 * (values > high + depth / 2) - (values < low - depth / 2)
    free = part.observed & (side == 0)
    if not side.any() or free.sum() < 10 or np.ptp(values[free]) == 0:
        return values
    rim = ndimage.binary_dilation(free) & (side != 0)
    values = values - side * depth / 2
    known = Scene(np.where(free | rim, values, np.nan)[None], part.domain[None], origin=part.scene.origin)
    held = Slice(replace(known, wrap=part.scene.wrap), 0)
    grid = held.grid(held.spread, [])
    pilot = pilot_of(grid, local=False)
    posterior, key = pilot.posterior(pilot.pilot), (seed, part.scene.numbers[part.index], 5)
    draws = [
        posterior.draw((*key, k), 3 * PILOT_TOLERANCE, noise=grid.framing.noise).solve.x[0] for k in range(3)
    ]
    beyond = grid.framing.restore(np.linalg.norm(draws, axis=0), held.spread, part.domain)
    return values + side * ~rim * beyond
