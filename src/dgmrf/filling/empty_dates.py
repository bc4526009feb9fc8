"""Slices with no observation, from their neighbours in time."""

import numpy as np
from scipy import ndimage

from dgmrf.kernels.noise import white_noise
from dgmrf.model.grid import Prediction

_CHANGES = 12  # the nearest changes between dates that show how fast a cell moves


def from_neighbours(
    time: float, known: list[tuple[float, Prediction]], samples: int, key: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean, sd and deviations at `time`, linear between `known` fills at two or more times, in rising order.

    The variance is that of a random walk whose steps are as large as those seen nearby. It is at least what
    independent dates would give, since weather may keep nothing from one date to the next.
    """
    times = np.array([when for when, _ in known])
    after = int(np.clip(np.searchsorted(times, time), 1, len(times) - 1))
    (start, first), (end, last) = known[after - 1], known[after]
    share = float(np.clip((time - start) / (end - start), 0, 1))
    walked = max(start - time, time - end, (end - start) * share * (1 - share))
    near = np.argsort(np.abs((times[:-1] + times[1:]) / 2 - time))[:_CHANGES]
    changes = np.nan_to_num([known[k + 1][1].mean - known[k][1].mean for k in near])
    independent = (1 + share**2 + (1 - share) ** 2) / 2
    changes *= np.sqrt(np.maximum(walked / np.diff(times)[near], independent) / len(near))[:, None, None]
    squares = np.square(changes).sum(0)
    inside = np.isfinite(first.mean + last.mean)
    nearby, count = (ndimage.gaussian_filter(each * inside, 4) for each in (squares, 1.0))
    # Few changes are a poor guide to any one cell, and the variance that they give is itself uncertain.
    moved = (
        (nearby / np.maximum(count, 1e-9) + squares.sum() / max(inside.sum(), 1)) / 2 * (1 + 3 / len(near))
    )
    mean = (1 - share) * first.mean + share * last.mean
    sd = np.sqrt(moved + ((1 - share) * first.sd) ** 2 + (share * last.sd) ** 2)
    drawn = (1 - share) * first.deviations + share * last.deviations
    mixtures = white_noise((1, samples, len(near)), (*key, 4))[0]
    patterns = changes * np.sqrt(moved / np.where(squares > 0, squares, np.inf))
    return mean, sd, drawn + np.tensordot(mixtures, patterns, 1)
