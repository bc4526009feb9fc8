"""Gaps of known shapes, made on purpose: for benchmarks, and to hide cells where real gaps are lacking.

Each function returns a mask of `shape`, (rows, columns), that is True in the gaps.
"""

import numpy as np
from scipy import fft

# These three were set by judgement. The first two keep a single cloud from taking most of the cover, and the
# third gives the clouds ragged edges.
_LARGEST_CLOUDS_A_SIDE = 3
_LARGEST_CLOUD = 200  # a wavelength, in cells
_CLOUD_SMOOTHNESS = 0.95  # the amplitude falls as this power of the squared frequency


def clouds(shape: tuple[int, ...], fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Cover `fraction` of a grid with patches shaped like clouds: the highest parts of a fractal field."""
    rows, columns = shape
    frequency = np.hypot(fft.fftfreq(rows)[:, None], fft.rfftfreq(columns))
    longest_wave = min(max(shape) / _LARGEST_CLOUDS_A_SIDE, _LARGEST_CLOUD)
    amplitude = (frequency**2 + longest_wave**-2) ** -_CLOUD_SMOOTHNESS
    field = fft.irfft2(fft.rfft2(rng.standard_normal(shape)) * amplitude, shape)
    return field > np.quantile(field, 1 - fraction)


def sparse(shape: tuple[int, ...], fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Cover each cell independently, with the chance `fraction`."""
    return rng.random(shape) < fraction


def edge(shape: tuple[int, ...], fraction: float, place: int) -> np.ndarray:
    """Cover `fraction` of a grid with a strip along its top, bottom, left or right, for `place` 0 to 3."""
    axis, is_far_side = divmod(place, 2)
    position = (np.indices(shape)[axis] + 0.5) / shape[axis]  # of each cell's centre, from 0 to 1
    from_side = 1 - position if is_far_side else position
    return from_side < fraction


def disc(shape: tuple[int, ...], centre: tuple[float, float], radius: float) -> np.ndarray:
    """Cover the cells less than `radius` from `centre`, which is a row and a column."""
    rows, columns = np.indices(shape)
    centre_row, centre_column = centre
    return np.hypot(rows - centre_row, columns - centre_column) < radius
