"""The prior of some standardised records x, (channels, steps), and its posterior in their gaps.

The filter G leaves white noise. At a frequency f in the band b, it multiplies the vector of all channels by
gain(f) · Σ_b^(−½). The covariance Σ_b is complex, so one station may lead or lag another.

That noise is split into a slow part and a quick one, the innovations, and each is weighted at every step. The
weights are low where the records are restless. So the precision is Q = Gᵀ w G, where G gives both parts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from dgmrf.inference.cg import Solve, conjugate_gradients
from dgmrf.kernels.noise import white_noise
from dgmrf.methods.records.bands import bins_of_bands, bins_of_lines

# The preconditioner takes the observed steps for a pull towards zero, of this share of Q's diagonal. It was
# set by the number of iterations on the benchmark records.
_PULL_OF_THE_DATA = 0.03
# Half of the noise at this frequency is slow. It was set on the benchmark records and on generated ones.
_SLOW_FREQUENCY = 0.04
# They key the random numbers.
_OF_THE_PRIOR = 0
_OF_THE_NOISE = 1


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What is learned of some channels."""

    band_starts: np.ndarray
    covariances: np.ndarray  # (bands, channels, channels), complex
    line_frequencies: np.ndarray
    line_strengths: np.ndarray  # the power of each over that of its band, less one, for each step of a record

    @classmethod
    def average(cls, spectra: Sequence["Spectrum"]) -> "Spectrum":
        """Return the mean of some that have the same bands and lines."""
        covariances = np.mean([each.covariances for each in spectra], axis=0)
        strengths = np.mean([each.line_strengths for each in spectra], axis=0)
        return cls(spectra[0].band_starts, covariances, spectra[0].line_frequencies, strengths)


class Filter:
    """G, for records of that length."""

    def __init__(self, spectrum: Spectrum, length: int) -> None:
        self.length = length
        self.bands = bins_of_bands(spectrum.band_starts, length)
        self.lines = bins_of_lines(spectrum.line_frequencies, length)
        self._variances, self._directions = np.linalg.eigh(spectrum.covariances.astype(complex))
        self.slope = self._slope_within_bands()
        self.gain = self.slope.copy()
        self.gain[self.lines] /= np.sqrt(1 + length * spectrum.line_strengths)
        self._roots = self._matrices(self._variances**-0.5)
        slow_share = 0.5 ** (fft.rfftfreq(length) / _SLOW_FREQUENCY) ** 2
        self._parts = np.sqrt([slow_share, 1 - slow_share])[:, None]
        self.variances_of_parts = np.square(self._parts).mean(axis=2, keepdims=True)

    def _matrices(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Each band's covariance, with these eigenvalues in place of its own."""
        return (self._directions * eigenvalues[:, None]) @ self._directions.conj().transpose(0, 2, 1)

    @cached_property
    def precisions(self) -> np.ndarray:
        """The inverse of each band's covariance."""
        return self._matrices(1 / self._variances)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """About that of GᵀG, for each channel."""
        shares = np.array([band.stop - band.start for band in self.bands]) / len(self.gain)
        return shares @ self.precisions.diagonal(axis1=1, axis2=2).real

    @cached_property
    def noise_sd(self) -> np.ndarray:
        """Of each channel: about the most white noise that its records can hold, beside all the others."""
        root = self.precisions[-1].diagonal().real ** -0.5
        largest = np.linalg.eigvalsh(self.precisions[-1] * np.outer(root, root))[-1]
        return root / np.sqrt(largest)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return the innovations G x, as (2, channels, steps)."""
        white = self.whitened(fft.rfft(x))
        return fft.irfft(white * (self._parts * self.gain).astype(x.dtype), self.length, overwrite_x=True)

    def adjoint(self, innovations: np.ndarray) -> np.ndarray:
        """Return Gᵀ times innovations."""
        return fft.irfft(self.whitened(self._joined(innovations, self.gain)), self.length, overwrite_x=True)

    def coloured(self, innovations: np.ndarray) -> np.ndarray:
        """Return the Fourier coefficients of the records that have these innovations."""
        return self._mixed(self._matrices(self._variances**0.5), self._joined(innovations, 1 / self.gain))

    def rough_inverse(self, x: np.ndarray) -> np.ndarray:
        """Return about (GᵀG + pull)⁻¹ x."""
        return fft.irfft(self._mixed(self._rough_inverses, fft.rfft(x)), self.length, overwrite_x=True)

    def whitened(self, coefficients: np.ndarray) -> np.ndarray:
        """Return Σ^(−½) times Fourier coefficients, (channels, frequencies), without the gain."""
        return self._mixed(self._roots, coefficients)

    @cached_property
    def _rough_inverses(self) -> np.ndarray:
        return np.linalg.inv(self.precisions + _PULL_OF_THE_DATA * np.diag(self.diagonal))

    def _joined(self, innovations: np.ndarray, gain: np.ndarray) -> np.ndarray:
        slow, quick = fft.rfft(innovations) * (self._parts * gain).astype(innovations.dtype)
        return slow + quick

    def _mixed(self, matrices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        mixed = np.empty_like(coefficients)
        for matrix, band in zip(matrices.astype(coefficients.dtype), self.bands, strict=True):
            np.matmul(matrix, coefficients[:, band], out=mixed[:, band])
        return mixed

    def _slope_within_bands(self) -> np.ndarray:
        """A gain that lets the power fall smoothly from band to band. Steps would make the filter ring."""
        log_frequency = np.log1p(np.arange(self.length // 2 + 1))
        log_power = np.log(self._variances).mean(axis=1)
        used = [number for number, band in enumerate(self.bands) if band.stop > band.start]
        middles = [log_frequency[self.bands[number]].mean() for number in used]
        smooth = np.interp(log_frequency, middles, log_power[used])
        for number in used:
            smooth[self.bands[number]] -= smooth[self.bands[number]].mean()
        return np.exp(-smooth / 2)


class GapPosterior:
    """Of the `gaps`, a mask, given the other steps of x. Those are exact, unless they have a `noise_sd`."""

    def __init__(
        self, G: Filter, weights: np.ndarray, x: np.ndarray, gaps: np.ndarray, noise_sd: np.ndarray | None
    ) -> None:
        self._G = G
        self._weights = weights
        is_unknown = gaps if noise_sd is None else gaps | (noise_sd > 0)
        self._cells = np.flatnonzero(is_unknown)
        self._exact = np.where(is_unknown, 0, x)
        self._noisy = x.take(self._cells)
        self._precision = np.zeros(len(self._cells), np.float32)  # of the noisy steps
        if noise_sd is not None:
            np.divide(1, noise_sd.take(self._cells) ** 2, out=self._precision, where=~gaps.take(self._cells))
        of_prior = G.diagonal[self._cells // G.length]
        self._local_sd = (weights.mean(axis=0).take(self._cells) + self._precision / of_prior) ** -0.5
        self._local_sd = self._local_sd.astype(np.float32)

    def solve(
        self, start: np.ndarray, tolerance: float, most_iterations: int, key: tuple[int, ...] | None = None
    ) -> Solve:
        """Return the mean of all the steps, or the draw that has this `key`."""
        force = -self._weights * self._G.apply(self._exact)
        rhs = self._precision * self._noisy
        if key is not None:
            force += np.sqrt(self._weights) * white_noise(force.shape, (*key, _OF_THE_PRIOR))
            rhs += np.sqrt(self._precision) * white_noise(rhs.shape, (*key, _OF_THE_NOISE))
        rhs += self._G.adjoint(force).take(self._cells)
        first = start.take(self._cells)
        solve = conjugate_gradients(
            self._multiply, self._precondition, rhs, first, tolerance, most_iterations
        )
        return replace(solve, x=self._exact + self._among_zeros(solve.x.astype(np.float32)))

    def _among_zeros(self, values: np.ndarray) -> np.ndarray:
        whole = np.zeros(self._exact.shape, values.dtype)
        whole.ravel()[self._cells] = values
        return whole

    def _multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        innovations = self._G.apply(self._among_zeros(x))
        innovations *= self._weights
        np.add(self._G.adjoint(innovations).take(self._cells), self._precision * x, out=out)
        return float((x * out).sum(dtype=float))

    def _precondition(self, residual: np.ndarray, out: np.ndarray) -> float:
        spread = self._G.rough_inverse(self._among_zeros(self._local_sd * residual))
        np.multiply(self._local_sd, spread.take(self._cells), out=out)
        return float((residual * out).sum(dtype=float))
