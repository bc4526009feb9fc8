"""White noise that is a function of its key and of the cell, so that overlapping tiles draw the same.

Each group of four cells along a row has a counter, made of its channel, row and column. SplitMix64 (Steele,
Lea and Flood, 2014) turns the key and that counter into 64 random bits, and each cell's 16 of them pick one
of 2¹⁶ equally likely values.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from dgmrf.kernels.compiled import inlined, kernel

_QUANTILE_COUNT = 2**16
_CELLS_A_WORD = 4

# A counter has 26 bits for the word within its row and 26 for the row, which leaves 12 for the channel.
_ROW_SHIFT = 26
_CHANNEL_SHIFT = 52


def white_noise(
    shape: tuple[int, ...], key: tuple[int, ...], origin: tuple[int, int] = (0, 0), dtype: type = np.float32
) -> np.ndarray:
    """Draw standard normal values on up to three axes, (channels, rows, columns).

    `key` is any non-negative integers. `origin` is the row and column of the first cell, in a larger grid
    whose noise this is a window of.
    """
    out: np.ndarray = np.empty(shape, dtype)
    with_three_axes = out.reshape((1, 1, *shape)[-3:])
    # The length goes in because SeedSequence ignores trailing zeros.
    seed = np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0]
    first_row, first_column = origin
    first_word, skipped_cells = divmod(int(first_column), _CELLS_A_WORD)

    width = with_three_axes.shape[2]
    words = np.empty(width // _CELLS_A_WORD + 2, np.uint64)  # a row may begin and end within a word
    picks = words.view(np.uint16)[skipped_cells:]
    _fill(with_three_axes, _quantiles(), seed, int(first_row), first_word, words, picks)
    return out


@cache
def _quantiles() -> np.ndarray:
    """Return equally likely values of a standard normal, scaled to a variance of exactly one."""
    values = ndtri((np.arange(_QUANTILE_COUNT) + 0.5) / _QUANTILE_COUNT)
    return (values / values.std()).astype(np.float32)


@kernel
def _fill(
    out: np.ndarray,
    quantiles: np.ndarray,
    seed: np.uint64,
    first_row: int,
    first_word: int,
    words: np.ndarray,
    picks: np.ndarray,
) -> None:
    """Fill `out`, a row at a time. `words` is scratch space, and `picks` is the same memory, cell by cell."""
    channels, height, width = out.shape
    for channel in range(channels):
        for row in range(height):
            counter = (channel << _CHANNEL_SHIFT) + ((first_row + row) << _ROW_SHIFT) + first_word
            for k in range(len(words)):
                words[k] = _split_mix(seed, np.uint64(counter + k))
            for column in range(np.uintp(width)):
                out[channel, row, column] = quantiles[picks[column]]


@inlined
def _split_mix(seed: np.uint64, counter: np.uint64) -> np.uint64:
    """Return the output of SplitMix64 after `counter` steps from `seed`. The constants are its own."""
    z = seed + counter * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
