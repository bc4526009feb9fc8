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

# Narrow bands follow the spectrum closely, and wide ones give each covariance more to learn from. The balance
# was set by judgement: half an octave, but never fewer frequencies than this.
_BANDS_PER_OCTAVE = 2
_LEAST_BAND_SIZE = 12
# Twelve octaves reach from waves of two cells to waves of several thousand.
_OCTAVES = 12


class Frequencies:
    """The frequencies of a grid's cosine transform, sorted from low to high and cut into bands.

    Attributes:
        shape: The grid's (rows, columns).
        length: The size of each frequency, in sorted order. It is the root of the Laplacian's eigenvalue,
            which for long waves is the radians in a cell.
        order: For each sorted frequency, its flat index in the transform of a grid.
        ranks: The inverse of `order`: for each flat index, its rank among the sorted frequencies.
        bands: Slices of the sorted frequencies. The first holds only frequency zero, a date's mean.
    """

    def __init__(self, rows: int, columns: int) -> None:
        self.shape = (rows, columns)
        lengths = np.hypot(_axis_frequencies(rows)[:, None], _axis_frequencies(columns)).ravel()
        self.order = np.argsort(lengths, kind="stable")
        self.ranks = np.argsort(self.order)
        self.length = lengths[self.order]
        self.bands = _cut_into_bands(self.length)

    def analyse(self, x: np.ndarray) -> np.ndarray:
        """Return the spectra (dates, frequencies), in sorted order, of fields (dates, rows, columns)."""
        rows, columns = self.shape
        along_rows = np.dot(x.reshape(-1, columns), _cosine_transform(columns, x.dtype).T)
        transformed = _cosine_transform(rows, x.dtype) @ along_rows.reshape(x.shape)
        return transformed.reshape(len(x), -1).take(self.order, axis=1)

    def synthesise(self, spectra: np.ndarray) -> np.ndarray:
        """Undo `analyse`: return the fields (dates, rows, columns) that have these spectra."""
        rows, columns = self.shape
        transformed = spectra.take(self.ranks, axis=1).reshape(-1, rows, columns)
        along_rows = _cosine_transform(rows, spectra.dtype).T @ transformed
        x = np.dot(along_rows.reshape(-1, columns), _cosine_transform(columns, spectra.dtype))
        return x.reshape(transformed.shape)

    def filter(self, x: np.ndarray, matrices: np.ndarray, gain: np.ndarray | float = 1.0) -> np.ndarray:
        """Scale each frequency of x by its `gain`, and mix the dates in each band by that band's matrix.

        x is (dates, rows, columns), and `matrices` is (bands, new dates, dates). The result is
        (new dates, rows, columns), in the precision of x.
        """
        spectra = self.analyse(x)
        spectra *= np.asarray(gain, x.dtype)
        mixed = np.empty((matrices.shape[1], spectra.shape[1]), x.dtype)
        for band, matrix in zip(self.bands, matrices.astype(x.dtype, copy=False), strict=True):
            np.matmul(matrix, spectra[:, band], out=mixed[:, band])
        return self.synthesise(mixed)

    def of_bands(self, values: np.ndarray) -> np.ndarray:
        """Give each frequency the value of its band, which turns (bands, ...) into (frequencies, ...)."""
        sizes = [band.stop - band.start for band in self.bands]
        return np.repeat(values, sizes, axis=0)


class SpaceTime(LinearPrior):
    """The prior on fields (dates, rows, columns) under which different frequencies are independent.

    Across the dates, a frequency's coefficients have its `power` times the covariance of its band. `power` is
    (frequencies,) in sorted order, and `covariances` is (bands, dates, dates).

    Attributes:
        precisions: The inverse of each band's covariance.
        stiffness: The precision of each date's coefficients given all the other dates, as (dates, rows,
            columns) in the order of the transform.
    """

    def __init__(self, frequencies: Frequencies, power: np.ndarray, covariances: np.ndarray) -> None:
        self.frequencies = frequencies
        self.power = power
        self.covariances = covariances
        rows, columns = frequencies.shape
        self.shape = (covariances.shape[1], rows, columns)
        self.innovations_shape = self.shape

        self._whiteners = np.linalg.inv(np.linalg.cholesky(covariances))
        self.precisions = self._whiteners.transpose(0, 2, 1) @ self._whiteners

        band_stiffness = self.precisions.diagonal(axis1=1, axis2=2)
        sorted_stiffness = (frequencies.of_bands(band_stiffness).T / power).astype(np.float32)
        self.stiffness = sorted_stiffness.take(frequencies.ranks, axis=1).reshape(self.shape)

        # A cell's entry of diag(Q) sums the stiffness of every wave, times the wave's square in that cell.
        squares_down = _cosine_transform(rows, self.stiffness.dtype) ** 2
        squares_across = _cosine_transform(columns, self.stiffness.dtype) ** 2
        self.diagonal = squares_down.T @ self.stiffness @ squares_across

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return G x."""
        return self.frequencies.filter(x, self._whiteners, self.power**-0.5)

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Return Gᵀ z."""
        return self.frequencies.filter(z, self._whiteners.transpose(0, 2, 1), self.power**-0.5)

    def log_det(self) -> float:
        """Return log |det G|. The transform is orthogonal, and each band's whitener is triangular."""
        dates = self.shape[0]
        band_log_dets = np.log(self._whiteners.diagonal(axis1=1, axis2=2)).sum(1)
        of_whiteners = self.frequencies.of_bands(band_log_dets).sum()
        of_power = dates * np.log(self.power).sum() / 2
        return float(of_whiteners - of_power)

    def shifted(self, shift: np.ndarray) -> Operator:
        """Return the product with Q + diag(shift), which needs only one transform each way."""
        single_precisions = self.precisions.astype(np.float32)

        def multiply(x: np.ndarray, out: np.ndarray) -> float:
            precisions = single_precisions if x.dtype == np.float32 else self.precisions
            np.multiply(shift, x, out=out)
            out += self.frequencies.filter(x, precisions, 1 / self.power)
            return float(np.vdot(x, out))

        return multiply

    def hint(self) -> Hint:
        """Describe each date to the preconditioner, as one part that is equally strong everywhere."""
        dates, rows, columns = self.shape
        profiles = bumps(level_count(self.shape))
        down = _bump_spectra(profiles, rows)
        across = _bump_spectra(profiles, columns)
        energies = ((down @ self.stiffness) * across).sum(-1)  # (dates, levels)
        strengths = np.broadcast_to(np.float32(1), (dates, 1, rows, columns))
        return Hint(strengths, energies[:, None])


@lru_cache(maxsize=16)
def _cosine_transform(cells: int, dtype: np.dtype) -> np.ndarray:
    """Return the orthogonal matrix (frequencies, cells) of the transform along one axis.

    Up to a few hundred cells a product with it is quicker than an FFT, and it takes any length.
    """
    return fft.dct(np.eye(cells), norm="ortho", axis=0).astype(dtype)


def _axis_frequencies(cells: int) -> np.ndarray:
    """Return the size of each frequency along one axis, from zero to nearly two."""
    return 2 * np.sin(np.pi * np.arange(cells) / (2 * cells))


def _cut_into_bands(sorted_lengths: np.ndarray) -> list[slice]:
    """Cut the frequencies at even steps of their log, from the top, but never so as to leave a small band."""
    octaves_down = np.arange(_OCTAVES * _BANDS_PER_OCTAVE) / _BANDS_PER_OCTAVE
    candidates = np.searchsorted(sorted_lengths, 2 ** (1 - octaves_down)).tolist()
    edges = [len(sorted_lengths)]
    for edge in candidates:
        band_size = edges[-1] - edge
        if band_size >= _LEAST_BAND_SIZE and edge >= _LEAST_BAND_SIZE:
            edges.append(edge)
    edges = sorted({0, 1, *edges})  # the dates' means have a band to themselves
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _bump_spectra(profiles: list[np.ndarray], cells: int) -> np.ndarray:
    """Return the squared transform (profiles, frequencies) of each profile, put in the middle of an axis."""
    from_middle = np.arange(cells) - (cells - 1) // 2
    placed = []
    for profile in profiles:
        positions = np.arange(len(profile)) - len(profile) // 2
        placed.append(np.interp(from_middle, positions, profile, left=0, right=0))
    return np.square(placed @ _cosine_transform(cells, np.dtype(float)).T)
