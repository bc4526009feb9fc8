"""The frequencies of a record: its bands, and the lines of the daily, weekly and yearly cycles.

Frequencies are in cycles a step. Time is taken to close on itself, beyond a gap that is added at the end.
"""

import math

import numpy as np
from scipy import fft

# Where no source is given, a tuned number here was set by judgement.

_DAYS_A_WEEK = 7
_DAYS_A_YEAR = 365.2425
_LEAST_CYCLES = 2  # in a record, for a cycle to be learned
_LEAST_STEPS_A_CYCLE = 3
_MOST_HARMONICS = 500  # of a day or a week
_HARMONICS_OF_A_YEAR = 4
_PADDING_SHARE = 0.03
_LEAST_PADDING = 8

_LEAST_BINS = 4  # of a band
# A daily cycle swells and fades, so its first few harmonics get narrow bands, so many cycles a day wide.
_SWELLING_HARMONICS = 3
_SWELLING_WIDTH = 0.06


def padded_length(steps: int, step: float | None) -> int:
    """Return a length that leaves a gap after the record, and is a whole number of each of its cycles.

    `step` is in days.
    """
    least = steps + max(math.ceil(_PADDING_SHARE * steps), _LEAST_PADDING)
    short_cycle = _short_cycle(steps, step)
    year = _steps_of(_DAYS_A_YEAR, steps, step)
    if year is None:
        return short_cycle * fft.next_fast_len(math.ceil(least / short_cycle), real=True)
    return short_cycle * round(math.ceil(least / year) * year / short_cycle)


def line_frequencies(steps: int, step: float | None) -> np.ndarray:
    """Return zero, which stands for each station's level, and the harmonics of the cycles."""
    short_cycle = _short_cycle(steps, step)
    lines = [np.arange(min(short_cycle // 2, _MOST_HARMONICS) + 1) / short_cycle]
    year = _steps_of(_DAYS_A_YEAR, steps, step)
    if year is not None:
        lines.append(np.arange(1, min(year // 2, _HARMONICS_OF_A_YEAR) + 1) / year)
    return np.sort(np.concatenate(lines))


def band_starts(steps: int, step: float | None) -> np.ndarray:
    """Return the lowest frequency of each band, rising from zero. Most are an octave wide."""
    starts = 0.5 / 2 ** np.arange(1, math.log2(steps))
    day = _steps_of(1, steps, step)
    if day is not None and _SWELLING_WIDTH * steps / day >= _LEAST_BINS:
        centres = np.arange(1, _SWELLING_HARMONICS + 1) / day
        reach = _SWELLING_WIDTH / 2 / day
        starts = starts[np.abs(starts[:, None] - centres).min(axis=1) > reach]
        starts = np.concatenate([starts, centres - reach, centres + reach])

    kept = [0.5]
    for start in np.sort(starts)[::-1]:
        if min(kept[-1] - start, start) * steps >= _LEAST_BINS:
            kept.append(start)
    return np.array([0.0, *kept[:0:-1]])


def bins_of_bands(starts: np.ndarray, length: int) -> list[slice]:
    """Return where each band lies in the real Fourier transform of that many steps."""
    edges = [*np.ceil(starts * length).astype(int).tolist(), length // 2 + 1]
    return list(map(slice, edges[:-1], edges[1:]))


def bins_of_lines(frequencies: np.ndarray, length: int) -> np.ndarray:
    """Return the nearest bin to each line."""
    return np.rint(frequencies * length).astype(int).clip(max=length // 2)


def _steps_of(days: float, steps: int, step: float | None) -> float | None:
    """The length of a cycle, if the record shows it."""
    if step is None or not _LEAST_STEPS_A_CYCLE <= days / step <= steps / _LEAST_CYCLES:
        return None
    return days / step


def _short_cycle(steps: int, step: float | None) -> int:
    """The steps of a week, or else of a day, or else one."""
    for days in (_DAYS_A_WEEK, 1):
        cycle = _steps_of(days, steps, step)
        if cycle is not None and math.isclose(cycle, round(cycle), rel_tol=1e-5):
            return round(cycle)
    return 1
