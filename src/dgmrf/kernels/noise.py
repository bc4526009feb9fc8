"""White noise that is a function of its key and of the cell, so that overlapping tiles draw the same."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from dgmrf.kernels.compiled import compiled

_LEVELS = 2**16


@cache
def _quantiles() -> np.ndarray:
    """Equally likely values of a standard normal, with a variance of exactly one."""
    values = ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS)
    return (values / values.std()).astype(np.float32)


@compiled
def _fill(out: np.ndarray, quantiles: np.ndarray, key: int, first_row: int, first_column: int) -> None:
    channels, height, width = out.shape
    words = np.empty(width // 4 + 2, np.uint64)
    levels = words.view(np.uint16)[first_column % 4 :]
    for channel in range(channels):
        for row in range(height):
            counter = (channel << 52) + ((first_row + row) << 26) + first_column // 4
            for k in range(len(words)):  # SplitMix64 of the counter: four cells a word
                z = np.uint64(key) + np.uint64(counter + k) * np.uint64(0x9E3779B97F4A7C15)
                z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                words[k] = z ^ (z >> np.uint64(31))
            for column in range(np.uintp(width)):
                out[channel, row, column] = quantiles[levels[column]]


def white_noise(
    shape: tuple[int, ...], key: tuple[int, ...], origin: tuple[int, int] = (0, 0), dtype: type = np.float32
) -> np.ndarray:
    """Standard normal, on up to three axes (channels, rows, columns), with its first cell at `origin`."""
    out: np.ndarray = np.empty(shape, dtype)
    # The length goes in because SeedSequence ignores trailing zeros.
    state = np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0]
    _fill(out.reshape((1, 1, *shape)[-3:]), _quantiles(), state, int(origin[0]), int(origin[1]))
    return out
