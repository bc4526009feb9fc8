"""Gaps of known shapes, made on purpose: for benchmarks, and to hide cells where real gaps are lacking."""

import numpy as np
from scipy import fft


def clouds(shape: tuple[int, ...], fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Cloud-shaped patches that cover `fraction` of a grid: a fractal field above a threshold."""
    rows, columns = shape
    frequency = np.hypot(fft.fftfreq(rows)[:, None], fft.rfftfreq(columns))
    largest = min(max(shape) / 3, 200)  # wavelength, in cells
    amplitude = (frequency**2 + largest**-2) ** -0.95
    field = fft.irfft2(fft.rfft2(rng.standard_normal(shape)) * amplitude, shape)
    return field > np.quantile(field, 1 - fraction)


def sparse(shape: tuple[int, ...], fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Each cell on its own, with that chance."""
    return rng.random(shape) < fraction


def edge(shape: tuple[int, ...], fraction: float, place: int) -> np.ndarray:
    """A strip along the top, bottom, left or right side, for `place` 0 to 3."""
    position = (np.indices(shape)[place // 2] + 0.5) / shape[place // 2]
    return (1 - position if place % 2 else position) < fraction


def disc(shape: tuple[int, ...], centre: tuple[float, float], radius: float) -> np.ndarray:
    rows, columns = np.indices(shape)
    return np.hypot(rows - centre[0], columns - centre[1]) < radius
