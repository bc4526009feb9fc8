"""A stationary prior: one filter G as wide as the grid, given by its spectrum and applied by the FFT."""

import numpy as np
from scipy import fft

from dgmrf.kernels.threads import thread_count


class Stationary:
    """The prior whose covariance Q⁻¹ has the eigenvalues `spectrum`, (rows, columns) in the FFT's order.

    The FFT joins opposite borders into a torus, so the caller must pad the grid. Even then a torus has no
    room for a slope across it. So `lagged`, the covariance on the plane at each lag, may be given too.
    `covariance` then uses that, which is right between cells that are less than half the grid apart.
    """

    def __init__(self, spectrum: np.ndarray, lagged: np.ndarray | None = None) -> None:
        self.shape = (1, *spectrum.shape)
        self._eigenvalues = _for_real_fft(spectrum)
        self._covariance_gain = self._eigenvalues if lagged is None else fft.rfft2(lagged).real

    def covariance(self, x: np.ndarray) -> np.ndarray:
        """Return Q⁻¹ x."""
        return self._filter(x, self._covariance_gain)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Return G⁻¹ z, which for white noise z is a draw from the prior."""
        return self._filter(z, np.sqrt(self._eigenvalues))

    def _filter(self, x: np.ndarray, gain: np.ndarray) -> np.ndarray:
        coefficients = fft.rfft2(x, workers=thread_count())
        coefficients *= gain
        return fft.irfft2(coefficients, self.shape[1:], overwrite_x=True, workers=thread_count())


def _for_real_fft(spectrum: np.ndarray) -> np.ndarray:
    """Give opposite frequencies the same value, as a real filter must, and keep `rfft2`'s half."""
    at_opposite_frequency = np.roll(spectrum[::-1, ::-1], 1, axis=(0, 1))
    kept_columns = spectrum.shape[1] // 2 + 1
    return (spectrum + at_opposite_frequency)[:, :kept_columns] / 2
