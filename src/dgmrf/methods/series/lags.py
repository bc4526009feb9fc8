"""Covariance as a function of the time lag: the fixed shapes that the lag model mixes.

The tuned constants of this module were set by judgement; each comment says what its constant is for.
"""

from typing import NamedTuple

import numpy as np


class _CycleShape(NamedTuple):
    """A covariance that comes back after each period, and fades as the periods go by."""

    width: float  # of each peak; the smaller, the narrower
    life: float  # in periods, over which the peaks fall by a factor of e


# The time scales of the decays, in typical steps between dates. A mix of them can stand in for any between.
_DECAY_STEPS = (1, 3, 9, 27)
# The periods that a series may follow, in days: the day and the year.
_PERIODS = (1, 365.25)
# A broad cycle that lasts, and a sharp one that soon fades.
_CYCLE_SHAPES = (_CycleShape(width=1, life=10), _CycleShape(width=0.4, life=2))
# A cycle is offered only if the dates resolve it: with over two steps in a period, and over one period in
# all, each by a margin.
_LEAST_STEPS_PER_PERIOD = 2.5
_LEAST_PERIODS = 1.3


def correlation_shapes(times: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the correlation matrices to mix, as (shapes, times, times).

    They are white noise, a constant, a rough and a smooth decay for each time scale, and any cycles. `seen`
    holds the times that have data, and alone decides which shapes there are. Times are in days.
    """
    lag = np.abs(times[:, None] - times)
    steps = np.diff(np.unique(seen))
    typical_step = np.median(steps) if steps.size else 1.0
    span = steps.sum()

    matrices = [np.eye(len(times)), np.ones_like(lag)]
    for decay_steps in _DECAY_STEPS:
        matrices += _decays(lag / (typical_step * decay_steps))
    for period in _PERIODS:
        if _LEAST_STEPS_PER_PERIOD * typical_step < period < span / _LEAST_PERIODS:
            matrices += _cycles(lag, period)
    return np.array(matrices)


def _decays(scaled_lag: np.ndarray) -> list[np.ndarray]:
    """Return the Matérn correlations of smoothness 1/2 and 3/2, at lags in units of their time scale."""
    rough = np.exp(-scaled_lag)
    smooth = (1 + 3**0.5 * scaled_lag) * np.exp(-(3**0.5) * scaled_lag)
    return [rough, smooth]


def _cycles(lag: np.ndarray, period: float) -> list[np.ndarray]:
    """Return exp(−2 sin²(π lag / period) / width² − lag / (period · life)) for each shape of cycle."""
    out_of_phase = 2 * np.sin(np.pi * lag / period) ** 2
    return [np.exp(-out_of_phase / cycle.width**2 - lag / (period * cycle.life)) for cycle in _CYCLE_SHAPES]
