"""Samples less their mean: posterior draws under the pilot's prior, brought to the calibrated sd.

A draw that is too wide is scaled down. One that is too narrow gains smooth waves about as long as the cell is
far from data, since scaling it up would make its fine texture rougher than the field's.
"""

import numpy as np
from scipy import fft, ndimage

from dgmrf.core.thinning import evenly
from dgmrf.kernels.threads import thread_map
from dgmrf.model.grid import Grid
from dgmrf.model.local_scale import HOLD_OUT_TOLERANCE, Conditioning
from dgmrf.model.predictive_sd import OF_THE_PRIOR, Terms, fit_scale

_LEAST_DRAWS = 4  # to measure the draws' own sd with
_BLURS = np.array([2.0, 8.0, 32.0])  # cells; the widest fits in the margin of a tile
_BLUR_A_CELL_OF_DEPTH = 0.6


def draw_deviations(
    conditioning: Conditioning, terms: Terms, sd: np.ndarray, samples: int, key: tuple[int, ...]
) -> np.ndarray:
    """(samples, rows, columns). `terms` are those of the gaps."""
    if not samples:
        return np.empty((0, *sd.shape))
    grid = conditioning.grid
    draws = _posterior_draws(conditioning, max(samples, _LEAST_DRAWS), key)
    own_sd = _sd_of(draws, grid, terms)
    gain = np.where(grid.observed, sd, np.minimum(sd / own_sd, 1))
    lacking = np.sqrt(np.maximum(sd**2 - (gain * own_sd) ** 2, 0)) * ~grid.observed
    waves = _Waves(grid)

    def finish(index: int) -> None:
        draws[index] = gain * draws[index] + lacking * waves.draw((*key, index, 4))

    thread_map(finish, range(samples))
    return draws[:samples]


def _posterior_draws(conditioning: Conditioning, count: int, key: tuple[int, ...]) -> np.ndarray:
    """Predictive in the gaps, and unit white noise on the observed cells."""
    grid, posterior = conditioning.grid, conditioning.posterior(conditioning.pilot)
    noise_sd = np.sqrt(conditioning.noise_variance(conditioning.pilot, conditioning.prior_roughness(True)))
    draws, tolerance = np.empty((count, *grid.y.shape)), conditioning.in_gaps(HOLD_OUT_TOLERANCE)

    def draw(index: int) -> None:
        field = posterior.draw((*key, index), tolerance, noise=grid.framing.noise).solve.require().x[0]
        white = grid.framing.noise((1, *grid.y.shape), (*key, index, 3))[0]
        draws[index] = np.where(grid.observed, white, field + noise_sd * white)

    thread_map(draw, range(count))
    return draws


def _sd_of(draws: np.ndarray, grid: Grid, terms: Terms) -> np.ndarray:
    """In the gaps, as a smooth function of the terms: a few draws would give a noisy map."""
    gap, count = ~grid.observed, len(draws)
    own_sd, squares = np.ones(gap.shape), np.einsum("sij,sij->ij", draws, draws) / count
    inside = np.flatnonzero(grid.domain[gap])
    if len(inside):
        some = evenly(inside, 20_000)
        sizes = np.sqrt(squares[gap][some])
        own_sd[gap] = terms.sd(fit_scale(terms.at(some), sizes, OF_THE_PRIOR, 0.2 / count, power=2))
        # Many draws also show where that fit is off.
        local, area = (ndimage.gaussian_filter(each * gap, 1.5)[gap] for each in (squares / own_sd**2, 1.0))
        trust = count**2 / (count**2 + 20**2)
        own_sd[gap] *= np.sqrt(1 + trust * (local / area - 1))
    return own_sd


class _Waves:
    """White noise under a blur that grows with the distance from data, at unit variance."""

    def __init__(self, grid: Grid) -> None:
        self.grid, (rows, columns) = grid, grid.y.shape
        self.size = fft.next_fast_len(rows), fft.next_fast_len(columns, real=True)
        wanted = np.log(_BLUR_A_CELL_OF_DEPTH * np.maximum(grid.depth, 1))
        self.shares = np.array([np.interp(wanted, np.log(_BLURS), unit) for unit in np.eye(len(_BLURS))])
        down, across = (np.exp(-2 * (np.pi * np.outer(_BLURS, fft.fftfreq(n))) ** 2) for n in self.size)
        down, across = (each / np.sqrt(np.mean(each**2, 1, keepdims=True)) for each in (down, across))
        self.responses = down[:, :, None] * across[:, None, : self.size[1] // 2 + 1]
        covariance = (down @ down.T) * (across @ across.T) / np.prod(self.size)
        self.shares /= np.sqrt(np.einsum("aij,ab,bij->ij", self.shares, covariance, self.shares))

    def draw(self, key: tuple[int, ...]) -> np.ndarray:
        rows, columns = self.grid.y.shape
        spectrum = fft.rfft2(self.grid.framing.noise((1, *self.size), key)[0])
        blurred = (fft.irfft2(spectrum * response, self.size)[:rows, :columns] for response in self.responses)
        return np.asarray(sum(share * each for share, each in zip(self.shares, blurred, strict=True)))
