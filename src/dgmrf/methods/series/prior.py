"""A prior over dates and space: each band of spatial frequencies has its own covariance between the dates.

G takes the cosine transform of every date, whitens each band across the dates by a triangular matrix, which
is a seq filter in time, and transforms back. So it is the paper's multichannel layer, with dates as channels.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import fft

from dgmrf.core.prior import Hint, LinearPrior, Operator
from dgmrf.kernels.pyramid import bumps, level_count

_BANDS_AN_OCTAVE = 2
_LEAST_BAND = 12  # frequencies; but the dates' means have a band to themselves


@lru_cache(maxsize=16)
def _cosines(length: int, dtype: np.dtype) -> np.ndarray:
    """As a matrix, the transform is quicker than an FFT up to a few hundred cells, and takes any length."""
    return fft.dct(np.eye(length), norm="ortho", axis=0).astype(dtype)


class Frequencies:
    """Those of a grid, in rising order, cut into `bands`."""

    def __init__(self, rows: int, columns: int) -> None:
        self.shape = rows, columns
        down, across = (2 * np.sin(np.pi * np.arange(n) / (2 * n)) for n in self.shape)
        length = np.hypot(down[:, None], across).ravel()
        self.order = np.argsort(length, kind="stable")
        self.places, self.length = np.argsort(self.order), length[self.order]
        edges = [len(length)]
        for bound in np.searchsorted(self.length, 2 ** (1 - np.arange(24) / _BANDS_AN_OCTAVE)).tolist():
            if min(bound, edges[-1] - bound) >= _LEAST_BAND:
                edges.append(bound)
        edges = sorted({0, 1, *edges})
        self.bands = [slice(*pair) for pair in pairwise(edges)]

    def analyse(self, x: np.ndarray) -> np.ndarray:
        """(dates, frequencies)"""
        down, across = (_cosines(n, x.dtype) for n in self.shape)
        turned = down @ np.dot(x.reshape(-1, self.shape[1]), across.T).reshape(x.shape)
        return turned.reshape(len(x), -1).take(self.order, 1)

    def synthesise(self, spectra: np.ndarray) -> np.ndarray:
        down, across = (_cosines(n, spectra.dtype) for n in self.shape)
        turned = down.T @ spectra.take(self.places, 1).reshape(-1, *self.shape)
        return np.dot(turned.reshape(-1, self.shape[1]), across).reshape(turned.shape)

    def filter(self, x: np.ndarray, matrices: np.ndarray, gain: np.ndarray | float = 1.0) -> np.ndarray:
        """Each band through its matrix across the dates, and each frequency by its `gain`."""
        spectra = self.analyse(x)
        spectra *= np.asarray(gain, x.dtype)
        mixed = np.empty((matrices.shape[1], spectra.shape[1]), x.dtype)
        for band, matrix in zip(self.bands, matrices.astype(x.dtype, copy=False), strict=True):
            np.matmul(matrix, spectra[:, band], out=mixed[:, band])
        return self.synthesise(mixed)

    def of_bands(self, values: np.ndarray) -> np.ndarray:
        """(frequencies, ...) from (bands, ...)"""
        return np.repeat(values, [band.stop - band.start for band in self.bands], axis=0)


class SpaceTime(LinearPrior):
    """A frequency's coefficients have covariance `power` times that of its band, (bands, dates, dates)."""

    def __init__(self, frequencies: Frequencies, power: np.ndarray, covariances: np.ndarray) -> None:
        self.frequencies, self.power, self.covariances = frequencies, power, covariances
        self.shape = self.innovations_shape = (covariances.shape[1], *frequencies.shape)
        self.factors = np.linalg.inv(np.linalg.cholesky(covariances))
        self.precisions = self.factors.transpose(0, 2, 1) @ self.factors
        own = (frequencies.of_bands(self.precisions.diagonal(0, 1, 2)).T / power).astype(np.float32)
        # Each date's inverse spectrum, given all the other dates.
        self.stiffness = own.take(frequencies.places, 1).reshape(self.shape)
        down, across = (_cosines(n, own.dtype) ** 2 for n in frequencies.shape)
        self.diagonal = down.T @ self.stiffness @ across

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.frequencies.filter(x, self.factors, self.power**-0.5)

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        return self.frequencies.filter(z, self.factors.transpose(0, 2, 1), self.power**-0.5)

    def log_det(self) -> float:
        of_bands = np.log(self.factors.diagonal(0, 1, 2)).sum(1)
        return float(self.frequencies.of_bands(of_bands).sum() - self.shape[0] * np.log(self.power).sum() / 2)

    def shifted(self, shift: np.ndarray) -> Operator:
        precisions: dict[int, np.ndarray] = {8: self.precisions, 4: self.precisions.astype(np.float32)}

        def multiply(x: np.ndarray, out: np.ndarray) -> float:
            np.multiply(shift, x, out=out)
            out += self.frequencies.filter(x, precisions[x.itemsize], 1 / self.power)
            return float(np.vdot(x, out))

        return multiply

    def hint(self) -> Hint:
        def spectra(size: int) -> np.ndarray:
            centres = np.arange(size) - (size - 1) // 2
            placed = [np.interp(centres, np.arange(len(p)) - len(p) // 2, p, 0, 0) for p in profiles]
            return np.square(placed @ _cosines(size, np.dtype(float)).T)

        profiles = bumps(level_count(self.shape))
        down, across = map(spectra, self.shape[1:])
        energies = ((down @ self.stiffness) * across).sum(-1)
        return Hint(np.broadcast_to(np.float32(1), (self.shape[0], 1, *self.shape[1:])), energies[:, None])
