"""Joint draws for a raster's samples: from the pilot's posterior, and smooth waves to widen them with."""

import numpy as np
from scipy import fft

from dgmrf.core.prediction import Draws
from dgmrf.kernels.threads import Job
from dgmrf.methods.stacked.grid import Grid
from dgmrf.methods.stacked.pilot import HOLD_OUT_TOLERANCE, Pilot
from dgmrf.methods.stacked.terms import PRIOR_COEFFICIENTS

# Where no source is given, a tuned number here was set by judgement.

_BLURS = np.array([2.0, 8.0, 32.0])  # cells; the widest fits in the margin of a tile
_BLUR_A_CELL_OF_DEPTH = 0.6  # so that a wave is about as long as its cell is far from data

# The last part of the key of each kind of random number.
_MEASUREMENT_NOISE = 3
_WAVES = 4


def pilot_draws(pilot: Pilot, key: tuple[int, ...]) -> Draws:
    """Return draws of a new measurement, less its mean. Nothing is computed until one is asked for."""
    grid = pilot.grid
    posterior = Job(pilot.posterior, pilot.member)
    waves = Job(Waves, grid)

    def draw(index: int) -> np.ndarray:
        tolerance = pilot.in_gaps(HOLD_OUT_TOLERANCE)
        (field,) = posterior().draw((*key, index), tolerance, noise=grid.framing.noise).solve.require().x
        (white,) = grid.framing.noise((1, *grid.y.shape), (*key, index, _MEASUREMENT_NOISE))
        noise_variance = pilot.noise_variance(pilot.member, pilot.prior_roughness(intrinsic=True))
        return grid.restore_errors(field + np.sqrt(noise_variance) * white)

    def draw_waves(index: int) -> np.ndarray:
        return grid.framing.unframe(waves().draw((*key, index, _WAVES)))[None]

    return Draws(draw, usual=PRIOR_COEFFICIENTS, waves=draw_waves)


class Waves:
    """White noise under a blur that grows with the distance from data, at unit variance.

    The noise is blurred by each of a few widths, and every cell mixes the two that are nearest to its own.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        rows, columns = grid.y.shape
        self.padded = (fft.next_fast_len(rows), fft.next_fast_len(columns, real=True))
        down = _gaussian_responses(self.padded[0])
        across = _gaussian_responses(self.padded[1])
        self.responses = down[:, :, None] * across[:, None, : self.padded[1] // 2 + 1]

        wanted = np.log(_BLUR_A_CELL_OF_DEPTH * np.maximum(grid.depth, 1))
        shares = np.array([np.interp(wanted, np.log(_BLURS), unit) for unit in np.eye(len(_BLURS))])
        covariance_of_blurs = (down @ down.T) * (across @ across.T) / np.prod(self.padded)
        self.shares = shares / np.sqrt(np.einsum("aij,ab,bij->ij", shares, covariance_of_blurs, shares))

    def draw(self, key: tuple[int, ...]) -> np.ndarray:
        """Return one field on the framed grid."""
        rows, columns = self.grid.y.shape
        (white,) = self.grid.framing.noise((1, *self.padded), key)
        spectrum = fft.rfft2(white)
        waves = np.zeros((rows, columns))
        for share, response in zip(self.shares, self.responses, strict=True):
            waves += share * fft.irfft2(spectrum * response, self.padded)[:rows, :columns]
        return waves


def _gaussian_responses(length: int) -> np.ndarray:
    """(blurs, frequencies) along one axis, each scaled to keep the variance of white noise."""
    responses = np.exp(-2 * (np.pi * np.outer(_BLURS, fft.fftfreq(length))) ** 2)
    return responses / np.sqrt(np.mean(responses**2, axis=1, keepdims=True))
