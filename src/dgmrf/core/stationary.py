"""One filter as wide as the grid, given by its spectrum. The grid is a torus, so it needs padding."""

import numpy as np
from scipy import fft

from dgmrf.kernels.threads import thread_count


class Stationary:
    """`spectrum` holds the eigenvalues of Q⁻¹, (rows, columns), in the order of the FFT.

    A torus has no room for a slope across it. So `lagged`, the plane's own covariance at each lag, may stand
    in for the torus's between cells that are less than half of it apart.
    """

    def __init__(self, spectrum: np.ndarray, lagged: np.ndarray | None = None) -> None:
        self.shape = (1, *spectrum.shape)
        self._half = (spectrum + np.roll(spectrum[::-1, ::-1], 1, (0, 1)))[
            :, : spectrum.shape[1] // 2 + 1
        ] / 2

        self._gain = self._half if lagged is None else fft.rfft2(lagged).real

    def _filter(self, x: np.ndarray, gain: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft2(x, workers=thread_count())
        spectrum *= gain
        return fft.irfft2(spectrum, self.shape[1:], overwrite_x=True, workers=thread_count())

    def covariance(self, x: np.ndarray) -> np.ndarray:
        """Q⁻¹ x"""
        return self._filter(x, self._gain)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """G⁻¹ z"""
        return self._filter(z, np.sqrt(self._half))
